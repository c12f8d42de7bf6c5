//! Who is asking, and whether a web page is behind it.

use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HOST, HeaderMap, HeaderValue, ORIGIN};
use hyper::http::uri::Authority;

use super::client::HttpClient;
use super::error::Error;
use crate::config::Address;
use crate::model::access::Principal;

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
        let unauthorized = |cause: &str| Error::Other(StatusCode::UNAUTHORIZED, cause.to_owned());
        let token = match credentials.as_bytes().split_at_checked("Bearer ".len()) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => token.trim_ascii(),
            _ => return Err(unauthorized("expected Authorization: Bearer TOKEN")),
        };
        self.session.log_in(token).await.map_err(|_| unauthorized("unknown token"))
    }
}

fn forbidden(cause: &str) -> Error {
    Error::Other(StatusCode::FORBIDDEN, cause.to_owned())
}
