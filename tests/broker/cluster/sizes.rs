//! More than fits in one NATS message, or in memory.

use super::{claim, expect_all, expect_next, lines, send, start};
use crate::support::assert_bytes;

#[test]
#[ignore = "needs nats-server"]
fn the_largest_body_passes_through_another_replica_and_a_takeover() {
    let (mut cluster, name) = (start(3, ""), "n".repeat(255));
    claim(&cluster, 0, &name);
    let largest = Vec::from_iter((0..1u32 << 20).map(|place| (place % 251) as u8));
    for _ in 0..2 {
        cluster.replicas[1].tinymq().put("L1", &name, &largest);
    }
    cluster.replicas[2].tinymq().expect_get(&name, &largest);
    cluster.await_metric("quintet_messages_consumed_total", 3);
    cluster.remove(0).stop();
    let other = 1 - cluster.owner(&name);
    let mut tinymq = cluster.replicas[other].tinymq();
    tinymq.expect_get(&name, &largest);
    tinymq.expect_empty(&name);
}

#[test]
#[ignore = "needs nats-server"]
fn the_largest_body_is_a_question_and_an_answer() {
    let (cluster, largest) = (start(3, ""), "x".repeat(1 << 20));
    claim(&cluster, 0, "service");
    let (mut asker, mut worker) = (cluster.replicas[1].msglite(), cluster.replicas[2].msglite());
    asker.send(format!("? {} 60 service\r\n{largest}\r\n", largest.len()));
    let question = worker.ready("service").expect_delivery("service", &largest);
    worker.post(&question.reply_to.unwrap(), &largest);
    assert_bytes(asker.receive().unwrap().body, largest);
}

#[test]
#[ignore = "needs nats-server"]
fn a_batch_of_many_mebibytes_passes_through_another_replica_and_a_takeover() {
    let mut cluster = start(3, "");
    claim(&cluster, 0, "q");
    cluster.replicas[1].http().put("q", &lines(0..12_000));
    expect_next(&cluster.replicas[2], "q", 0..3000);
    cluster.await_metric("quintet_messages_consumed_total", 3002);
    cluster.remove(0).stop();
    expect_all(&cluster.replicas[1 - cluster.owner("q")], "q", 3000..12_000);
}

#[test]
#[ignore = "needs nats-server"]
fn a_backlog_of_three_times_the_memory_survives_a_takeover_in_order() {
    const MESSAGES: usize = 48 * 1024;
    let mut cluster = start(2, "--max-memory 16MiB");
    claim(&cluster, 0, "q");
    send(&cluster.replicas[1], "q", 0..MESSAGES);
    expect_next(&cluster.replicas[0], "q", 0..2000);
    cluster.remove(0).stop();
    cluster.await_depth("q", MESSAGES as u64 - 2000);
    assert!(cluster.metric("quintet_memory_used_bytes") <= 16 * super::MIB);
    expect_all(&cluster, "q", 2000..MESSAGES);
}
