//! Who owns a queue, and who reports it.

use serde_json::json;

use super::{claim, start};
use crate::support::wire::tinymq;

#[test]
#[ignore = "needs nats-server"]
fn only_the_owner_reports_a_queue() {
    let cluster = start(3, "");
    claim(&cluster, 1, "q");
    for replica in &cluster.replicas {
        replica.http().put("q", "a\nb");
    }
    assert_eq!(cluster.replicas[2].http().take("q", "lease=1h").len(), 1);

    let owner = &cluster.replicas[1];
    owner.await_depth("q", 5);
    owner.await_metric("quintet_queue_leased{queue=\"q\"}", 1);
    owner.await_metric("quintet_queue_received_total{queue=\"q\"}", 8);
    owner.await_metric("quintet_queue_delivered_total{queue=\"q\"}", 3);
    for other in [&cluster.replicas[0], &cluster.replicas[2]] {
        assert!(!other.metrics().contains("queue=\"q\""));
        assert!(other.metric("quintet_cluster_forwarded_total") > 0);
    }
    for (series, sum) in [
        ("quintet_queues", 1),
        ("quintet_cluster_owned_slots", 1),
        ("quintet_cluster_claims_total", 1),
        ("quintet_messages_received_total", 8),
        ("quintet_messages_delivered_total", 3),
        ("quintet_messages_consumed_total", 2),
    ] {
        cluster.await_metric(series, sum);
    }
    assert!(owner.metric("quintet_cluster_write_seconds_count") > 0);
}

#[test]
#[ignore = "needs nats-server"]
fn every_replica_lists_every_queue() {
    let cluster = start(3, "");
    for (replica, queue) in cluster.replicas.iter().zip(["c", "a", "b"]) {
        replica.http().put(queue, "x");
    }
    let row = |name| json!({ "name": name, "depth": 1, "leased": 0, "delayed": 0, "bytes": 1 });
    let expected = json!({ "queues": (["a", "b", "c"].map(row)), "next": null });
    for replica in &cluster.replicas {
        assert_eq!(replica.http().get("/v1/queues").ok(), expected);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_slot_without_queues_is_released_for_the_next_user() {
    let cluster = start(2, "--retire-after 300ms");
    cluster.replicas[0].http().put("kept", "x");
    cluster.replicas[0].http().put("q", "old");
    assert_eq!(cluster.replicas[1].http().drain("q"), ["old"]);
    assert!(cluster.metric("quintet_cluster_claims_total") >= 2, "the names share a slot");
    cluster.await_metric("quintet_cluster_owned_slots", 1);

    cluster.replicas[1].http().put("q", "new");
    assert_eq!([cluster.owner("kept"), cluster.owner("q")], [0, 1]);
    assert_eq!(cluster.replicas[0].http().drain("q"), ["new"]);
}

#[test]
#[ignore = "needs nats-server"]
fn replicas_that_claim_a_name_at_once_agree_on_one_owner() {
    let cluster = start(3, "");
    let mut senders = [(); 3].map(|()| cluster.tinymq());
    for queue in (0..20).map(|number| format!("q{number}")) {
        senders.iter_mut().for_each(|sender| _ = sender.send(tinymq::put("L1", &queue, "x")));
        senders.iter_mut().for_each(|sender| _ = sender.expect(tinymq::OK));
        assert_eq!(cluster.http().drain(&queue), ["x"; 3]);
    }
    cluster.await_metric("quintet_queues", 20);
}
