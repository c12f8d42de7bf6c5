//! The size of batches, and how many are in flight.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{DELIVERED, Gate, failures, numbered, text};
use crate::support::files::start;
use crate::support::{Destination, Feature, Setup, eventually, takes_at_least};

fn sizes(destination: &Destination) -> Vec<usize> {
    destination
        .accepted
        .lock()
        .unwrap()
        .iter()
        .map(|request| text(request).lines().count())
        .collect()
}

#[test]
fn batch_bytes_bounds_what_is_sent() {
    for (kind, extra, most) in [
        ("http", "", 1_000_000),
        ("http", "batch_bytes = '100kB'\ncompression = 'gzip'", 100_000),
        ("otlp", "", 1_000_000),
        ("otlp", "batch_bytes = '100kB'", 100_000),
    ] {
        let destination = Destination::accepting();
        let broker = start(&destination.sink(kind, extra));
        let target = format!("/v1/queues/logs/batch?header.large={}", "x".repeat(3000));
        broker.http().post(&target, numbered(0..1000)).ok();
        broker.await_metric(DELIVERED, 1000);
        let largest = destination.accepted.lock().unwrap().iter().map(|it| it.body.len()).max();
        assert!((most * 9 / 10..=most).contains(&largest.unwrap()), "{kind} {extra}: {largest:?}");
        if kind == "otlp" {
            assert!(destination.texts().into_iter().eq(numbered(0..1000).lines()));
        }
    }
}

#[test]
fn a_message_larger_than_batch_bytes_goes_alone() {
    let destination = Destination::accepting();
    let broker = start(&destination.sink("http", "format = 'body'\nbatch_bytes = 4"));
    broker.http().put("logs", "a\nb\ntoo long\nc");
    destination.expect_lines(&["a", "b", "too long", "c"]);
    assert_eq!(sizes(&destination), [2, 1, 1]);
}

#[test]
fn a_batch_may_have_100_000_messages() {
    let destination = Destination::accepting();
    let sink = destination.sink("http", "format = 'body'\nbatch = 100000\nlinger = '1h'");
    let broker = Setup::start(&[Feature::Disk], &sink);
    broker.http().put("logs", &numbered(0..100_000));
    broker.await_metric(DELIVERED, 100_000);
    assert_eq!(sizes(&destination), [100_000]);
}

#[test]
fn linger_waits_for_a_batch_to_fill_and_no_longer() {
    let destination = Destination::accepting();
    let mut broker = start(&destination.sink("http", "format = 'body'\nbatch = 3\nlinger = '1h'"));
    (0..4).for_each(|number| broker.http().put("logs", &number.to_string()));
    destination.expect_lines(&["0", "1", "2"]);
    assert!(broker.process.stop_with(rustix::process::Signal::TERM).status.success());
    assert_eq!(sizes(&destination), [3, 1]);

    let broker = start(&destination.sink("http", "linger = '500ms'"));
    takes_at_least(500, || {
        broker.http().put("logs", "a");
        broker.await_metric(DELIVERED, 1);
    });
}

#[test]
fn linger_ends_before_the_queue_s_policy_would_drop_anything() {
    for limit in ["max_length = 4", "max_bytes = 4", "ttl = '4s'"] {
        let destination = Destination::accepting();
        let policy = format!("queue = [{{ match = 'logs', {limit} }}]\n");
        let broker = start(&(policy + &destination.sink("http", "format = 'body'\nlinger = '1h'")));
        broker.http().put("logs", "a\nb");
        destination.expect_lines(&["a", "b"]);
    }
}

#[test]
fn concurrent_requests_back_off_together() {
    let (gate, destination) = Gate::with_destination();
    let broker = start(&destination.sink("http", "format = 'body'\nbatch = 10\nconcurrency = 8"));
    broker.http().put("logs", &numbered(0..200));
    gate.await_requests(8);
    assert_eq!(broker.http().counts("logs"), [120, 80, 0]);
    // After the pause, one request at a time tries.
    takes_at_least(2000, || {
        gate.answer("429 No\r\nRetry-After: 1");
        gate.await_requests(10);
    });
    gate.answer("200 OK");
    broker.await_metric(DELIVERED, 200);
    let mut lines =
        Vec::from_iter(destination.lines().iter().map(|it| it.parse::<usize>().unwrap()));
    lines.sort_unstable();
    assert!(lines.into_iter().eq(0..200));
}

#[test]
fn batches_shrink_after_a_timeout_and_grow_back() {
    let is_slow = Arc::new(AtomicBool::new(true));
    let own = Arc::clone(&is_slow);
    let destination = Destination::start(move |request| {
        if own.load(SeqCst) && text(request).lines().count() > 300 {
            std::thread::sleep(Duration::from_secs(2));
            return String::new();
        }
        "200 OK".to_owned()
    });
    let broker = start(&destination.sink("http", "format = 'body'\ntimeout = '1s'"));
    broker.http().put("logs", &numbered(0..1000));
    broker.await_metric(DELIVERED, 1000);
    assert!(failures(&broker, "timeout") >= 2);
    is_slow.store(false, SeqCst);
    broker.http().put("logs", &numbered(1000..6000));
    eventually("a full batch", || sizes(&destination).contains(&1000));
}
