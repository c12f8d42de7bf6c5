//! What must work on a cold backlog as it does on any other.

use super::{COLD, Journal, Node, SMALL, expect_all, expect_next, on_both, send};
use crate::support::log_lines::log_line;
use crate::support::wire::http::{Taken, bodies, request};
use crate::support::{Broker, eventually};

on_both!(
    order_and_envelopes_survive_a_stop_and_a_kill,
    an_urgent_message_overtakes,
    leases_on_a_run_outlive_a_stop,
    expired_runs_are_counted_and_stay_gone,
    on_drop_sees_every_expired_message,
    delays_end,
    drop_oldest_drops_exactly_the_oldest,
    on_drop_sees_every_message_that_overflows,
    a_purge_lasts,
    runs_that_are_dropped_as_they_are_made_stay_gone,
    has_and_enque_compare_cold_bodies,
    every_kind_of_take_reaches_a_cold_front,
);

const LINES: usize = 12_000;

/// Most of `q` is cold, and so is its front.
fn cold(journal: Journal, config: &str, script: &str, options: &str) -> Node {
    let node = Node::start_with(journal, SMALL, config, script);
    send(&node, 0..LINES, options);
    node.await_cold(LINES - 1000);
    node
}

fn order_and_envelopes_survive_a_stop_and_a_kill(journal: Journal) {
    let mut node = Node::start(journal, SMALL);
    send(&node, 0..100, "header.service=shop");
    let before = node.http().get("/v1/queues/q/messages?max=100").messages();
    send(&node, 100..LINES, "");
    node.await_cold(LINES - 1000);
    let (age, bytes) = ("quintet_queue_oldest_age_seconds", node.metric("quintet_queue_bytes"));
    assert_eq!(bytes, (0..LINES).map(|number| log_line(number).len() as u64).sum::<u64>());
    let age_before = node.metric(age);
    assert!(age_before >= 1);
    node.restart(Broker::stop);
    assert_eq!(node.http().counts("q"), [LINES as u64, 0, 0]);
    assert!(node.metric(age) >= age_before && node.metric("quintet_queue_bytes") == bytes);
    let after = node.http().take("q", "max=100&lease=1h");
    assert!(before.iter().map(Taken::identity).eq(after.iter().map(Taken::identity)));
    assert_eq!(node.http().settle("q", "ack", &after), 100);
    node.restart(Broker::kill);
    expect_all(&node, "q", 100..LINES);
    node.restart(Broker::stop);
    expect_all(&node, "q", 0..0);
}

fn an_urgent_message_overtakes(journal: Journal) {
    let node = cold(journal, "", "", "");
    node.http().post("/v1/queues/q/messages?priority=9999", log_line(LINES)).ok();
    expect_next(&node, "q", 0..5000);
    node.http().post("/v1/queues/q/messages?priority=1", "urgent").ok();
    assert_eq!(bodies(&node.http().take("q", "max=2")), ["urgent".to_owned(), log_line(5000)]);
    expect_all(&node, "q", 5001..LINES + 1);
}

fn leases_on_a_run_outlive_a_stop(journal: Journal) {
    let mut node = cold(journal, "", "", "");
    let leased = node.http().take("q", "max=3&lease=1h");
    // The rest of their run goes, so it is cut down to them.
    expect_next(&node, "q", 3..LINES);
    eventually("the space to be freed", || node.stored() < 400_000);
    node.restart(Broker::stop);
    assert_eq!(node.http().counts("q"), [0, 3, 0]);
    assert_eq!(node.http().settle("q", "nack", &leased), 3);
    let again = node.http().take("q", "max=3&lease=1h");
    assert!(leased.iter().map(Taken::identity).eq(again.iter().map(Taken::identity)));
    assert!(again.iter().all(|message| message.attempts == 2));
}

fn expired_runs_are_counted_and_stay_gone(journal: Journal) {
    let mut node = Node::start(journal, SMALL);
    // Runs of both kinds: all of whose messages expire, and only some.
    send(&node, 0..5000, "ttl=9s");
    for first in (0..2000).step_by(100) {
        send(&node, first..first + 100, "ttl=9s");
        send(&node, first..first + 100, "");
    }
    node.await_cold(4000);
    node.await_dropped("expired", 7000);
    node.restart(Broker::stop);
    expect_all(&node, "q", 0..2000);
    assert_eq!(node.metric("quintet_messages_dropped_total"), 0);
}

const KEEP_DROPPED: &str = "function on_drop(msg) quintet.send('dropped', msg.body) end";

#[track_caller]
fn expect_dropped(node: &Node, count: usize) {
    eventually("the hook's sends", || node.http().counts("dropped")[0] == count as u64);
    let (mut seen, mut expected) = (Vec::new(), Vec::from_iter((0..count).map(log_line)));
    while seen.len() < count {
        seen.extend(bodies(&node.http().take("dropped", "max=1000")));
    }
    seen.sort();
    expected.sort();
    assert!(seen == expected);
}

