//! Backlogs that have gone cold, in a data directory and in a cluster.

mod features;
mod jobs;
mod model;
mod sizes;

use std::fs;
use std::ops::{Deref, Range};

use tempfile::TempDir;

use crate::support::log_lines::{log_line, log_lines};
use crate::support::{Broker, Launch, Nats, Site, Transport, assert_bytes, eventually};

const MIB: u64 = 1 << 20;
const COLD: &str = "quintet_cold_messages";
/// With this, a run has about 550 lines, and a consumer keeps eight runs in memory.
const SMALL: &str = "--max-memory 4MiB --max-message 256KiB";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Journal {
    Directory,
    Cluster,
}

/// Declares two tests for each function that takes a [`Journal`].
macro_rules! on_both {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn in_a_directory() {
                super::$name(crate::backlog::Journal::Directory);
            }

            mod cluster {
                #[test]
                #[ignore = "needs nats-server"]
                fn in_jetstream() {
                    super::super::$name(crate::backlog::Journal::Cluster);
                }
            }
        }
    )+};
}
use on_both;

/// One broker at a time on one journal.
struct Node {
    broker: Option<Broker>,
    nats: Option<Nats>,
    files: TempDir,
    flags: String,
}

impl Node {
    fn start(journal: Journal, flags: &str) -> Self {
        Self::start_with(journal, flags, "", "")
    }

    fn start_with(journal: Journal, flags: &str, config: &str, script: &str) -> Self {
        let (files, nats) =
            (TempDir::new().unwrap(), (journal == Journal::Cluster).then(|| Nats::start(1)));
        let root = files.path().display();
        fs::write(files.path().join("quintet.toml"), config).unwrap();
        fs::write(files.path().join("hooks.luau"), script).unwrap();
        let store = nats.as_ref().map_or_else(|| format!("--data-dir {root}/data"), Nats::flags);
        let flags =
            format!("{flags} {store} --config {root}/quintet.toml --hooks {root}/hooks.luau");
        let mut node = Self { broker: None, nats, files, flags };
        node.restart(drop);
        node
    }

    /// Ends the broker with `end`, and starts another.
    fn restart(&mut self, end: impl FnOnce(Broker)) {
        self.broker.take().map(end);
        self.broker = Some(Launch::serve(Transport::Unix).args(&self.flags).start());
    }

    /// What the journal takes, without a log that is about to be reused.
    fn stored(&self) -> u64 {
        match &self.nats {
            Some(nats) => nats.stream("quintet_journal").0["state"]["bytes"].as_u64().unwrap(),
            None => {
                let log = fs::metadata(self.files.path().join("data/queues.db-wal"))
                    .map_or(0, |log| log.len());
                self.metric("quintet_disk_used_bytes").saturating_sub(log)
            }
        }
    }

    #[track_caller]
    fn await_cold(&self, at_least: usize) {
        eventually(&format!("{at_least} messages to go cold"), || {
            self.metric(COLD) >= at_least as u64
        });
    }
}

impl Deref for Node {
    type Target = Broker;

    fn deref(&self) -> &Broker {
        self.broker.as_ref().unwrap()
    }
}

/// Sends log lines to `q` in batches. `options` is a query string.
#[track_caller]
fn send(site: &Site, numbers: Range<usize>, options: &str) {
    let mut http = site.http();
    for first in numbers.clone().step_by(500) {
        http.post(
            &format!("/v1/queues/q/batch?{options}"),
            log_lines(first..numbers.end.min(first + 500)),
        )
        .ok();
    }
}

/// Takes exactly these lines, in order.
#[track_caller]
fn expect_next(site: &Site, queue: &str, mut numbers: Range<usize>) {
    let mut http = site.http();
    while !numbers.is_empty() {
        let taken = http.take(queue, &format!("max={}", numbers.len().min(1000)));
        assert!(!taken.is_empty(), "{numbers:?} are missing");
        taken
            .into_iter()
            .for_each(|message| assert_bytes(message.body, log_line(numbers.next().unwrap())));
    }
}

#[track_caller]
fn expect_all(site: &Site, queue: &str, numbers: Range<usize>) {
    expect_next(site, queue, numbers);
    assert_eq!(site.http().counts(queue), [0, 0, 0]);
}
