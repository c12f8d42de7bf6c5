//! Posting to a sink's URL, and reading what the answer means.

use std::cell::OnceCell;
use std::error::Error;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper_util::client::proxy::matcher::Matcher;
use percent_encoding::percent_decode_str;
use prost::Message;
use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Certificate, StatusCode, Url, redirect};

use crate::config::sinks::{Compression, Endpoint};
use crate::config::{Address, certificate_advice};
use crate::protocol::otlp;
use crate::sink::encoder::Payload;
use crate::sink::verdict::{Blame, Failure, RefusalKind, Verdict};
use crate::telemetry::sinks::FailureKind;

/// How much of an answer is read, and how much of that is kept as text.
const MAX_ANSWER: usize = 64 * 1024;
const MAX_DETAIL: usize = 512;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Below the times after which common servers close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// Loki's answer while it throws a tenant's records away.
const INGESTION_BLOCKED: u16 = 260;

pub struct Client {
    endpoint: Endpoint,
    compression: Compression,
    speaks_otlp: bool,
    /// The host and port of the proxy that the environment names for this URL.
    proxy: Option<String>,
    client: OnceCell<reqwest::Client>,
}

impl Client {
    pub fn new(endpoint: Endpoint, compression: Compression, speaks_otlp: bool) -> Self {
        let proxy = proxy_for(&endpoint.url);
        Self { endpoint, compression, speaks_otlp, proxy, client: OnceCell::new() }
    }

