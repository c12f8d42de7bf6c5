//! Replicas on real NATS servers. What they share with a single node is in the dialogues.

mod accounts;
mod balance;
mod connecting;
mod damage;
mod faults;
mod format;
mod handover;
mod links;
mod mixed_faults;
mod names;
mod outage;
mod ownership;
mod partitions;
mod restarts;
mod rig;
mod rooms;
mod rules;
mod sizes;
mod space;
mod stalls;
mod takeover;
mod traffic;
mod unknown;
mod upgrade;

use std::fs;
use std::ops::Range;

use tempfile::TempDir;

use crate::support::numbered::{body, lines, send};
use crate::support::{Cluster, Nats, Site, Transport, assert_bytes};

const JOURNAL: &str = "quintet_journal";
const MIB: u64 = 1 << 20;
const NOTHING: [&str; 0] = [];

/// On Unix sockets, because a dead replica's port may pass to another test.
#[track_caller]
fn start(replicas: usize, flags: &str) -> Cluster {
    Cluster::on(Nats::start(1), Transport::Unix, replicas, flags)
}

/// Makes a replica the owner of a queue, by using the name there first.
#[track_caller]
fn claim(cluster: &Cluster, replica: usize, queue: &str) {
    let mut http = cluster.replicas[replica].http();
    http.put(queue, "claim");
    assert_eq!(http.drain(queue), ["claim"]);
    // The take is recorded after its reply, and has to be before any fault.
    http.put(queue, "claim");
    let leased = http.take(queue, "lease=1h");
    assert_eq!(http.settle(queue, "ack", &leased), 1);
    assert_eq!(cluster.owner(queue), replica);
}

/// Files for flags to name.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Returns the path.
    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }
}

/// Takes exactly these bodies, in order.
#[track_caller]
fn expect_next(site: &Site, queue: &str, mut numbers: Range<usize>) {
    let mut http = site.http();
    while !numbers.is_empty() {
        let taken = http.take(queue, &format!("max={}", numbers.len().min(500)));
        assert!(!taken.is_empty(), "{numbers:?} are missing");
        for message in taken {
            assert_bytes(message.body, body(numbers.next().unwrap()));
        }
    }
}

#[track_caller]
fn expect_all(site: &Site, queue: &str, numbers: Range<usize>) {
    expect_next(site, queue, numbers);
    assert_eq!(site.http().drain(queue), NOTHING);
}
