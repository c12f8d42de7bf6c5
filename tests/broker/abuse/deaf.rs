//! Clients that ask for messages and never read them.

use super::{Crowd, GOD, MIB, Trial, size};
use crate::support::wire::http::request;
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::{ENTER, LOGIN, SUBSCRIBE};
use crate::support::wire::{queued, tinymq};
use crate::support::{Broker, GOD_TOKEN, assert_bytes, eventually};

#[test]
fn pipelined_takes() {
    let takes = [
        ("tinymq", tinymq::get("L1", "default").into_bytes()),
        ("queued", "DEQUE\n".into()),
        ("lineup", "POP\r\n".into()),
        ("msglite", "< 0 default\r\n".into()),
        ("http", request("POST /v1/queues/default/take?max=1000", &[], "")),
    ];
    for (kind, take) in takes {
        let mut trial = Trial::start(&format!("unread takes, {kind}"));
        let mut sender = trial.lineup();
        // JSON takes six bytes for a control character, which is slow in a debug build.
        (0..16).for_each(|_| sender.push(1, vec![size(b'x', 1); MIB]));
        let crowd = Crowd::connect(&trial, kind, size(4, 50));
        crowd.repeat(take.repeat(1000), size(5, 100));
        trial.expect_unharmed();
    }
}

/// These leave the message in its queue, so the queue's size does not bound the replies.
#[test]
fn pipelined_reads_of_one_message() {
    let reads = [
        ("tinymq", tinymq::get("L1", "q").into_bytes()),
        ("http", request("GET /v1/queues/q/messages", &[], "")),
    ];
    for (kind, read) in reads {
        let mut trial = Trial::start(&format!("unread reads, {kind}"));
        trial.tinymq().put("T3600000", "q", vec![b'x'; MIB]);
        let crowd = Crowd::connect(&trial, kind, size(50, 100));
        crowd.send(read.repeat(1000));
        trial.await_evictions();
        trial.expect_unharmed();
    }
}

/// Publishes until `subscribers` that do not read have all been cut off.
#[track_caller]
fn publish_past(trial: &mut Trial, subscribers: u64, rooms: usize, length: usize) {
    trial.await_metric("quintet_room_subscribers", subscribers);
    let (mut publisher, body) = (trial.http(), vec![b'x'; length]);
    for turn in 0..size(48, 200) * MIB / length {
        let line = format!("POST /v1/rooms/{}/messages", turn % rooms);
        eventually("room to publish", || match publisher.call(&line, &[GOD], &body).status {
            200 => true,
            // A request that is refused before its end closes its connection.
            429 => {
                publisher = trial.http();
                false
            }
            status => panic!("a publish got {status}"),
        });
    }
    trial.await_metric("quintet_room_subscribers", 0);
    trial.expect_unharmed();
}

fn subscriptions(rooms: usize) -> Vec<u8> {
    let subscribe = |room: usize| {
        [LittleEndian.frame(ENTER, room.to_string()), LittleEndian.frame(SUBSCRIBE, "")].concat()
    };
    LittleEndian.frame(LOGIN, GOD_TOKEN).into_iter().chain((0..rooms).flat_map(subscribe)).collect()
}

#[test]
fn five_hundred_event_streams() {
    let mut trial = Trial::start("unread subscriptions, http");
    let crowd = Crowd::connect(&trial, "http", 500);
    crowd.send(request("GET /v1/rooms/0/events", &[GOD], ""));
    publish_past(&mut trial, 500, 1, MIB);
}

/// Its frames hold no more than 65,535 bytes.
#[test]
fn five_hundred_minimonkey_subscriptions() {
    for (connections, rooms) in [(500, 1), (1, 500)] {
        let mut trial = Trial::start(&format!("unread subscriptions, {connections} minimonkey"));
        let crowd = Crowd::connect(&trial, "minimonkey", connections);
        crowd.send(subscriptions(rooms));
        publish_past(&mut trial, 500, rooms, 65_535);
    }
}

/// So that subscribers need not hold a copy each, a large event is written in parts.
#[test]
fn a_subscriber_that_does_read_gets_large_events_whole() {
    let broker = Broker::start("");
    let mut events = broker.events("news", &[GOD]);
    let text = format!("{}\n\n{}\n", "x".repeat(100_000), "line\n".repeat(20_000));
    let binary = vec![0xff; 100_001];
    for body in [text.as_bytes(), &binary, b""] {
        broker.http().call("POST /v1/rooms/news/messages", &[GOD], body).ok();
    }
    assert_bytes(events.event(), format!("data: {}", text.replace('\n', "\ndata: ")));
    assert_bytes(events.event(), format!("event: base64\ndata: {}", queued::base64(binary)));
    assert_eq!(events.event(), "data: ");
}
