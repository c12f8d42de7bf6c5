//! OTLP requests, as a service in Kubernetes sends them.

pub use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest as Export;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs};
use opentelemetry_proto::tonic::resource::v1::Resource;

const RESOURCE: [(&str, &str); 10] = [
    ("service.name", "shop"),
    ("service.version", "1.42.0"),
    ("k8s.namespace.name", "production"),
    ("k8s.deployment.name", "shop"),
    ("k8s.pod.name", "shop-7d9c6b5f4-x2k8p"),
    ("k8s.pod.uid", "5f0c2a9e-3b1d-4c7a-9e6f-8a2b4d6c0e1f"),
    ("k8s.node.name", "node-pool-a-3"),
    ("k8s.container.name", "server"),
    ("telemetry.sdk.language", "python"),
    ("cloud.region", "europe-west1"),
];

pub fn pair(key: &str, value: Value) -> KeyValue {
    KeyValue {
        key: key.to_owned(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

pub fn export(bodies: impl IntoIterator<Item = String>) -> Export {
    let record = |(at, body): (u64, String)| LogRecord {
        time_unix_nano: 1_700_000_000_000_000_000 + at * 1000,
        observed_time_unix_nano: 1_700_000_000_000_000_500 + at * 1000,
        severity_number: 9,
        severity_text: "INFO".to_owned(),
        body: Some(AnyValue { value: Some(Value::StringValue(body)) }),
        attributes: vec![
            pair("code.line", Value::IntValue(at as i64 % 100)),
            pair("http.route", Value::StringValue("/pay".to_owned())),
        ],
        trace_id: (u128::from(at + 1) * 0x9E37_79B9_7F4A_7C15).to_be_bytes().into(),
        span_id: (at + 1).to_be_bytes().into(),
        ..LogRecord::default()
    };
    let scope = Some(InstrumentationScope {
        name: "checkout".to_owned(),
        ..InstrumentationScope::default()
    });
    let log_records = (0..).zip(bodies).map(record).collect();
    let attributes =
        RESOURCE.map(|(key, value)| pair(key, Value::StringValue(value.to_owned()))).into();
    let resource = Some(Resource { attributes, ..Resource::default() });
    let scope_logs = vec![ScopeLogs { scope, log_records, ..ScopeLogs::default() }];
    Export { resource_logs: vec![ResourceLogs { resource, scope_logs, ..ResourceLogs::default() }] }
}

pub fn records(export: &Export) -> impl Iterator<Item = &LogRecord> {
    export.resource_logs.iter().flat_map(|it| &it.scope_logs).flat_map(|it| &it.log_records)
}

/// The empty string unless the body is one.
pub fn text(record: &LogRecord) -> &str {
    if let Some(AnyValue { value: Some(Value::StringValue(text)) }) = &record.body {
        text
    } else {
        ""
    }
}
