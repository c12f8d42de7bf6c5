//! Work whose size a client controls. How long its slices take is a matter for the benchmark.

use crate::support::{Broker, Cluster, Setup, eventually, numbered};
use std::thread;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::wire::http::{bodies, request};
use crate::support::wire::queued::enque;

#[test]
fn a_backlog_is_read_once_however_many_clients_need_its_hashes() {
    const MESSAGES: usize = 20_000;
    let data = TempDir::new().unwrap();
    let flags = format!("--data-dir {}", data.path().display());
    let broker = Broker::start(&flags);
    numbered::send(&broker, "big", 0..MESSAGES);
    broker.stop();

    let broker = Broker::start(&flags);
    // Compression that the stop has cut short goes on now, and reads too.
    broker.process.await_rest("the start");
    let before = broker.process.io("rchar");
    thread::scope(|scope| {
        for n in 0..30 {
            let mut queued = broker.queued();
            scope.spawn(move || {
                queued.use_queue("big");
                queued.send(enque(numbered::body(n * 600))).expect("OK\n");
                queued.enque(format!("new {n}"));
            });
        }
    });
    let read = broker.process.io("rchar") - before;
    assert!(read < 2 * MESSAGES * 1024, "{read} bytes were read");
    assert_eq!(broker.http().counts("big"), [MESSAGES as u64 + 30, 0, 0]);
}

#[test]
fn a_purge_in_slices_drops_all_that_came_before_it_and_nothing_after() {
    for flags in ["", "--data-dir data"] {
        let broker = Broker::start(flags);
        let mut http = broker.http();
        http.put("q", &"x\n".repeat(50_000));
        http.post("/v1/queues/q/batch?delay=1h", "y\n".repeat(10_000)).ok();
        let purged = http.call("DELETE /v1/queues/q/messages", &[], "").ok();
        assert_eq!(purged["purged"], 60_000);
        http.put("q", "after");
        assert_eq!(http.drain("q"), ["after"]);
    }
}

#[test]
fn pages_of_queues_follow_each_other_without_gaps() {
    let broker = Broker::start("");
    let mut names: Vec<_> = (0..2500).map(|n| format!("q{n}")).collect();
    let sends: String = names.iter().map(|name| format!("> 1 600 {name}\r\nx\r\n")).collect();
    broker.msglite().send(sends).expect_silence(1);
    broker.await_metric("quintet_messages_received_total", 2500);

    let (mut http, mut listed) = (broker.http(), Vec::<String>::new());
    loop {
        let after = listed.last().map(|name| format!("?after={name}")).unwrap_or_default();
        let page = http.get(&format!("/v1/queues{after}")).ok();
        let page = page["queues"].as_array().unwrap();
        if page.is_empty() {
            break;
        }
        listed.extend(page.iter().map(|queue| queue["name"].as_str().unwrap().to_owned()));
    }
    names.sort();
    assert_eq!(listed, names);
}

#[test]
fn an_expiry_in_slices_lets_no_expired_message_out() {
    let mut broker = Broker::start("");
    let mut http = broker.http();
    http.post("/v1/queues/q/batch?ttl=2s", "old\n".repeat(50_000)).ok();
    http.put("q", "lasting");
    // The take is there when the broker wakes and finds them all due.
    broker.process.pause();
    http.send(request("POST /v1/queues/q/take?max=1000", &[], "")).expect_silence(2100);
    broker.process.signal(Signal::CONT);
    assert_eq!(bodies(&http.answer().messages()), ["lasting"]);
    broker.await_dropped("expired", 50_000);
}

#[test]
fn a_batch_into_a_queue_with_an_urgent_message_drops_the_oldest_in_order() {
    const LENGTH: usize = 30_000;
    let config =
        format!("queue = [{{ match = 'q', max_length = {LENGTH}, when_full = 'drop-oldest' }}]");
    let broker = Setup::start(&[], &config);
    let mut http = broker.http();
    let lines = |from, to| (from..to).map(|n: usize| format!("{n}\n")).collect::<String>();
    http.put("q", &lines(0, LENGTH));
    http.post("/v1/queues/q/messages?priority=0", "urgent").ok();
    http.put("q", &lines(LENGTH, LENGTH + 20_000));
    assert_eq!(bodies(&http.take("q", "max=2")), ["urgent", "20001"]);
    broker.await_dropped("overflow", 20_001);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_large_batch_that_meets_a_handover_is_stored_whole_or_not_at_all() {
        const LINES: u64 = 60_000;
        let mut cluster = Cluster::start(2, 1, "");
        cluster.http().put("q", "first");
        let owner = cluster.remove(cluster.owner("q"));
        let accepted = thread::scope(|scope| {
            let posting = scope.spawn(|| {
                let post =
                    |_| cluster.http().post("/v1/queues/q/batch", "x\n".repeat(LINES as usize));
                (0..3).map(post).filter(|answer| answer.status == 200).count() as u64
            });
            eventually("a batch to enter", || owner.metric("quintet_queue_depth") > 1);
            owner.stop();
            posting.join().unwrap()
        });
        let [depth, ..] = cluster.http().counts("q");
        assert!(depth % LINES == 1 && depth > accepted * LINES, "{depth} after {accepted} batches");
    }
}
