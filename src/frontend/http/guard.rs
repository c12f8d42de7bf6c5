//! Who is asking, and whether a web page is behind it.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::header::{AUTHORIZATION, HOST, HeaderMap, HeaderValue, ORIGIN};
use hyper::http::uri::Authority;

use super::client::HttpClient;
use super::error::Error;
use crate::config::Address;
use crate::model::access::Principal;
use crate::telemetry::HttpRefusal;

impl HttpClient {
    /// The page's origin, if the request has one and it is allowed.
    pub fn check_origin(&self, headers: &HeaderMap) -> Result<Option<HeaderValue>, Error> {
        let Some(origin) = headers.get(ORIGIN) else {
            // An image or a link on a page sends no origin.
            let foreign = headers
                .get("sec-fetch-site")
                .is_some_and(|site| site == "cross-site" || site == "same-site");
            return if foreign {
                Err(forbidden("requests from web pages are not allowed"))
            } else {
                Ok(None)
            };
        };
        let is_it = |allowed: &String| {
            allowed.trim_end_matches('/').as_bytes().eq_ignore_ascii_case(origin.as_bytes())
        };
        if !self.api.allowed_origins.iter().any(is_it) {
            return Err(forbidden("this Origin is not allowed; see --allow-origin"));
        }
        Ok(Some(origin.clone()))
    }

    /// Makes the session act as the request's user.
    pub async fn authenticate(&self, headers: &HeaderMap) -> Result<(), Error> {
        self.session.log_out(Principal::user(self.user.clone()));
        let Some(credentials) = headers.get(AUTHORIZATION) else {
            // A page whose own name resolves to loopback sends no origin either, but cannot hide its name.
            let is_local = |host: &HeaderValue| {
                Authority::try_from(host.as_bytes())
                    .is_ok_and(|host| Address::names_loopback(host.host()))
            };
            if self.api.on_loopback && !headers.get(HOST).is_none_or(is_local) {
                return Err(forbidden(
                    "a request without a token must have a loopback name as its Host",
                ));
            }
            return Ok(());
        };
        let unauthorized = |cause: &str| Error::Http(HttpRefusal::Unauthorized, cause.to_owned());
        let token = token_in(credentials.as_bytes()).ok_or_else(|| {
            unauthorized(
                "expected Authorization: Bearer TOKEN, or Basic with the token as the password",
            )
        })?;
        self.session.log_in(&token).await.map_err(|_| unauthorized("unknown token"))
    }
}

/// Some shippers have only Basic. Its user name means nothing here.
fn token_in(credentials: &[u8]) -> Option<Cow<'_, [u8]>> {
    let (scheme, rest) = credentials.split_at(memchr::memchr(b' ', credentials)?);
    if scheme.eq_ignore_ascii_case(b"Bearer") {
        return Some(rest.trim_ascii().into());
    }
    let login = BASE64_STANDARD
        .decode(rest.trim_ascii())
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case(b"Basic"))?;
    Some(login[memchr::memchr(b':', &login)? + 1..].trim_ascii().to_vec().into())
}

fn forbidden(cause: &str) -> Error {
    Error::Http(HttpRefusal::WebPage, cause.to_owned())
}
