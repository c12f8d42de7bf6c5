//! Where headers and keys meet sources, limits and routes.

use std::net::UdpSocket;

use serde_json::json;

use crate::support::wire::http::request;
use crate::support::{Broker, Feature, Launch, Setup, eventually, numbered};

#[test]
fn a_listener_records_the_source_if_it_is_told_to_or_by_default() {
    let config = tempfile::NamedTempFile::new().unwrap();
    let listeners =
        "user = [{ name = 'shipper', token = 't', send = ['queue:*'], receive = ['queue:*'] }]
    listen = [
        { protocol = 'http', address = '127.0.0.1:0', record_source = false },
        { protocol = 'tinymq', address = '127.0.0.1:0', record_source = true, user = 'shipper' },
        { protocol = 'lineup', address = '127.0.0.1:0' },
        { protocol = 'syslog', address = '127.0.0.1:0', to = 'queue:q' },
        { protocol = 'syslog-udp', address = '127.0.0.1:0', to = 'queue:q' },
    ]";
    std::fs::write(&config, listeners).unwrap();
    let broker = Launch::quintet("serve --config").arg(config.path()).start();
    let next = || json!(broker.http().take("q", "wait=1h")[0].headers);
    let source = |protocol, address, user| json!({ "quintet.source.protocol": protocol, "quintet.source.address": address, "quintet.source.user": user });
    broker.http().post("/v1/queues/q/messages?header.a=1", "x").ok();
    assert_eq!(next(), json!({ "a": "1" }));
    broker.tinymq().put("L1", "q", "x");
    assert_eq!(next(), source("tinymq", "127.0.0.1", "shipper"));
    let mut lineup = broker.lineup();
    lineup.use_queue("q");
    lineup.push(1, "x");
    assert_eq!(next(), json!({}));
    broker.connect("syslog").send("<13>x\n");
    assert_eq!(next(), source("syslog", "127.0.0.1", "anonymous"));
    UdpSocket::bind("127.0.0.9:0")
        .unwrap()
        .send_to(b"<13>x", broker.address("syslog-udp").tcp())
        .unwrap();
    assert_eq!(next(), source("syslog", "127.0.0.9", "anonymous"));
}

#[test]
fn duplicates_are_told_by_their_bodies_alone() {
    let broker = Broker::start("");
    broker.http().post("/v1/queues/default/messages?header.a=1", "same").ok();
    broker.queued().enque("same");
    broker.await_dropped("duplicate", 1);
    assert_eq!(broker.http().counts("default"), [1, 0, 0]);
}

/// Sends with distinct headers of 32 KiB until one is refused, and returns how many were not.
fn fill_with_headers(broker: &Broker, cause: &str) -> usize {
    let mut http = broker.http();
    let send = |n: usize| {
        // Noise, or a cold run would compress the headers to nothing.
        let padding: String = (32 * n..32 * (n + 1)).map(numbered::body).collect();
        http.call("POST /v1/queues/q/messages", &[&format!("Quintet-Header-A: {padding}")], "")
    };
    let (count, refused) =
        (0..1000).map(send).enumerate().find(|(_, answer)| answer.status != 200).unwrap();
    refused.fails(429, cause);
    count
}

#[test]
fn headers_count_against_memory_and_disk() {
    let broker = Broker::start("--max-memory 8MiB --max-message 64KiB");
    assert!((200..256).contains(&fill_with_headers(&broker, "memory")));
    broker
        .http()
        .call(
            "DELETE /v1/queues/q/messages",
            &[&format!("Authorization: Bearer {}", crate::support::GOD_TOKEN)],
            "",
        )
        .ok();
    eventually("the memory to be freed", || broker.metric("quintet_memory_used_bytes") < 1 << 20);
    let broker = Broker::start("--data-dir data --max-disk 8MiB");
    assert!((100..256).contains(&fill_with_headers(&broker, "disk")));
}

