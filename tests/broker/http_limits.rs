//! The HTTP API under flags: limits, origins, draining and traces.

use rustix::process::Signal;

use crate::support::wire::http::{gzip, request};
use crate::support::{Broker, eventually};
use crate::traces::{Collector, named};

const BATCH: &str = "POST /v1/queues/q/batch";

#[test]
fn gzip_that_expands_past_the_limit_is_refused_in_bounded_memory() {
    let broker = Broker::start("");
    let before = broker.process.peak_memory();
    // 8 GiB, with a broken end that only a broker that unpacked it all would complain of.
    let body = [gzip(vec![b'x'; 1 << 20]).repeat(8192), b"broken".to_vec()].concat();
    let mut http = broker.http();
    http.call(BATCH, &["Content-Encoding: gzip"], body).fails(413, "33554432");
    let grown = broker.process.peak_memory() - before;
    assert!(grown < 160 << 20, "grew by {grown} bytes");
    assert_eq!(http.counts("q"), [0, 0, 0]);
}

#[test]
fn a_batch_is_429_while_memory_is_short_and_413_if_it_always_will_be() {
    let broker = Broker::start("--max-memory 4MiB --max-request 16MiB --max-buffers 32MiB");
    let (mut http, lines) = (broker.http(), |count| format!("{}\n", "x".repeat(999)).repeat(count));
    http.put("q", &lines(2500));
    let full = http.call(BATCH, &[], lines(2500)).fails(429, "out of memory");
    assert_eq!(full.header("retry-after"), Some("1"));
    http.call(BATCH, &[], lines(5000)).fails(413, "too large");
    assert_eq!(http.counts("q"), [2500, 0, 0]);
    http.call("DELETE /v1/queues/q/messages", &[], "").ok();
    http.put("q", &lines(2500));
}

#[test]
fn a_body_that_stalls_is_408() {
    let broker = Broker::start("--stall-timeout 1s");
    let mut http = broker.http();
    http.send(format!("{BATCH} HTTP/1.1\r\nContent-Length: 9\r\n\r\na\n"));
    http.answer().fails(408, "in time");
    http.expect_closed();
}

#[test]
fn a_draining_broker_refuses_sends_and_waits_for_leases() {
    let mut broker = Broker::start("--drain 1h");
    let mut http = broker.http();
    http.put("q", "a");
    broker.process.signal(Signal::TERM);
    eventually("draining", || broker.get("/readyz").status == 503);
    let refused = http.call(BATCH, &[], "b").fails(503, "shutting down");
    assert_eq!(refused.header("retry-after"), Some("1"));
    let leased = http.take("q", "lease=1h");
    assert_eq!(http.settle("q", "ack", &leased), 1);
    assert!(broker.process.wait().status.success());
}

#[test]
fn a_stop_answers_those_who_wait() {
    let mut broker = Broker::start("");
    let mut http = broker.http();
    http.send(request("POST /v1/queues/q/take?wait=1h", &[], ""));
    broker.await_waiters("q", 1);
    assert!(broker.process.stop_with(Signal::TERM).status.success());
    assert!(http.answer().messages().is_empty());
}

#[test]
fn a_foreign_host_needs_a_token_on_loopback() {
    let broker = Broker::start("");
    let mut http = broker.http();
    for host in ["Host: shop.example:7380", "Host: 127.0.0.1.shop.example"] {
        http.call(BATCH, &[host], "x").fails(403, "Host");
        http.call(BATCH, &[host, "Authorization: bearer open sesame"], "x").ok();
    }
    for host in ["Host: LOCALHOST:1", "Host: 127.0.0.1", "Host: [::1]:7380"] {
        http.call(BATCH, &[host], "x").ok();
    }
}

#[test]
fn a_configured_origin_is_let_in() {
    let broker = Broker::start("--allow-origin https://app.example");
    let mut http = broker.http();
    for line in ["OPTIONS /v1/queues/q/batch", BATCH] {
        let answer = http.call(line, &["Origin: https://app.example"], "x");
        assert_eq!(answer.header("access-control-allow-origin"), Some("https://app.example"));
        answer.ok();
        http.call(line, &["Origin: https://app.example:8443"], "x").fails(403, "Origin");
    }
    assert_eq!(http.drain("q"), ["x"]);
}

#[test]
fn a_traceparent_continues_into_the_trace_of_its_message() {
    let collector = Collector::start();
    let broker = collector.launch().start();
    let mut http = broker.http();
    let parent = |flags| format!("traceparent: 00-{}-{}-{flags}", "ab".repeat(16), "cd".repeat(8));
    http.call(BATCH, &[&parent("01")], "x").ok();
    http.put("next", "x");
    http.call("POST /v1/queues/unsampled/messages", &[&parent("00")], "x").ok();
    http.call("POST /v1/queues/garbled/messages", &["traceparent: 00-zz"], "x").ok();
    assert_eq!(http.drain("q"), ["x"]);

    let (_, spans) = collector.spans_of(broker);
    let (send, receive) = (named(&spans, "send q"), named(&spans, "receive q"));
    assert_eq!((&send.trace_id[..], &send.parent_span_id[..]), (&[0xab; 16][..], &[0xcd; 8][..]));
    assert_eq!((&receive.trace_id, &receive.parent_span_id), (&send.trace_id, &send.span_id));
    for root in ["send next", "send garbled"] {
        assert!(named(&spans, root).parent_span_id.is_empty(), "{root}");
    }
    assert!(spans.iter().all(|span| span.name != "send unsampled"));
}

#[test]
fn many_gzip_batches_at_once_are_unpacked_in_bounded_memory() {
    let broker = Broker::start("--max-memory 32MiB");
    let before = broker.process.peak_memory();
    let body = gzip(format!("{}\n", "x".repeat(9999)).repeat(100)).repeat(14);
    let mut clients = [(); 20].map(|()| broker.http());
    for (queue, client) in clients.iter_mut().enumerate() {
        client.send(request(
            &format!("POST /v1/queues/{queue}/batch"),
            &["Content-Encoding: gzip"],
            &body,
        ));
    }
    let statuses = clients.map(|mut client| client.answer().status);
    assert_eq!(
        [200, 429].map(|status| statuses.iter().filter(|&&got| got == status).count()),
        [2, 18]
    );
    let grown = broker.process.peak_memory() - before;
    assert!(grown < 100 << 20, "grew by {grown} bytes");
}

#[test]
fn peeks_that_are_never_read_are_bounded() {
    let broker = Broker::start("--max-memory 32MiB");
    broker.http().post("/v1/queues/q/messages", vec![1; 1_000_000]).ok();
    let before = broker.process.peak_memory();
    let mut clients = [(); 30].map(|()| broker.http());
    clients
        .iter_mut()
        .for_each(|client| _ = client.send(request("GET /v1/queues/q/messages", &[], "")));
    eventually("some to be cut off", || {
        broker.metric("quintet_disconnects_total{reason=\"buffers\"}") >= 2
    });
    let grown = broker.process.peak_memory() - before;
    assert!(grown < 80 << 20, "grew by {grown} bytes");
}
