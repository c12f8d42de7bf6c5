//! What reaches a stream is kept, and comes back as it was.

use prost::Message;
use serde_json::json;

use super::{Durable, bodies, in_a_cluster, on_each_broker};
use crate::support::files::{self, Files};
use crate::support::log_lines::log_lines;
use crate::support::numbered::noise;
use crate::support::otlp::export;
use crate::support::streams::{
    OPEN_ROOMS, append, append_by, describe, expect_history, extent, page, read, reader, stream,
};
use crate::support::wire::http::{AWKWARD, request, segment};
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::{Broker, Launch, Site, eventually, wait_for};

fn keeps_ids_times_and_headers(site: &Site) {
    let mut subscriber = site.events("logs", &[]);
    let target = format!("/v1/rooms/logs/messages?header.note={}", segment(AWKWARD));
    let sent = site.http().post(&target, "text").ok();
    site.http().post("/v1/rooms/logs/messages", [0xFF, 0]).ok();
    site.http().post("/v1/rooms/logs/messages", "").ok();
    assert_eq!(subscriber.event(), "data: text");

    let [text, binary, empty] = &read(site, "")[..] else { panic!("expected three") };
    assert_eq!((&text["offset"], &text["message_id"]), (&json!(0), &sent["message_id"]));
    assert_eq!((&text["body"], &text["headers"]["note"]), (&json!("text"), &json!(AWKWARD)));
    assert_eq!(text["headers"]["quintet.source.protocol"], "http");
    humantime::parse_rfc3339(text["time"].as_str().unwrap()).unwrap();
    assert_eq!((&binary["offset"], &binary["body_base64"]), (&json!(1), &json!("/wA=")));
    assert_eq!((&empty["offset"], &empty["body"]), (&json!(2), &json!("")));
    assert_eq!(site.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn a_message_keeps_its_id_time_and_headers() {
    on_each_broker(&stream(""), keeps_ids_times_and_headers);
}

#[test]
fn every_front_end_route_and_script_adds_to_it() {
    let route = "[[route]]\nfrom = 'queue:routed'\nto = ['room:logs']\n";
    let files = Files::new(format!("hooks = 'hooks.luau'\n{}{route}", stream("")));
    files.write(
        "hooks.luau",
        "function on_send(msg) if msg.body == 'call' then quintet.publish('logs', 'script') end end",
    );
    let broker = files.serve().args("--data-dir data").start();
    broker.god_in("logs").ok(PUBLISH, "minimonkey");
    broker.redis().say("PUBLISH logs redis").hear(":1");
    let mut http = broker.http();
    let protobuf = ["Content-Type: application/x-protobuf"];
    let otlp = export(["otlp".to_owned()]).encode_to_vec();
    assert_eq!(http.call("POST /v1/rooms/logs/v1/logs", &protobuf, otlp).status, 200);
    let push = json!({"streams": [{"stream": {"job": "a"}, "values": [["1", "loki"]]}]});
    let json = ["Content-Type: application/json"];
    assert_eq!(
        http.call("POST /v1/rooms/logs/loki/api/v1/push", &json, push.to_string()).status,
        204
    );
    http.put("routed", "route");
    http.put("other", "call");
    assert_eq!(
        bodies(&read(&broker, "")),
        ["minimonkey", "redis", "otlp", "loki", "route", "script"]
    );
}

fn stores_a_repeat_once(site: &Site) {
    for _ in 0..3 {
        let key = ["Idempotency-Key: first"];
        let answer = site.http().call("POST /v1/rooms/logs/batch", &key, log_lines(0..3000));
        assert_eq!(answer.ok()["accepted"], 3000);
    }
    expect_history(site, 0..3000);
}

#[test]
fn a_request_with_a_key_is_stored_once() {
    on_each_broker(&stream(""), stores_a_repeat_once);
}

fn keeps_the_order_of_pipelined_sends(site: &Site) {
    let mut http = site.http();
    let sizes = [1, 1, 3000, 1, 40, 900, 1, 1, 5000, 2];
    let mut next = 0;
    for size in sizes {
        http.send(request("POST /v1/rooms/logs/batch", &[], log_lines(next..next + size)));
        next += size;
    }
    sizes.iter().for_each(|&size| assert_eq!(http.answer().ok()["accepted"], size));
    expect_history(site, 0..next);
}

#[test]
fn small_and_large_sends_keep_their_order() {
    on_each_broker(&stream(""), keeps_the_order_of_pipelined_sends);
}

#[test]
fn what_was_confirmed_outlives_a_kill_and_a_stop() {
    let mut broker = Durable::start(&stream(""), "");
    let mut next = 0;
    for (end, batch) in [(Broker::kill as fn(Broker), 7), (Broker::stop, 2000), (Broker::kill, 300)]
    {
        append_by(&broker, next..next + 4000, batch);
        next += 4000;
        let before = read(&broker, "");
        broker.restart(end);
        assert!(read(&broker, "") == before);
        expect_history(&broker, 0..next);
    }
}

#[test]
fn small_sends_are_merged_and_compressed() {
    const LINES: usize = 20_000;
    let broker = Durable::start(&stream(""), "--sync 1s");
    append_by(&broker, 0..LINES, 10);
    // The lines of the last block may still be loose.
    eventually("the merges", || {
        describe(&broker)["bytes"].as_u64().unwrap() < (45 * LINES + (400 << 10)) as u64
    });
    expect_history(&broker, 0..LINES);
}

#[test]
fn readers_share_one_copy_and_memory_does_not_grow_with_it() {
    const LINES: usize = 300_000;
    let config = stream("") + &["a", "b", "c"].map(|name| reader(name, "")).concat();
    let mut broker = Durable::start(&config, "--max-memory 8MiB --max-message 256KiB");
    append(&broker, 0..LINES);
    assert_eq!(["a", "b", "c"].map(|it| broker.http().counts(it)[0]), [LINES as u64; 3]);
    assert!(broker.metric("quintet_memory_used_bytes") < 1 << 20);
    broker.end(Broker::stop);
    let files = std::fs::read_dir(broker.files.path("data")).unwrap();
    let size: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(size < 40 * LINES as u64, "{size} bytes");
}

#[test]
fn a_message_larger_than_a_block_comes_back_whole() {
    let broker = Durable::start(&stream(""), "");
    let large = const_hex::encode(noise(400 << 10));
    for body in ["before", &large, "after"] {
        broker.http().post("/v1/rooms/logs/messages", body).ok();
    }
    assert!(bodies(&read(&broker, "")) == ["before", &large, "after"]);
}

#[test]
fn a_room_that_is_no_stream_has_no_history() {
    let broker = files::start(&stream(""));
    broker.http().post("/v1/rooms/other/messages", "gone").ok();
    for line in ["GET ", "GET /messages", "DELETE /messages", "GET /events?offset=0"] {
        let line = line.replace(' ', " /v1/rooms/other");
        broker.http().call(&line, &[], "").fails(404, "[[stream]]");
    }
    assert_eq!(page(&broker, ""), json!({"messages": [], "next": 0, "end": true}));
}

#[test]
fn a_queue_of_the_same_name_is_another_thing() {
    let mut broker = Durable::start(&stream(""), "");
    append(&broker, 0..5);
    broker.http().put("logs", "queued");
    broker.restart(Broker::kill);
    assert_eq!(broker.http().get("/v1/queues").ok()["queues"].as_array().unwrap().len(), 1);
    assert_eq!(broker.http().drain("logs"), ["queued"]);
    expect_history(&broker, 0..5);
}

#[test]
fn the_history_stays_when_its_table_is_removed() {
    let mut broker = Durable::start(&stream(""), "");
    append(&broker, 0..5);
    broker.reload(OPEN_ROOMS);
    append(&broker, 100..105);
    broker.restart(Broker::kill);
    expect_history(&broker, 0..5);
    broker.reload(&stream(""));
    append(&broker, 5..9);
    expect_history(&broker, 0..9);
}

fn lists_each_stream(site: &Site) {
    for room in ["apps/b", "apps/a", "apps/c"] {
        site.http().post(&format!("/v1/rooms/{}/batch", segment(room)), "1\n2").ok();
    }
    let first = site.http().get("/v1/rooms?limit=2").ok();
    assert_eq!(
        (&first["rooms"][0]["name"], &first["rooms"][0]["next"]),
        (&json!("apps/a"), &json!(2))
    );
    let rest =
        site.http().get(&format!("/v1/rooms?after={}", first["next"].as_str().unwrap())).ok();
    let names = Vec::from_iter(rest["rooms"].as_array().unwrap().iter().map(|it| &it["name"]));
    assert_eq!((json!(names), &rest["next"]), (json!(["apps/c", "logs"]), &json!(null)));
}

fn with_pattern() -> String {
    stream("") + "[[stream]]\nmatch = 'apps/*'\n"
}

#[test]
fn a_pattern_makes_a_stream_of_each_room() {
    on_each_broker(&with_pattern(), lists_each_stream);
}

#[test]
fn the_metrics_show_size_age_and_lag() {
    let broker = Durable::start(&(stream("max_disk = '1MiB'") + &reader("slow", "")), "");
    append(&broker, 0..3000);
    let bytes = describe(&broker)["bytes"].as_u64().unwrap();
    broker.await_metric(r#"quintet_stream_messages{stream="logs"}"#, 3000);
    broker.await_metric(r#"quintet_stream_bytes{stream="logs"}"#, bytes);
    broker.await_metric(r#"quintet_stream_limit_bytes{stream="logs"}"#, 1 << 20);
    broker.await_metric(r#"quintet_reader_lag_messages{queue="slow",stream="logs"}"#, 3000);
    broker.await_metric(r#"quintet_reader_lag_bytes{queue="slow",stream="logs"}"#, bytes);
    broker.await_depth("slow", 3000);
    wait_for("an age", || (describe(&broker)["age_seconds"].as_f64()? > 0.0).then_some(()));
}

#[test]
fn each_request_needs_its_right() {
    let users = "[[user]]\nname = 'viewer'\ntoken = 'view'\nreceive = ['room:logs', 'queue:r']\n\
        [[user]]\nname = 'sender'\ntoken = 'send'\nsend = ['room:logs']\n\
        [[user]]\nname = 'anonymous'\n[[stream]]\nmatch = 'logs'\n";
    let broker = files::start(&(users.to_owned() + &reader("r", "")));
    let call = |token, line: &str| broker.http().call(line, &[&files::bearer(token)], "");
    for line in ["GET /v1/rooms/logs", "GET /v1/rooms/logs/messages"] {
        call("view", line).ok();
        call("send", line).fails(403, "receive");
    }
    for line in ["DELETE /v1/rooms/logs/messages", "POST /v1/queues/r/seek?to=latest"] {
        call("view", line).fails(403, "admin");
    }
    call("send", "POST /v1/rooms/logs/restore").fails(403, "admin");
    assert_eq!(call("send", "GET /v1/rooms").ok()["rooms"], json!([]));
    assert_eq!(call("view", "GET /v1/rooms").ok()["rooms"][0]["name"], "logs");
}

#[test]
fn without_logins_everybody_may_delete_history() {
    let files = Files::new("[[stream]]\nmatch = 'logs'");
    let broker = files.given_to(Launch::quintet("serve --listen http=127.0.0.1:0")).start();
    append(&broker, 0..5);
    assert_eq!(super::delete_history(&broker, ""), json!({"deleted": 5}));
    assert_eq!(extent(&broker), 5..5);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn any_replica_appends_and_reads() {
        let tests =
            [keeps_ids_times_and_headers, stores_a_repeat_once, keeps_the_order_of_pipelined_sends];
        tests.into_iter().for_each(|test| in_a_cluster(&stream(""), test));
        in_a_cluster(&with_pattern(), lists_each_stream);
    }
}
