//! Who is asking, and whether a web page is behind it.

use std::borrow::Cow;
use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::header::{
    ACCEPT_LANGUAGE, AUTHORIZATION, HOST, HeaderMap, HeaderValue, ORIGIN, REFERER, USER_AGENT,
};
use hyper::http::uri::Authority;

use super::client::HttpClient;
use super::error::Error;
use crate::config::Address;
use crate::model::access::Principal;
use crate::telemetry::HttpRefusal;

/// The page's origin, if the request has one and it is allowed.
pub fn check_origin(
    client: &HttpClient,
    headers: &HeaderMap,
) -> Result<Option<HeaderValue>, Error> {
    let Some(origin) = headers.get(ORIGIN) else {
        // An image or a link on a page sends no origin, and neither does a page that reads its own site.
        let site = headers.get("sec-fetch-site");
        return match site.is_some_and(|site| site == "cross-site" || site == "same-site") {
            true => Err(forbidden("requests from web pages are not allowed")),
            false if is_from_browser(headers) => check_own_page(client, headers).map(|()| None),
            false => Ok(None),
        };
    };
    let is_it = |allowed: &String| {
        allowed.trim_end_matches('/').as_bytes().eq_ignore_ascii_case(origin.as_bytes())
    };
    if client.api.allowed_origins.iter().any(is_it) {
        return Ok(Some(origin.clone()));
    }
    match origin.to_str().is_ok_and(|origin| is_host(origin, headers)) {
        true => check_own_page(client, headers).map(|()| None),
        false => Err(forbidden("this Origin is not allowed; see --allow-origin")),
    }
}

/// A page of the request's own `Host` is the console, unless DNS has been made to lead another site
/// here. That site would have a name of its own, and no token.
fn check_own_page(client: &HttpClient, headers: &HeaderMap) -> Result<(), Error> {
    let has_token = headers
        .get(AUTHORIZATION)
        .and_then(|value| value.as_bytes().get(..7))
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"Bearer "));
    let host = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_fixed = host.is_some_and(|host| {
        Address::names_loopback(host.host())
            || host.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    });
    if has_token
        || is_fixed
        || client.api.allowed_origins.iter().any(|origin| is_host(origin, headers))
    {
        return Ok(());
    }
    Err(forbidden("a web page at this Host needs a token, or its origin in --allow-origin"))
}

/// Makes the session act as the request's user.
pub async fn authenticate(client: &HttpClient, headers: &HeaderMap) -> Result<(), Error> {
    authenticate_by(client, headers, headers.get(AUTHORIZATION)).await
}

/// The same with these credentials, whichever the request has.
pub async fn authenticate_by(
    client: &HttpClient,
    headers: &HeaderMap,
    credentials: Option<&HeaderValue>,
) -> Result<(), Error> {
    client.session.log_out(Principal::user(client.user.clone()));
    let Some(credentials) = credentials else {
        // A page whose own name resolves to loopback sends no origin either, but cannot hide its name.
        let is_local = |host: &HeaderValue| {
            Authority::try_from(host.as_bytes())
                .is_ok_and(|host| Address::names_loopback(host.host()))
        };
        let is_allowed =
            || client.api.allowed_origins.iter().any(|origin| is_host(origin, headers));
        if client.api.on_loopback && !headers.get(HOST).is_none_or(is_local) && !is_allowed() {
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
    client.session.log_in(&token).await.map_err(|_| unauthorized("unknown token"))
}

/// Whether `origin` is that of the request's `Host`.
fn is_host(origin: &str, headers: &HeaderMap) -> bool {
    let authority = origin.trim_end_matches('/').split_once("://").map(|(_, authority)| authority);
    authority
        .zip(headers.get(HOST))
        .is_some_and(|(own, host)| own.as_bytes().eq_ignore_ascii_case(host.as_bytes()))
}

/// Over plain HTTP a page can avoid `Sec-Fetch-Site` and `Referer`, so the agent counts too. PowerShell
/// has a browser's agent, but sends no `Accept-Language`.
fn is_from_browser(headers: &HeaderMap) -> bool {
    headers.contains_key("sec-fetch-site")
        || headers.contains_key(REFERER)
        || (headers.contains_key(ACCEPT_LANGUAGE)
            && headers
                .get(USER_AGENT)
                .is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/")))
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