fn on_drop_sees_every_expired_message(journal: Journal) {
    let node = Node::start_with(journal, SMALL, "", KEEP_DROPPED);
    send(&node, 0..6000, "ttl=8s");
    node.await_cold(3000);
    node.await_dropped("expired", 6000);
    expect_dropped(&node, 6000);
}

fn delays_end(journal: Journal) {
    let mut node = Node::start(journal, SMALL);
    send(&node, 0..6000, "delay=10s");
    send(&node, 6000..9000, "delay=1h");
    node.await_cold(5000);
    node.restart(Broker::stop);
    let first = node.http().take("q", "wait=19s");
    assert_eq!(bodies(&first), [log_line(0)]);
    eventually("the delays to end", || node.http().counts("q") == [5999, 0, 3000]);
    expect_next(&node, "q", 1..6000);
    assert_eq!(node.http().counts("q"), [0, 0, 3000]);
}

const DROP_OLDEST: &str =
    "queue = [{ match = 'q', max_length = 12000, when_full = 'drop-oldest' }]";

fn drop_oldest_drops_exactly_the_oldest(journal: Journal) {
    let mut node = cold(journal, DROP_OLDEST, "", "");
    node.restart(Broker::stop);
    node.http()
        .post("/v1/queues/q/batch", crate::support::log_lines::log_lines(LINES..LINES + 1400))
        .ok();
    assert_eq!(node.http().counts("q"), [LINES as u64, 0, 0]);
    send(&node, LINES + 1400..LINES + 7001, "");
    expect_next(&node, "q", 7001..7002);
    node.await_dropped("overflow", 7001);
    node.restart(Broker::stop);
    expect_all(&node, "q", 7002..LINES + 7001);
}

fn on_drop_sees_every_message_that_overflows(journal: Journal) {
    let node = cold(journal, DROP_OLDEST, KEEP_DROPPED, "");
    node.http()
        .post("/v1/queues/q/batch", crate::support::log_lines::log_lines(LINES..LINES + 1400))
        .ok();
    expect_dropped(&node, 1400);
    expect_all(&node, "q", 1400..LINES + 1400);
}

fn a_purge_lasts(journal: Journal) {
    let mut node = cold(journal, "", "", "");
    expect_next(&node, "q", 0..10);
    node.http().call("DELETE /v1/queues/q/messages", &[], "").ok();
    node.await_dropped("purged", LINES as u64 - 10);
    send(&node, 0..1, "");
    node.await_metric(COLD, 0);
    eventually("the space to be freed", || node.stored() < 300_000);
    node.restart(Broker::kill);
    expect_all(&node, "q", 0..1);
}

/// Such a run may be asked for, and then pushed out whole, before the journal has packed it.
fn runs_that_are_dropped_as_they_are_made_stay_gone(journal: Journal) {
    let config = "queue = [{ match = 'q', max_length = 1500, when_full = 'drop-oldest' }]";
    let mut node = Node::start_with(journal, SMALL, config, "");
    send(&node, 0..1500, "");
    node.await_cold(1000);
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| send(&node, 0..6000, ""))));
    send(&node, 0..1500, "");
    node.await_dropped("overflow", 25_500);
    node.restart(Broker::stop);
    expect_all(&node, "q", 0..1500);
}

fn has_and_enque_compare_cold_bodies(journal: Journal) {
    let mut node = Node::start(journal, "--max-memory 8MiB --max-message 256KiB");
    send(&node, 0..6000, "");
    node.await_cold(4000);
    expect_next(&node, "q", 0..1);
    node.restart(Broker::stop);
    let mut queued = node.queued();
    queued.use_queue("q");
    assert!(
        [1, 3000, 5999].iter().all(|&number| queued.has(log_line(number)))
            && !queued.has(log_line(0))
    );
    queued.enque(log_line(2000));
    queued.enque(log_line(6000));
    expect_all(&node, "q", 1..6001);
}

fn every_kind_of_take_reaches_a_cold_front(journal: Journal) {
    let mut node = cold(journal, "", "", "");
    let takes: [fn(&Broker, usize); 5] = [
        |broker, next| broker.tinymq().expect_get("q", log_line(next)),
        |broker, next| _ = broker.msglite().ready("other q").expect_delivery("q", log_line(next)),
        |broker, next| {
            let mut lineup = broker.lineup();
            lineup.use_queue("q");
            lineup.send("POP\r\n").expect(crate::support::wire::lineup::popped(log_line(next)));
        },
        |broker, next| {
            let mut http = broker.http();
            http.send(request("POST /v1/queues/q/take?wait=1h", &[], ""));
            assert_eq!(bodies(&http.answer().messages()), [log_line(next)]);
        },
        |broker, next| {
            let peeked = broker.http().get("/v1/queues/q/messages?max=1000").messages();
            assert!(bodies(&peeked) == Vec::from_iter((next..next + 1000).map(log_line)));
            expect_next(broker, "q", next..next + 1);
        },
    ];
    // A start loads only runs that have been started on, so each take gets a queue of its own.
    for take in takes {
        node.restart(Broker::stop);
        take(&node, 0);
        node.http().call("DELETE /v1/queues/q/messages", &[], "").ok();
        send(&node, 0..6000, "");
        node.await_cold(5000);
    }
}
