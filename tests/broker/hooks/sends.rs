//! `on_send`, through every front end.

use std::net::UdpSocket;
use std::thread;

use serde_json::json;

use super::scripted::{FAILED, Scripted};
use crate::support::wire::lineup::push;
use crate::support::wire::minimonkey::{DEATH_BODY, DEATH_ROOM, ENABLE_DEATH, PUBLISH};
use crate::support::wire::{QueueProtocol, queued, tinymq};
use crate::support::{eventually, takes_at_least};

/// Does what the body says, and signs every other body with the protocol.
const OBEDIENT: &str = r#"function on_send(msg, conn)
    if msg.body == "fail" then error("broken") end
    if msg.body == "refuse" then return false, "no\r\n+OK" end
    msg.drop = msg.body == "drop"
    msg.body ..= " via " .. conn.protocol
end"#;

#[test]
fn the_queue_protocols_have_messages_changed_and_dropped() {
    let broker = Scripted::start(OBEDIENT);
    for protocol in QueueProtocol::ALL {
        let name = protocol.listener();
        protocol.send(&broker, name, &["a", "drop", "b"]);
        broker.expect_queued(name, &[&format!("a via {name}"), &format!("b via {name}")]);
    }
    broker.await_dropped("hook", 4);
}

#[test]
fn the_queue_protocols_refuse_in_their_own_form_and_a_reason_forges_no_reply() {
    let broker = Scripted::start(OBEDIENT);
    for (body, reason) in [("refuse", "no\r\n+OK"), ("fail", "hook failed")] {
        let line = reason.replace(['\r', '\n'], " ");
        let mut client = broker.lineup();
        client.send(push(1, body)).expect(format!("-{line}\r\n"));
        client.ping();

        let mut client = broker.queued();
        client.send(queued::enque(body)).expect(format!("ERROR {}\n", queued::base64(reason)));
        client.expect_size(0);

        let mut client = broker.tinymq();
        client.send(tinymq::put("L1", "default", body));
        client.expect_failure(reason);
        client.expect_empty("default");

        let mut client = broker.msglite();
        client.post("default", body);
        client.expect(format!("- {line}\r\n")).expect_closed();
    }
    broker.expect_queued("default", &[]);
    broker.await_refusals("hook", 4);
    broker.await_refusals("hook_failed", 4);
    assert_eq!(broker.failures("on_send"), 4);
    broker.expect_failure(2, "broken");
}

#[test]
fn a_pipeline_gets_its_verdicts_in_order() {
    let broker = Scripted::start(OBEDIENT);
    let requests = ["a", "refuse", "drop", "fail", "b"].map(|body| push(1, body)).concat();
    broker.lineup().send(requests).expect(format!("+OK\r\n-no  +OK\r\n+OK\r\n{FAILED}+OK\r\n"));
    broker.expect_queued("default", &["a via lineup", "b via lineup"]);
}

#[test]
fn minimonkey_publications_and_wills() {
    let broker = Scripted::start(OBEDIENT);
    let (mut subscriber, mut publisher) = (broker.subscriber("news"), broker.god_in("news"));
    publisher.fails(PUBLISH, "refuse").fails(PUBLISH, "fail").ok(PUBLISH, "drop").ok(PUBLISH, "a");
    subscriber.expect_delivery("news", "a via minimonkey");
    publisher.ok(DEATH_BODY, "gone").ok(DEATH_ROOM, "news").ok(ENABLE_DEATH, "");
    drop(publisher);
    subscriber.expect_delivery("news", "gone via minimonkey");
}

#[test]
fn http_single_messages() {
    let broker = Scripted::start(OBEDIENT);
    let send = |body| broker.post("queues/jobs/messages", body);
    assert_eq!(send("refuse"), (403, json!({"error": "no\r\n+OK"})));
    assert_eq!(send("fail"), (500, json!({"error": "hook failed"})));
    for body in ["drop", "a"] {
        let (status, answer) = send(body);
        assert_eq!(json!([status, answer["accepted"], answer["rejected"]]), json!([200, 1, 0]));
    }
    broker.expect_queued("jobs", &["a via http"]);
}

