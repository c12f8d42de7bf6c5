//! What a handler gets of a request.

use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderMap};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::error::Error;
use super::headers;
use crate::config::{Moment, Span};
use crate::model::{Filter, Headers, Time};
use crate::session::Session;

pub struct ApiRequest<'a> {
    pub headers: &'a HeaderMap,
    pub body: &'a mut Incoming,
    pub query: &'a str,
}

/// The type of a request's body, in lower case and without its parameters.
pub fn media_type(headers: &HeaderMap) -> String {
    let value = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    value.unwrap_or_default().trim().to_ascii_lowercase()
}

impl ApiRequest<'_> {
    pub fn reborrow(&mut self) -> ApiRequest<'_> {
        ApiRequest { headers: self.headers, body: self.body, query: self.query }
    }

    pub fn options<T: DeserializeOwned>(&self) -> Result<T, Error> {
        parse(self.query)
    }

    /// The same for a request that brings messages, with the headers that it gives them.
    pub fn options_and_headers<T: DeserializeOwned>(
        &self,
        session: &Session,
    ) -> Result<(T, Option<Headers>), Error> {
        let headers = headers::read(self.headers, self.query).map_err(Error::bad_request)?;
        match &headers {
            None => return Ok((self.options()?, None)),
            Some(headers) if headers.group().is_some() => session.check_upgraded()?,
            Some(_) => {}
        }
        let options = form_urlencoded::parse(self.query.as_bytes())
            .filter(|(name, _)| !headers::is_parameter(name));
        let options =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(options).finish();
        Ok((parse(&options)?, headers))
    }
}

/// Declares a request's query parameters, all of which may be left out.
macro_rules! options {
    ($request:expr, $($name:ident: $type:ty),+) => {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Options {
            $($name: Option<$type>),+
        }
        let Options { $($name),+ } = $request.options()?;
    };
}
pub(super) use options;

fn parse<T: DeserializeOwned>(query: &str) -> Result<T, Error> {
    let query = serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
    serde_path_to_error::deserialize(query).map_err(Error::bad_request)
}

/// A duration such as `500ms`, or a number of seconds.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct DurationOption(pub Duration);

impl TryFrom<String> for DurationOption {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(|Span(span)| Self(span))
    }
}

/// A time in RFC 3339, or a duration that means so long ago.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct TimeOption(pub Time);

impl TryFrom<String> for TimeOption {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        // The + of a zone becomes a blank, unless its sender has escaped it.
        let moment = text.parse().or_else(|_| text.replace(' ', "+").parse());
        moment.map(|Moment(time)| Self(time))
    }
}

pub fn read_filter(text: &str) -> Result<Filter, Error> {
    text.parse().map_err(|bad| Error::bad_request(format!("where: {bad}")))
}
