//! A message as the API shows it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::error::Error;
use super::output::{self, Lines};

#[derive(Deserialize)]
pub struct Messages {
    pub messages: Vec<Message>,
}

/// One from a room has no `id` and no `attempts`.
#[derive(Deserialize, Serialize)]
pub struct Message {
    /// Present for one from a stream.
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub id: String,
    #[serde(default)]
    pub message_id: String,
    #[serde(default)]
    pub time: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    /// Most consumers want only the body, so these are parsed when they are asked for.
    #[serde(default = "no_headers")]
    headers: Box<RawValue>,
    /// Present for a subscription to a pattern.
    #[serde(skip_serializing_if = "Option::is_none")]
    room: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attempts: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply_to: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    due: Option<String>,
    /// Present for one that was asked for by its id.
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<String>,
}

fn no_headers() -> Box<RawValue> {
    RawValue::from_string("{}".to_owned()).unwrap_or_default()
}

impl Message {
    pub fn bytes(&self) -> Result<Cow<'_, [u8]>, Error> {
        match (&self.body, &self.body_base64) {
            (Some(text), _) => Ok(text.as_bytes().into()),
            (None, Some(base64)) => decode(base64).map(Cow::Owned),
            (None, None) => Err(Error::Failed("the broker sent no body".to_owned())),
        }
    }

    pub fn headers(&self) -> BTreeMap<String, String> {
        serde_json::from_str(self.headers.get()).unwrap_or_default()
    }

    pub fn attempts(&self) -> u32 {
        self.attempts.unwrap_or(0)
    }

    pub fn print(&self, as_json: bool) -> Result<(), Error> {
        if as_json { output::json(self) } else { output::body(&self.bytes()?) }
    }

    pub fn add_to(&self, lines: &mut Lines, as_json: bool) -> Result<(), Error> {
        if as_json { lines.add_json(self) } else { self.bytes().map(|body| lines.add_body(&body)) }
    }
}

pub fn decode(base64: &str) -> Result<Vec<u8>, Error> {
    let bytes = BASE64_STANDARD.decode(base64);
    bytes.map_err(|error| Error::Failed(format!("the broker sent bad Base64: {error}")))
}
