//! A queue's URL and its ARN.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;

use crate::model::Name;

/// What comes between the host and the name in a queue's URL. There are no accounts.
pub const ACCOUNT_PATH: &str = "/000000000000/";

/// All but the characters that URLs never escape.
pub(super) const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// Only its last segment counts.
#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct QueueUrl(pub Name);

impl QueueUrl {
    /// `origin` is a scheme and a host.
    pub fn text(origin: &str, queue: &str) -> String {
        format!("{origin}{ACCOUNT_PATH}{}", utf8_percent_encode(queue, RESERVED))
    }
}

impl TryFrom<String> for QueueUrl {
    type Error = String;

    fn try_from(url: String) -> Result<Self, String> {
        let segment = url.rsplit('/').next().unwrap_or_default();
        let name = Name::parse(&Vec::from_iter(percent_decode_str(segment)));
        name.map(Self).map_err(|bad| format!("QueueUrl: {bad}"))
    }
}

/// Only its last part counts.
#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Arn(pub Name);

impl Arn {
    pub fn text(region: &str, queue: &str) -> String {
        format!("arn:aws:sqs:{region}:{}:{queue}", ACCOUNT_PATH.trim_matches('/'))
    }
}

impl TryFrom<String> for Arn {
    type Error = String;

    fn try_from(arn: String) -> Result<Self, String> {
        let name = arn.splitn(6, ':').nth(5).ok_or("expected arn:aws:sqs:REGION:ACCOUNT:NAME")?;
        Name::parse(name.as_bytes()).map(Self).map_err(|bad| format!("the queue in an ARN: {bad}"))
    }
}
