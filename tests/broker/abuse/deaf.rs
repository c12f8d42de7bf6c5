//! Clients that ask for messages and never read them.

use super::{Crowd, GOD, MIB, Trial, size};
use crate::support::numbered::noise;
use crate::support::wire::http::request;
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::{ENTER, LOGIN, SUBSCRIBE};
use crate::support::wire::redis::{command, read_value};
use crate::support::wire::{queued, tinymq};
use crate::support::{Broker, GOD_TOKEN, assert_bytes, eventually};

#[test]
fn pipelined_takes() {
    let takes = [
        ("tinymq", tinymq::get("L1", "default").into_bytes()),
        ("queued", "DEQUE\n".into()),
        ("lineup", "POP\r\n".into()),
        ("msglite", "< 0 default\r\n".into()),
        ("redis", "LPOP default 1000\r\n".into()),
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
        ("redis", "LRANGE q 0 -1\r\n".into()),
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

#[test]
fn five_hundred_redis_subscriptions() {
    let mut trial = Trial::start("unread subscriptions, redis");
    let crowd = Crowd::connect(&trial, "redis", 500);
    crowd.send([command(&["AUTH", GOD_TOKEN]), command(&["SUBSCRIBE", "0"])].concat());
    trial.await_metric("quintet_room_subscribers", 500);
    // Each reply has to follow what was published before it.
    trial.http().call("POST /v1/rooms/0/messages", &[GOD], vec![b'x'; MIB]).ok();
    crowd.send("PING\r\n");
    trial.await_evictions();
    trial.expect_unharmed();
    drop(crowd);

    let mut trial = Trial::start("unread subscriptions without requests, redis");
    let crowd = Crowd::connect(&trial, "redis", 500);
    crowd.send([command(&["AUTH", GOD_TOKEN]), command(&["SUBSCRIBE", "0"])].concat());
    publish_past(&mut trial, 500, 1, MIB);
}

#[test]
fn a_redis_subscriber_that_does_read_gets_large_messages_whole_and_in_order() {
    let broker = Broker::start("");
    let (mut subscriber, mut publisher) = (broker.redis_as_god(), broker.redis_as_god());
    subscriber
        .say("SUBSCRIBE a; PSUBSCRIBE *")
        .hear("*3 $9 subscribe $1 a :1; *3 $10 psubscribe $1 * :2");
    let bodies = [1, MIB, 16 * 1024, 7, 300_001, 16 * 1024 - 1].map(noise);
    for body in &bodies {
        publisher.send(command(&[b"PUBLISH", &b"b"[..], body])).expect(":1\r\n");
    }
    subscriber.say("PING");
    for body in &bodies {
        assert_bytes(read_value(&mut subscriber), command(&[b"pmessage", &b"*"[..], b"b", body]));
    }
    subscriber.hear("*2 $4 pong $0");
}

/// Viewers miss messages instead of being cut off, so they stay to the end.
#[test]
fn tails_of_many_queues() {
    let mut trial = Trial::start("unread tails");
    let queues = Vec::from_iter((0..16).map(|number| format!("q{number}")));
    let _viewers =
        Vec::from_iter(queues.iter().cycle().take(16 * 30).map(|queue| trial.tail(queue, "")));
    let (mut client, body) = (trial.lineup(), vec![b'x'; 50_000]);
    for queue in queues.iter().cycle().take(size(1000, 10_000)) {
        client.use_queue(queue);
        client.push(1, &body);
        client.expect_pop(&body);
    }
    trial.expect_unharmed();
}

#[test]
fn the_files_and_figures_of_the_console() {
    let mut trial = Trial::start("unread console");
    let paths = ["/", "/v1/openapi.json", "/v1/overview", "/v1/queues/kept/details"];
    let requests = paths.map(|path| request(&format!("GET {path}"), &[], "")).concat();
    let crowd = Crowd::connect(&trial, "http", size(100, 400));
    crowd.send(requests.repeat(size(50, 1000)));
    trial.expect_unharmed();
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