    pub fn prepare(&self) -> Result<&reqwest::Client, Failure> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let Endpoint { url, ca, timeout, .. } = &self.endpoint;
        // A redirect would carry the records, and perhaps the token, to another host.
        let mut builder = reqwest::Client::builder()
            .http1_only()
            .user_agent(concat!("quintet/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .timeout(*timeout)
            .pool_idle_timeout(IDLE_TIMEOUT);
        if self.proxy.is_none() {
            builder = builder.no_proxy();
        }
        // Loading the system's authorities fails on a machine that has none.
        if ca.is_some() || url.scheme() == "http" {
            builder = builder.tls_certs_only(
                ca.iter().flatten().filter_map(|it| Certificate::from_der(it).ok()),
            );
        }
        let client = builder.build().map_err(|error| self.broken(error))?;
        Ok(self.client.get_or_init(|| client))
    }

    pub async fn post(&self, payload: Payload) -> Result<Verdict, Failure> {
        let Payload { bytes, count, mut fields, .. } = payload;
        let coding = match self.compression {
            Compression::None => None,
            Compression::Gzip => Some("gzip"),
            Compression::Zstd => Some("zstd"),
        };
        fields.extend(coding.map(|name| (CONTENT_ENCODING, HeaderValue::from_static(name))));
        fields.extend(self.endpoint.headers.clone());
        let request = self.prepare()?.post(self.endpoint.url.clone()).headers(fields).body(bytes);
        let mut response = request.send().await.map_err(|error| self.broken(error))?;
        let mut body = Vec::new();
        // The status has said what became of the records, even if the rest breaks off.
        while body.len() < MAX_ANSWER
            && let Ok(Some(chunk)) = response.chunk().await
        {
            body.extend_from_slice(&chunk);
        }
        let status = response.status();
        if !status.is_success() || status == INGESTION_BLOCKED {
            Err(self.refused(status, response.headers(), &body))
        } else if self.speaks_otlp {
            self.read_otlp_success(response.headers(), &body, count)
        } else {
            Ok(Verdict::Accepted)
        }
    }

    fn read_otlp_success(
        &self,
        fields: &HeaderMap,
        body: &[u8],
        count: usize,
    ) -> Result<Verdict, Failure> {
        if fields.get(CONTENT_TYPE).is_some_and(|it| it.as_bytes().starts_with(b"text/html")) {
            let cause = format!("{} answered with a web page, and not with OTLP", self.peer());
            return Err(Failure::outage(FailureKind::Url, cause));
        }
        let otlp::Response { rejected, cause: text } = otlp::Response::decode(body);
        if rejected == 0 && text.is_empty() {
            return Ok(Verdict::Accepted);
        }
        let remark = format!(
            "{} rejected {rejected} of {count} records: {}",
            self.peer(),
            self.quote(&text)
        );
        if rejected < count {
            return Ok(Verdict::AcceptedWithRemark { rejected, remark });
        }
        Err(Failure {
            kind: FailureKind::Content,
            blame: Blame::Refusal(RefusalKind::Invalid),
            cause: format!("{} rejected all the records of a request", self.peer()),
            detail: Some(remark),
        })
    }

    fn refused(&self, status: StatusCode, fields: &HeaderMap, body: &[u8]) -> Failure {
        let retry_after = fields.get(RETRY_AFTER).and_then(|it| retry_after(it.to_str().ok()?));
        let outage = Blame::Outage { retry_after };
        let asks_to_wait = status.is_server_error() && retry_after.is_some();
        let other = if asks_to_wait { outage } else { Blame::Refusal(RefusalKind::Other) };
        let (kind, blame) = match status.as_u16() {
            400 if self.endpoint.keeps_partial => {
                (FailureKind::Content, Blame::Refusal(RefusalKind::PartlyKept))
            }
            400 | 422 => (FailureKind::Content, Blame::Refusal(RefusalKind::Invalid)),
            413 => (FailureKind::Content, Blame::Refusal(RefusalKind::TooLarge)),
            401 | 403 | 407 | 511 => (FailureKind::Login, outage),
            INGESTION_BLOCKED | 429 | 503 => (FailureKind::Busy, outage),
            504 | 524 if !asks_to_wait => (FailureKind::Timeout, Blame::GatewayTimeout),
            504 | 524 => (FailureKind::Timeout, outage),
            // Cloudflare's gateways answer from 520 on.
            502 | 520..=530 => (FailureKind::ServerError, outage),
            408 => (FailureKind::Timeout, other),
            409 | 415 => (FailureKind::Content, other),
            507 => (FailureKind::Busy, other),
            500.. => (FailureKind::ServerError, other),
            _ => (FailureKind::Url, other),
        };
        let name = status.canonical_reason().unwrap_or_default();
        let cause = format!("{} answered {} {name}", self.peer(), status.as_u16());
        let cause = cause.trim_end().to_owned();
        // Loki labels its protobuf as plain bytes, so the type does not tell.
        let decoded = otlp::Status::decode(body).ok().map(|status| status.message);
        let text = decoded
            .filter(|text| self.speaks_otlp && !text.is_empty())
            .unwrap_or_else(|| String::from_utf8_lossy(body).into_owned());
        Failure { kind, blame, detail: Some(format!("{cause}: {}", self.quote(&text))), cause }
    }

    fn broken(&self, error: reqwest::Error) -> Failure {
        if error.is_timeout() {
            let cause = format!("{} did not answer in time", self.peer());
            return Failure {
                kind: FailureKind::Timeout,
                blame: Blame::NoAnswer,
                cause,
                detail: None,
            };
        }
        let was_sent = !error.is_connect() && !error.is_builder();
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
        let root = causes
            .last()
            .map(|root| certificate_advice(&root).unwrap_or_else(|| root.to_string()))
            .unwrap_or_default();
        let cause = format!("cannot reach {}: {root}", self.peer());
        let blame = if was_sent { Blame::NoAnswer } else { Blame::Outage { retry_after: None } };
        Failure { kind: FailureKind::Unreachable, blame, cause, detail: None }
    }

    /// Who the requests go to. A proxy's faults look like the destination's, so it is named too.
    fn peer(&self) -> String {
        match &self.proxy {
            Some(proxy) => format!("{:?} (through the proxy {proxy})", self.endpoint),
            None => format!("{:?}", self.endpoint),
        }
    }

    /// The start of an answer, without anything that the request's fields or URL gave away.
    fn quote(&self, answer: &str) -> String {
        let Endpoint { url, headers, .. } = &self.endpoint;
        let values = headers.values().filter_map(|value| value.to_str().ok()?.rsplit(' ').next());
        let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let login = BASE64_STANDARD.encode(Vec::from_iter(percent_decode_str(&login)));
        let options =
            url.query().into_iter().flat_map(|query| query.split(['&', '=']).skip(1).step_by(2));
        let of_url =
            [url.path()].into_iter().chain(url.password().map(|_| &*login)).chain(url.password());
        let secrets =
            values.chain(of_url).chain(url.query()).chain(options).filter(|it| it.len() > 3);
        let text = answer.replace(|it: char| it.is_control() || it == '\u{fffd}', " ");
        let text = secrets.fold(text, |text, secret| text.replace(secret, "…"));
        text[..text.floor_char_boundary(MAX_DETAIL)].trim().to_owned()
    }
}

/// It leaves out the proxy's login. Loopback is never reached through a proxy.
fn proxy_for(url: &Url) -> Option<String> {
    if url.host_str().is_some_and(Address::names_loopback) {
        return None;
    }
    let origin = url.origin().ascii_serialization().parse().ok()?;
    let proxy = Matcher::from_system().intercept(&origin)?;
    Some(proxy.uri().authority()?.to_string())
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
