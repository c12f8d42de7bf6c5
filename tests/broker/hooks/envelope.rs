//! A message's id, time and headers in a script.

use serde_json::json;

use super::scripted::Scripted;
use crate::support::wire::http::{AWKWARD, segment};

#[test]
fn hooks_see_the_id_and_time_that_consumers_get() {
    let site = Scripted::start(
        "local function tell(msg) quintet.send('told', `{msg.message_id} {msg.time} {msg.headers.a}`) end
        function on_send(msg) tell(msg) end
        function on_deliver(msg) if msg.name == 'q' then tell(msg) end end",
    );
    let mut http = site.http();
    http.post(&format!("/v1/queues/q/batch?header.a={}", segment(AWKWARD)), "1\n2\n3").ok();
    site.lineup()
        .send("USE q\r\nPUSH 2000 1\r\n4\r\nPUSH 2000 1\r\n5\r\n")
        .expect("+OK\r\n".repeat(3));
    let taken = http.take("q", "max=9");
    let seen = taken.iter().map(|it| {
        format!("{} {} {}", it.message_id, it.time, it.headers.get("a").map_or("nil", |a| a))
    });
    site.await_depth("told", 10);
    let told =
        http.take("told", "max=10").into_iter().map(|it| String::from_utf8(it.body).unwrap());
    assert_eq!(Vec::from_iter(told), Vec::from_iter(seen.cycle().take(10)));
}

#[test]
fn on_send_changes_headers_but_not_the_brokers() {
    let site = Scripted::start(
        "function on_send(msg)
            if msg.body == 'add' then msg.headers.b = 2 end
            if msg.body == 'remove' then msg.headers.a = nil end
            if msg.body == 'replace' then msg.headers = { c = msg.headers['quintet.source.protocol'] } end
            if msg.body == 'clear' then msg.headers = nil end
            if msg.body == 'copy' then quintet.send('copies', '', { headers = msg.headers }) end
        end",
    );
    let mut http = site.http();
    http.post("/v1/queues/q/batch?header.a=1", "keep\nadd\nkeep\nremove\nreplace\nclear\ncopy")
        .ok();
    let taken = http.take("q", "max=9");
    let expected = json!([{ "a": "1" }, { "a": "1", "b": "2" }, { "a": "1" }, {}, { "c": "http" }, {}, { "a": "1" }]);
    assert_eq!(json!(Vec::from_iter(taken.iter().map(|it| it.own_headers()))), expected);
    assert!(taken.iter().all(|it| it.headers["quintet.source.user"] == "anonymous"));
    assert_eq!(http.take("copies", "")[0].headers, taken[6].headers);
}

#[test]
fn a_script_that_sets_unsound_headers_fails() {
    for (statement, cause) in [
        ("msg.headers['quintet.source.user'] = 'root'", "header \"quintet.source.user\""),
        ("msg.headers['Quintet.x'] = '1'", "header \"Quintet.x\""),
        ("quintet.send('q', '', { headers = { ['quintet.x'] = '1' } })", "header \"quintet.x\""),
        ("msg.headers.a = {}", "header \"a\": the value"),
        ("msg.headers.a = '\\xFF'", "header \"a\": the value"),
        ("msg.headers = { 'a' }", "header \"integer\": the name"),
        ("msg.headers = 'a'", "headers has the wrong type"),
        ("msg.headers.a = string.rep('x', 70000)", "header \"a\": a message may have 64 KiB"),
        ("for n = 1, 999 do msg.headers[`h{n}`] = n end", "header \"h"),
    ] {
        let site = Scripted::start(format!("function on_send(msg) {statement} end"));
        site.http().post("/v1/queues/q/messages", "x").fails(500, "hook failed");
        site.expect_failure(1, cause);
        assert_eq!(site.http().counts("q"), [0, 0, 0]);
    }
}

#[test]
fn a_kept_message_never_shows_another_ones_envelope() {
    let site = Scripted::start(
        "local kept function on_send(msg) kept = kept or msg; local _ = kept ~= msg and kept.time end",
    );
    site.http().post("/v1/queues/q/messages", "first").ok();
    site.http().post("/v1/queues/q/messages", "second").fails(500, "hook failed");
    site.expect_failure(1, "msg.time must first be read while its hook runs");
}

#[test]
fn headers_that_a_script_multiplies_have_a_limit() {
    let site = Scripted::with(
        "function on_send(msg) msg.headers.line = msg.body end",
        "",
        "--max-memory 32MiB",
    );
    let (mut http, large) = (site.http(), format!("Quintet-Header-A: {}", "x".repeat(60_000)));
    let mut send = |lines: String| http.call("POST /v1/queues/q/batch", &[&large], lines).ok();
    assert_eq!(send("same\n".repeat(1000))["accepted"], 1000);
    let answer = send((0..1000).map(|n| format!("{n}\n")).collect());
    assert!((100..150).contains(&answer["accepted"].as_u64().unwrap()), "{answer}");
    assert_eq!(answer["errors"][0]["reason"], "message is too large");
}
