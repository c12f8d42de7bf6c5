//! Loki's push API. A line is a message, and its labels, metadata and time are its headers.

mod json;
mod labels;
mod protobuf;

pub use json::from_json;
pub use protobuf::from_protobuf;

use super::records::TooMuch;
use crate::model::Refusal;

/// Why a whole push is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPush {
    #[error(
        "the body is not a Loki push in protobuf; for JSON, set Content-Type: application/json"
    )]
    NotProtobuf,
    #[error("the body is not a Loki push in JSON: {0}")]
    NotJson(String),
    #[error(transparent)]
    TooLarge(#[from] TooMuch),
}

const BAD_TIME: Refusal = Refusal::Malformed("its time is not a number of nanoseconds since 1970");
const BAD_LABELS: Refusal = Refusal::Malformed("the labels of its stream cannot be read");

/// Names and values as the headers take them.
fn borrowed(pairs: &[(impl AsRef<str>, impl AsRef<str>)]) -> Vec<(&str, &str)> {
    pairs.iter().map(|(name, value)| (name.as_ref(), value.as_ref())).collect()
}
