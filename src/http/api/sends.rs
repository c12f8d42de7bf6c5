//! The requests that bring messages.

use std::time::Duration;

use hyper::StatusCode;
use hyper::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::json;

use super::connection::Link;
use super::error::Error;
use super::intake::Received;
use super::queues::Timeout;
use super::routes::Call;
use super::wire::Payload;
use crate::model::{Command, Destination, FrontEnd, Message, Name, Refusal, SendMode, text};
use crate::protocol::batch::{self, BadBatch};

/// How many of a batch's rejections are given with their reasons.
const MAX_REASONS: usize = 100;

const DEFAULT_QUERY_WAIT: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Terms {
    priority: Option<u64>,
    ttl: Option<Timeout>,
    delay: Option<Timeout>,
}

impl Terms {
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
    wait: Option<Timeout>,
    priority: Option<u64>,
}

impl Link {
    pub async fn send(&self, to: Destination, call: Call<'_>) -> Result<Payload, Error> {
        let terms: Terms = call.options()?;
        self.session.check_send(&to)?;
        let Received { bytes: body, turn: _turn } =
            self.read_body(call.headers, call.body, self.core.limits.max_message).await?;
        let message = terms.message(&body);
        drop(body);
        match self.session.send_all(to, vec![message]).await?.pop() {
            Some((_, refusal)) => Err(refusal.into()),
            None => Ok(Payload::json(&json!({ "accepted": 1, "rejected": 0 }))),
        }
    }

    pub async fn batch(&self, to: Destination, call: Call<'_>) -> Result<Payload, Error> {
        let terms: Terms = call.options()?;
        self.session.check_send(&to)?;
        let media_type =
            call.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
        let is_json = media_type
            .is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case("application/json"));
        let Received { bytes: raw, turn: _turn } =
            self.read_body(call.headers, call.body, self.core.limits.max_request).await?;
        let body = text::unmark(&raw).map_err(Error::bad_request)?;
        if body.starts_with(b"\x1f\x8b\x08") {
            return Err(Error::bad_request("the body is gzip; say so with Content-Encoding: gzip"));
        }
        let records = if is_json { batch::json(&body) } else { batch::lines(&body) }.map_err(
            |bad| match bad {
                BadBatch::NotJson(_) => Error::bad_request(bad),
                BadBatch::TooMany => Error::Other(StatusCode::PAYLOAD_TOO_LARGE, bad.to_string()),
            },
        )?;

        let fitting =
            records.iter().flatten().filter(|range| range.len() <= self.core.limits.max_message);
        self.session.check_memory(fitting.map(|range| range.len()))?;
        let (mut messages, mut positions, mut rejected) =
            (Vec::with_capacity(records.len()), Vec::new(), Vec::new());
        for (position, record) in records.into_iter().enumerate() {
            match record {
                Ok(range) if range.len() > self.core.limits.max_message => {
                    rejected.push((position, Refusal::TooLarge))
                }
                Ok(range) => {
                    messages.push(terms.message(&body[range]));
                    positions.push(position);
                }
                Err(cause) => rejected.push((position, Refusal::Malformed(cause))),
            }
        }
        drop(body);
        drop(raw);

        let refused = self.session.send_all(to, messages).await?;
        let accepted = positions.len() - refused.len();
        rejected.extend(refused.into_iter().map(|(at, refusal)| (positions[at], refusal)));
        let mut answer = json!({ "accepted": accepted, "rejected": rejected.len() });
        if !rejected.is_empty() {
            rejected.sort_by_key(|&(position, _)| position);
            rejected
                .iter()
                .for_each(|(_, refusal)| self.core.metrics.refuse(FrontEnd::Http, refusal));
            let reasons = rejected
                .iter()
                .take(MAX_REASONS)
                .map(|(index, refusal)| json!({ "index": index, "reason": refusal.to_string() }));
            answer["errors"] = reasons.collect();
        }
        Ok(Payload::json(&answer))
    }

    pub async fn query(&self, name: Name, call: Call<'_>) -> Result<Payload, Error> {
        let Question { wait, priority } = call.options()?;
        self.session.check_send(&Destination::queue(name.clone()))?;
        let wait = wait.map_or(DEFAULT_QUERY_WAIT, |wait| wait.0);
        let body =
            self.read_body(call.headers, call.body, self.core.limits.max_message).await?.bytes;
        let message = Terms { priority, ttl: Some(Timeout(wait)), delay: None }.message(&body);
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
