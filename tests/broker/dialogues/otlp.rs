//! OTLP logs over HTTP/1.

use prost::Message;
use serde_json::json;

use crate::support::Site;
use crate::support::otlp::export;
use crate::support::wire::http::{bodies, gzip};

dialogues!(
    each_record_is_a_message_with_its_fields_as_headers,
    errors_come_in_the_encoding_of_the_request
);

const PROTOBUF: &str = "Content-Type: application/x-protobuf";
const JSON: &str = "Content-Type: application/json; charset=utf-8";

fn each_record_is_a_message_with_its_fields_as_headers(site: &Site) {
    let request = export(["GET /pay 500", ""].map(str::to_owned)).encode_to_vec();
    let answer =
        site.otlp().call("POST /v1/logs", &[PROTOBUF, "Content-Encoding: gzip"], gzip(&request));
    assert_eq!(
        (answer.status, answer.header("content-type"), answer.bytes.len()),
        (200, Some("application/x-protobuf"), 0)
    );
    let record = json!({ "body": { "kvlistValue": { "values": [{ "key": "a", "value": { "intValue": "1" } }] } } });
    let json =
        json!({ "resourceLogs": [{ "scopeLogs": [{ "logRecords": [record] }] }] }).to_string();
    assert_eq!(site.http().call("POST /v1/queues/logs/v1/logs", &[JSON], json).ok(), json!({}));

    let taken = site.http().take("logs", "max=9");
    assert_eq!(bodies(&taken), ["GET /pay 500", "", r#"{"a":1}"#]);
    for (name, value) in [
        ("service.name", "shop"),
        ("severity", "INFO"),
        ("span_id", "0000000000000002"),
        ("code.line", "1"),
        ("otel.scope.name", "checkout"),
        ("quintet.source.protocol", "otlp"),
    ] {
        assert_eq!(taken[1].headers[name], value);
    }
    assert_ne!(taken[0].message_id, taken[1].message_id);
}

fn errors_come_in_the_encoding_of_the_request(site: &Site) {
    let mut otlp = site.otlp();
    for (line, encoding, body, status, cause) in [
        ("POST /v1/logs", PROTOBUF, "plain text", 400, "not an OTLP logs request"),
        ("POST /v1/logs", JSON, r#"{"resourceLogs":1}"#, 400, "resource_logs"),
        ("POST /v1/logs", "Content-Type: text/plain", "", 415, "Content-Type"),
        ("POST /v1/traces", PROTOBUF, "", 404, "only logs"),
        ("POST /v1/metrics", JSON, "{}", 404, "only logs"),
        ("POST /v1/queues/logs/take", JSON, "", 404, "/v1/logs"),
    ] {
        let answer = otlp.call(line, &[encoding], body);
        assert!(
            answer.status == status && String::from_utf8_lossy(&answer.bytes).contains(cause),
            "{answer:?}"
        );
        assert_eq!(answer.json["message"].is_string(), encoding != PROTOBUF);
    }
    let request = export(["a".to_owned(), "x".repeat((1 << 20) + 1)]).encode_to_vec();
    let answer = otlp.call("POST /v1/logs/", &[PROTOBUF], request);
    assert_eq!(
        (answer.status, &*answer.bytes),
        (200, &b"\n\x18\x08\x01\x12\x14message is too large"[..])
    );
    assert_eq!(site.http().drain("logs"), ["a"]);
}
