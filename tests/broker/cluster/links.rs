//! Links that are full, and NATS nodes that are replaced.

use std::collections::HashSet;
use std::thread;

use rustix::process::Signal;

use super::rig::{NODES, Rig};
use super::traffic::{SEATS, Traffic};
use super::{JOURNAL, NOTHING, claim};
use crate::support::numbered::body;
use crate::support::wire::http::request;
use crate::support::{Flow, LONG_TIMEOUT};

/// Each worker sends a batch of 4 KiB bodies, and then takes one, through a replica on a slow link.
fn work_through(mbits: u64, workers: usize, batch: usize) {
    let rig = Rig::start("");
    claim(&rig, 0, "q");
    rig.set_links(1, Flow::Throttled(mbits));
    let work = |request: &(dyn Fn(usize) -> Vec<u8> + Sync)| {
        let call = |worker| {
            let mut http = rig.replicas[1].http();
            http.writer().set_read_timeout(Some(2 * LONG_TIMEOUT)).unwrap();
            http.writer().set_write_timeout(Some(2 * LONG_TIMEOUT)).unwrap();
            http.send(request(worker));
            http.answer()
        };
        thread::scope(|scope| {
            let threads =
                Vec::from_iter((0..workers).map(|worker| scope.spawn(move || call(worker))));
            Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
        })
    };
    let lines =
        |worker: usize| (worker * batch..(worker + 1) * batch).map(|n| body(n).repeat(4) + "\n");
    for answer in
        work(&|worker| request("POST /v1/queues/q/batch", &[], String::from_iter(lines(worker))))
    {
        assert_eq!(answer.ok()["accepted"], batch);
    }
    let mut numbers = HashSet::new();
    while numbers.len() < workers * batch {
        let answers = work(&|_| request(&format!("POST /v1/queues/q/take?max={batch}"), &[], ""));
        let taken = Vec::from_iter(answers.into_iter().flat_map(|answer| answer.messages()));
        assert!(!taken.is_empty(), "only {} came", numbers.len());
        for message in taken {
            assert!(numbers.insert(message.body[..7].to_vec()), "one came twice");
        }
    }
    assert_eq!(rig.http().drain("q"), NOTHING);
    assert_eq!(rig.metric("quintet_cluster_lost_slots_total"), 0);
    for replica in &rig.replicas {
        assert_eq!(replica.process.log().matches("joined the cluster").count(), 1);
    }
    for node in NODES {
        assert_eq!(rig.nats.monitor(node, "/varz")["slow_consumers"], 0);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn many_large_batches_cross_a_link_of_200_mbit() {
    work_through(200, 32, 1000);
}

#[test]
#[ignore = "needs nats-server"]
fn a_link_of_10_mbit_makes_work_slow_and_no_more() {
    work_through(10, 4, 700);
}

#[test]
#[ignore = "needs nats-server"]
fn an_owner_on_a_link_of_10_mbit_keeps_its_slots() {
    let rig = Rig::start("");
    claim(&rig, 0, "q");
    rig.set_links(0, Flow::Throttled(10));
    super::send(&rig.replicas[0], "q", 0..5000);
    super::expect_all(&rig.replicas[1], "q", 0..5000);
    assert_eq!(rig.metric("quintet_cluster_claims_total"), 1);
}

#[test]
#[ignore = "needs nats-server"]
fn a_rollout_of_nats_fails_no_request() {
    let mut rig = Rig::start("");
    claim(&rig, 0, "default");
    let traffic = Traffic::start(&rig);
    for _ in NODES {
        let (_, leader) = rig.nats.stream(JOURNAL);
        rig.nats.stop_with(leader, Signal::USR2);
        traffic.flow(&SEATS, 200);
        rig.nats.restart();
        traffic.flow(&SEATS, 200);
    }
    assert!(rig.metric("quintet_cluster_moves_total") > 0);
    assert_eq!(rig.metric("quintet_cluster_lost_slots_total"), 0);
    traffic.audit(&rig);
}
