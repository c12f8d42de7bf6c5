//! A cluster whose JetStream or memory is full.

use super::{
    MIB, await_space, expect_lines, expect_within_promise, fill, lease, lease_until_refused,
    move_all, purge,
};
use crate::support::log_lines::log_lines;
use crate::support::{Cluster, Nats, Transport, patiently};

fn start(store: &str) -> Cluster {
    Cluster::on(Nats::with_store(store), Transport::Tcp, 2, "")
}

#[test]
#[ignore = "needs nats-server"]
fn leases_are_refused_before_the_reserve_is_gone() {
    let mut cluster = start("16MB");
    let sent = fill(&cluster, "logs") as u64;
    let mut leased = Vec::new();
    // Cleaning makes space for some more.
    for _ in 0..5 {
        leased.extend(lease_until_refused(&mut cluster.http(), "logs", "disk is full"));
    }
    assert_eq!(cluster.http().settle("logs", "ack", &leased[0]), leased[0].len() as u64);
    assert_eq!(cluster.metric("quintet_cluster_lost_slots_total"), 0);

    cluster.remove(0).kill();
    cluster.remove(0).kill();
    cluster.add(1);
    let left = sent - leased[0].len() as u64;
    patiently("the takeover", || cluster.http().get("/v1/queues/logs").status == 200);
    assert_eq!(purge(&cluster, "logs"), left);
    await_space(&cluster);
}

#[test]
#[ignore = "needs nats-server"]
fn a_full_backlog_moves() {
    let cluster = start("8MB");
    let sent = fill(&cluster, "logs");
    move_all(&cluster, sent);
    expect_lines(&cluster, "moved", 0..sent);
    await_space(&cluster);
    assert_eq!(cluster.metric("quintet_cluster_lost_slots_total"), 0);
}

#[test]
#[ignore = "needs nats-server"]
fn a_replica_full_of_leases_takes_over_another() {
    let mut cluster = Cluster::on(Nats::with_store("1GB"), Transport::Tcp, 2, "--max-memory 32MiB");
    let mut sent = [0; 2];
    for (at, queue) in ["first", "second"].into_iter().enumerate() {
        let mut http = cluster.replicas[at].http();
        let path = format!("/v1/queues/{queue}/batch");
        while http.post(&path, log_lines(0..1000)).status == 200 {
            sent[at] += 1000;
            lease(&mut http, queue);
        }
        assert_eq!(cluster.owner(queue), at);
    }
    assert!(sent[0] >= 20_000, "{sent:?}");

    cluster.remove(0).kill();
    patiently("the takeover", || cluster.http().get("/v1/queues/first").status == 200);
    patiently("the other's messages to go cold", || {
        cluster.metric("quintet_memory_used_bytes") <= 36 * MIB
    });
    assert_eq!(purge(&cluster, "first"), sent[0]);
    expect_within_promise(&cluster.replicas[0], 32 * MIB);
}
