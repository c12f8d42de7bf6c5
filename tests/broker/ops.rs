//! The side HTTP server: probes and metrics.

use rustix::process::Signal;

use crate::support::wire::QueueProtocol::{self, Lineup};
use crate::support::wire::minimonkey::{ADD_LOGIN, Dialect, LOGIN, PUBLISH};
use crate::support::{Broker, GOD_TOKEN, eventually};

fn by_protocol(name: &str, protocol: &str) -> String {
    format!("quintet_{name}_total{{protocol=\"{protocol}\"}}")
}

#[test]
fn probes_answer_and_unknown_paths_do_not() {
    let broker = Broker::start("");
    assert_eq!(broker.get("/healthz").status, 200);
    assert_eq!(broker.get("/readyz").status, 200);
    assert_eq!(broker.get("/nothing").status, 404);
}

#[test]
fn metrics_are_in_the_prometheus_text_format() {
    let broker = Broker::start("");
    broker.tinymq().put("L1", r#"a "b" \c"#, "hi");
    broker.await_depth(r#"a \"b\" \\c"#, 1);

    let response = broker.get("/metrics");
    assert!(response.head.contains("content-type: text/plain"));
    assert!(response.body.contains("# TYPE quintet_queue_depth gauge\n"));
}

#[test]
fn depth_follows_each_queue() {
    let broker = Broker::start("");
    Lineup.send(&broker, "default", &["one", "two", "three"]);
    Lineup.send(&broker, "other", &["four"]);
    broker.await_depth("default", 3);
    broker.await_metric("quintet_queues", 2);

    broker.lineup().expect_pop("one");
    broker.await_depth("default", 2);
    broker.await_depth("other", 1);
}

#[test]
fn connections_are_counted_by_protocol() {
    let broker = Broker::start("");
    for protocol in ["tinymq", "queued", "lineup", "msglite", "minimonkey"] {
        let clients = [broker.connect(protocol), broker.connect(protocol)];
        broker.await_connections(protocol, 2);
        drop(clients);
        broker.await_connections(protocol, 0);
    }
}

#[test]
fn queue_messages_are_counted_by_protocol() {
    let broker = Broker::start("");
    for protocol in QueueProtocol::ALL {
        protocol.send(&broker, "jobs", &["one", "two"]);
        protocol.expect_contents(&broker, "jobs", &["one", "two"]);
        broker.await_metric(&by_protocol("messages_received", protocol.listener()), 2);
        broker.await_metric(&by_protocol("messages_delivered", protocol.listener()), 2);
    }
}

#[test]
fn rooms_subscribers_and_their_copies_are_counted() {
    let broker = Broker::start("");
    let subscribers = [(); 3].map(|()| broker.subscriber("news"));
    broker.await_metric("quintet_rooms", 1);
    broker.await_metric("quintet_room_subscribers{room=\"news\"}", 3);

    broker.god_in("news").ok(PUBLISH, "hi");
    broker.await_metric(&by_protocol("messages_received", "minimonkey"), 1);
    broker.await_metric(&by_protocol("messages_delivered", "minimonkey"), 3);
    drop(subscribers);
    broker.await_metric("quintet_room_subscribers{room=\"news\"}", 0);
}

#[test]
fn bad_input_is_counted_by_protocol() {
    let broker = Broker::start("");
    for protocol in QueueProtocol::ALL.map(QueueProtocol::listener) {
        let mut client = broker.connect(protocol);
        client.send("NONSENSE\r\n");
        broker.await_metric(&by_protocol("protocol_errors", protocol), 1);
    }
    broker.god_in("news").fails(0x55, "");
    broker.await_metric(&by_protocol("protocol_errors", "minimonkey"), 1);
}

#[test]
fn missing_rights_are_counted() {
    let broker = Broker::start("");
    broker.god_in("news").ok(ADD_LOGIN, "guest");
    broker.user_in("guest", "news").fails(PUBLISH, "hi");
    broker.await_refusals("permission", 1);
}

#[test]
fn used_memory_rises_and_falls_with_the_messages() {
    let broker = Broker::start("");
    let used = || broker.metric("quintet_memory_used_bytes");
    let bodies = vec![[b'x'; 10_000]; 200];
    Lineup.send(&broker, "jobs", &bodies);
    eventually("the memory to be counted", || used() >= 2_000_000);
    Lineup.expect_contents(&broker, "jobs", &bodies);
    eventually("the memory to be released", || used() < 100_000);
}

#[test]
fn tokens_show_in_neither_metrics_nor_logs() {
    let mut broker = Broker::start("--log-level debug");
    broker.god_in("news").ok(ADD_LOGIN, "user-secret");
    broker.user_in("user-secret", "news").fails(PUBLISH, "hi");
    let mut stranger = broker.minimonkey(Dialect::LittleEndian);
    stranger.fails(LOGIN, "wrong-secret");

    let metrics = broker.metrics();
    let log = broker.process.stop_with(Signal::TERM).stderr;
    for token in [GOD_TOKEN, "user-secret", "wrong-secret"] {
        assert!(!metrics.contains(token) && !log.contains(token), "{token}");
    }
}
