//! OTLP logs: requests to messages, and messages to requests.
//!
//! A record's headers have three layers: its own, its scope's and its resource's. Each has the protobuf
//! that it came from as its attachment, so a sink sends on the very bytes that came. Decoding a request
//! into structs would cost more than the rest of a relay, and would let two bytes grow to two hundred.
//!
//! A record's headers keep the protobuf that they came from, so a sink forwards the original bytes.

mod convert;
mod edit;
mod export;
pub(super) mod fields;
mod hidden;
mod import;
mod json;
mod show;
#[cfg(test)]
mod tests;
mod typed;
mod values;

pub use edit::reconcile;
pub use export::{Response, Status, export};
pub use hidden::hidden_attributes;
pub use import::{import, is_request};
pub use json::from_json;
pub use show::show;

use super::records::{TIMESTAMP, TooMuch};
use crate::model::Headers;

/// How deep arrays and maps may nest in a value. Common decoders give up at about 30.
const MAX_DEPTH: usize = 24;

/// The headers that show a record's own fields.
const SEVERITY: &str = "severity";
const TRACE_ID: &str = "trace_id";
const SPAN_ID: &str = "span_id";
const EVENT_NAME: &str = "event_name";
const SCOPE_NAME: &str = "otel.scope.name";
const SCOPE_VERSION: &str = "otel.scope.version";

/// Each stands for four severity numbers, from 1 on.
const SEVERITIES: [&str; 6] = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"];

/// A record's attachment starts with one of these, which are part of the stored format. The first says
/// that the message's body is the record's string, and the second that the record has any body in it.
const STRING_BODY: u8 = 1;
const OWN_BODY: u8 = 2;

/// Why a whole request is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadRequest {
    #[error("the body is not an OTLP logs request in protobuf")]
    NotProtobuf,
    #[error("the body is not an OTLP logs request in JSON: {0}")]
    NotJson(String),
    #[error("a value nests more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error(transparent)]
    TooLarge(#[from] TooMuch),
}

/// The protobuf that a message came from.
struct Original<'a> {
    has_string_body: bool,
    /// A `LogRecord`, a `ScopeLogs` without its records, and a `ResourceLogs` without its scopes.
    record: &'a [u8],
    scope: &'a [u8],
    resource: &'a [u8],
}

impl<'a> Original<'a> {
    fn of(headers: Option<&'a Headers>) -> Option<Self> {
        let mut attachments = headers?.layers().map(Headers::attachment);
        let (&kind, record) = attachments.next()?.split_first()?;
        let scope = attachments.next()?;
        let resource = attachments.next()?;
        Some(Self { has_string_body: kind == STRING_BODY, record, scope, resource })
    }
}
