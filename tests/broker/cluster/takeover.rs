//! What consumers see when a replica goes.

use super::{NOTHING, claim, start};
use crate::support::Broker;
use crate::support::wire::http::{bodies, request};
use crate::support::wire::tinymq::get;

#[test]
#[ignore = "needs nats-server"]
fn a_dead_owners_queue_is_taken_over_with_nobody_asking() {
    let mut cluster = start(3, "");
    claim(&cluster, 0, "q");
    cluster.replicas[1].http().put("q", "a\nb");
    cluster.remove(0).kill();
    cluster.await_depth("q", 2);
    cluster.await_metric("quintet_cluster_replicas", 2 * 2);
    cluster.await_metric("quintet_cluster_unowned_slots", 0);
    assert_eq!(cluster.http().drain("q"), ["a", "b"]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_handover_keeps_leases() {
    let mut cluster = start(2, "");
    claim(&cluster, 0, "q");
    let mut http = cluster.replicas[1].http();
    http.put("q", "job");
    let leased = http.take("q", "lease=1h");
    cluster.remove(0).stop();

    assert_eq!(http.counts("q"), [0, 1, 0]);
    assert_eq!(http.settle("q", "nack", &leased), 1);
    assert_eq!(http.take("q", "lease=1h")[0].attempts, 2);
}

fn consumers_keep_waiting(end: fn(Broker)) {
    let mut cluster = start(3, "");
    claim(&cluster, 0, "q");
    let (mut http, mut tinymq) = (cluster.replicas[1].http(), cluster.replicas[1].tinymq());
    let mut msglite = cluster.replicas[2].msglite();
    http.send(request("POST /v1/queues/q/take?wait=1h", &[], ""));
    tinymq.send(get("T3600000", "q"));
    msglite.ready("other q");
    cluster.await_waiters("q", 3);

    end(cluster.remove(0));
    cluster.await_waiters("q", 3);
    cluster.http().put("q", "x\nx\nx");
    assert_eq!(bodies(&http.answer().messages()), ["x"]);
    tinymq.expect("REP 1.0 OK 1\r\nx");
    msglite.expect_delivery("q", "x");
    assert_eq!(cluster.http().drain("q"), NOTHING);
}

#[test]
#[ignore = "needs nats-server"]
fn consumers_keep_waiting_when_the_owner_stops() {
    consumers_keep_waiting(Broker::stop);
}

#[test]
#[ignore = "needs nats-server"]
fn consumers_keep_waiting_when_the_owner_is_killed() {
    consumers_keep_waiting(Broker::kill);
}

#[test]
#[ignore = "needs nats-server"]
fn a_forwarder_that_dies_gives_back_its_unwritten_take_and_leaves_the_line() {
    let mut cluster = start(2, "");
    claim(&cluster, 0, "default");
    claim(&cluster, 0, "awaited");
    // Far more than a socket holds.
    let large = vec![b'x'; 1_000_000];
    cluster.replicas[0].lineup().push(1, &large);
    let (mut stalled, mut waiter) = (cluster.replicas[1].lineup(), cluster.replicas[1].msglite());
    stalled.send("POP\r\n").expect("$1000000\r\n");
    waiter.ready("awaited");
    cluster.await_waiters("awaited", 1);

    cluster.remove(1).kill();
    cluster.http().put("awaited", "kept");
    cluster.msglite().ready("default").expect_delivery("default", &large);
    cluster.msglite().ready("awaited").expect_delivery("awaited", "kept");
}
