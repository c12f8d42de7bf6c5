//! Groups, searches and stored policies on a cold backlog, and through restarts.

use serde_json::json;

use super::{Journal, Node, SMALL, expect_next, on_both, send};
use crate::support::log_lines::{log_line, log_lines};
use crate::support::streams::{append, expect_taken, is_error, stream};
use crate::support::wire::http::{bodies, segment};
use crate::support::{Broker, eventually, patiently};

on_both!(
    a_stored_policy_outlives_retirement_and_a_kill,
    a_queue_looks_100_000_messages_past_a_group_that_waits,
    a_group_s_lease_and_retry_outlive_a_stop,
    an_overtaken_lease_stays_stale_after_a_stop,
    a_group_that_waits_leaves_memory_to_other_queues,
    expired_runs_stay_cold_while_the_dead_letter_queue_is_full,
    a_cold_message_is_found_by_its_id,
    a_filter_pages_moves_and_purges_through_cold_runs,
    cold_messages_expire_into_the_dead_letter_queue,
    a_stored_reader_keeps_its_place_and_its_groups,
);

const LINES: usize = 12_000;

fn drain(node: &Node, queue: &str) -> Vec<String> {
    let mut http = node.http();
    std::iter::repeat_with(|| http.drain(queue)).take_while(|it| !it.is_empty()).flatten().collect()
}

fn a_stored_policy_outlives_retirement_and_a_kill(journal: Journal) {
    let file = "queue = [{ match = '*', max_length = 5, ttl = '1h' }]";
    let mut node = Node::start_with(journal, "--retire-after 10ms", file, "");
    for keys in [json!({ "max_length": 9 }), json!({ "max_length": 1 })] {
        node.http().patch("q", keys).ok();
    }
    node.http().patch("held", json!({ "paused": true })).ok();
    node.http().patch("gone", json!({ "paused": true })).ok();
    node.http().delete("/v1/queues/gone/policy").ok();
    node.restart(Broker::kill);
    let mut http = node.http();
    let file = json!({ "max_length": 5, "ttl": "1h" });
    assert_eq!(
        http.get("/v1/queues/q/policy").ok(),
        json!({ "max_length": 1, "ttl": "1h", "stored": { "max_length": 1 }, "file": file })
    );
    node.await_metric(r#"quintet_queue_paused{queue="held"}"#, 1);
    let listed = http.get("/v1/queues").ok();
    let names = listed["queues"].as_array().unwrap().iter().map(|queue| &queue["name"]);
    assert_eq!(Vec::from_iter(names), ["held", "q"]);
    http.put("q", "a");
    http.post("/v1/queues/q/messages", "b").fails(429, "full");
}

fn a_queue_looks_100_000_messages_past_a_group_that_waits(journal: Journal) {
    const BLOCKED: usize = 100_001;
    let config = "queue = [{ match = 'q', ordered = true }]";
    let mut node = Node::start_with(journal, "--max-memory 64MiB", config, "");
    send(&node, 0..BLOCKED, "group=blocked");
    node.http().put_in("q", "other", "behind");
    send(&node, BLOCKED..BLOCKED + 40_000, "group=blocked");
    node.http().put("q", "out of sight");
    node.await_cold(BLOCKED);
    node.restart(Broker::stop);
    let mut http = node.http();
    let first = http.take("q", "lease=1h");
    assert_eq!(bodies(&http.take("q", "")), ["behind"]);
    assert!(http.drain("q").is_empty());
    http.settle("q", "ack", &first);
    expect_next(&node, "q", 1..BLOCKED + 40_000);
    assert_eq!(http.drain("q"), ["out of sight"]);
}

fn a_group_s_lease_and_retry_outlive_a_stop(journal: Journal) {
    let mut node = Node::start_with(journal, "", "queue = [{ match = 'q', ordered = true }]", "");
    let mut http = node.http();
    http.put_in("q", "a", "a1\na2");
    http.put_in("q", "b", "b1\nb2");
    let (leased, failed) = (http.take("q", "lease=1h"), http.take("q", "lease=1h"));
    http.settle("q", "nack?delay=1h", &failed);
    node.restart(Broker::stop);
    assert!(node.http().drain("q").is_empty());
    node.http().settle("q", "ack", &leased);
    assert_eq!(bodies(&node.http().take("q", "lease=1h&max=9")), ["a2"]);
    node.restart(Broker::kill);
    assert_eq!(node.http().drain("q"), ["a2"]);
}

fn an_overtaken_lease_stays_stale_after_a_stop(journal: Journal) {
    let mut node = Node::start_with(journal, "", "queue = [{ match = 'q', ordered = true }]", "");
    let mut http = node.http();
    http.put_in("q", "a", "a1\na2");
    let stalled = http.take("q", "lease=10ms&max=2");
    eventually("the leases to end", || http.counts("q") == [2, 0, 0]);
    let current = http.take("q", "lease=1h");
    node.restart(Broker::stop);
    assert_eq!([&stalled, &current].map(|it| node.http().settle("q", "extend", it)), [0, 1]);
}

fn a_group_that_waits_leaves_memory_to_other_queues(journal: Journal) {
    let node = Node::start_with(
        journal,
        "--max-memory 8MiB",
        "queue = [{ match = 'q', ordered = true }]",
        "",
    );
    for first in (0..60_000).step_by(500) {
        let send = || node.http().post("/v1/queues/q/batch?group=g", log_lines(first..first + 500));
        eventually("space", || send().status == 200);
    }
    let mut http = node.http();
    http.take("q", "lease=1h");
    assert!(http.take("q", "lease=1h&wait=1s").is_empty());
    http.put("other", &log_lines(0..500));
    assert_eq!(http.delete("/v1/queues/q/messages?where=quintet.group%3Dg").ok()["purged"], 60_000);
}

fn expired_runs_stay_cold_while_the_dead_letter_queue_is_full(journal: Journal) {
    let config = "queue = [
        { match = 'q', dead_letter = 'dead', dead_letter_expired = true },
        { match = 'dead', max_length = 1 },
    ]";
    let node = Node::start_with(journal, SMALL, config, "");
    send(&node, 0..LINES, "ttl=5s");
    node.http().post("/v1/queues/clock/messages?delay=7s", "x").ok();
    assert_eq!(node.http().take("clock", "wait=15s").len(), 1);
    assert!(node.metric(super::COLD) > LINES as u64 / 2);
    node.http().put("other", &log_lines(0..500));
    node.http().patch("dead", json!({ "max_length": LINES })).ok();
    patiently("all to move", || node.http().counts("dead")[0] == LINES as u64);
}

