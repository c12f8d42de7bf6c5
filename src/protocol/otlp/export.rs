//! From messages to an `ExportLogsServiceRequest`, and the answer to one.

use std::borrow::Cow;

use opentelemetry_proto::tonic::collector::logs::v1::{
    ExportLogsPartialSuccess, ExportLogsServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::{AnyValue, any_value};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs};
use opentelemetry_proto::tonic::resource::v1::Resource;
use prost::{Message as _, length_delimiter_len};
use syslog_loose::{Protocol, Variant};

use super::Original;
use super::edit::attribute;
use super::fields::{put_bytes, put_head, put_nested};
use crate::model::{Entry, Headers, Name};
use crate::protocol::syslog::starts_with_priority;

/// For each syslog severity, as OpenTelemetry's data model maps them.
const SYSLOG_SEVERITIES: [(i32, &str); 8] = [
    (21, "emerg"),
    (19, "alert"),
    (18, "crit"),
    (17, "err"),
    (13, "warning"),
    (10, "notice"),
    (9, "info"),
    (5, "debug"),
];

/// A message as the pieces of a request.
struct Pieces<'a> {
    resource: Cow<'a, [u8]>,
    scope: &'a [u8],
    record: Cow<'a, [u8]>,
    /// The record's string, unless the record has its body in it.
    body: Option<&'a [u8]>,
}

impl<'a> Pieces<'a> {
    fn of(entry: &'a Entry, queue: &Name) -> Self {
        match Original::of(entry.message.headers()) {
            Some(Original { has_string_body, record, scope, resource }) => Self {
                resource: resource.into(),
                scope,
                record: record.into(),
                body: has_string_body.then_some(&*entry.message.body),
            },
            None => convert(entry, queue),
        }
    }

    fn record_size(&self) -> usize {
        self.record.len() + self.body.map_or(0, |body| field_size(field_size(body.len())))
    }

    /// The most that they add to a request.
    fn size_after(&self, previous: Option<&Self>) -> usize {
        /// A field's number, and a length that is not known yet.
        const HEAD: usize = 6;
        let opening = match previous.filter(|it| is_same(&it.resource, &self.resource)) {
            Some(previous) if is_same(previous.scope, self.scope) => 0,
            Some(_) => HEAD + self.scope.len(),
            None => HEAD + self.resource.len() + HEAD + self.scope.len(),
        };
        opening + field_size(self.record_size())
    }
}

/// A request with as many of the entries as fit into `most` bytes, and how many that is. The first is
/// always among them.
///
/// The entries must be loaded. Their order stays, so only neighbours share a resource.
pub fn export<'a>(
    queue: &Name,
    entries: impl Iterator<Item = &'a Entry>,
    most: usize,
) -> (Vec<u8>, usize) {
    let mut all = Vec::<Pieces>::new();
    let mut size = 0;
    for entry in entries {
        let pieces = Pieces::of(entry, queue);
        let grown = size + pieces.size_after(all.last());
        if grown > most && !all.is_empty() {
            break;
        }
        size = grown;
        all.push(pieces);
    }
    let mut out = Vec::with_capacity(size);
    for resource in all.chunk_by(|a, b| is_same(&a.resource, &b.resource)) {
        put_nested(&mut out, 1, |out| {
            out.extend_from_slice(&resource[0].resource);
            for scope in resource.chunk_by(|a, b| is_same(a.scope, b.scope)) {
                put_nested(out, 2, |out| {
                    out.extend_from_slice(scope[0].scope);
                    scope.iter().for_each(|pieces| put_record(out, pieces));
                });
            }
        });
    }
    (out, all.len())
}

fn is_same(a: &[u8], b: &[u8]) -> bool {
    std::ptr::eq(a, b) || a == b
}

fn field_size(length: usize) -> usize {
    1 + length_delimiter_len(length) + length
}

fn put_record(out: &mut Vec<u8>, pieces: &Pieces) {
    put_head(out, 2, pieces.record_size());
    out.extend_from_slice(&pieces.record);
    if let Some(body) = pieces.body {
        put_head(out, 5, field_size(body.len()));
        put_bytes(out, 1, body);
    }
}

