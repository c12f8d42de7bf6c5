//! What an HTTP destination's answer, or the lack of one, means for the records.

use std::error::Error;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use prost::Message;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, HeaderMap, RETRY_AFTER};

use crate::config::certificate_advice;
use crate::config::sinks::Endpoint;
use crate::model::text;
use crate::protocol::otlp;
use crate::sink::verdict::{Blame, Failure, RefusalKind, Verdict};
use crate::telemetry::sinks::FailureKind;

/// How much of an answer is kept as text.
const MAX_DETAIL: usize = 512;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Loki's answer while it throws a tenant's records away.
const INGESTION_BLOCKED: u16 = 260;

pub struct Peer {
    pub endpoint: Endpoint,
    /// The host and port of the proxy that the environment names for the endpoint.
    pub proxy: Option<String>,
    pub speaks_otlp: bool,
}

impl Peer {
    /// For a request with `count` records.
    pub fn answered(
        &self,
        status: StatusCode,
        fields: &HeaderMap,
        body: &[u8],
        count: usize,
    ) -> Result<Verdict, Failure> {
        if !status.is_success() || status == INGESTION_BLOCKED {
            Err(self.refused(status, fields, body))
        } else if self.speaks_otlp {
            self.read_otlp_success(fields, body, count)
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
            let cause = format!("{} answered with a web page, and not with OTLP", self.name());
            return Err(Failure::outage(FailureKind::Url, cause));
        }
        let otlp::Response { rejected, cause: text } = otlp::Response::decode(body);
        if rejected == 0 && text.is_empty() {
            return Ok(Verdict::Accepted);
        }
        let remark = format!(
            "{} rejected {rejected} of {count} records: {}",
            self.name(),
            self.quote(&text)
        );
        if rejected < count {
            return Ok(Verdict::AcceptedWithRemark { rejected, remark });
        }
        Err(Failure {
            kind: FailureKind::Content,
            blame: Blame::Refusal(RefusalKind::Invalid),
            cause: format!("{} rejected all the records of a request", self.name()),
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
        let cause = format!("{} answered {} {name}", self.name(), status.as_u16());
        let cause = cause.trim_end().to_owned();
        // Loki labels its protobuf as plain bytes, so the type does not tell.
        let decoded = otlp::Status::decode(body).ok().map(|status| status.message);
        let text = decoded
            .filter(|text| self.speaks_otlp && !text.is_empty())
            .unwrap_or_else(|| String::from_utf8_lossy(body).into_owned());
        Failure { kind, blame, detail: Some(format!("{cause}: {}", self.quote(&text))), cause }
    }

    pub fn broken(&self, error: reqwest::Error) -> Failure {
        if error.is_timeout() {
            let cause = format!("{} did not answer in time", self.name());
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
        let cause = format!("cannot reach {}: {root}", self.name());
        let blame = if was_sent { Blame::NoAnswer } else { Blame::Outage { retry_after: None } };
        Failure { kind: FailureKind::Unreachable, blame, cause, detail: None }
    }

    /// Who the requests go to. A proxy's faults look like the destination's, so it is named too.
    fn name(&self) -> String {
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
        text::start(&text, MAX_DETAIL).trim().to_owned()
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