fn a_cold_message_is_found_by_its_id(journal: Journal) {
    let mut node = Node::start(journal, SMALL);
    let mut targets = Vec::new();
    for (state, options) in [("ready", ""), ("delayed", "delay=1h")] {
        send(&node, 0..LINES / 2, options);
        let answer = node.http().post(&format!("/v1/queues/q/messages?{options}"), state).ok();
        let id = answer["message_id"].as_str().unwrap();
        targets.push((state, format!("/v1/queues/q/messages/{id}")));
        send(&node, LINES / 2..LINES, options);
    }
    node.await_cold(2 * LINES - 2000);
    node.restart(Broker::stop);
    for (state, target) in &targets {
        let shown = node.http().get(target).ok();
        assert_eq!([&shown["state"], &shown["body"]], [state; 2]);
        node.http().delete(target).ok();
    }
    node.restart(Broker::kill);
    targets.iter().for_each(|(_, target)| _ = node.http().get(target).fails(404, "no message"));
    assert_eq!(node.http().counts("q"), [LINES as u64, 0, LINES as u64]);
    expect_next(&node, "q", 0..LINES);
}

fn a_filter_pages_moves_and_purges_through_cold_runs(journal: Journal) {
    let mut node = Node::start(journal, SMALL);
    send(&node, 0..LINES, "");
    node.await_cold(LINES - 1000);
    let of_level = |level| {
        let word = format!(r#""level":"{level}""#);
        Vec::from_iter((0..LINES).map(log_line).filter(|line| line.contains(&word)))
    };
    let mut http = node.http();
    let (mut shown, mut after) = (Vec::new(), Some(String::new()));
    while let Some(options) = after {
        let answer =
            http.get(&format!("/v1/queues/q/messages?where=level%3Derror&max=400{options}"));
        after = answer.json["next"].as_str().map(|next| format!("&after={next}"));
        shown.extend(bodies(&answer.messages()));
    }
    assert!(shown == of_level("error"), "{} were shown", shown.len());

    let moved = http.post("/v1/queues/q/move?to=errors&where=level%3Derror", "").ok();
    assert_eq!(moved["moved"], shown.len());
    let purged =
        http.delete(&format!("/v1/queues/q/messages?where={}", segment("level=info,debug")));
    assert_eq!(purged.ok()["purged"], of_level("info").len() + of_level("debug").len());
    node.restart(Broker::kill);
    for (queue, level) in [("q", "warn"), ("errors", "error")] {
        let (left, expected) = (drain(&node, queue), of_level(level));
        let alike = left.iter().zip(&expected).take_while(|(left, expected)| left == expected);
        assert_eq!([alike.count(), left.len()], [expected.len(); 2], "{queue}");
    }
}

fn cold_messages_expire_into_the_dead_letter_queue(journal: Journal) {
    let config = "queue = [{ match = 'q', dead_letter = 'dead', dead_letter_expired = true }]";
    let node = Node::start_with(journal, SMALL, config, "");
    send(&node, 0..LINES, "ttl=5s");
    eventually("some to go cold", || node.metric(super::COLD) > 0);
    patiently("all to move", || node.http().counts("dead")[0] == LINES as u64);
    eventually("the queue to forget them", || node.http().counts("q") == [0; 3]);
    let mut dead = drain(&node, "dead");
    dead.sort();
    assert!(dead.into_iter().eq((0..LINES).map(log_line)));
    node.await_dropped("expired", 0);
}

fn a_stored_reader_keeps_its_place_and_its_groups(journal: Journal) {
    let mut node = Node::start_with(journal, "", &stream(""), "");
    append(&node, 0..100);
    node.http().patch("errors", json!({ "from": "room:other" })).fails(400, "no stream");
    node.http().patch("errors", json!({ "from": "room:logs", "where": "severity>=error" })).ok();
    expect_taken(&node, "errors", (0..100).filter(is_error));
    node.restart(Broker::stop);
    append(&node, 100..200);
    expect_taken(&node, "errors", (100..200).filter(is_error));

    let mut http = node.http();
    http.patch("late", json!({ "from": "room:logs", "start": "latest", "ordered": true })).ok();
    for (group, lines) in [("a", "a1\na2"), ("b", "b1")] {
        http.post(&format!("/v1/rooms/logs/batch?group={group}"), lines).ok();
    }
    assert_eq!(bodies(&http.take("late", "lease=1h")), ["a1"]);
    assert_eq!(http.drain("late"), ["b1"]);
    http.delete("/v1/queues/errors/policy").ok();
    let readers = || node.http().get("/v1/rooms/logs").ok()["readers"].as_array().unwrap().len();
    eventually("the stream to forget the reader", || readers() == 1);
}