/// A record for a message that did not come as OTLP.
fn convert<'a>(entry: &'a Entry, queue: &Name) -> Pieces<'a> {
    let body = &*entry.message.body;
    let headers = entry.message.headers();
    let header = |name| headers?.get(name);
    let mut record = LogRecord {
        observed_time_unix_nano: entry.id(queue).time.0,
        attributes: Headers::pairs(headers).map(|(name, value)| attribute(name, value)).collect(),
        ..LogRecord::default()
    };
    let parent = header("traceparent").map(|parent| parent.split('-').skip(1).map(hex::decode));
    if let Some(mut ids) = parent
        && let (Some(Ok(trace)), Some(Ok(span))) = (ids.next(), ids.next())
        && (trace.len(), span.len()) == (16, 8)
    {
        record.trace_id = trace;
        record.span_id = span;
    }
    let text = String::from_utf8_lossy(body);
    let syslog =
        (starts_with_priority(body) == Some(true)).then(|| parse_syslog(&text, &mut record));
    let (host, service) = syslog.unwrap_or_default();
    let names = [("host.name", host), ("service.name", service)].into_iter();
    let attributes = names.filter_map(|(key, name)| Some(attribute(key, header(key).or(name)?)));
    let resource = Some(Resource { attributes: attributes.collect(), ..Resource::default() });

    let is_text = matches!(text, Cow::Borrowed(_));
    if !is_text {
        record.body = Some(AnyValue { value: Some(any_value::Value::BytesValue(body.to_vec())) });
    }
    Pieces {
        resource: ResourceLogs { resource, ..ResourceLogs::default() }.encode_to_vec().into(),
        scope: &[],
        record: record.encode_to_vec().into(),
        body: is_text.then_some(body),
    }
}

/// Fills in the severity and the time, and returns the names of the host and the program.
fn parse_syslog<'a>(text: &'a str, record: &mut LogRecord) -> (Option<&'a str>, Option<&'a str>) {
    let priority = text[1..].split('>').next().and_then(|digits| digits.parse::<usize>().ok());
    let (number, name) = SYSLOG_SEVERITIES[priority.unwrap_or_default() % 8];
    record.severity_number = number;
    record.severity_text = name.to_owned();
    // A leap year lets every date be read.
    let parsed = syslog_loose::parse_message_with_year_exact_tz(
        text,
        |_| 2000,
        Some(chrono::Utc),
        Variant::Either,
    );
    let Ok(parsed) = parsed else { return (None, None) };
    // The older form has no year and no zone, so its time would be a guess.
    let time = parsed.timestamp.filter(|_| parsed.protocol != Protocol::RFC3164);
    record.time_unix_nano =
        time.and_then(|time| time.timestamp_nanos_opt()?.try_into().ok()).unwrap_or(0);
    (parsed.hostname, parsed.appname)
}

/// `google.rpc.Status`, which is the answer to a request that has failed.
#[derive(prost::Message)]
pub struct Status {
    #[prost(int32, tag = "1")]
    pub code: i32,
    #[prost(string, tag = "2")]
    pub message: String,
}

/// The answer to a request that has succeeded.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Response {
    /// How many records were refused for good, and why.
    pub rejected: usize,
    pub cause: String,
}

impl Response {
    /// An answer that cannot be read rejects nothing.
    pub fn decode(body: &[u8]) -> Self {
        let partial =
            ExportLogsServiceResponse::decode(body).ok().and_then(|it| it.partial_success);
        let ExportLogsPartialSuccess { rejected_log_records, error_message } =
            partial.unwrap_or_default();
        Self { rejected: rejected_log_records.try_into().unwrap_or(0), cause: error_message }
    }

    pub fn to_protobuf(&self) -> Vec<u8> {
        let partial_success = (self.rejected > 0).then(|| ExportLogsPartialSuccess {
            rejected_log_records: self.rejected as i64,
            error_message: self.cause.clone(),
        });
        ExportLogsServiceResponse { partial_success }.encode_to_vec()
    }

    pub fn to_json(&self) -> serde_json::Value {
        match self.rejected {
            0 => serde_json::json!({}),
            count => serde_json::json!({
                "partialSuccess": { "rejectedLogRecords": count.to_string(), "errorMessage": self.cause },
            }),
        }
    }
}
