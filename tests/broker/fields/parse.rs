//! What an OTLP sink makes of messages that did not come as OTLP.

use prost::Message;
use serde_json::{Value as Json, json};

use super::{await_records, line};
use crate::support::files::start;
use crate::support::otlp::export;
use crate::support::{Destination, Site};

const TIME: u64 = 1_772_532_942_500_000_000;
const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

fn sunk(parse: &str, count: usize, send: impl FnOnce(&Site)) -> Vec<Json> {
    let destination = Destination::accepting();
    let broker = start(&destination.sink("otlp", &format!("parse = '{parse}'")));
    send(&broker);
    await_records(&destination, count)
}

fn one(parse: &str, body: impl AsRef<[u8]>) -> Json {
    sunk(parse, 1, |site| drop(site.http().post("/v1/queues/logs/messages", body).ok())).remove(0)
}

#[test]
fn each_setting_reads_more_of_a_body() {
    let others = json!({
        "id": 1234567890123456789_i64, "ms": 1.0, "ok": true, "none": null, "cart": { "items": [1, "a"] },
    });
    let mut body = json!({
        "time": "2026-03-03T19:15:42.5+09:00", "level": "error", "service": "shop", "host": "web1",
        "msg": "failed", "traceId": TRACE, "huge": u64::MAX,
    });
    body.as_object_mut().unwrap().extend(others.as_object().unwrap().clone());
    let body = body.to_string();
    let mut expected = json!({
        "resource": {}, "time": 0, "severity": [0, ""], "ids": ["", ""], "body": body, "attributes": {},
    });
    assert_eq!(one("none", &body), expected);
    expected["resource"] = json!({ "host.name": "web1", "service.name": "shop" });
    expected["time"] = TIME.into();
    expected["severity"] = json!([17, "error"]);
    expected["ids"] = json!([TRACE, ""]);
    assert_eq!(one("metadata", &body), expected);
    expected["body"] = "failed".into();
    expected["attributes"] = others;
    expected["attributes"]["huge"] = u64::MAX.to_string().into();
    assert_eq!(one("full", &body), expected);
}

#[test]
fn what_cannot_be_read_is_kept() {
    for body in ["panic: nil map", r#"{"msg":"cut"#] {
        assert_eq!(one("full", body)["body"], body);
    }
    assert_eq!(one("full", b"<13>shop: caf\xe9")["body"], json!({ "bytes": b"caf\xe9" }));
    let unfit = json!({ "time": "noon", "level": 3, "trace_id": "abc", "message": { "a": 1 } });
    let record = one("full", unfit.to_string());
    assert_eq!([&record["body"], &record["attributes"]], [&unfit.to_string().into(), &unfit]);
    let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(26), "]".repeat(26));
    assert_eq!(
        one("full", deep)["attributes"].pointer(&format!("/a{}", "/0".repeat(24))).unwrap(),
        "[[]]"
    );
}

