//! From messages to an `ExportLogsServiceRequest`, and the answer to one.

use std::borrow::Cow;

use foldhash::HashMap;
use opentelemetry_proto::tonic::collector::logs::v1::{
    ExportLogsPartialSuccess, ExportLogsServiceResponse,
};
use prost::Message as _;

use super::Original;
use super::convert::{Converted, convert};
use super::fields::{field_size, put_bytes, put_head, put_nested};
use crate::config::sinks::{Parse, Parsing};
use crate::model::{Entry, Name};

/// A field's number, and a length that is not known yet.
const HEAD: usize = 6;

/// A message as the pieces of a request.
struct Pieces<'a> {
    scope: &'a [u8],
    record: Cow<'a, [u8]>,
    /// The record's string, unless the record has its body in it.
    body: Option<&'a [u8]>,
}

impl<'a> Pieces<'a> {
    /// Also returns its resource.
    fn of(entry: &'a Entry, queue: &Name, parsing: &Parsing) -> (Cow<'a, [u8]>, Self) {
        let Some(original) = Original::of(entry.message.headers()) else {
            let Converted { resource, record, body } = convert(entry, queue, parsing);
            return (resource.into(), Self { scope: &[], record: record.into(), body });
        };
        let body = original.has_string_body.then_some(&*entry.message.body);
        (
            original.resource.into(),
            Self { scope: original.scope, record: original.record.into(), body },
        )
    }

    fn record_size(&self) -> usize {
        self.record.len() + self.body.map_or(0, |body| field_size(field_size(body.len())))
    }

    /// The most that they add to a resource.
    fn size_after(&self, previous: Option<&Self>) -> usize {
        let shares_scope = previous.is_some_and(|previous| is_same(previous.scope, self.scope));
        field_size(self.record_size()) + if shares_scope { 0 } else { HEAD + self.scope.len() }
    }
}

/// A request with as many of the entries as fit into `most` bytes, and how many that is. The first is
/// always among them. The entries must be loaded.
///
/// If their bodies are parsed, all records with one resource share it. Otherwise their order stays, so
/// only neighbours do.
pub fn export<'a>(
    queue: &Name,
    entries: impl Iterator<Item = &'a Entry>,
    parsing: &Parsing,
    most: usize,
) -> (Vec<u8>, usize) {
    let mut resources = Vec::<(Cow<[u8]>, Vec<Pieces>)>::new();
    let mut places = HashMap::<Cow<[u8]>, usize>::default();
    let mut latest = 0;
    let mut size = 0;
    let mut count = 0;
    for entry in entries {
        let (resource, pieces) = Pieces::of(entry, queue, parsing);
        let is_latest = resources.get(latest).is_some_and(|(known, _)| is_same(known, &resource));
        let place = if is_latest { Some(latest) } else { places.get(&resource).copied() };
        let added = match place {
            Some(place) => pieces.size_after(resources[place].1.last()),
            None => HEAD + resource.len() + pieces.size_after(None),
        };
        if size + added > most && count > 0 {
            break;
        }
        latest = place.unwrap_or(resources.len());
        if place.is_none() {
            places.extend((parsing.parse != Parse::None).then(|| (resource.clone(), latest)));
            resources.push((resource, Vec::new()));
        }
        resources[latest].1.push(pieces);
        size += added;
        count += 1;
    }
    let mut out = Vec::with_capacity(size);
    for (resource, records) in &resources {
        put_nested(&mut out, 1, |out| {
            out.extend_from_slice(resource);
            for scope in records.chunk_by(|a, b| is_same(a.scope, b.scope)) {
                put_nested(out, 2, |out| {
                    out.extend_from_slice(scope[0].scope);
                    scope.iter().for_each(|pieces| put_record(out, pieces));
                });
            }
        });
    }
    (out, count)
}

fn is_same(a: &[u8], b: &[u8]) -> bool {
    std::ptr::eq(a, b) || a == b
}

fn put_record(out: &mut Vec<u8>, pieces: &Pieces) {
    put_head(out, 2, pieces.record_size());
    out.extend_from_slice(&pieces.record);
    if let Some(body) = pieces.body {
        put_head(out, 5, field_size(body.len()));
        put_bytes(out, 1, body);
    }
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
