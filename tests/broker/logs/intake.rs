//! Bad input that must cost no more than itself, and refusals that say what to change.

use serde_json::json;

use crate::support::files::{Files, bearer, listen, start};
use crate::support::wire::http::gzip;
use crate::support::wire::redis::command;
use crate::support::{Broker, eventually};

#[test]
fn a_redis_listener_can_drop_what_is_too_large_and_keep_the_rest() {
    let config =
        listen("redis", "drop_oversized = true") + &listen("http", "") + &listen("ops", "");
    let files = Files::new(config);
    let broker = files.serve_as_listed().args("--max-message 100 --max-request 64KiB").start();
    let mut redis = broker.redis();
    let huge = "x".repeat(3 << 20);
    let long = "x".repeat(101);
    redis.send(command(&["RPUSH", "q", "a", &huge, "b", &long])).expect(":2\r\n");
    redis.send(
        [
            command(&["MULTI"]),
            command(&["RPUSH", "q", &huge]),
            command(&["RPUSH", "q", "c"]),
            command(&["EXEC"]),
        ]
        .concat(),
    );
    redis.expect("+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n:2\r\n:3\r\n");
    redis.send(command(&["RPUSH", "empty", &huge])).expect(":1\r\n");
    redis
        .send(command(&["ECHO", &huge]))
        .expect("-ERR message is too large; the limit is 100 bytes\r\n");
    assert_eq!(broker.http().drain("q"), ["a", "b", "c"]);
    broker.await_dropped("too_large", 4);
}

#[test]
fn a_redis_batch_that_could_never_fit_is_told_the_limit() {
    let broker = start("queue = [{ match = 'q', max_length = 2 }]");
    let error = "-ERR the batch is too large: it has 3 records, and the max_length of the queue \"q\" is 2\r\n";
    broker.redis().send(command(&["RPUSH", "q", "a", "b", "c"])).expect(error);
}

#[test]
fn an_otlp_value_that_nests_too_deep_costs_only_its_records() {
    let broker = Broker::start("");
    let deep = r#"{"arrayValue":{"values":["#.repeat(512) + &"]}}".repeat(512);
    let attributes = format!(r#""attributes":[{{"key":"k","value":{deep}}}]"#);
    let good = r#"{"body":{"stringValue":"good"}}"#;
    let request = format!(
        r#"{{"resourceLogs":[
            {{"scopeLogs":[{{"logRecords":[{{"body":{deep}}},{good},{{{attributes}}}]}},
                {{"scope":{{{attributes}}},"logRecords":[{good}]}}]}},
            {{"resource":{{{attributes}}},"scopeLogs":[{{"logRecords":[{good}]}}]}}]}}"#
    );
    let answer = broker.otlp().call("POST /v1/logs", &["Content-Type: application/json"], request);
    let cause = "a value nests more than 24 levels deep";
    assert_eq!(
        answer.ok()["partialSuccess"],
        json!({ "rejectedLogRecords": "4", "errorMessage": cause })
    );
    assert_eq!(broker.http().drain("logs"), ["good"]);
}

#[test]
fn a_transfer_encoding_that_compresses_is_refused() {
    let broker = Broker::start("");
    let packed = gzip("a");
    for codings in ["gzip, chunked", "deflate\r\nTransfer-Encoding: chunked"] {
        let head = format!(
            "POST /v1/queues/q/messages HTTP/1.1\r\nTransfer-Encoding: {codings}\r\n\r\n{:x}\r\n",
            packed.len()
        );
        let mut http = broker.http();
        http.send([head.as_bytes(), &packed, b"\r\n0\r\n\r\n"].concat());
        http.answer().fails(415, "the Transfer-Encoding must be chunked");
    }
    assert_eq!(broker.http().counts("q"), [0, 0, 0]);
}

#[test]
fn nuls_before_a_line_of_a_batch_are_skipped() {
    let broker = Broker::start("");
    let hole = "\0".repeat(2 << 20);
    let answer = broker.http().post("/v1/queues/q/batch", format!("{hole}a\n{hole}b\0c\n{hole}"));
    assert_eq!(answer.json["accepted"], 2);
    assert_eq!(broker.http().drain("q"), ["a", "b\\x00c"]);
}

#[test]
fn another_stores_route_is_told_the_ways_in() {
    let broker = Broker::start("");
    for path in ["/_bulk", "/logs/_bulk", "/services/collector", "/services/collector/event/1.0"] {
        broker.http().post(path, "{}").fails(404, "/loki/api/v1/push");
    }
}

#[test]
fn a_refusal_names_the_full_copy_or_the_missing_right() {
    let broker = start(
        "route = [{ from = 'queue:logs', to = ['queue:roomy', 'queue:small'] }]
        queue = [{ match = 'roomy', max_length = 9 }, { match = 'small', max_length = 1 }]
        user = [{ name = 'u', token = 't', send = ['queue:logs'], receive = ['queue:logs'] }]",
    );
    let mut http = broker.http();
    let token = bearer("t");
    http.put("logs", "a");
    let full = r#"queue is full: the max_length of the queue "small" is 1, and it has 1"#;
    for action in ["messages", "batch"] {
        http.post(&format!("/v1/queues/logs/{action}"), "b").fails(429, full);
    }
    for (line, right) in [
        ("POST /v1/rooms/logs/batch", r#"send on the room "logs""#),
        ("POST /v1/queues/other/take", r#"receive on the queue "other""#),
        ("DELETE /v1/queues/logs/messages", r#"admin on the queue "logs""#),
        ("POST /v1/queues/logs/move?to=other", r#"send on the queue "other""#),
    ] {
        http.call(line, &[&token], "")
            .fails(403, &format!(r#"the user "u" lacks the right {right}"#));
    }
    let is_logged = |words| broker.process.log().contains(words);
    eventually("both in the log", || {
        is_logged("the max_length of the queue") && is_logged("lacks the right send")
    });
}

#[test]
fn a_counted_batch_carries_any_bytes_or_is_refused_whole() {
    let broker = Broker::start("");
    let post = |body| {
        broker.http().call(
            "POST /v1/queues/q/batch",
            &["Content-Type: application/x-octet-counted"],
            body,
        )
    };
    for (body, place) in [("1 a9 b", 3), ("1 a\n", 3), ("1a", 0), ("99999999999999999999 ", 0)] {
        post(body).fails(400, &format!("at byte {place}, expected a length"));
    }
    post("3 a\nb0 2 1 ").ok();
    assert_eq!(broker.http().drain("q"), ["a\\nb", "", "1 "]);
}
