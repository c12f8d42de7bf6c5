//! How large the journal gets.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::rig::Rig;
use super::{JOURNAL, MIB, claim, expect_all, expect_next, lines, send, start};
use crate::support::{Cluster, eventually, patiently};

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

/// Fills a queue of each replica at once, until all are refused. Then it empties them.
fn fill_and_drain(rig: &Rig, limit: u64) {
    let (queues, peak) = (["a", "b", "c"], AtomicU64::new(0));
    queues.iter().enumerate().for_each(|(seat, queue)| claim(rig, seat, queue));
    let fill = |seat: usize| {
        let (mut http, mut sent, mut refusals) = (rig.replicas[seat].http(), 0, 0);
        // Packing and trimming may free some space after the first refusal.
        patiently("lasting refusals", || {
            let target = format!("/v1/queues/{}/batch", queues[seat]);
            while http.post(&target, lines(sent..sent + 100)).status == 200 {
                (sent, refusals) = (sent + 100, 0);
            }
            peak.fetch_max(journal_bytes(rig), Relaxed);
            refusals += 1;
            refusals == 60
        });
        sent
    };
    let sent = thread::scope(|scope| {
        [0, 1, 2].map(|seat| scope.spawn(move || fill(seat))).map(|thread| thread.join().unwrap())
    });
    let share = peak.into_inner() as f64 / limit as f64;
    println!("the journal reached {share:.3} of its limit");
    assert!((0.95..=1.05).contains(&share), "the journal reached {share} of its limit");
    rig.http().post("/v1/queues/a/batch", lines(0..2000)).fails(429, "disk is full");

    queues.iter().zip(sent).for_each(|(queue, sent)| expect_all(rig, queue, 0..sent));
    eventually("space", || rig.http().post("/v1/queues/a/batch", lines(0..2000)).status == 200);
    assert_eq!(rig.metric("quintet_cluster_lost_slots_total"), 0);
}

#[test]
#[ignore = "needs nats-server"]
fn max_disk_holds_within_5_percent() {
    fill_and_drain(&Rig::start("--max-disk 32MiB"), 32 * MIB);
}

#[test]
#[ignore = "needs nats-server"]
fn a_store_that_is_smaller_than_max_disk_can_be_filled_and_emptied() {
    let rig = Rig::with_store("40MB", "");
    let limit = rig.replicas[2].metric("quintet_cluster_limit_bytes");
    assert!((37 * MIB..=38 * MIB).contains(&limit), "{limit}");
    fill_and_drain(&rig, limit);
    assert_eq!(rig.nats.stream("quintet_access").0["config"]["max_bytes"], -1);
}
