//! Queue limits, attempts and dead letters.

use super::start;
use crate::support::eventually;
use crate::support::wire::http::bodies;
use crate::support::wire::{QueueProtocol, lineup, msglite};

const DEAD_LETTERED: &str = "quintet_messages_dead_lettered_total";

#[test]
fn a_batch_goes_in_whole_or_not_at_all() {
    let broker = start(
        "queue = [{ match = 'free' }, { match = 'b*', max_bytes = 3 }, { match = '*', max_length = 3 }]",
    );
    let mut http = broker.http();
    http.put("free", "a\nb\nc\nd");
    for queue in ["length", "bytes"] {
        let batch = format!("/v1/queues/{queue}/batch");
        http.put(queue, "a\nb");
        let leased = http.take(queue, "lease=1h");
        assert_eq!(http.post(&batch, "c\nd").fails(429, "full").header("retry-after"), Some("1"));
        http.post(&batch, "c\nd\ne\nf").fails(413, "too large");
        http.settle(queue, "ack", &leased);
        http.put(queue, "c\nd");
        assert!(broker.tinymq().get(queue).is_ok());
        assert_eq!(http.drain(queue), ["c", "d"]);
    }
}

#[test]
fn a_full_queue_refuses_the_wire_protocols_too() {
    let broker = start("queue = [{ match = '*', max_length = 1 }]");
    let (mut lineup, mut queued) = (broker.lineup(), broker.queued());
    lineup.push(1, "a");
    lineup.send("PUSH 1 1\r\nb\r\n");
    lineup.expect_error("Out of memory");
    queued.send("ENQUE Yg==\n");
    queued.expect_error();
    let mut held_back = broker.msglite();
    held_back.post("default", "c");
    lineup.expect_pop("a");
    assert_eq!(bodies(&broker.http().take("default", "wait=1h")), ["c"]);
}

#[test]
fn drop_oldest_makes_room() {
    let broker = start("queue = [{ match = 'q', max_length = 2, when_full = 'drop-oldest' }]");
    let mut http = broker.http();
    http.post("/v1/queues/q/messages?priority=9999", "oldest").ok();
    http.put("q", "a\nb");
    http.put("q", "c");
    assert_eq!(http.drain("q"), ["b", "c"]);
    broker.await_dropped("overflow", 2);
}

#[test]
fn a_policy_gives_its_ttl_to_messages_that_bring_none() {
    let broker = start("queue = [{ match = 'q', ttl = '20ms' }]");
    let mut http = broker.http();
    http.post("/v1/queues/q/messages?ttl=1h", "own").ok();
    http.put("q", "none");
    broker.await_dropped("expired", 1);
    assert_eq!(http.drain("q"), ["own"]);
}

#[test]
fn a_message_is_a_dead_letter_after_exactly_its_attempts() {
    let broker = start("queue = [{ match = '*', max_attempts = 3, dead_letter = 'dead' }]");
    let mut http = broker.http();
    http.put("q", "poison");
    let first = http.take("q", "lease=1h");
    http.settle("q", "nack", &first);
    for attempt in [2, 3] {
        assert_eq!(http.take("q", "lease=20ms&wait=1h")[0].attempts, attempt);
    }
    // The dead-letter queue matches the rule too, and keeps the message all the same.
    for attempt in 1..=5 {
        let dead = http.take("dead", "lease=1h&wait=1h");
        assert_eq!((&dead[0].body[..], dead[0].attempts), (&b"poison"[..], attempt));
        http.settle("dead", "nack", &dead);
    }
    assert_eq!(http.counts("q"), [0, 0, 0]);
    broker.await_metric(DEAD_LETTERED, 1);
}

#[test]
fn a_dead_letter_loses_its_ttl() {
    let broker =
        start("queue = [{ match = 'q', ttl = '2s', max_attempts = 1, dead_letter = 'dead' }]");
    let mut http = broker.http();
    http.put("q", "poison");
    assert_eq!(http.take("q", "lease=1ms").len(), 1);
    broker.await_depth("dead", 1);
    http.put("q", "witness");
    broker.await_dropped("expired", 1);
    assert_eq!(http.drain("dead"), ["poison"]);
}

#[test]
fn without_a_dead_letter_queue_it_is_dropped_and_counted() {
    let broker = start("queue = [{ match = 'q', max_attempts = 1 }]");
    let mut http = broker.http();
    http.put("q", "poison");
    http.take("q", "lease=1ms");
    broker.await_dropped("max_attempts", 1);
    assert_eq!(http.counts("q"), [0, 0, 0]);
}