#[test]
fn http_batches_to_queues_and_rooms() {
    let config =
        "[[user]]\nname = 'anonymous'\nsend = ['queue:*', 'room:*']\nreceive = ['queue:*']";
    let broker = Scripted::with(OBEDIENT, config, "");
    let mut subscriber = broker.subscriber("news");
    let errors =
        json!([{"index": 1, "reason": "no\r\n+OK"}, {"index": 3, "reason": "hook failed"}]);
    for path in ["queues/jobs/batch", "rooms/news/batch"] {
        let answer = broker.http().post(&format!("/v1/{path}"), "a\nrefuse\ndrop\nfail\nb\n");
        assert_eq!(answer.tally(), json!({"accepted": 3, "rejected": 2, "errors": errors}));
    }
    broker.expect_queued("jobs", &["a via http", "b via http"]);
    subscriber.expect_delivery("news", "a via http").expect_delivery("news", "b via http");
}

#[test]
fn http_queries_and_their_replies() {
    let broker = Scripted::start(OBEDIENT);
    let ask = |body| broker.post("queues/jobs/query", body);
    assert_eq!(ask("refuse").0, 403);
    assert_eq!(ask("fail").0, 500);
    assert_eq!(broker.post("queues/jobs/query?wait=50ms", "drop").0, 504);
    let mut server = broker.msglite();
    let (status, answer) = thread::scope(|scope| {
        scope.spawn(|| {
            let question = server.ready("jobs").expect_delivery("jobs", "ping via http");
            server.post(&question.reply_to.unwrap(), "pong");
        });
        ask("ping")
    });
    assert_eq!((status, &answer["messages"][0]["body"]), (200, &json!("pong via msglite")));
}

#[test]
fn syslog_goes_on_after_a_refusal_over_tcp_and_udp() {
    let broker = Scripted::with(OBEDIENT, "", "--listen syslog-udp=127.0.0.1:0");
    let records = ["a", "refuse", "fail", "drop", "b"];
    broker.connect("syslog").send(records.join("\n") + "\n");
    broker.expect_queued("syslog", &["a via syslog", "b via syslog"]);

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for record in records {
        socket.send_to(record.as_bytes(), broker.address("syslog-udp").tcp()).unwrap();
    }
    broker.expect_queued("syslog", &["a via syslog", "b via syslog"]);
    broker.await_dropped("hook", 2);
    broker.await_dropped("refused", 4);
}

#[test]
fn the_script_sees_every_field() {
    let broker = Scripted::start("function on_send(msg) msg.body = quintet.json.encode(msg) end");
    broker.post("queues/jobs/messages?priority=7&ttl=1h&delay=1ms", "a");
    let (_, answer) = broker.post("queues/jobs/take?wait=20s", "");
    let seen = answer["messages"][0]["body"].as_str().unwrap();
    let expected = json!({
        "kind": "queue", "name": "jobs", "body": "a", "priority": 7, "ttl_ms": 3_600_000,
        "delay_ms": 1, "visits": 1, "attempts": 0,
    });
    assert_eq!(seen, expected.to_string());
}

