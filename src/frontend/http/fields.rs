//! The bodies of requests that bring no messages.
//!
//! An option that was ignored there could have a take remove a job that was to be leased.

use std::fmt;

use hyper::body::Body;
use serde::de::{self, Deserializer, MapAccess, Visitor};

use super::body;
use super::client::HttpClient;
use super::error::Error;
use super::request::ApiRequest;
use crate::model::text;

/// Enough for 10,000 ids.
const MAX_BODY: usize = 512 * 1024;

#[derive(Default)]
pub struct Fields {
    pub ids: Option<Vec<String>>,
    pub ack: Option<Vec<String>>,
    pub error: Option<String>,
}

/// Reads an object that has only these fields.
struct Allowed<'a>(&'a [&'a str]);

impl<'de> Visitor<'de> for Allowed<'_> {
    type Value = Fields;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields, A::Error> {
        let mut fields = Fields::default();
        while let Some(name) = map.next_key::<String>()? {
            let named = |error| de::Error::custom(format!("{name}: {error}"));
            match self.0.iter().find(|&&allowed| allowed == name) {
                Some(&"ids") => fields.ids = map.next_value().map_err(named)?,
                Some(&"ack") => fields.ack = map.next_value().map_err(named)?,
                Some(_) => fields.error = map.next_value().map_err(named)?,
                None => return Err(de::Error::custom(format!("the body has {name:.64}"))),
            }
        }
        Ok(fields)
    }
}

/// The body may be empty, or a JSON object with some of the `allowed` fields.
pub async fn read(
    client: &HttpClient,
    request: ApiRequest<'_>,
    allowed: &[&str],
) -> Result<Fields, Error> {
    if request.body.is_end_stream() {
        return Ok(Fields::default());
    }
    let body = body::read(client, request, MAX_BODY).await?.content;
    let body = text::unmark(&body).map_err(Error::bad_request)?;
    let body = body.trim_ascii();
    if body.is_empty() {
        return Ok(Fields::default());
    }
    let mut json = serde_json::Deserializer::from_slice(body);
    let fields =
        json.deserialize_map(Allowed(allowed)).and_then(|fields| json.end().map(|()| fields));
    fields.map_err(|error| {
        let what = match form_urlencoded::parse(body).next() {
            _ if body[0] == b'{' && error.is_data() => error.to_string(),
            Some((name, value)) if !value.is_empty() && body[0].is_ascii_alphabetic() => {
                format!("the body has {name:.64}")
            }
            _ => format!("the body is no JSON object: {error}"),
        };
        let shape = match allowed.first() {
            Some(field) => format!(r#"the body is JSON such as {{"{field}":[…]}}"#),
            None => "this request takes no body".to_owned(),
        };
        Error::bad_request(format!(
            "{what}; options belong in the URL's query, as in ?NAME=VALUE, and {shape}"
        ))
    })
}
