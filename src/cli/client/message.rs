//! A message as the API shows it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::error::Error;
use super::output::{self, Lines};

#[derive(Deserialize)]
pub struct Messages<M> {
    pub messages: Vec<M>,
}

/// As much of a leased message as its consumer needs.
pub trait Leased: DeserializeOwned {
    fn id(&self) -> &str;
    fn add_to(&self, lines: &mut Lines) -> Result<(), Error>;
}

/// A message whose body alone is wanted, so its headers need not be parsed.
#[derive(Deserialize)]
pub struct Bare {
    id: String,
    body: Option<String>,
    body_base64: Option<String>,
}

impl Leased for Bare {
    fn id(&self) -> &str {
        &self.id
    }

    fn add_to(&self, lines: &mut Lines) -> Result<(), Error> {
        match (&self.body, &self.body_base64) {
            (Some(text), _) => lines.add_body(text.as_bytes()),
            (None, Some(base64)) => lines.add_body(&decode(base64)?),
            (None, None) => return Err(Error::Failed("the broker sent no body".to_owned())),
        }
        Ok(())
    }
}

impl Leased for Message {
    fn id(&self) -> &str {
        &self.id
    }

    fn add_to(&self, lines: &mut Lines) -> Result<(), Error> {
        lines.add_json(self)
    }
}

#[derive(Deserialize, Serialize)]
pub struct Message {
    pub id: String,
    #[serde(flatten)]
    pub content: Content,
    pub attempts: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply_to: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    due: Option<String>,
}

/// What a message has in a room as well as in a queue.
#[derive(Deserialize, Serialize)]
pub struct Content {
    #[serde(default)]
    pub message_id: String,
    #[serde(default)]
    pub time: String,
    #[serde(flatten)]
    body: Body,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    /// Present for a subscription to a pattern.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    room: Option<String>,
}

#[derive(Deserialize, Serialize)]
pub enum Body {
    #[serde(rename = "body")]
    Text(String),
    #[serde(rename = "body_base64")]
    Base64(String),
}

impl Message {
    pub fn bytes(&self) -> Result<Cow<'_, [u8]>, Error> {
        self.content.body.bytes()
    }

    pub fn print(&self, as_json: bool) -> Result<(), Error> {
        if as_json { output::json(self) } else { output::body(&self.bytes()?) }
    }
}

impl Body {
    pub fn bytes(&self) -> Result<Cow<'_, [u8]>, Error> {
        match self {
            Self::Text(text) => Ok(text.as_bytes().into()),
            Self::Base64(text) => decode(text).map(Cow::Owned),
        }
    }
}

fn decode(base64: &str) -> Result<Vec<u8>, Error> {
    let bytes = BASE64_STANDARD.decode(base64);
    bytes.map_err(|error| Error::Failed(format!("the broker sent bad Base64: {error}")))
}
