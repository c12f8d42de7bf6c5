//! What format 2 added, in a data directory and in a cluster.
//!
//! `tests/fixtures/format-2` and `cluster-format-2` are what [`fill`] left at a clean stop. They must
//! never be written anew, and so `fill` must not change.

use std::str;

use prost::Message;
use serde_json::json;

use super::Format;
use crate::support::files::Files;
use crate::support::otlp::{Export, export};
use crate::support::receiver::Receiver;
use crate::support::wire::minimonkey::{ADD_PUBLISH, PUBLISH};
use crate::support::{Broker, TIMEOUT, eventually};

/// Little memory makes small runs. Keys, leases and delays last for centuries.
const CONFIG: &str = "max_memory = '4MiB'
max_message = '64KiB'
idempotency_window = '200years'
queue = [{ match = 'failing', max_attempts = 1, dead_letter = 'dead' }]
";
const AGES: &str = "200years";
const LINES: usize = 6000;

fn line(number: usize) -> String {
    format!("line {number} {}", "of a cold backlog ".repeat(10))
}

fn fill(broker: &Broker) {
    let mut http = broker.http();
    for first in (0..LINES).step_by(500) {
        let lines = Vec::from_iter((first..first + 500).map(line)).join("\n");
        http.post(&format!("/v1/queues/cold/batch?header.first={first}"), lines).ok();
    }
    assert_eq!(http.take("cold", "max=10").len(), 10);
    eventually("cold runs", || broker.metric("quintet_cold_messages") > LINES as u64 / 2);

    let first = http.keyed("keyed/messages?header.city=K%C3%B6ln", "order-1", "ship it").ok();
    http.put("leased", "held\nfree");
    let held = http.take("leased", &format!("lease={AGES}"));
    // What a later broker has to agree with is stored beside the rest.
    http.put("notes", &json!({"first": first, "lease": held[0].id}).to_string());

    http.put("failing", "poison");
    let ids = [http.take("failing", "lease=1h").remove(0).id];
    http.post("/v1/queues/failing/nack", json!({"ids": ids, "error": "exit 3"}).to_string()).ok();
    broker.await_depth("dead", 1);
    http.post(&format!("/v1/queues/delayed/messages?delay={AGES}"), "later").ok();

    let record = export(["typed".to_owned()]).encode_to_vec();
    http.call("POST /v1/queues/otlp/v1/logs", &["Content-Type: application/x-protobuf"], record)
        .ok();
    broker.god_in("news").ok(ADD_PUBLISH, "writer");
}

fn check(storage: &str) {
    let (exports, exported) = std::sync::mpsc::channel();
    let store = Receiver::start(move |request| {
        exports.send(request.body).ok().map(|()| ("200 OK".to_owned(), Vec::new()))
    });
    let store = store.unwrap();
    let sink =
        format!("name = 'o', from = 'queue:otlp', type = 'otlp', url = 'http://{}'", store.address);
    let files = Files::new(format!("{CONFIG}sink = [{{ {sink} }}]"));
    let broker = files.serve().args(storage).start();
    let mut http = broker.http();

    assert_eq!(http.counts("cold"), [LINES as u64 - 10, 0, 0]);
    assert!(broker.metric("quintet_cold_messages") > 0);
    let mut number = 10;
    while number < LINES {
        for message in http.take("cold", "max=500&wait=1h") {
            assert_eq!(str::from_utf8(&message.body), Ok(&*line(number)));
            assert_eq!(message.headers["first"], (number / 500 * 500).to_string());
            number += 1;
        }
    }

    let notes: serde_json::Value = serde_json::from_slice(&http.take("notes", "")[0].body).unwrap();
    assert_eq!(http.keyed("keyed/messages", "order-1", "ship it").ok(), notes["first"]);
    http.keyed("keyed/messages", "order-1", "cancel it").fails(422, "different body");
    let [keyed] = &http.take("keyed", "max=9")[..] else { panic!("not one keyed message") };
    assert_eq!(keyed.message_id, notes["first"]["message_id"]);
    assert_eq!(
        [&keyed.headers["city"], &keyed.headers["quintet.source.protocol"]],
        ["Köln", "http"]
    );

    assert_eq!(http.counts("leased"), [1, 1, 0]);
    let ack = http.post("/v1/queues/leased/ack", json!({"ids": [notes["lease"]]}).to_string());
    assert_eq!(ack.ok()["settled"], 1);
    assert_eq!(http.drain("leased"), ["free"]);

    let dead = &http.take("dead", "")[0].headers;
    assert_eq!([&dead["quintet.dead.queue"], &dead["quintet.dead.error"]], ["failing", "exit 3"]);
    assert_eq!(http.counts("delayed"), [0, 0, 1]);
    let sent_on = Export::decode(&*exported.recv_timeout(TIMEOUT).unwrap()).unwrap();
    assert_eq!(sent_on, export(["typed".to_owned()]));
    broker.user_in("writer", "news").ok(PUBLISH, "allowed");
}

const FORMAT: Format = Format { number: 2, config: CONFIG, fill, check };

#[test]
fn a_new_directory_and_the_released_one_open_whole() {
    FORMAT.check_directories();
}

mod cluster {
    #[test]
    #[ignore = "needs nats-server"]
    fn new_streams_and_the_released_ones_open_whole() {
        super::FORMAT.check_clusters();
    }
}
