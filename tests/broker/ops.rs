//! The side HTTP server: probes and metrics.

use std::collections::BTreeSet;
use std::fs;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::wire::QueueProtocol;
use crate::support::wire::QueueProtocol::Lineup;
use crate::support::wire::minimonkey::{ADD_LOGIN, DEBUG, Dialect, LOGIN, PUBLISH};
use crate::support::{Broker, Cluster, GOD_TOKEN, Launch, Transport, eventually};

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
fn every_metric_label_and_reason_in_a_scrape_is_documented() {
    let directory = TempDir::new().unwrap();
    let script = directory.path().join("hooks.luau");
    fs::write(
        &script,
        "function on_send() quintet.count('sent') end function on_deliver() error('no') end",
    )
    .unwrap();
    let broker = Launch::serve(Transport::Tcp).args("--data-dir data --hooks").arg(script).start();
    // These give series to the metrics that start with none.
    let _subscriber = broker.subscriber("news");
    Lineup.send(&broker, "default", &["taken", "left"]);
    broker.lineup().expect_pop("taken");
    broker.await_metric("quintet_hook_failures_total", 1);

    let samples = ["queue_depth", "room", "hook_events_total", "disk_sync_seconds", "unstored"];
    expect_documented(&broker.metrics(), &samples);
}

#[test]
#[ignore = "needs nats-server"]
fn everything_in_a_scrape_of_a_replica_is_documented() {
    let samples = ["cluster_connected", "cluster_write_seconds", "unavailable"];
    expect_documented(&Cluster::start(1, 1, "").metrics(), &samples);
}