#[test]
fn the_script_sets_every_field() {
    let broker = Scripted::start(
        r#"function on_send(msg)
            for key, value in quintet.json.decode(msg.body) do msg[key] = value end
        end"#,
    );
    let (mut client, mut subscriber) = (broker.lineup(), broker.subscriber("news"));
    client.push(5, r#"{"body": "last"}"#);
    client.push(9, r#"{"body": "first", "priority": 1}"#);
    broker.expect_queued("default", &["first", "last"]);

    client.push(1, r#"{"body": "aired", "kind": "room", "name": "news"}"#);
    subscriber.expect_delivery("news", "aired");

    client.push(1, r#"{"ttl_ms": 1}"#);
    broker.await_dropped("expired", 1);

    client.push(1, r#"{"body": "twice", "name": "shared", "visits": 2}"#);
    QueueProtocol::TinyMq.expect_contents(&broker, "shared", &["twice", "twice"]);

    takes_at_least(100, || {
        client.push(1, r#"{"body": "late", "delay_ms": 100, "reply_to": "back"}"#);
        let delivery = broker.msglite().ready("default").expect_delivery("default", "late");
        assert_eq!(delivery.reply_to.as_deref(), Some("back"));
    });
}

#[test]
fn rights_are_checked_before_the_hook_on_the_name_that_the_client_gave() {
    let script = r#"function on_send(msg) quintet.count("ran") msg.name = "vault" end"#;
    let config = "[[user]]\nname = 'anonymous'\nsend = ['queue:inbox']\nreceive = ['queue:*']";
    let broker = Scripted::with(script, config, "");
    let mut client = broker.lineup();
    client.use_queue("vault");
    client.send(push(1, "direct")).expect("-PERMISSION_DENIED\r\n");
    client.use_queue("inbox");
    client.push(1, "rerouted");
    broker.expect_queued("vault", &["rerouted"]);
    assert_eq!(broker.counted("ran"), 1);
}

#[test]
fn limits_are_checked_again_after_the_hook() {
    for (change, reply) in [
        ("msg.body = string.rep('x', 1025)", "-MESSAGE_SIZE_INVALID\r\n"),
        ("msg.name = string.rep('x', 256)", FAILED),
        ("msg.name = 'a\\nb'", FAILED),
        ("msg.kind = 'topic'", FAILED),
        ("msg.body = nil", FAILED),
        ("msg.priority = -1", FAILED),
        ("msg.ttl_ms = 0 / 0", FAILED),
    ] {
        let script = format!("function on_send(msg) {change} end");
        let broker = Scripted::with(script, "", "--max-message 1KiB");
        broker.lineup().send(push(1, "a")).expect(reply);
        assert_eq!(broker.metric("quintet_queue_depth"), 0, "{change}");
        if reply == FAILED {
            broker.expect_failure(1, "");
        }
    }
}

#[test]
fn every_failure_is_counted_and_only_some_are_logged() {
    let broker = Scripted::start(
        r#"function on_send(msg)
            if msg.body == "fail" then error("broken") end
            quintet.log("info", "end")
        end"#,
    );
    let mut client = broker.lineup();
    client.send(push(1, "fail").repeat(500)).expect(FAILED.repeat(500));
    client.push(1, "a");
    eventually("the end of the log", || !broker.logged("hook").is_empty());
    assert_eq!(broker.failures("on_send"), 500);
    assert!((1..500).contains(&broker.logged("hook failed").len()));
}

#[test]
fn a_reply_that_nobody_awaits_runs_no_hook_and_no_route() {
    let broker = Scripted::with(
        r#"function on_send(msg)
            quintet.count("ran")
            if msg.body:find("ERROR") then msg.name = "alerts" end
        end"#,
        "route = [{ from = 'queue:*', to = ['queue:copies'] }]\nuser = [{ name = 'anonymous' }]",
        "",
    );
    let well_formed = format!("quintet.reply.{}", "ab".repeat(16));
    for address in ["quintet.reply.x", &well_formed] {
        assert_eq!(broker.post(&format!("queues/{address}/messages"), "ERROR x").0, 200);
        assert_eq!(
            broker.post(&format!("queues/{address}/batch"), "ERROR x\nERROR y").1["accepted"],
            2
        );
        assert_eq!(broker.post(&format!("queues/{address}/query?wait=1ms"), "ERROR x").0, 504);
        QueueProtocol::ALL
            .into_iter()
            .for_each(|protocol| protocol.send(&broker, address, &["ERROR x"]));
    }
    broker.await_dropped("late_reply", 16);
    assert_eq!([broker.counted("ran"), broker.metric("quintet_queues")], [0, 0]);
}

#[test]
fn only_the_first_reply_of_a_pipeline_is_awaited() {
    let broker = Scripted::start(
        r#"function on_send(msg) if msg.body == "ERROR" then msg.name = "alerts" end end"#,
    );
    let (mut asker, mut worker) = (broker.msglite(), broker.msglite());
    asker.send("? 4 60 service\r\nping\r\n");
    let address = worker.ready("service").expect_delivery("service", "ping").reply_to.unwrap();
    QueueProtocol::Msglite.send(&broker, &address, &["pong", "ERROR"]);
    asker.expect_delivery(&address, "pong");
    broker.await_dropped("late_reply", 1);
    broker.expect_queued("alerts", &[]);
}
