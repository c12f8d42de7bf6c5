//! A request as people can read it.

use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::logs::v1::LogRecord;
use prost::Message as _;

use super::values::put_json;
use crate::model::Time;

/// The name and the text of each part that its records have. Values are written as JSON, so that their
/// types show.
pub fn show(request: &[u8]) -> Vec<(&'static str, String)> {
    let request = ExportLogsServiceRequest::decode(request).unwrap_or_default();
    let mut parts = Vec::new();
    for logs in request.resource_logs {
        parts.push(("resource", show_pairs(&logs.resource.unwrap_or_default().attributes)));
        for record in logs.scope_logs.iter().flat_map(|scope| &scope.log_records) {
            parts.extend(show_record(record));
        }
    }
    parts.retain(|(_, text)| !text.is_empty());
    parts
}

fn show_record(record: &LogRecord) -> [(&'static str, String); 6] {
    let time = match record.time_unix_nano {
        0 => "none, so a store takes the time of arrival".to_owned(),
        nanos => Time(nanos).display_exactly().to_string(),
    };
    let severity = match (&*record.severity_text, record.severity_number) {
        (text, 0) => text.to_owned(),
        (text, number) => format!("{text} ({number})"),
    };
    [
        ("time", time),
        ("severity", severity),
        ("trace id", const_hex::encode(&record.trace_id)),
        ("span id", const_hex::encode(&record.span_id)),
        ("body", show_value(record.body.as_ref())),
        ("attributes", show_pairs(&record.attributes)),
    ]
}

fn show_pairs(pairs: &[KeyValue]) -> String {
    let show = |pair: &KeyValue| format!("{}={}", pair.key, show_value(pair.value.as_ref()));
    Vec::from_iter(pairs.iter().map(show)).join(" ")
}

fn show_value(value: Option<&AnyValue>) -> String {
    let mut text = String::new();
    // A sink encodes nothing that cannot be read back.
    let _ = put_json(&value.map(AnyValue::encode_to_vec).unwrap_or_default(), 0, &mut text);
    text
}
