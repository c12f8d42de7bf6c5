//! Three replicas and three NATS nodes, under numbered traffic.

use std::time::Instant;

use rustix::process::Signal;

use super::traffic::{SEATS, Traffic};
use super::{JOURNAL, claim};
use crate::support::{Cluster, Nats, Transport, eventually};

/// The first replica owns the queue.
fn start() -> (Cluster, Traffic) {
    let cluster = Cluster::on(Nats::start(3), Transport::Unix, 3, "");
    claim(&cluster, 0, "default");
    let traffic = Traffic::start(&cluster);
    (cluster, traffic)
}

#[test]
#[ignore = "needs nats-server"]
fn without_a_fault_each_message_is_delivered_exactly_once() {
    let (cluster, traffic) = start();
    traffic.flow(&SEATS, 500);
    traffic.audit(&cluster);
    assert_eq!(cluster.nats.stream(JOURNAL).0["config"]["num_replicas"], 3);
    assert_eq!(cluster.metric("quintet_cluster_lost_slots_total"), 0);
    assert_eq!(cluster.metric("quintet_cluster_errors_total"), 0);
}

#[test]
#[ignore = "needs nats-server"]
fn the_owner_is_killed() {
    let (mut cluster, mut traffic) = start();
    traffic.around(|traffic| {
        let fault = Instant::now();
        cluster.remove(0).kill();
        traffic.follow(&cluster);
        traffic.recovers(&SEATS, fault);
    });
    traffic.audit(&cluster);
}

#[test]
#[ignore = "needs nats-server"]
fn the_owner_is_paused_past_its_lease_and_resumed() {
    let (mut cluster, mut traffic) = start();
    traffic.around(|traffic| {
        let (fault, mut paused) = (Instant::now(), cluster.remove(0));
        paused.process.pause();
        cluster.owner("default");
        // Its own clients stay with it, so it wakes up to their requests.
        traffic.recovers(&SEATS[1..], fault);
        paused.process.signal(Signal::CONT);
        eventually("it to notice", || paused.metric("quintet_cluster_lost_slots_total") > 0);
        cluster.replicas.insert(0, paused);
        cluster.add(0);
    });
    assert_ne!(cluster.owner("default"), 0);
    traffic.audit(&cluster);
}

#[test]
#[ignore = "needs nats-server"]
fn the_nats_node_that_leads_the_journal_is_killed() {
    let (mut cluster, mut traffic) = start();
    traffic.around(|traffic| {
        let (_, leader) = cluster.nats.stream(JOURNAL);
        let fault = Instant::now();
        cluster.nats.kill(leader);
        traffic.recovers(&SEATS, fault);
    });
    traffic.audit(&cluster);
}

#[test]
#[ignore = "needs nats-server"]
fn every_replica_is_restarted_in_turn() {
    let (mut cluster, mut traffic) = start();
    for _ in SEATS {
        traffic.around(|traffic| {
            let fault = Instant::now();
            cluster.remove(0).stop();
            traffic.follow(&cluster);
            traffic.recovers(&SEATS, fault);
            cluster.add(1);
            traffic.follow(&cluster);
        });
    }
    traffic.audit(&cluster);
}
