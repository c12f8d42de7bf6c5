//! The requests that bring messages.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::json;

use super::client::HttpClient;
use super::error::Error;
use super::idempotency::{Framing, Try, key_of};
use super::intake::{Parser, Received};
use super::payload::Payload;
use super::request::{ApiRequest, DurationOption};
use crate::model::{Command, Destination, FrontEnd, Message, Name, Refusal, SendMode, text};
use crate::protocol::batch;
use crate::protocol::batch::{BadBatch, Record};
use crate::runtime::slices::{SLICE, Slicer};
use crate::session::Submission;

/// How many of a batch's rejections are given with their reasons.
const MAX_REASONS: usize = 100;

/// Roughly the memory of a record on its way into a queue and its journal, besides the body.
const RECORD_SIZE: usize = 256;

const DEFAULT_QUERY_WAIT: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    priority: Option<u64>,
    ttl: Option<DurationOption>,
    delay: Option<DurationOption>,
}

impl Options {
    fn message(&self, body: &[u8]) -> Message {
        let mut message = Message::new(body);
        message.priority = self.priority.unwrap_or(Message::DEFAULT_PRIORITY);
        message.set_ttl(self.ttl.map(|ttl| ttl.0));
        message.set_delay(self.delay.unwrap_or_default().0);
        message
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Question {
    wait: Option<DurationOption>,
    priority: Option<u64>,
}

impl HttpClient {
    pub async fn send(&self, to: Destination, request: ApiRequest<'_>) -> Result<Payload, Error> {
        let (options, headers): (Options, _) = request.options_and_headers()?;
        let key = key_of(request.headers, &to)?;
        self.session.check_send(&to)?;
        let Received { content: body, mut turn } =
            self.read_body(request, self.runtime.limits.max_message).await?;
        let claim = match self.recall(&to, key, &body, Framing::Single, &mut turn).await? {
            Try::Repeat(answer) => return Ok(Payload::encoded(answer)),
            Try::First(claim) => claim,
        };
        let messages = vec![options.message(&body)];
        drop(body);
        let sending =
            self.session.send_all(Submission { to, messages, headers, claim, turn }, |id, _| {
                format!(r#"{{"accepted":1,"rejected":0,"message_id":"{id}"}}"#).into()
            });
        let (answer, mut refused) = sending.await?;
        refused
            .pop()
            .map_or_else(|| Ok(Payload::encoded(answer)), |(_, refusal)| Err(refusal.into()))
    }

    pub async fn batch(&self, to: Destination, request: ApiRequest<'_>) -> Result<Payload, Error> {
        let (options, headers): (Options, _) = request.options_and_headers()?;
        let key = key_of(request.headers, &to)?;
        self.session.check_send(&to)?;
        let media_type = request
            .headers
            .get(CONTENT_TYPE)
            .and_then(|value| value.to_str().ok()?.split(';').next());
        let is_json = media_type
            .is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case("application/json"));
        let (framing, parse): (_, Parser<_>) = if is_json {
            (Framing::Json, |body| split(body, batch::json))
        } else {
            (Framing::Lines, |body| split(body, batch::lines))
        };
        // The turn is named first so that it ends last.
        let Received { mut turn, content: (body, records) } =
            self.read_and_parse(request, self.runtime.limits.max_request, parse).await?;

        let claim = match self.recall(&to, key, &body, framing, &mut turn).await? {
            Try::Repeat(answer) => return Ok(Payload::encoded(answer)),
            Try::First(claim) => claim,
        };
        let (template, max_message) = (options.message(b""), self.runtime.limits.max_message);
        let sizes = records.iter().flatten().map(|range| range.len());
        self.session.check_memory(&template, sizes.filter(|&size| size <= max_message))?;
        let (mut messages, mut rejected) = (Vec::with_capacity(records.len()), Vec::new());
        let mut slicer = Slicer::default();
        for slice in records.chunks(SLICE) {
            for record in slice {
                let position = messages.len() + rejected.len();
                match record {
                    Ok(range) if range.len() <= max_message => {
                        messages.push(template.with_body(&body[range.clone()]));
                    }
                    Ok(_) => rejected.push((position, Refusal::TooLarge)),
                    Err(cause) => rejected.push((position, Refusal::Malformed(cause))),
                }
            }
            slicer.count(slice.len()).await;
        }
        drop((body, records));

        let sent = messages.len();
        let sending = self
            .session
            .send_all(Submission { to, messages, headers, claim, turn }, |_, refused| {
                batch_answer(sent - refused.len(), &rejected, refused)
            });
        let (answer, refused) = sending.await?;
        for (_, refusal) in rejected.iter().chain(&refused) {
            self.runtime.metrics.refuse(FrontEnd::Http, refusal);
        }
        Ok(Payload::encoded(answer))
    }

    pub async fn query(&self, name: Name, request: ApiRequest<'_>) -> Result<Payload, Error> {
        let (Question { wait, priority }, headers) = request.options_and_headers()?;
        self.session.check_send(&Destination::queue(name.clone()))?;
        let wait = wait.map_or(DEFAULT_QUERY_WAIT, |wait| wait.0);
        let body = self.read_body(request, self.runtime.limits.max_message).await?.content;
        let mut message =
            Options { priority, ttl: Some(DurationOption(wait)), delay: None }.message(&body);
        message.set_headers(headers);
        drop(body);
        let replies = self
            .run_while_connected(Command::Ask { name, message, mode: SendMode::Plain, wait })
            .await?;
        if replies.deliveries().next().is_none() {
            return Err(Error::Other(
                StatusCode::GATEWAY_TIMEOUT,
                "no reply came in time".to_owned(),
            ));
        }
        Ok(self.show(vec![replies]).await)
    }
}

/// `rejected` has positions in the batch, and `refused` has positions among the other records.
fn batch_answer(
    accepted: usize,
    rejected: &[(usize, Refusal)],
    refused: &[(usize, Refusal)],
) -> Box<str> {
    let mut answer = json!({ "accepted": accepted, "rejected": rejected.len() + refused.len() });
    let mut reasons = Vec::from_iter(rejected.iter().take(MAX_REASONS).map(|(at, why)| (*at, why)));
    let mut skipped = 0;
    for (at, refusal) in refused.iter().take(MAX_REASONS) {
        while rejected.get(skipped).is_some_and(|&(position, _)| position <= at + skipped) {
            skipped += 1;
        }
        reasons.push((at + skipped, refusal));
    }
    reasons.sort_by_key(|&(position, _)| position);
    if !reasons.is_empty() {
        let shown =
            |(index, why): &(usize, &Refusal)| json!({ "index": index, "reason": why.to_string() });
        answer["errors"] = reasons.iter().take(MAX_REASONS).map(shown).collect();
    }
    answer.to_string().into()
}

/// A batch as UTF-8, and where its records are.
type Records = (Bytes, Vec<Record>);

fn split(
    raw: Bytes,
    find: fn(&[u8]) -> Result<Vec<Record>, BadBatch>,
) -> Result<(Records, usize), Error> {
    let body = match text::unmark(&raw).map_err(Error::bad_request)? {
        Cow::Borrowed(body) => raw.slice_ref(body),
        Cow::Owned(body) => body.into(),
    };
    if body.starts_with(b"\x1f\x8b\x08") {
        return Err(Error::bad_request("the body is gzip; say so with Content-Encoding: gzip"));
    }
    let records = find(&body).map_err(|bad| match bad {
        BadBatch::NotJson(_) => Error::bad_request(bad),
        BadBatch::TooMany => Error::Other(StatusCode::PAYLOAD_TOO_LARGE, bad.to_string()),
    })?;
    let memory = 2 * body.len() + records.len() * RECORD_SIZE;
    Ok(((body, records), memory))
}
