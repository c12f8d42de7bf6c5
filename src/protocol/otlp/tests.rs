use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest as Request;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{
    AnyValue, ArrayValue, InstrumentationScope, KeyValue, KeyValueList,
};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs};
use opentelemetry_proto::tonic::resource::v1::Resource;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use prost::Message as _;
use serde_json::json;

use super::*;
use crate::model::{Entry, Message, RecentHeaders, Time, name};
use crate::protocol::records::Limits;
use crate::storage::{decode, encode};

const LIMITS: Limits = Limits { max_message: 1 << 20, memory: 1 << 26 };

fn pair((key, value): (String, Option<AnyValue>)) -> KeyValue {
    KeyValue { key, value, ..KeyValue::default() }
}

fn key() -> impl Strategy<Value = String> {
    prop_oneof!["[a-c]{0,2}", Just("quintet.x".to_owned()), Just("severity".to_owned())]
}

fn value() -> impl Strategy<Value = AnyValue> {
    let leaf = option::of(prop_oneof![
        ".{0,150}".prop_map(Value::StringValue),
        any::<bool>().prop_map(Value::BoolValue),
        any::<i64>().prop_map(Value::IntValue),
        any::<f64>().prop_map(Value::DoubleValue),
        vec(any::<u8>(), 0..5).prop_map(Value::BytesValue),
    ]);
    leaf.prop_map(|value| AnyValue { value }).prop_recursive(3, 8, 3, |inner| {
        let pairs = vec((key(), option::of(inner.clone())).prop_map(pair), 0..3);
        prop_oneof![
            vec(inner, 0..3).prop_map(|values| Value::ArrayValue(ArrayValue { values })),
            pairs.prop_map(|values| Value::KvlistValue(KeyValueList { values })),
        ]
        .prop_map(|value| AnyValue { value: Some(value) })
    })
}

fn attributes() -> impl Strategy<Value = Vec<KeyValue>> {
    vec((key(), option::of(value())).prop_map(pair), 0..4)
}

fn request() -> impl Strategy<Value = Request> {
    let id = |length| prop_oneof![Just(Vec::new()), vec(any::<u8>(), length)];
    let record = (
        any::<[u64; 2]>(),
        0..26,
        "[A-Z]{0,3}",
        option::of(value()),
        attributes(),
        any::<u32>(),
        id(16),
        id(8),
    );
    let record =
        record.prop_map(|(times, number, text, body, attributes, flags, trace_id, span_id)| {
            LogRecord {
                time_unix_nano: times[0],
                observed_time_unix_nano: times[1],
                severity_number: number,
                event_name: text.to_lowercase(),
                severity_text: text,
                body,
                attributes,
                dropped_attributes_count: flags % 3,
                flags,
                trace_id,
                span_id,
            }
        });
    let scope = ("[a-b]?", attributes()).prop_map(|(name, attributes)| InstrumentationScope {
        version: name.repeat(2),
        name,
        attributes,
        dropped_attributes_count: 1,
    });
    let scope_logs = (option::of(scope), vec(record, 0..4), "u?")
        .prop_map(|(scope, log_records, schema_url)| ScopeLogs { scope, log_records, schema_url });
    let resource =
        attributes().prop_map(|attributes| Resource { attributes, ..Resource::default() });
    let resource_logs = (option::of(resource), vec(scope_logs, 0..3), "u?").prop_map(
        |(resource, scope_logs, schema_url)| ResourceLogs { resource, scope_logs, schema_url },
    );
    vec(resource_logs, 0..3).prop_map(|resource_logs| Request { resource_logs })
}

/// Each record with its resource and its scope, however they were grouped.
fn records(request: Request) -> Vec<(ResourceLogs, ScopeLogs, LogRecord)> {
    let mut records = Vec::new();
    for mut resource in request.resource_logs {
        for mut scope in std::mem::take(&mut resource.scope_logs) {
            let own = std::mem::take(&mut scope.log_records);
            records.extend(own.into_iter().map(|record| (resource.clone(), scope.clone(), record)));
        }
    }
    records
}

fn relay(messages: Vec<Message>) -> Vec<(ResourceLogs, ScopeLogs, LogRecord)> {
    let stored = encode(&messages);
    let (messages, _) = decode::<Vec<Message>>(&stored).unwrap();
    let entries =
        Vec::from_iter(messages.into_iter().map(|message| Entry { arrived: Time(7), message }));
    records(
        Request::decode(&*export(&name("q"), entries.iter(), &Default::default(), usize::MAX).0)
            .unwrap(),
    )
}

fn messages(json: &serde_json::Value) -> Vec<Message> {
    import(&from_json(json.to_string().as_bytes()).unwrap(), None, LIMITS).unwrap().messages
}

fn with_record(record: serde_json::Value) -> serde_json::Value {
    let service = json!([{ "key": "service.name", "value": { "stringValue": "shop" } }]);
    json!({ "resourceLogs": [{ "resource": { "attributes": service }, "scopeLogs": [{ "logRecords": [record] }] }] })
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn what_goes_out_is_what_came_in(request in request()) {
        let source = Headers::new([("quintet.source.user", "u")]);
        let messages = import(&request.encode_to_vec(), source.as_ref(), LIMITS).unwrap().messages;
        for message in &messages {
            prop_assert_eq!(Headers::check(Headers::pairs(message.headers()), source.as_ref()), Ok(()));
        }
        prop_assert_eq!(relay(messages), records(request));
    }
}

