//! For each kind of holder, the memory that is counted agrees with what is resident.

use super::connections::{allow_many_descriptors, quiet_sender};
use super::{lease, send_otlp, stack_traces};
use crate::support::log_lines::log_lines;
use crate::support::{Broker, patiently};

const ON_DISK: &str = "--data-dir data --sync 1s";

/// The counted and the resident bytes, once the broker is at rest.
fn measure(broker: &Broker) -> [f64; 2] {
    broker.process.await_rest("the load");
    [broker.metric("quintet_memory_used_bytes") as f64, broker.process.heap() as f64]
}

/// `add` adds `count` holders, for the half with this number. The first half fills the caches, so
/// only the growth in the second is compared.
#[track_caller]
fn expect_agreement(kind: &str, broker: &Broker, count: usize, mut add: impl FnMut(usize)) {
    add(0);
    let before = measure(broker);
    add(1);
    let after = measure(broker);
    let [counted, resident] = [0, 1].map(|at| (after[at] - before[at]) / count as f64);
    println!("{kind}: {counted:.0} bytes counted, {resident:.0} resident");
    assert!((0.75..=1.25).contains(&(counted / resident)), "{kind}: {counted} for {resident}");
}

fn start(flags: &str) -> Broker {
    Broker::start(&format!("--max-memory 2GiB --retire-after 1h --stall-timeout 1h {flags}"))
}

fn send(broker: &Broker, options: &str, count: usize) {
    let lines = log_lines(0..1000);
    let mut http = broker.http();
    for _ in 0..count / 1000 {
        http.post(&format!("/v1/queues/q/batch?{options}"), &lines).ok();
    }
}

#[test]
fn ready_and_delayed_messages() {
    for (kind, options) in [("a ready log line", ""), ("a delayed log line", "delay=1h")] {
        let broker = start("");
        expect_agreement(kind, &broker, 100_000, |_| send(&broker, options, 100_000));
    }
}

#[test]
fn large_headers() {
    let broker = start("");
    let request = stack_traces(0..20);
    expect_agreement("a record with a stack trace", &broker, 500, |_| {
        (0..25).for_each(|_| assert_eq!(send_otlp(&mut broker.http(), "q", &request).status, 200));
    });
}

#[test]
fn leases() {
    for (kind, flags) in [("a lease in memory", ""), ("a lease of a cold line", ON_DISK)] {
        let broker = start(flags);
        // With fewer, the few megabytes that the allocator keeps in hand would decide the result.
        send(&broker, "", 600_000);
        patiently("cold runs", || {
            flags.is_empty() || broker.metric("quintet_cold_messages") > 590_000
        });
        let mut http = broker.http();
        expect_agreement(kind, &broker, 270_000, |_| {
            (0..270).for_each(|_| assert_eq!(lease(&mut http, "q").messages().len(), 1000));
        });
    }
}

#[test]
fn queues() {
    let broker = start("");
    let mut http = broker.http();
    expect_agreement("a queue with one message", &broker, 5000, |half| {
        (0..5000).for_each(|number| http.put(&format!("q{half}-{number}"), "x"));
    });
}

#[test]
fn idempotency_keys() {
    let broker = start("");
    let mut http = broker.http();
    expect_agreement("a message with an idempotency key", &broker, 10_000, |half| {
        (0..10_000)
            .for_each(|number| _ = http.keyed("q/messages", &format!("{half}-{number}"), "x").ok());
    });
}

#[test]
fn plain_and_http_connections() {
    allow_many_descriptors();
    let broker = start("");
    let mut plain = Vec::new();
    expect_agreement("a lineup connection", &broker, 1500, |_| {
        plain.extend((0..1500).map(|_| broker.lineup()));
        plain.iter_mut().for_each(|client| client.expect_empty());
    });
    let broker = start("");
    let mut clients = Vec::new();
    expect_agreement("an HTTP connection", &broker, 500, |_| {
        clients.extend((0..500).map(|_| broker.http()));
        clients.iter_mut().for_each(|client| _ = client.counts("q"));
    });
}

#[test]
fn grpc_connections() {
    allow_many_descriptors();
    let broker = start("");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let mut channels = Vec::new();
    expect_agreement("a gRPC connection", &broker, 500, |_| {
        channels.extend((0..500).map(|_| runtime.block_on(quiet_sender(&broker))));
    });
}