/// The scrape has to hold `samples`, which shows that it was understood.
#[track_caller]
fn expect_documented(scrape: &str, samples: &[&str]) {
    let page = include_str!("../../docs/metrics.md");
    let mut words = BTreeSet::new();
    for line in scrape.lines() {
        if let Some(family) = line.strip_prefix("# TYPE quintet_") {
            words.extend(family.split(' ').next());
        } else if let Some((_, labels)) = line.split_once('{') {
            // No series has more than one label.
            let (label, rest) = labels.split_once("=\"").unwrap();
            words.extend((label != "le").then_some(label));
            words
                .extend(rest.split('"').next().filter(|_| ["reason", "protocol"].contains(&label)));
        }
    }
    for word in samples {
        assert!(words.contains(word), "the scrape has no {word}");
    }
    words.retain(|word| !page.contains(&format!("`{word}`")));
    assert!(words.is_empty(), "docs/metrics.md lacks {words:?}");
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

#[test]
fn what_was_received_is_consumed_dropped_or_still_queued() {
    let broker = Broker::start("");
    let bodies: Vec<_> = (0..100).map(|n| format!("{n:03}")).collect();
    Lineup.send(&broker, "taken", &bodies);
    QueueProtocol::Msglite.expect_contents(&broker, "taken", &bodies);
    QueueProtocol::Queued.send(&broker, "kept", &["a", "b", "a"]);
    let mut tinymq = broker.tinymq();
    tinymq.put("T1", "expires", "x");
    tinymq.put("L2", "twice", "x");
    tinymq.expect_get("twice", "x");
    tinymq.expect_get("twice", "x");

    broker.await_dropped("expired", 1);
    broker.await_metric("quintet_messages_delivered_total", 102);
    broker.await_metric("quintet_message_queued_seconds_count", 102);
    let figures = [
        "messages_received_total",
        "messages_consumed_total",
        "messages_dropped_total",
        "queue_depth",
    ];
    assert_eq!(figures.map(|name| broker.metric(&format!("quintet_{name}"))), [105, 101, 2, 2]);
    assert_eq!(broker.metric("quintet_queue_bytes{queue=\"kept\"}"), 2);
    assert_eq!(broker.metric("quintet_queue_received_total{queue=\"taken\"}"), 100);
    assert_eq!(broker.metric("quintet_queue_delivered_total{queue=\"twice\"}"), 2);
}

#[test]
fn the_oldest_age_is_not_that_of_the_front_message() {
    let broker = Broker::start("");
    let age = || broker.metric("quintet_queue_oldest_age_seconds{queue=\"default\"}");
    let mut client = broker.lineup();
    client.push(9, "old");
    eventually("the message to age", || age() >= 2);
    client.push(1, "urgent");
    client.push(10, "young");
    assert!(age() >= 2);
    client.expect_pop("urgent");
    client.expect_pop("old");
    eventually("the age to fall", || age() < 2);
}

#[test]
fn a_late_deep_queue_gets_a_label_and_no_counter_falls() {
    let broker = Broker::start("--max-metric-labels 2");
    for queue in ["a", "b", "c", "__other__"] {
        Lineup.send(&broker, queue, &["x"]);
    }
    let other = "quintet_queue_received_total{queue=\"__other__\"}";
    assert_eq!(broker.metric(other), 2);
    Lineup.send(&broker, "late", &["x"; 10]);
    broker.await_depth("late", 10);
    broker.await_depth("__other__", 3);
    assert_eq!(broker.metric(other), 2);
}

#[test]
fn a_retired_queue_keeps_its_counters_for_its_next_burst() {
    let broker = Broker::start("--retire-after 10ms");
    for bursts in 1..=3 {
        Lineup.send(&broker, "jobs", &["a", "b"]);
        Lineup.expect_contents(&broker, "jobs", &["a", "b"]);
        broker.await_metric("quintet_queues", 0);
        assert_eq!(broker.metric("quintet_queue_received_total{queue=\"jobs\"}"), 2 * bursts);
    }
}

#[test]
fn retired_queues_stay_within_the_limit_on_labels() {
    let broker = Broker::start("--retire-after 10ms --max-metric-labels 3");
    for queue in (0..10).map(|number| format!("q{number}")) {
        Lineup.send(&broker, &queue, &["a"]);
        Lineup.expect_contents(&broker, &queue, &["a"]);
    }
    broker.await_metric("quintet_queues", 0);
    assert_eq!(broker.metrics().matches("quintet_queue_depth{queue=\"q").count(), 3);
}

#[test]
fn a_delayed_message_is_as_old_as_the_time_since_it_was_due() {
    let directory = tempfile::TempDir::new().unwrap();
    let flags = format!("--data-dir {}", directory.path().display());
    let expect_age = |broker: &Broker, sent: std::time::Instant| {
        broker.await_depth("jobs", 1);
        let age = broker.metric("quintet_queue_oldest_age_seconds");
        assert!(age + 2 <= sent.elapsed().as_secs(), "{age} s old after {:?}", sent.elapsed());
    };
    let (broker, sent) = (Broker::start(&flags), std::time::Instant::now());
    broker.http().post("/v1/queues/jobs/messages?delay=2s", "later").ok();
    expect_age(&broker, sent);
    broker.stop();
    expect_age(&Broker::start(&flags), sent);
}

#[test]
fn a_retired_queue_loses_its_series_in_time_and_a_reply_address_makes_none() {
    let broker = Broker::start("--retire-after 10ms --metric-retention 100ms");
    let mut asker = broker.msglite();
    asker.send("? 0 20 service\r\n");
    let mut worker = broker.msglite();
    let address = worker.ready("service").expect_delivery("service", "").reply_to.unwrap();
    worker.post(&address, "answer");
    asker.expect_delivery(&address, "answer");
    assert!(!broker.metrics().contains(&address));
    eventually("the series to go", || !broker.metrics().contains("{queue="));
    assert_eq!(broker.metric("quintet_messages_received_total"), 2);
}

#[test]
fn a_client_cannot_flood_or_forge_the_log() {
    let mut broker = Broker::start("--log-level info");
    let mut god = broker.god_in("news");
    for _ in 0..500 {
        god.ok(DEBUG, "one\ntwo");
    }
    let log = broker.process.stop_with(Signal::TERM).stderr;
    assert_eq!(log.matches("debug line from a client").count(), 50);
    assert!(log.lines().all(|line| line.starts_with('{')));
}
