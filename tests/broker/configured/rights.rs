//! A user who may only send to `queue:logs/*` can do nothing else, through any front end.

use std::net::UdpSocket;

use serde_json::json;

use super::{Files, bearer, listen, start};
use crate::support::wire::http::{bodies, request};
use crate::support::wire::minimonkey::{
    ADD_ADMIN, ADD_LOGIN, ADD_SUBSCRIBE, DEATH_ROOM, LINK, PUBLISH, SUBSCRIBE,
};
use crate::support::wire::{QueueProtocol, lineup, msglite, queued, tinymq};
use crate::support::{Broker, GOD_TOKEN};

const USERS: &str = "user = [
    { name = 'anonymous' },
    { name = 'shipper', token = 'ship', send = ['queue:logs/*'] },
    { name = 'worker', token = 'work', receive = ['queue:logs/*'] },
]\n";

const QUEUES: [&str; 2] = ["logs%2Fa", "other"];

/// Every listener but HTTP acts as `user`. Both of [`QUEUES`] hold one message.
fn acting_as(user: &str) -> Broker {
    let user = format!("user = '{user}'");
    let mut config = USERS.to_owned() + &listen("http", "") + &listen("ops", "");
    for protocol in ["tinymq", "queued", "lineup", "msglite", "minimonkey"] {
        config += &listen(protocol, &user);
    }
    for protocol in ["syslog", "syslog-udp"] {
        config += &listen(protocol, &format!("{user}\nto = 'queue:other'"));
    }
    let broker = Files::new(config).serve_as_listed().start();
    for queue in QUEUES {
        broker
            .http()
            .call(&format!("POST /v1/queues/{queue}/messages"), &[&bearer(GOD_TOKEN)], "kept")
            .ok();
    }
    broker
}

#[track_caller]
fn expect_untouched(broker: &Broker) {
    for queue in QUEUES {
        let peeked = broker.http().call(
            &format!("GET /v1/queues/{queue}/messages"),
            &[&bearer(GOD_TOKEN)],
            "",
        );
        assert_eq!(bodies(&peeked.messages()), ["kept"]);
    }
}

#[test]
fn the_shipper_can_send_its_logs() {
    let broker = acting_as("shipper");
    for protocol in QueueProtocol::ALL {
        protocol.send(&broker, "logs/b", &[protocol.listener()]);
    }
    let mut http = broker.http();
    http.call("POST /v1/queues/logs%2Fb/batch", &[&bearer("ship")], "http").ok();
    let taken = http.call("POST /v1/queues/logs%2Fb/take?max=9", &[&bearer("work")], "");
    assert_eq!(bodies(&taken.messages()), ["tinymq", "queued", "lineup", "msglite", "http"]);
}

#[test]
fn http_allows_nothing_else() {
    let broker = acting_as("shipper");
    let (mut http, shipper) = (broker.http(), bearer("ship"));
    for line in [
        "POST /v1/queues/other/messages",
        "POST /v1/queues/logs/batch",
        "POST /v1/queues/other/query",
        "POST /v1/queues/logs%2Fa/take",
        "POST /v1/queues/logs%2Fa/take?wait=1h&lease=1h",
        "POST /v1/queues/logs%2Fa/ack",
        "POST /v1/queues/logs%2Fa/nack",
        "POST /v1/queues/logs%2Fa/extend",
        "GET /v1/queues/logs%2Fa",
        "GET /v1/queues/logs%2Fa/messages",
        "DELETE /v1/queues/logs%2Fa/messages",
        "POST /v1/rooms/logs%2Fa/messages",
        "POST /v1/rooms/logs%2Fa/batch",
        "GET /v1/rooms/logs%2Fa/events",
    ] {
        http.call(line, &[&shipper], "").fails(403, "permission denied");
        http.call(line, &[], "").fails(401, "permission denied");
    }
    http.post("/v1/queues/logs%2Fa/messages", "x").fails(401, "permission denied");
    http.call("DELETE /v1/queues/logs%2Fa/messages", &[&bearer("work")], "").fails(403, "denied");
    assert_eq!(
        http.call("GET /v1/queues", &[&shipper], "").ok()["queues"],
        json!([{ "name": "logs/a" }])
    );
    assert_eq!(http.get("/v1/queues").ok()["queues"], json!([]));
    expect_untouched(&broker);
}