#[test]
fn a_batch_pays_for_its_headers_once() {
    let broker = Broker::start("--data-dir data");
    let header = format!("Quintet-Header-A: {}", "x".repeat(4096));
    broker.http().call("POST /v1/queues/q/batch", &[&header], "line\n".repeat(20_000)).ok();
    assert!(broker.metric("quintet_memory_used_bytes") < 20_000 * 150);
    assert!(broker.metric("quintet_disk_used_bytes") < 20_000 * 150);
    assert_eq!(broker.http().peek("q")[900].headers["a"].len(), 4096);
}

#[test]
fn keys_count_against_memory_until_their_window_ends() {
    let god = format!("Authorization: Bearer {}", crate::support::GOD_TOKEN);
    // A room keeps no message, so only the keys take memory.
    let publish = |key: usize| {
        request("POST /v1/rooms/r/messages", &[&god, &format!("Idempotency-Key: {key}")], "")
    };
    let start = |window| {
        Broker::start(&format!(
            "--max-memory 2MiB --max-message 1KiB --idempotency-window {window}"
        ))
    };
    let (lasting, brief) = (start("1h"), start("100ms"));
    let mut connections = [lasting.http(), brief.http()];
    let mut status = |broker: usize, key| {
        connections[broker].send(publish(key));
        connections[broker].answer().status
    };
    let refused = (0..20_000).find(|&key| status(0, key) == 429).expect("a refusal");
    assert_eq!(status(0, refused - 1), 200);
    for key in 0..refused + 100 {
        eventually("older keys to expire", || status(1, key) == 200);
    }
}

fn a_refused_send_keeps_its_key_and_leaves_no_copy(features: &[Feature]) {
    let config = "route = [{ from = 'queue:q', to = ['queue:small', 'queue:other'] }]
        queue = [{ match = 'small', max_length = 1 }]";
    let site = Setup::start(features, config);
    for queue in ["q", "small"] {
        site.http().put("small", "filler");
        site.http().keyed(&format!("{queue}/messages"), "k", "refused").fails(429, "full");
        assert_eq!(site.http().drain("small"), ["filler"]);
        let answer = site.http().keyed(&format!("{queue}/messages"), "k", "second").ok();
        // The queue is full again, and a repeat needs no place in it.
        assert_eq!(site.http().keyed(&format!("{queue}/messages"), "k", "second").ok(), answer);
        assert_eq!(site.http().drain("small"), ["second"]);
    }
    assert_eq!([site.http().drain("q"), site.http().drain("other")], [["second"]; 2]);
}

#[test]
fn a_refused_send_keeps_its_key_on_one_node() {
    a_refused_send_keeps_its_key_and_leaves_no_copy(&[]);
    a_refused_send_keeps_its_key_and_leaves_no_copy(&[Feature::Disk, Feature::Script]);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_refused_send_keeps_its_key() {
        a_refused_send_keeps_its_key_and_leaves_no_copy(&[Feature::Cluster]);
    }

    #[test]
    #[ignore = "needs nats-server"]
    fn concurrent_routed_repeats_store_each_copy_once() {
        let site = Setup::start(
            &[Feature::Cluster],
            "route = [{ from = 'queue:q', to = ['queue:a', 'queue:b'] }]",
        );
        let mut senders = Vec::from_iter((0..6).map(|_| site.http()));
        for key in 0..30 {
            let send =
                request("POST /v1/queues/q/batch", &[&format!("Idempotency-Key: {key}")], "1\n2");
            senders.iter_mut().for_each(|sender| _ = sender.send(&send));
            senders.iter_mut().for_each(|sender| assert_eq!(sender.answer().ok()["accepted"], 2));
        }
        let ids = ["q", "a", "b"].map(|queue| {
            Vec::from_iter(site.http().peek(queue).into_iter().map(|it| it.message_id))
        });
        assert_eq!((ids[0].len(), &ids[1], &ids[2]), (60, &ids[0], &ids[0]));
        assert_eq!(site.metric("quintet_messages_received_total"), 60);
    }
}
