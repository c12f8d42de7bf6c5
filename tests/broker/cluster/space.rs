//! How large the journal gets.

use super::{JOURNAL, MIB, claim, expect_all, expect_next, lines, send, start};
use crate::support::{Cluster, eventually};

const STORED: &str = "quintet_cluster_stored_bytes";

fn journal_bytes(cluster: &Cluster) -> u64 {
    cluster.nats.stream(JOURNAL).0["state"]["bytes"].as_u64().unwrap()
}

#[test]
#[ignore = "needs nats-server"]
fn consumed_messages_are_trimmed_even_behind_one_that_stays() {
    let mut cluster = start(2, "");
    claim(&cluster, 0, "q");
    cluster.http().post("/v1/queues/q/messages?priority=9999", "stays").ok();
    send(&cluster, "q", 0..8000);
    assert!(journal_bytes(&cluster) > 5 * MIB);
    eventually("the gauge to rise", || cluster.replicas[0].metric(STORED) > 5 * MIB);
    expect_next(&cluster, "q", 0..8000);
    eventually("the journal to shrink", || journal_bytes(&cluster) < MIB);
    eventually("the gauge to fall", || cluster.replicas[0].metric(STORED) < MIB);

    cluster.remove(0).stop();
    assert_eq!(cluster.http().drain("q"), ["stays"]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_full_journal_refuses_sends_until_consumers_have_drained_it() {
    let cluster = start(2, "--max-disk 4MiB");
    claim(&cluster, 0, "q");
    cluster.replicas[0].await_metric("quintet_cluster_limit_bytes", 4 * MIB);
    let (mut http, mut sent) = (cluster.replicas[1].http(), 0);
    eventually("a refusal", || {
        let answer = http.post("/v1/queues/q/batch", lines(sent..sent + 32));
        if answer.status == 200 {
            sent += 32;
            return false;
        }
        answer.fails(429, "full");
        true
    });
    assert!(sent > 1000, "only {sent} messages fit");
    assert!(cluster.metric("quintet_refusals_total{reason=\"disk_full\"}") > 0);

    expect_all(&cluster, "q", 0..sent);
    eventually("room again", || http.post("/v1/queues/q/batch", lines(0..32)).status == 200);
    assert_eq!(cluster.metric("quintet_cluster_lost_slots_total"), 0);
}