#[test]
fn the_queue_protocols_allow_nothing_else() {
    for (user, closed) in [("shipper", "other"), ("anonymous", "logs/a")] {
        let broker = acting_as(user);
        for request in [
            tinymq::put("L1", closed, "x"),
            tinymq::get("L1", "logs/a").into(),
            tinymq::get("T9", "logs/a").into(),
        ] {
            broker.tinymq().send(request).expect("REP 1.0 FAIL 17\r\npermission denied");
        }
        let has = format!("HAS {}\n", queued::base64([0; 32]));
        for (queue, request) in [
            (closed, &*queued::enque("x")),
            ("logs/a", "DEQUE\n"),
            ("logs/a", "SIZE\n"),
            ("logs/a", &has),
        ] {
            let mut client = broker.queued();
            client.use_queue(queue);
            client.send(request).expect(format!("ERROR {}\n", queued::base64("permission denied")));
        }
        for (queue, request) in [(closed, lineup::push(1, "x")), ("logs/a", "POP\r\n".into())] {
            let mut client = broker.lineup();
            client.use_queue(queue);
            client.send(request).expect("-PERMISSION_DENIED\r\n");
        }
        let ask = format!("? 1 9 {closed}\r\nx\r\n");
        for request in [
            msglite::message(9, closed, "x"),
            "< 9 logs/a\r\n".into(),
            "< 0 logs/a other\r\n".into(),
            ask.into(),
        ] {
            broker.msglite().send(request).expect("- permission denied\r\n").expect_closed();
        }
        expect_untouched(&broker);
    }
}

#[test]
fn minimonkey_and_syslog_allow_nothing_else() {
    let broker = acting_as("shipper");
    for code in [PUBLISH, SUBSCRIBE, ADD_ADMIN, ADD_SUBSCRIBE, ADD_LOGIN, LINK, DEATH_ROOM] {
        broker.user_in("ship", "logs/a").fails(code, "logs/a");
    }
    broker.connect("syslog").send("<1>x\n").half_close().expect_closed();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    udp.send_to(b"<1>x", broker.address("syslog-udp").tcp()).unwrap();
    broker.await_dropped("refused", 2);
    expect_untouched(&broker);
}

#[test]
fn a_reply_address_needs_no_right_and_a_chosen_queue_does() {
    let broker = acting_as("shipper");
    let (mut asker, mut worker, work) = (broker.http(), broker.http(), bearer("work"));
    let reply_address = || {
        let taken = broker.http().call("POST /v1/queues/logs%2Fq/take?wait=1h", &[&work], "");
        format!("/v1/queues/{}", taken.messages().remove(0).reply_to.unwrap())
    };
    asker.send(request("POST /v1/queues/logs%2Fq/query", &[&bearer("ship")], "?"));
    let made = reply_address();
    worker.call(&format!("POST {made}/take"), &[&work], "").fails(403, "denied");
    worker.call(&format!("POST {made}/messages"), &[&work], "!").ok();
    assert_eq!(bodies(&asker.answer().messages()), ["!"]);

    // Nobody awaits these two, so they reach nobody.
    for unawaited in [&*made, "/v1/queues/quintet.reply.made-up"] {
        worker.call(&format!("POST {unawaited}/messages"), &[&work], "!").ok();
    }
    broker.await_dropped("late_reply", 2);
    assert_eq!(broker.metric("quintet_queue_depth"), 2);

    broker.msglite().send("> 1 3600 logs/q other\r\n?\r\n").half_close().expect_closed();
    let chosen = reply_address();
    worker.call(&format!("POST {chosen}/messages"), &[&work], "!").fails(403, "denied");
    expect_untouched(&broker);
}

#[test]
fn a_configured_user_has_its_rooms_in_minimonkey_and_http() {
    let broker = start(
        "user = [{ name = 'a', token = 't', send = ['room:in/*'], receive = ['room:in/1'] }]",
    );
    let mut events = broker.events("in/1", &[&bearer("t")]);
    broker.user_in("t", "in/2").ok(PUBLISH, "2").fails(SUBSCRIBE, "tag");
    broker.user_in("t", "in/1").ok(PUBLISH, "1");
    assert_eq!(events.event(), "data: 1");
}
