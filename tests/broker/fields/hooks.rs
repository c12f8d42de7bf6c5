//! Scripts that read fields, edit records, and fail.

use serde_json::{Value as Json, json};

use super::await_records;
use crate::support::files::Files;
use crate::support::{Broker, Destination, Site};

const REDACT: &str = include_str!("../../../examples/hooks/redact.luau");

const ADD_A_KEY: &str = "function on_send(msg)
    local record = quintet.json.decode(msg.body)
    record.added = 1
    msg.body = quintet.json.encode(record)
end";

fn scripted(script: &str, config: &str) -> Broker {
    let files = Files::new(format!("hooks = 'hooks.luau'\n{config}"));
    files.write("hooks.luau", script);
    files.serve().start()
}

fn text(key: &str, value: &str) -> Json {
    json!({ "key": key, "value": { "stringValue": value } })
}

#[track_caller]
fn send_records(site: &Site, resource: &[Json], records: Json) {
    let logs =
        json!({ "resource": { "attributes": resource }, "scopeLogs": [{ "logRecords": records }] });
    let request = json!({ "resourceLogs": [logs] }).to_string();
    assert_eq!(
        site.otlp().call("POST /v1/logs", &["Content-Type: application/json"], request).ok(),
        json!({})
    );
}

#[test]
fn a_script_reads_fields_and_sets_the_time() {
    let destination = Destination::accepting();
    let script = "function on_send(msg)
        local f = msg.fields
        msg.headers.timestamp = f.when
        msg.body = `{f.severity} {f['service.name']} {f.n + 1} {f.cart.items[2]} {f['cart.paid']} {f.region} {f.no} {f.id}`
    end";
    let broker = scripted(script, &destination.sink("otlp", "[fields]\n'service.name' = ['team']"));
    let body = r#"{"level":40,"team":"a","id":1234567890123456789,"n":1,"cart":{"items":[1,2],"paid":true},"when":1772532942}"#;
    broker.http().post("/v1/queues/logs/messages?header.region=eu", body).ok();
    let record = await_records(&destination, 1).remove(0);
    assert_eq!(record["body"], "warn a 2 2 true eu nil 1234567890123456789");
    assert_eq!(record["time"], 1_772_532_942_000_000_000_u64);
}