#[test]
fn it_stays_undelivered_while_the_dead_letter_queue_is_full() {
    let broker = start(
        "queue = [{ match = 'dead', max_length = 1 }, { match = 'q', max_attempts = 1, dead_letter = 'dead' }]",
    );
    let mut http = broker.http();
    http.put("q", "a\nb");
    let leased = http.take("q", "max=2&lease=1h");
    http.settle("q", "nack", &leased);
    eventually("one to stay", || http.counts("q") == [0, 0, 1]);
    assert!(http.take("q", "lease=1h&wait=1500ms").is_empty());
    for body in ["a", "b"] {
        assert_eq!(bodies(&http.take("dead", "wait=1h")), [body]);
    }
    broker.await_metric(DEAD_LETTERED, 2);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn drop_oldest_drops_only_ready_messages() {
    let broker = start("queue = [{ match = '*', max_length = 3, when_full = 'drop-oldest' }]");
    let mut http = broker.http();
    http.post("/v1/queues/q/messages?delay=1h", "delayed").ok();
    http.put("q", "a\nb\nc");
    assert_eq!(http.counts("q"), [2, 0, 1]);
    assert_eq!(bodies(&http.take("q", "max=2&lease=1h")), ["b", "c"]);
    http.post("/v1/queues/q/messages", "nothing can go for this").fails(429, "queue is full");
    http.post("/v1/queues/other/batch?delay=1h", "a\nb\nc\nd").fails(413, "too large");
    assert_eq!([http.counts("q"), http.counts("other")], [[0, 2, 1], [0, 0, 0]]);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 1);
}

#[test]
fn a_message_larger_than_max_bytes_drops_nothing_however_it_arrives() {
    let files = super::Files::new(
        "hooks = 'hooks.luau'
        queue = [
            { match = 'small', max_bytes = '64KiB', when_full = 'drop-oldest' },
            { match = 'failing', max_attempts = 1, dead_letter = 'small' },
        ]
        route = [{ from = 'queue:routed', to = ['queue:small'] }]",
    );
    files.write(
        "hooks.luau",
        "function on_command() quintet.send('small', string.rep('x', 70000)) return 'sent' end",
    );
    let (broker, large) = (files.serve().start(), "x".repeat(70_000));
    let (mut http, mut lineup) = (broker.http(), broker.lineup());
    http.put("small", &"kept\n".repeat(100));

    for queue in ["small", "routed"] {
        lineup.use_queue(queue);
        lineup.send(lineup::push(1, &large)).expect("-MESSAGE_SIZE_INVALID\r\n");
        http.post(&format!("/v1/queues/{queue}/messages"), &large).fails(413, "too large");
    }
    // The message behind the refused one is not sent either.
    let pipeline = [&*large, "behind"].map(|body| msglite::message(60, "small", body));
    broker.msglite().send(pipeline.concat()).expect("- message is too large\r\n").expect_closed();
    lineup.send("SCRIPT\r\n").expect("+sent\r\n");
    http.put("failing", &large);
    let leased = http.take("failing", "lease=1h");
    http.settle("failing", "nack", &leased);
    eventually("the dead letter to stay", || http.counts("failing") == [0, 0, 1]);

    assert_eq!(http.drain("small"), ["kept"; 100]);
    broker.await_dropped("too_large", 1);
    broker.await_dropped("disconnected", 1);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 2);
}

#[test]
fn a_waiting_consumer_gets_a_message_that_does_not_fit_with_or_without_a_route() {
    for route in ["", "route = [{ from = 'queue:q', to = ['queue:copies'] }]"] {
        let broker = start(&format!("queue = [{{ match = 'q', max_length = 1 }}]\n{route}"));
        let (mut http, mut waiter) = (broker.http(), broker.msglite());
        http.post("/v1/queues/q/messages?delay=1h", "fills it").ok();
        waiter.ready("q");
        broker.await_waiters("q", 1);
        http.post("/v1/queues/q/messages?delay=1h", "must wait").fails(429, "full");
        http.put("q", "passes through");
        waiter.expect_delivery("q", "passes through");
    }
}

#[test]
fn a_record_larger_than_its_queue_costs_no_other() {
    let broker = start("queue = [{ match = '*', max_bytes = 10 }]");
    let answer = broker.http().post("/v1/queues/q/batch", "a\nfar too large a record\nb").ok();
    assert_eq!([&answer["accepted"], &answer["rejected"]], [2, 1]);
}

#[test]
fn only_the_named_queue_drops_duplicates_and_a_duplicate_needs_no_room() {
    let broker = start(
        "queue = [{ match = 'default', max_length = 1 }]\nroute = [{ from = 'queue:default', to = ['queue:copies'] }]",
    );
    let mut client = broker.queued();
    client.enque("a");
    client.enque("a");
    client.expect_deque("a");
    client.enque("a");
    assert_eq!(broker.http().drain("copies"), ["a", "a"]);
    broker.await_dropped("duplicate", 1);
}

#[test]
fn racing_duplicates_are_routed_once() {
    let files = super::Files::new("route = [{ from = 'queue:default', to = ['queue:copies'] }]");
    let broker = files.serve().start();
    let bodies: Vec<_> = (0..1000).map(|n| n.to_string()).collect();
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| QueueProtocol::Queued.send(&broker, "default", &bodies));
        }
    });
    assert_eq!(["default", "copies"].map(|queue| broker.http().counts(queue)[0]), [1000, 1000]);
}

#[test]
fn a_dead_letter_that_is_too_large_holds_up_no_other() {
    let broker = start(
        "queue = [{ match = 'dead', max_bytes = 100 }, { match = '*', max_attempts = 1, dead_letter = 'dead' }]",
    );
    let mut http = broker.http();
    http.put("q", &format!("{}\na\nb", "x".repeat(1 << 20)));
    let leased = http.take("q", "max=3&lease=1h");
    assert_eq!(http.settle("q", "nack", &leased), 3);
    eventually("the small ones to move", || http.counts("dead")[0] == 2);
}
