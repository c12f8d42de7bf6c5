//! Numbered messages through every replica and an account of sends, takes and acknowledgements.

mod clients;
pub mod stream;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use self::clients::Worker;
use crate::support::line::Line;
use crate::support::{Cluster, Site, patiently};

pub const SEATS: [usize; 3] = [0, 1, 2];

/// Keeps the clients from taking the processors that the servers need.
const PACE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Ledger {
    /// The numbers below this one have been sent, or tried.
    drawn: usize,
    /// The sender's seat, and the number.
    confirmed: Vec<(usize, usize)>,
    delivered: Vec<usize>,
    /// Turns that met a refusal or a dead connection.
    failures: usize,
    /// When each acknowledgement was confirmed, and the numbers that a later take has brought back.
    acknowledged: HashMap<usize, Instant>,
    returned: Vec<usize>,
}

impl Ledger {
    /// `began` is when the take was sent. Returns the message's number.
    fn deliver(&mut self, body: &str, began: Instant) -> usize {
        let number = body.parse().unwrap();
        self.delivered.push(number);
        if self.acknowledged.get(&number).is_some_and(|&at| at < began) {
            self.returned.push(number);
        }
        number
    }
}

#[derive(Default)]
struct Shared {
    ledger: Mutex<Ledger>,
    replicas: Mutex<Vec<Site>>,
    over: AtomicBool,
}

pub struct Traffic {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
    queues: Vec<String>,
    /// The stretches of `delivered` that were near a fault.
    troubled: Vec<Range<usize>>,
}

impl Traffic {
    pub fn start(cluster: &Cluster) -> Self {
        Self::through(cluster, vec!["default".to_owned()])
    }

    /// The default queue must be among `queues`.
    pub fn through(cluster: &Cluster, queues: Vec<String>) -> Self {
        let workers =
            Vec::from_iter(SEATS.into_iter().flat_map(|seat| Worker::all_at(seat, &queues)));
        let mut traffic =
            Self { shared: Arc::default(), workers: vec![], queues, troubled: vec![] };
        traffic.follow(cluster);
        for worker in workers {
            let shared = Arc::clone(&traffic.shared);
            traffic.workers.push(thread::spawn(move || work(worker, &shared)));
        }
        traffic.flow(&SEATS, 100);
        traffic
    }

    /// Spreads the clients over the replicas that the cluster has now.
    pub fn follow(&self, cluster: &Cluster) {
        let sites = cluster.replicas.iter().map(|replica| Site::spanning([&**replica]));
        *self.shared.replicas.lock().unwrap() = sites.collect();
    }

    /// Waits until this many new messages from each of these seats are confirmed and delivered.
    #[track_caller]
    pub fn flow(&self, seats: &[usize], messages: usize) {
        let ledger = self.ledger();
        let (first, delivered, confirmed) =
            (ledger.drawn, ledger.delivered.len(), ledger.confirmed.len());
        drop(ledger);
        patiently("messages to flow", || {
            let ledger = self.ledger();
            let new = ledger.delivered[delivered..].iter().filter(|number| **number >= first);
            let new: HashSet<_> = new.collect();
            let mut through = [0; SEATS.len()];
            for (seat, number) in &ledger.confirmed[confirmed..] {
                through[*seat] += usize::from(*number >= first && new.contains(number));
            }
            seats.iter().all(|seat| through[*seat] >= messages)
        });
    }

    /// Waits until these seats are served again. Elections make that time vary, so it is only shown.
    #[track_caller]
    pub fn recovers(&self, seats: &[usize], fault: Instant) {
        self.flow(seats, 1);
        println!("served again after {:?}", fault.elapsed());
    }

    /// Messages delivered during `fault`, or just before or after it, may come again.
    #[track_caller]
    pub fn around(&mut self, fault: impl FnOnce(&Self)) {
        let start = self.ledger().delivered.len();
        self.flow(&SEATS, 60);
        fault(self);
        self.flow(&SEATS, 60);
        let end = self.ledger().delivered.len();
        self.troubled.push(start..end);
        self.flow(&SEATS, 100);
    }

    /// Ends the traffic, empties the queues and checks the account.
    #[track_caller]
    pub fn audit(mut self, cluster: &Cluster) {
        self.shared.over.store(true, Relaxed);
        self.workers.drain(..).for_each(|worker| worker.join().unwrap());
        let (mut ledger, mut http) = (self.ledger(), cluster.http());
        for queue in &self.queues {
            patiently("the queue to empty", || {
                let began = Instant::now();
                http.drain(queue).iter().for_each(|body| _ = ledger.deliver(body, began));
                http.counts(queue) == [0, 0, 0]
            });
        }

        let mut first_seen = HashMap::new();
        for (place, number) in ledger.delivered.iter().enumerate() {
            let first = *first_seen.entry(number).or_insert(place);
            let excused = self.troubled.iter().any(|stretch| stretch.contains(&first));
            assert!(
                first == place || excused,
                "{number} was delivery {first} and {place}, with faults in {:?}",
                self.troubled
            );
        }
        let lost = ledger.confirmed.iter().filter(|(_, number)| !first_seen.contains_key(number));
        assert_eq!(Vec::from_iter(lost), [&(0, 0); 0], "confirmed and lost");
        assert_eq!(ledger.returned, [0; 0], "acknowledged, and delivered again");
        assert!(!ledger.acknowledged.is_empty());
        println!(
            "{} confirmed, {} acknowledged, {} repeated, {} failed turns",
            ledger.confirmed.len(),
            ledger.acknowledged.len(),
            ledger.delivered.len() - first_seen.len(),
            ledger.failures,
        );
        if self.troubled.is_empty() {
            assert_eq!(ledger.failures, 0);
            assert_eq!(ledger.delivered.len(), ledger.drawn);
        }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.shared.ledger.lock().unwrap()
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.shared.over.store(true, Relaxed);
    }
}

fn work(mut worker: Worker, shared: &Shared) {
    let (mut line, mut connected_to) = (None, None);
    while !shared.over.load(Relaxed) || worker.holds_leases() {
        let address = {
            let replicas = shared.replicas.lock().unwrap();
            replicas[worker.seat % replicas.len()].address(worker.listener()).clone()
        };
        if line.is_none() || connected_to.as_ref() != Some(&address) {
            (line, connected_to) = (Line::to(&address), Some(address));
        }
        if line.as_mut().and_then(|line| worker.turn(line, &shared.ledger)).is_none() {
            line = None;
            shared.ledger.lock().unwrap().failures += 1;
            if shared.over.load(Relaxed) {
                return;
            }
        }
        thread::sleep(PACE);
    }
}
