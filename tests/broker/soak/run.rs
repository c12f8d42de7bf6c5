//! What the workloads share: the pace, fresh names and numbered bodies.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use super::ledger::Ledger;
use crate::support::wire::http::{Http, Taken};
use crate::support::{Site, assert_bytes};

const ROUND: Duration = Duration::from_millis(300);

pub struct Run<'a> {
    /// For metrics and datagrams. Connections come from [`Run::dial`].
    pub site: &'a Site,
    /// The directory of the configuration file.
    pub files: &'a Path,
    pub ledger: Ledger,
    names: AtomicU64,
    over: AtomicBool,
}

impl<'a> Run<'a> {
    pub fn new(site: &'a Site, files: &'a Path) -> Self {
        Self { site, files, ledger: Ledger::default(), names: 0.into(), over: false.into() }
    }

    /// The site, for making exactly one connection.
    pub fn dial(&self) -> &Site {
        self.ledger.hook_ran("connect", 1);
        self.site
    }

    /// A name that has never been used.
    pub fn name(&self, prefix: &str) -> String {
        format!("{prefix}-{}", self.names.fetch_add(1, Relaxed))
    }

    /// Plays at least one round, and more until the run is over.
    pub fn rounds(&self, mut round: impl FnMut(usize)) {
        for index in 0.. {
            self.paced(|| round(index));
            if self.is_over() {
                break;
            }
        }
    }

    /// Lost time is not made up for, so a busy machine gets less load and no bursts.
    pub fn paced(&self, step: impl FnOnce()) {
        let began = Instant::now();
        step();
        if !self.is_over() {
            thread::sleep(ROUND.saturating_sub(began.elapsed()));
        }
    }

    pub fn is_over(&self) -> bool {
        self.over.load(Relaxed)
    }

    pub fn stop_on_drop(&self) -> Stop<'_> {
        Stop(&self.over)
    }

    pub fn summary(&self) -> String {
        format!("{}, {} names", self.ledger.summary(), self.names.load(Relaxed))
    }

    /// Takes exactly these bodies, in order, and waits for those that are on their way.
    #[track_caller]
    pub fn collect(&self, http: &mut Http, queue: &str, bodies: &[String]) {
        expect_bodies(&gather(http, queue, "", bodies.len()), bodies);
        assert_eq!(http.counts(queue), [0; 3], "more in {queue}");
        self.ledger.taken("http", bodies.len());
    }

    #[track_caller]
    pub fn post(&self, http: &mut Http, queue: &str, options: &str, bodies: &[String]) {
        let answer = http.post(&format!("/v1/queues/{queue}/batch?{options}"), bodies.join("\n"));
        assert_eq!(answer.ok()["accepted"], bodies.len());
        self.ledger.sent("http", bodies.len());
    }
}

pub struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Bodies of assorted lengths that start with their name and number.
pub fn numbered(name: &str, numbers: Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("{name} {number} .{}", "x".repeat(number * 37 % 200))).collect()
}

/// Takes, with these extra options, until it has at least `count` messages.
#[track_caller]
pub fn gather(http: &mut Http, queue: &str, options: &str, count: usize) -> Vec<Taken> {
    let mut taken = Vec::new();
    while taken.len() < count {
        taken.extend(http.take(queue, &format!("max=1000&wait=1h&{options}")));
    }
    taken
}

#[track_caller]
pub fn expect_bodies(taken: &[Taken], bodies: &[String]) {
    for (message, body) in taken.iter().zip(bodies) {
        assert_bytes(&message.body, body);
    }
    assert_eq!(taken.len(), bodies.len());
}