#[test]
fn syslog_gives_its_text_as_the_body_and_its_header_as_attributes() {
    let body = r#"<165>1 2026-03-03T10:15:42.5Z web1 shop 77 ID4 [req@1 user="ann"] paid"#;
    let expected = json!({
        "resource": { "host.name": "web1", "service.name": "shop" },
        "time": TIME, "severity": [10, "notice"], "ids": ["", ""], "body": "paid",
        "attributes": {
            "syslog.facility": "local4", "syslog.procid": "77", "syslog.msgid": "ID4", "syslog.req@1.user": "ann",
        },
    });
    assert_eq!(one("full", body), expected);
    let record = one("full", r#"<134>Mar  3 10:15:42 web1 {"order": 7}"#);
    assert_eq!(record["resource"], json!({ "host.name": "web1" }));
    assert_eq!(record["attributes"]["order"], 7);
    let record = one("none", "<13>Mar  3 10:15:42 backup: started");
    assert_eq!(record["resource"], json!({ "service.name": "backup" }));
    assert_eq!(one("none", "<30>2026-03-03T19:15:42.5+09:00 web1 cron[12]: done")["time"], TIME);
}

#[test]
fn fluent_bits_metadata_and_lokis_labels_become_the_resource() {
    let pod = json!({
        "namespace_name": "prod", "pod_name": "shop-1", "container_name": "shop", "host": "node-3",
        "labels": { "app.kubernetes.io/name": "shop" }, "other": 1,
    });
    let log = json!({ "msg": "hi", "stream": "own" }).to_string();
    let record =
        one("full", json!({ "log": log, "stream": "stdout", "kubernetes": pod }).to_string());
    let mut expected = json!({
        "service.name": "shop", "k8s.namespace.name": "prod", "k8s.pod.name": "shop-1",
        "k8s.container.name": "shop", "k8s.node.name": "node-3",
        "k8s.pod.label.app.kubernetes.io/name": "shop", "kubernetes.other": "1",
    });
    assert_eq!(record["resource"], expected);
    assert_eq!(record["attributes"], json!({ "stream": "own", "stream_2": "stdout" }));

    let labels =
        json!({ "namespace": "prod", "pod": "shop-1", "container": "shop", "level": "warn" });
    let push = json!({ "streams": [{ "stream": labels, "values": [[TIME.to_string(), "hi", { "user": "ann" }]] }] });
    let headers = ["Content-Type: application/json"];
    let send =
        |site: &Site| drop(site.http().call("POST /loki/api/v1/push", &headers, push.to_string()));
    expected = json!({
        "resource": {
            "service.name": "shop", "k8s.namespace.name": "prod", "k8s.pod.name": "shop-1",
            "k8s.container.name": "shop", "level": "warn",
        },
        "time": TIME, "severity": [13, "warn"], "ids": ["", ""], "body": "hi", "attributes": { "user": "ann" },
    });
    assert_eq!(sunk("metadata", 1, send), [expected]);
}

#[test]
fn records_with_one_resource_share_it_and_keep_their_order_there() {
    let destination = Destination::accepting();
    let broker = start(&destination.sink("otlp", "parse = 'metadata'\nbatch = 4\nlinger = '1h'"));
    let lines =
        [("info", "a"), ("info", "b"), ("warn", "a"), ("warn", "b")].map(|it| line(it.0, it.1));
    broker.http().put("logs", &lines.join("\n"));
    await_records(&destination, 4);
    assert_eq!(destination.exports()[0].resource_logs.len(), 2);
    assert_eq!(destination.texts(), [0, 2, 1, 3].map(|at| &*lines[at]));
}

#[test]
fn headers_of_fixed_meaning_set_a_records_fields_under_every_setting() {
    let query = format!(
        "header.timestamp=2026-03-03T10:15:42.5Z&header.severity=warning&header.service.name=pay&header.trace_id={TRACE}"
    );
    let mut request = export(["hi".to_owned()]);
    let record = &mut request.resource_logs[0].scope_logs[0].log_records[0];
    *record = opentelemetry_proto::tonic::logs::v1::LogRecord {
        body: record.body.take(),
        ..Default::default()
    };
    for parse in ["none", "metadata", "full"] {
        let records = sunk(parse, 2, |site| {
            site.http()
                .post(&format!("/v1/queues/logs/messages?{query}"), line("info", "shop"))
                .ok();
            let target = format!("POST /v1/queues/logs/v1/logs?{query}");
            site.http()
                .call(&target, &["Content-Type: application/x-protobuf"], request.encode_to_vec())
                .ok();
        });
        for record in records {
            let found = ["/time", "/severity", "/resource/service.name", "/ids/0"];
            let found = found.map(|path| record.pointer(path).unwrap());
            assert_eq!(json!(found), json!([TIME, [13, "warning"], "pay", TRACE]), "{parse}");
        }
    }
}

#[test]
fn a_line_cannot_make_its_resource_much_larger_than_itself() {
    let wide = |value: Json| Json::from_iter((0..100).map(|at| (format!("k{at}"), value.clone())));
    let body =
        json!({ "kubernetes": { "x".repeat(10_000): wide(1.into()), "y": wide(wide(1.into())) } });
    let resource = one("metadata", body.to_string())["resource"].to_string();
    assert!(resource.len() < 2 * body.to_string().len());
}
