//! What a cold backlog takes in memory, on disk and in reads.

use serde_json::Value;

use super::{COLD, Journal, MIB, Node, SMALL, expect_all, expect_next, on_both, send};
use crate::support::log_lines::{log_line, log_lines, scramble};
use crate::support::wire::http::{bodies, gzip};
use crate::support::wire::lineup::push;
use crate::support::{Broker, eventually};

on_both!(
    a_line_takes_a_fifth_of_a_byte_in_memory_and_little_more_than_gzip_on_disk,
    messages_sent_one_at_a_time_are_merged,
    lingering_messages_do_not_fill_the_disk,
    a_full_disk_holds_compressed_lines_and_drains,
);

const USED: &str = "quintet_memory_used_bytes";

fn a_line_takes_a_fifth_of_a_byte_in_memory_and_little_more_than_gzip_on_disk(journal: Journal) {
    let mut node = Node::start(journal, "--max-memory 64MiB");
    send(&node, 0..100_000, "");
    node.await_cold(95_000);
    // This leaves the summaries, and the heads of the messages that are too few for a run.
    node.restart(Broker::stop);
    let hot = || 100_000 - node.metric(COLD);
    // A cluster also keeps an index of the heads.
    let head = if journal == Journal::Cluster { 126 } else { 56 };
    eventually("memory to hold only summaries", || {
        node.metric(USED) < 100_000 / 5 + 32 * 1024 + hot() * head
    });
    let most = gzip(log_lines(0..100_000)).len() as u64 * 3 / 2 + hot() * 210;
    eventually("the journal to shrink", || node.stored() < most);
    expect_next(&node, "q", 0..2000);
}

fn messages_sent_one_at_a_time_are_merged(journal: Journal) {
    let node = Node::start(
        journal,
        &format!("{SMALL} {}", if journal == Journal::Directory { "--sync 1s" } else { "" }),
    );
    let mut http = node.http();
    (0..2500).for_each(|number| _ = http.post("/v1/queues/q/messages", log_line(number)).ok());
    node.await_cold(2000);
    expect_all(&node, "q", 0..2500);
}

fn lingering_messages_do_not_fill_the_disk(journal: Journal) {
    // A cluster learns the size of its journal only every second or so.
    let limit = if journal == Journal::Directory { "--max-disk 2MiB --sync 1s" } else { "" };
    let mut node = Node::start(journal, limit);
    let mut http = node.http();
    for _ in 0..1000 {
        http.put("q", &log_lines(0..25));
        http.post("/v1/queues/q/messages?delay=24h", "0123456789").ok();
        assert_eq!(http.take("q", "max=25").len(), 25);
    }
    eventually("the space to be freed", || node.stored() < MIB / 2);
    node.restart(Broker::stop);
    assert_eq!(node.http().counts("q"), [0, 0, 1000]);
}

fn a_full_disk_holds_compressed_lines_and_drains(journal: Journal) {
    let mut node = Node::start(journal, "--max-disk 2MiB");
    let mut sent = 0;
    // As they were sent, 2 MiB would hold 10,000.
    eventually("the disk to fill", || {
        while node.http().post("/v1/queues/q/batch", log_lines(sent..sent + 250)).status == 200 {
            sent += 250;
        }
        sent > 20_000
    });
    // A cluster may overshoot its limit.
    assert!(journal == Journal::Cluster || node.metric("quintet_disk_used_bytes") <= 2 * MIB);
    assert!(node.metric("quintet_refusals_total{reason=\"disk_full\"}") > 0);
    node.restart(Broker::stop);
    expect_all(&node, "q", 0..sent);
    eventually("room again", || {
        node.http().post("/v1/queues/q/batch", log_lines(0..250)).status == 200
    });
}

#[test]
fn scattered_priorities_are_read_in_proportion_to_what_is_taken() {
    let mut node = Node::start(Journal::Directory, "--max-memory 32MiB --sync 1s");
    let mut places =
        Vec::from_iter((0..200_000).map(|number| (scramble(number as u64) % 1_000_000, number)));
    let mut lineup = node.lineup();
    for batch in places.chunks(1000) {
        let pushes =
            batch.iter().flat_map(|&(priority, number)| push(priority as _, log_line(number)));
        lineup.send(Vec::from_iter(pushes)).expect("+OK\r\n".repeat(batch.len()));
    }
    node.await_cold(185_000);
    node.restart(Broker::stop);
    places.sort_unstable();
    let read = || node.process.io("rchar");
    let (before, mut taken) = (read(), Vec::new());
    while taken.len() < 6000 {
        taken.extend(bodies(&node.http().take("default", "max=100")));
    }
    assert!(taken.iter().zip(&places).all(|(body, &(_, number))| *body == log_line(number)));
    let (read, delivered) = (read() - before, taken.concat().len());
    println!("read {read} bytes for {delivered}");
    assert!(read < 20 * delivered, "read {read} bytes for {delivered}");
}

/// Neither may have runs loaded and packed again and again.
#[test]
fn a_slow_consumer_or_sender_does_not_keep_the_disk_busy() {
    let config = "queue = [{ match = 'q', max_length = 6000, when_full = 'drop-oldest' }]";
    let node = Node::start_with(Journal::Directory, &format!("{SMALL} --sync 1s"), config, "");
    let mut http = node.http();
    let large = format!("{}\n", log_line(0).repeat(150));
    (0..20).for_each(|_| http.put("large", &large.repeat(10)));
    send(&node, 0..6000, "");
    node.await_cold(5600);
    let before = node.process.io("wchar");
    for number in 6000..6040 {
        http.put("q", &log_line(number));
        assert_eq!(http.counts("q"), [6000, 0, 0]);
        assert_eq!(http.get("/v1/queues/large/messages?max=1").messages().len(), 1);
    }
    node.process.await_rest("a few sends and peeks");
    let written = node.process.io("wchar") - before;
    // That is about what the sends and the answers take by themselves.
    assert!(written < 40 * 80_000, "{written}");
}

#[test]
fn the_limit_that_comes_first_is_named() {
    let first = |broker: &Broker| {
        let stats: Value = serde_json::from_str(&broker.get("/v1/overview").body).unwrap();
        stats["capacity"][0].clone()
    };
    for (flags, limit) in [
        ("--max-memory 4MiB", "memory"),
        ("--max-memory 4MiB --data-dir data --max-disk 64MiB", "disk"),
    ] {
        let broker = Broker::start(&format!("{flags} --max-message 256KiB"));
        let series = format!("quintet_capacity_available_bytes{{limit=\"{limit}\"}}");
        let before = broker.metric(&series);
        send(&broker, 0..5000, "");
        assert!(broker.metric(&series) < before - 100_000);
        assert_eq!(first(&broker)["limit"], limit);
    }
    // A queue that compares bodies keeps every message in memory.
    let broker =
        Broker::start("--max-memory 4MiB --max-message 256KiB --data-dir data --max-disk 64MiB");
    send(&broker, 0..5000, "");
    let mut queued = broker.queued();
    queued.use_queue("q");
    assert!(queued.has(log_line(1)));
    assert_eq!(first(&broker)["limit"], "memory");
}
