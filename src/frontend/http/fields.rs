//! The bodies of requests that bring no messages.
//!
//! An option that was ignored there could have a take remove a job that was to be leased.

use hyper::body::Body;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::client::HttpClient;
use super::error::Error;
use super::request::ApiRequest;
use crate::model::text;

/// Enough for 10,000 ids.
const MAX_BODY: usize = 512 * 1024;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fields {
    pub ids: Option<Vec<String>>,
    pub ack: Option<Vec<String>>,
    pub error: Option<String>,
}

impl Fields {
    fn has_only(&self, allowed: &[&str]) -> bool {
        let given = [
            ("ids", self.ids.is_some()),
            ("ack", self.ack.is_some()),
            ("error", self.error.is_some()),
        ];
        given.iter().all(|(name, is_given)| !is_given || allowed.contains(name))
    }
}

impl HttpClient {
    /// The body may be empty, or a JSON object with some of the `allowed` fields.
    pub async fn read_fields(
        &self,
        request: ApiRequest<'_>,
        allowed: &[&str],
    ) -> Result<Fields, Error> {
        if request.body.is_end_stream() {
            return Ok(Fields::default());
        }
        let body = self.read_body(request, MAX_BODY).await?.content;
        let body = text::unmark(&body).map_err(Error::bad_request)?;
        if body.trim_ascii().is_empty() {
            return Ok(Fields::default());
        }
        if body.starts_with(b"{")
            && let Ok(fields) = serde_json::from_slice::<Fields>(&body)
            && fields.has_only(allowed)
        {
            return Ok(fields);
        }
        // The rest is slower, and finds words for what is wrong.
        let misplaced = |what: String| {
            let shape = match allowed.first() {
                Some(field) => format!(r#"the body is JSON such as {{"{field}":[…]}}"#),
                None => "this request takes no body".to_owned(),
            };
            Error::bad_request(format!(
                "{what}; options belong in the URL's query, as in ?NAME=VALUE, and {shape}"
            ))
        };
        let object: Map<String, Value> = serde_json::from_slice(&body).map_err(|error| {
            misplaced(match form_urlencoded::parse(&body).next() {
                Some((name, value)) if !value.is_empty() && body[0].is_ascii_alphabetic() => {
                    format!("the body has {name:.64}")
                }
                _ => format!("the body is no JSON object: {error}"),
            })
        })?;
        if let Some(name) = object.keys().find(|name| !allowed.contains(&name.as_str())) {
            return Err(misplaced(format!("the body has {name:.64}")));
        }
        serde_path_to_error::deserialize(Value::Object(object))
            .map_err(|error| misplaced(error.to_string()))
    }
}
