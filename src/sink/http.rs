//! Posting to a sink's URL.

use std::error::Error;
use std::io::Write;
use std::time::{Duration, SystemTime};

use flate2::write::GzEncoder;
use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Certificate, StatusCode, redirect};

use super::failure::Failure;
use crate::config::sinks::{Compression, Endpoint};
use crate::config::{Address, certificate_advice};
use crate::telemetry::sinks::Trouble;

/// How much of an answer is read, and how much of that goes into a dead letter.
const MAX_ANSWER: usize = 64 * 1024;
const MAX_DETAIL: usize = 512;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Below the times after which common servers close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Client {
    endpoint: Endpoint,
    client: Option<reqwest::Client>,
}

pub struct Answer {
    pub body: Vec<u8>,
    pub is_html: bool,
}

impl Client {
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, client: None }
    }

    pub fn prepare(&mut self) -> Result<reqwest::Client, Failure> {
        if let Some(client) = &self.client {
            return Ok(client.clone());
        }
        let Endpoint { url, ca, timeout, .. } = &self.endpoint;
        // A redirect would carry the records, and perhaps the token, to another host.
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("quintet/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .timeout(*timeout)
            .pool_idle_timeout(IDLE_TIMEOUT);
        if url.host_str().is_some_and(Address::names_loopback) {
            builder = builder.no_proxy();
        }
        // Loading the system's authorities fails on a machine that has none.
        if ca.is_some() || url.scheme() == "http" {
            builder = builder.tls_certs_only(
                ca.iter().flatten().filter_map(|it| Certificate::from_der(it).ok()),
            );
        }
        let client = builder.build().map_err(|error| self.broken(error))?;
        Ok(self.client.insert(client).clone())
    }

    pub async fn post(&mut self, content_type: &str, mut body: Vec<u8>) -> Result<Answer, Failure> {
        let mut fields = HeaderMap::new();
        fields.extend(HeaderValue::try_from(content_type).map(|value| (CONTENT_TYPE, value)));
        if self.endpoint.compression == Compression::Gzip {
            fields.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            let packed = tokio::task::spawn_blocking(move || gzip(&body))
                .await
                .unwrap_or_else(|it| Err(it.into()));
            body = packed.map_err(|error| Failure::new(Trouble::Unreachable, error.to_string()))?;
        }
        fields.extend(self.endpoint.headers.clone());
        let request = self.prepare()?.post(self.endpoint.url.clone()).headers(fields).body(body);
        let mut response = request.send().await.map_err(|error| self.broken(error))?;
        let mut body = Vec::new();
        // The status has said what became of the records, even if the rest breaks off.
        while body.len() < MAX_ANSWER
            && let Ok(Some(chunk)) = response.chunk().await
        {
            body.extend_from_slice(&chunk);
        }
        let (status, fields) = (response.status(), response.headers());
        if status.is_success() {
            let is_html =
                fields.get(CONTENT_TYPE).is_some_and(|it| it.as_bytes().starts_with(b"text/html"));
            return Ok(Answer { body, is_html });
        }
        let cause = format!("{:?} answered {status}", self.endpoint);
        Err(Failure {
            trouble: trouble_of(status),
            detail: format!("{cause}: {}", self.quote(&body)),
            cause,
            retry_after: fields
                .get(RETRY_AFTER)
                .and_then(|value| retry_after(value.to_str().ok()?)),
        })
    }

    fn broken(&self, error: reqwest::Error) -> Failure {
        if error.is_timeout() {
            return Failure::new(
                Trouble::Timeout,
                format!("{:?} did not answer in time", self.endpoint),
            );
        }
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
        let root = causes
            .last()
            .map(|root| certificate_advice(&root).unwrap_or_else(|| root.to_string()))
            .unwrap_or_default();
        Failure::new(Trouble::Unreachable, format!("cannot reach {:?}: {root}", self.endpoint))
    }

    /// The start of an answer as text, without anything that the request's fields or URL gave away.
    fn quote(&self, answer: &[u8]) -> String {
        let Endpoint { url, headers, .. } = &self.endpoint;
        let values = headers.values().filter_map(|value| value.to_str().ok()?.rsplit(' ').next());
        let secrets =
            values.chain(url.password()).chain(url.query()).filter(|secret| secret.len() > 3);
        let text = String::from_utf8_lossy(answer)
            .replace(|it: char| it.is_control() || it == '\u{fffd}', " ");
        let text = secrets.fold(text, |text, secret| text.replace(secret, "…"));
        text[..text.floor_char_boundary(MAX_DETAIL)].trim().to_owned()
    }
}

fn gzip(plain: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder =
        GzEncoder::new(Vec::with_capacity(plain.len() / 4), flate2::Compression::fast());
    encoder.write_all(plain)?;
    encoder.finish()
}

fn trouble_of(status: StatusCode) -> Trouble {
    match status.as_u16() {
        400 | 413 | 422 => Trouble::Content,
        401 | 403 | 407 => Trouble::Login,
        408 | 504 => Trouble::Timeout,
        429 | 503 | 507 => Trouble::Busy,
        500.. => Trouble::ServerError,
        _ => Trouble::Url,
    }
}

/// It is a number of seconds, or a date.
fn retry_after(value: &str) -> Option<Duration> {
    let until = || httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok();
    value
        .trim()
        .parse()
        .ok()
        .map(Duration::from_secs)
        .or_else(until)
        .map(|span| span.min(LONGEST_RETRY_AFTER))
}
