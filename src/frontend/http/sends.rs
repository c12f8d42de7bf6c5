//! The requests that bring messages.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;

use super::body::Received;
use super::client::HttpClient;
use super::error::Error;
use super::idempotency::{Framing, Try, key_of};
use super::payload::Payload;
use super::request::{ApiRequest, DurationOption, media_type};
use crate::model::{Command, Destination, Message, Name, Refusal, SendMode, text};
use crate::protocol::batch;
use crate::protocol::batch::{BadBatch, Binary, Record};
use crate::runtime::slices::{SLICE, Slicer};
use crate::session::{Refused, Retry, Storing};

/// How many of a batch's rejections are given with their reasons.
const MAX_REASONS: usize = 100;

/// Roughly the memory of a record on its way into a queue and its journal, besides the body.
const RECORD_SIZE: usize = 256;

const DEFAULT_QUERY_WAIT: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Options {
    priority: Option<u64>,
    ttl: Option<DurationOption>,
    delay: Option<DurationOption>,
}

impl Options {
    fn message(&self, body: &[u8]) -> Message {
        let mut message = Message::new(body);
        self.apply_to(&mut message);
        message
    }

    pub fn apply_to(&self, message: &mut Message) {
        message.priority = self.priority.unwrap_or(Message::DEFAULT_PRIORITY);
        message.set_ttl(self.ttl.map(|ttl| ttl.0));
        message.set_delay(self.delay.unwrap_or_default().0);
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
        let answer = |id, _: &Refused| {
            format!(r#"{{"accepted":1,"rejected":0,"message_id":"{id}"}}"#).into()
        };
        let storing = Storing { headers, claim, turn, retry: Retry::Any, answer: &answer };
        let sending = self.session.store(to, messages, storing);
        let (answer, mut refused) = sending.await?;
        refused
            .pop()
            .map_or_else(|| Ok(Payload::encoded(answer)), |(_, refusal)| Err(refusal.into()))
    }

    pub async fn batch(&self, to: Destination, request: ApiRequest<'_>) -> Result<Payload, Error> {
        let (options, headers): (Options, _) = request.options_and_headers()?;
        let key = key_of(request.headers, &to)?;
        self.session.check_send(&to)?;
        let (framing, find): (_, Finder) = match &*media_type(request.headers) {
            json if json == "application/json" || json.ends_with("+json") => {
                (Framing::Json, batch::json)
            }
            binary if ["protobuf", "grpc"].iter().any(|name| binary.contains(name)) => {
                return Err(Error::unsupported(Binary::Protobuf));
            }
            binary
                if ["msgpack", "messagepack", "cbor", "avro", "bson", "thrift"]
                    .iter()
                    .any(|name| binary.contains(name)) =>
            {
                return Err(Error::unsupported(Binary::MessagePack));
            }
            _ => (Framing::Lines, batch::text),
        };
        let parse = move |body| split(body, find);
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

        let (sent, explain) = (messages.len(), self.explainer(&to, &messages));
        let answer = |_, refused: &Refused| batch_answer(sent - refused.len(), &rejected, refused);
        let storing = Storing { headers, claim, turn, retry: Retry::Any, answer: &answer };
        let sending = self.session.store(to, messages, storing);
        let (answer, refused) = sending.await.map_err(explain)?;
        self.report_records(rejected.iter().chain(&refused).map(|(_, refusal)| refusal));
        Ok(Payload::encoded(answer))
    }

    /// Gives what turns the refusal of a whole batch into an error that names the limit.
    pub fn explainer(
        &self,
        to: &Destination,
        messages: &[Message],
    ) -> impl FnOnce(Refusal) -> Error + use<'_> {
        let (to, count) = (to.clone(), messages.len());
        let bytes = messages.iter().map(|message| message.body.len()).sum();
        move |refusal| {
            if refusal != Refusal::TooLarge {
                return refusal.into();
            }
            let limit = self.runtime.access.read().limit_against(&to, count, bytes);
            let limit = limit.unwrap_or_else(|| {
                format!("its {count} records and {bytes} bytes would never fit --max-memory or --max-disk")
            });
            Error::too_large(format!("the batch is too large: {limit}"))
        }
    }

    /// Counts the records that were refused on their own, and logs the first.
    pub fn report_records<'a>(&self, mut refusals: impl Iterator<Item = &'a Refusal>) {
        if let Some(first) = refusals.next() {
            Error::from(first.clone()).report(&self.session);
        }
        refusals.for_each(|refusal| self.runtime.metrics.refuse(self.api.front_end, refusal));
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
            return Err(Error::NoReply);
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

type Finder = fn(&[u8]) -> Result<Vec<Record>, BadBatch>;

fn split(raw: Bytes, find: Finder) -> Result<(Records, usize), Error> {
    match batch::binary_format(&raw) {
        Some(packed @ Binary::Compressed(_)) => return Err(Error::bad_request(packed)),
        Some(binary) => return Err(Error::unsupported(binary)),
        None => {}
    }
    let body = match text::unmark(&raw).map_err(Error::bad_request)? {
        Cow::Borrowed(body) => raw.slice_ref(body),
        Cow::Owned(body) => body.into(),
    };
    let records = find(&body).map_err(|bad| match bad {
        BadBatch::NotJson(_) => Error::bad_request(bad),
        BadBatch::TooMany => Error::too_large(bad),
    })?;
    let memory = 2 * body.len() + records.len() * RECORD_SIZE;
    Ok(((body, records), memory))
}