#[test]
fn a_message_on_which_the_script_fails_goes_unchanged_to_the_failure_queue() {
    let script =
        ADD_A_KEY.replace("\nend", "\nmsg.headers.seen = 1\nmsg.priority = record.priority\nend");
    let broker = scripted(&script, "hook_failure_queue = 'failed'");
    let bad = ["panic: nil map", r#"{"priority":-1}"#];
    broker.http().put("logs", &["{}", bad[0], bad[1], "{}"].join("\n"));
    let failed = broker.http().take("failed", "max=10");
    assert_eq!(crate::support::wire::http::bodies(&failed), bad);
    assert_eq!(failed[1].own_headers(), json!({}));
    send_records(
        &broker,
        &[],
        json!([{ "body": { "stringValue": bad[0] } }, { "body": { "stringValue": "{}" } }]),
    );
    assert_eq!(broker.http().drain("failed"), [bad[0]]);
    assert_eq!(broker.http().drain("logs"), [r#"{"added":1}"#; 3]);
    assert_eq!(broker.metric("quintet_hook_failures_total"), 3);
}

#[test]
fn values_that_a_script_leaves_alone_come_out_as_they_went_in() {
    let broker = scripted(ADD_A_KEY, "");
    let values = r#""b":[1234567890123456789,1234567890123456790,1.0,-0,1E400,0.10000000000000000001],"id":-99999999999999999999"#;
    broker.http().put("q", &format!("{{{values}}}"));
    assert_eq!(broker.http().drain("q"), [format!(r#"{{"added":1,{values}}}"#)]);

    let script = ADD_A_KEY
        .replace("record.added = 1", "record.n += 1\nrecord = { moved = record.id, n = record.n }");
    let broker = scripted(&script, "");
    broker.http().put("q", r#"{"id":1234567890123456789,"n":1.0}"#);
    assert_eq!(broker.http().drain("q"), [r#"{"moved":1234567890123456789,"n":2}"#]);
}

#[test]
fn an_edited_body_or_attribute_keeps_its_type() {
    let destination = Destination::accepting();
    let script =
        ADD_A_KEY.replace("\nend", "\nmsg.headers.list = '[1,2]'\nmsg.headers.n = 'many'\nend");
    let broker = scripted(&script, &destination.sink("otlp", ""));
    let value = |key: &str, value: Json| json!({ "key": key, "value": value });
    let entries = [
        value("id", json!({ "intValue": "1234567890123456789" })),
        value("ms", json!({ "doubleValue": 2.0 })),
        value("raw", json!({ "bytesValue": "AQI=" })),
    ];
    let attributes =
        [value("list", json!({ "arrayValue": {} })), value("n", json!({ "intValue": 1 }))];
    send_records(
        &broker,
        &[],
        json!([{ "body": { "kvlistValue": { "values": entries } }, "attributes": attributes }]),
    );
    let record = await_records(&destination, 1).remove(0);
    let body =
        json!({ "added": 1, "id": 1234567890123456789_i64, "ms": 2.0, "raw": { "bytes": [1, 2] } });
    assert_eq!(record["body"], body);
    assert_eq!(record["attributes"], json!({ "list": [1, 2], "n": "many" }));
}

#[test]
fn the_example_redacts_every_attribute_that_a_sink_would_send() {
    let destination = Destination::accepting();
    let broker = scripted(REDACT, &destination.sink("otlp", "parse = 'full'"));
    let large = "x".repeat(70_000);
    let mut attributes = vec![
        text("password", "s3cr3t"),
        text("quintet.token", "s3cr3t"),
        text("url", "/?a=1&api_key=s3cr3t"),
        text("", "token=s3cr3t"),
        text("trace", &format!("{large} password=s3cr3t")),
        json!({ "key": "user", "value": { "kvlistValue": { "values": [text("Password", "s3cr3t")] } } }),
    ];
    attributes.extend((0..300).map(|number| text(&format!("k{number}"), "kept")));
    attributes.push(text("db.secret", "s3cr3t"));
    let resource = [text("password", "other s3cr3t"), text("k0", "secret=s3cr3t")];
    send_records(&broker, &resource, json!([{ "attributes": attributes }]));
    let body = r#"{"password":12345,"auth":{"Token":["s3cr3t"]},"id":1234567890123456789}"#;
    broker.http().post("/v1/queues/logs/messages?header.X-Api-Key=s3cr3t", body).ok();

    let records = await_records(&destination, 2);
    assert!(
        !["s3cr3t", ":12345,"].iter().any(|secret| json!(records).to_string().contains(secret))
    );
    let attributes = &records[0]["attributes"];
    assert_eq!(attributes.as_object().unwrap().len(), 307);
    assert_eq!([&attributes["k0"], &attributes["k299"]], ["kept"; 2]);
    assert_eq!(attributes["user"], json!({ "Password": "[redacted]" }));
    assert_eq!(attributes["trace"], format!("{large} password=[redacted]"));
    assert_eq!(records[1]["attributes"]["password"], "[redacted]");
    assert_eq!(records[1]["attributes"]["id"], 1234567890123456789_i64);
}

#[test]
fn a_script_can_remove_attributes_past_the_limits_and_leaves_them_if_it_does_not() {
    let destination = Destination::accepting();
    let script = "function on_send(msg)
        if msg.body == 'remove' then msg.headers.k299 = nil end
        if msg.body == 'clear' then msg.headers = {} end
        if msg.body == 'copy' then quintet.send('copies', '', { headers = msg.headers }) end
        msg.body = 'edited'
    end";
    let broker = scripted(script, &destination.sink("otlp", ""));
    let attributes = Vec::from_iter((0..300).map(|number| text(&format!("k{number}"), "v")));
    let record = |body| json!({ "body": { "stringValue": body }, "attributes": attributes });
    send_records(&broker, &[], json!(["remove", "clear", "copy", "leave"].map(record)));
    let counts = await_records(&destination, 4).into_iter();
    let counts = counts.map(|record| record["attributes"].as_object().unwrap().len());
    assert_eq!(Vec::from_iter(counts), [299, 0, 300, 300]);
    assert_eq!(broker.http().take("copies", "")[0].own_headers().as_object().unwrap().len(), 256);
}

#[test]
fn a_new_header_costs_no_copy_of_a_large_resource_and_may_pass_the_limits() {
    let destination = Destination::accepting();
    let config = format!("max_memory = '32MiB'\n{}", destination.sink("otlp", ""));
    let broker = scripted("function on_send(msg) msg.headers.env = 'prod' end", &config);
    let attributes =
        |own: usize| Vec::from_iter((own..own + 256).map(|it| text(&format!("k{it}"), "v")));
    let records = (0..100).map(|own| json!({ "attributes": attributes(own) }));
    send_records(&broker, &[text("large", &"x".repeat(200_000))], records.collect());
    assert!(await_records(&destination, 100).iter().all(|it| it["attributes"]["env"] == "prod"));
}

#[test]
fn a_streams_labels_stay_on_the_resource_when_a_script_changes_a_header() {
    let destination = Destination::accepting();
    let broker = scripted(REDACT, &destination.sink("otlp", ""));
    let entry = json!(["1772532942000000000", "hi", { "token": "s3cr3t" }]);
    let push = json!({ "streams": [{ "stream": { "job": "shop", "secret": "s3cr3t" }, "values": [entry] }] });
    broker.http().call(
        "POST /loki/api/v1/push",
        &["Content-Type: application/json"],
        push.to_string(),
    );
    let record = await_records(&destination, 1).remove(0);
    assert_eq!(
        record["resource"],
        json!({ "service.name": "shop", "job": "shop", "secret": "[redacted]" })
    );
    assert_eq!(record["attributes"]["token"], "[redacted]");
}

#[test]
fn a_sink_with_a_pattern_leaves_the_failure_queue_out() {
    let destination = Destination::accepting();
    let sink = destination.sink("http", "format = 'body'").replace("queue:logs", "queue:*");
    let broker = scripted(ADD_A_KEY, &format!("hook_failure_queue = 'failed'\n{sink}"));
    broker.http().put("logs", "password=1\n{}");
    destination.expect_lines(&[r#"{"added":1}"#]);
    broker.http().put("logs", "{}");
    destination.expect_lines(&[r#"{"added":1}"#; 2]);
    assert_eq!(broker.http().counts("failed"), [1, 0, 0]);
}