#[test]
fn json_takes_every_form_that_the_specification_allows() {
    let [message] = &messages(&with_record(json!({
        "timeUnixNano": "1700000000000000001", "observed_time_unix_nano": 17e8, "severityNumber": 18,
        "traceId": "5B8EFFF798038103D269B633813FC60C", "spanId": "", "flags": null, "new": { "a": [1] },
        "body": { "other": 1, "kvlistValue": { "values": [
            { "key": "n", "value": { "intValue": "-1" } },
            { "key": "d", "value": { "doubleValue": "NaN" } },
            { "key": "a", "value": { "arrayValue": {} } },
            { "key": "b", "value": { "bytesValue": "-_8" } },
            { "key": "e" },
        ] } },
        "attributes": [{ "key": "ok", "value": { "boolValue": false } }],
    })))[..] else {
        panic!()
    };
    assert_eq!(&*message.body, br#"{"n":-1,"d":"NaN","a":[],"b":"+/8=","e":null}"#);
    let headers = [
        ("ok", "false"),
        ("service.name", "shop"),
        ("severity", "ERROR"),
        ("severity_number", "18"),
        ("timestamp", "2023-11-14T22:13:20.000000001Z"),
        ("trace_id", "5b8efff798038103d269b633813fc60c"),
    ];
    assert_eq!(Vec::from_iter(Headers::pairs(message.headers())), headers);
    for bad in [r#"{"resourceSpans":[]}"#, r#"{"resourceLogs":[{"schemaUrl":1}]}"#, "[]", "{} x"] {
        assert!(matches!(from_json(bad.as_bytes()), Err(BadRequest::NotJson(_))), "{bad}");
    }
}

#[test]
fn attributes_past_the_limits_are_no_headers_and_still_go_out() {
    let text =
        |key: String, length| json!({ "key": key, "value": { "stringValue": "x".repeat(length) } });
    let mut attributes =
        vec![text("large".to_owned(), 70_000), text("Quintet.source.user".to_owned(), 1)];
    attributes.extend((0..300).map(|number| text(format!("k{number}"), 1)));
    let messages = messages(&with_record(json!({ "severityText": "x", "attributes": attributes })));
    let headers = messages[0].headers().unwrap();
    assert_eq!((headers.iter().count(), Headers::check(headers.iter(), None)), (256, Ok(())));
    assert_eq!(relay(messages)[0].2.attributes.len(), 302);
}

#[test]
fn a_scripts_changes_replace_the_original() {
    let secret = json!({ "stringValue": "secret" });
    let mut messages = messages(&with_record(json!({
        "severityNumber": 9, "body": { "arrayValue": { "values": [secret] } },
        "attributes": [{ "key": "card", "value": secret }, { "key": "n", "value": { "intValue": 1 } }],
    })));
    let before = messages[0].headers().unwrap().clone();
    let kept = before.iter().filter(|(name, _)| *name != "card");
    let changes = [("service.name", "store"), ("severity", "warning"), ("new", "yes")];
    messages[0].set_headers(Headers::new(kept.chain(changes)));
    messages[0].body = b"redacted"[..].into();
    reconcile(&mut messages[0], &before, &mut RecentHeaders::default());
    assert!(memchr::memmem::find(&encode(&messages), b"secret").is_none());

    let (resource, _, record) = relay(messages).remove(0);
    assert_eq!(resource.resource.unwrap().attributes, [edit::attribute("service.name", "store")]);
    let one = pair(("n".to_owned(), Some(AnyValue { value: Some(Value::IntValue(1)) })));
    assert_eq!(record.attributes, [one, edit::attribute("new", "yes")]);
    assert_eq!((record.severity_number, record.body), (13, edit::attribute("", "redacted").value));
}

#[test]
fn nesting_and_expansion_have_limits() {
    let nested = |depth| {
        let wrap = |value, _| json!({ "kvlistValue": { "values": [{ "value": value }] } });
        let json = with_record(json!({ "body": (0..depth).fold(json!({}), wrap) })).to_string();
        let records = import(&from_json(json.as_bytes()).unwrap(), None, LIMITS).unwrap();
        (records.messages.len(), records.rejected.len())
    };
    assert_eq!([24, 25, 60].map(nested), [(1, 0), (0, 1), (0, 1)]);
    let scope_logs =
        vec![ScopeLogs { log_records: vec![LogRecord::default(); 10_000], ..ScopeLogs::default() }];
    let request =
        Request { resource_logs: vec![ResourceLogs { scope_logs, ..ResourceLogs::default() }] };
    let refused = import(&request.encode_to_vec(), None, Limits { memory: 100_000, ..LIMITS });
    assert_eq!(refused.err(), Some(BadRequest::TooLarge(TooMuch(100_000))));
}

#[test]
fn a_syslog_record_gets_its_severity_host_and_program() {
    let bodies: [&[u8]; 3] = [
        b"<11>1 2026-01-02T03:04:05Z web shop - - - failed",
        b"<12>Feb 29 22:14:15 web shop[7]: caf\xe9",
        b"<15>hi",
    ];
    let records = relay(bodies.map(Message::new).into());
    let names = [edit::attribute("host.name", "web"), edit::attribute("service.name", "shop")];
    for (at, (names, severity, time)) in
        [(&names[..], 17, 1_767_323_045), (&names, 13, 0), (&[], 5, 0)].into_iter().enumerate()
    {
        let (resource, _, record) = &records[at];
        assert_eq!(resource.resource.as_ref().unwrap().attributes, names);
        assert_eq!(
            (record.severity_number, record.time_unix_nano / 1_000_000_000),
            (severity, time)
        );
        assert_eq!(
            values::to_body(&record.body.as_ref().unwrap().encode_to_vec()).unwrap(),
            bodies[at]
        );
    }
}
