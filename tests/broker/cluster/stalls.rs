//! A replica that stalls holds up only the requests for its own queues.

use rustix::process::Signal;

use super::{claim, lines, start};
use crate::support::eventually;
use crate::support::wire::http::{gzip, request};

#[test]
#[ignore = "needs nats-server"]
fn batches_for_a_healthy_queue_do_not_wait_for_a_stalled_replica() {
    let mut cluster = start(2, "");
    claim(&cluster, 0, "healthy");
    claim(&cluster, 1, "stalled");
    let batch = |queue, numbers| {
        request(
            &format!("POST /v1/queues/{queue}/batch"),
            &["Content-Encoding: gzip"],
            gzip(lines(numbers)),
        )
    };
    // This one is large enough to take the whole workspace.
    let (large, small) = (batch("stalled", 0..3000), batch("healthy", 0..10));
    let forwarded = cluster.replicas[0].metric("quintet_cluster_forwarded_total");
    cluster.replicas[1].process.pause();
    let (mut held_up, mut healthy) = (cluster.replicas[0].http(), cluster.replicas[0].http());
    held_up.send(large);
    eventually("the forward", || {
        cluster.replicas[0].metric("quintet_cluster_forwarded_total") > forwarded
    });

    healthy.send(small);
    assert_eq!(healthy.answer().ok()["accepted"], 10);
    held_up.expect_silence(10);
    cluster.replicas[1].process.signal(Signal::CONT);
}
