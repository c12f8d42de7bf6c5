//! Fields and filters: routes by content, viewers, `parse`, scripts and `try`.

mod hooks;
pub mod libraries;
mod parse;
mod routes;
mod trial;
mod viewers;

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use serde_json::{Value as Json, json};

use crate::support::{Destination, eventually};

fn line(level: &str, service: &str) -> String {
    json!({ "level": level, "service": service }).to_string()
}

/// Waits for `count` records, and returns each as JSON, without the broker's own attributes.
#[track_caller]
fn await_records(destination: &Destination, count: usize) -> Vec<Json> {
    eventually("the records", || destination.texts().len() >= count);
    let mut all = Vec::new();
    for logs in destination.exports().into_iter().flat_map(|export| export.resource_logs) {
        let resource = object(&logs.resource.unwrap_or_default().attributes);
        all.extend(logs.scope_logs.into_iter().flat_map(|it| it.log_records).map(|record| {
            json!({
                "resource": resource,
                "time": record.time_unix_nano,
                "severity": [record.severity_number, record.severity_text],
                "ids": [const_hex::encode(record.trace_id), const_hex::encode(record.span_id)],
                "body": to_json(&record.body),
                "attributes": object(&record.attributes),
            })
        }));
    }
    assert_eq!(all.len(), count);
    all
}

fn object(pairs: &[KeyValue]) -> Json {
    let own = pairs.iter().filter(|pair| !pair.key.starts_with("quintet.source."));
    let object =
        serde_json::Map::from_iter(own.clone().map(|it| (it.key.clone(), to_json(&it.value))));
    assert_eq!(object.len(), own.count(), "a name is repeated in {pairs:?}");
    object.into()
}

fn to_json(value: &Option<AnyValue>) -> Json {
    match value.clone().and_then(|it| it.value) {
        Some(Value::StringValue(text)) => text.into(),
        Some(Value::BoolValue(truth)) => truth.into(),
        Some(Value::IntValue(number)) => number.into(),
        Some(Value::DoubleValue(number)) => number.into(),
        Some(Value::BytesValue(bytes)) => json!({ "bytes": bytes }),
        Some(Value::ArrayValue(list)) => {
            list.values.into_iter().map(|it| to_json(&Some(it))).collect()
        }
        Some(Value::KvlistValue(list)) => object(&list.values),
        _ => Json::Null,
    }
}
