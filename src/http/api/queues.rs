//! The requests that take from, settle and inspect queues.

use std::num::NonZeroUsize;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::connection::Link;
use super::error::Error;
use super::routes::Call;
use super::wire::Payload;
use crate::actors::{ALLOWANCE, Replies};
use crate::config::Span;
use crate::model::access::Right;
use crate::model::{
    Command, Counts, Custody, Delivery, Fetch, Kind, LeaseId, Name, Op, Outcome, Settlement,
};

/// The most messages or queues in one answer.
const MAX_ITEMS: usize = 1000;

/// Room for ten times [`MAX_ITEMS`] ids.
const MAX_IDS_BODY: usize = 512 * 1024;

const DEFAULT_EXTENSION: Duration = Duration::from_secs(30);

/// A duration such as `500ms`, or a number of seconds.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct Timeout(pub Duration);

impl TryFrom<String> for Timeout {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Span::or_seconds(&text).map(Self)
    }
}

#[derive(Serialize)]
struct Shown<'a> {
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    attempts: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    reply_to: Option<&'a str>,
}

impl<'a> From<&'a Delivery> for Shown<'a> {
    fn from(Delivery { entry, custody }: &'a Delivery) -> Self {
        let message = &entry.message;
        let body = std::str::from_utf8(&message.body).ok();
        Self {
            id: if *custody == Custody::Leased {
                entry.lease_id()
            } else {
                LeaseId::none(entry.arrived)
            }
            .to_string(),
            body,
            body_base64: body.is_none().then(|| BASE64_STANDARD.encode(&*message.body)),
            attempts: message
                .history()
                .attempts
                .saturating_add(u32::from(*custody == Custody::Removed)),
            reply_to: message.reply_to().map(|name| &**name),
        }
    }
}

impl Shown<'_> {
    /// Roughly its length as JSON, and seldom less.
    fn size(&self) -> usize {
        let escaped = |byte| match byte {
            b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
            ..b' ' => 6,
            _ => 1,
        };
        let texts = [self.body, self.reply_to].into_iter().flatten();
        let text: usize = texts.map(|text| text.bytes().map(escaped).sum::<usize>()).sum();
        text + self.body_base64.as_ref().map_or(0, String::len) + self.id.len() + 80
    }
}

/// The messages in `replies`, which are settled once the response has been written.
fn messages(replies: Vec<Replies>) -> Payload {
    #[derive(Serialize)]
    struct Answer<'a> {
        messages: Vec<Shown<'a>>,
    }
    let messages = Vec::from_iter(replies.iter().flat_map(Replies::deliveries).map(Shown::from));
    // A buffer that had to grow would leave as much garbage as it ends up holding.
    let mut bytes = Vec::with_capacity(messages.iter().map(Shown::size).sum());
    // Neither these types nor a vector can fail.
    let _ = serde_json::to_writer(&mut bytes, &Answer { messages });
    Payload::whole(bytes, replies)
}

fn at_most(wanted: Option<NonZeroUsize>, default: usize) -> usize {
    wanted.map_or(default, NonZeroUsize::get).min(MAX_ITEMS)
}

fn shown_counts(name: &str, Counts { depth, leased, delayed, bytes }: Counts) -> serde_json::Value {
    json!({ "name": name, "depth": depth, "leased": leased, "delayed": delayed, "bytes": bytes })
}

fn lease_span(Timeout(span): Timeout) -> Result<Duration, Error> {
    if span.is_zero() {
        Err(Error::bad_request("lease: must be longer than zero"))
    } else {
        Ok(span)
    }
}

/// Declares a request's query parameters, all of which may be left out.
macro_rules! options {
    ($call:expr, $($name:ident: $type:ty),+) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Options {
            $($name: Option<$type>),+
        }
        let Options { $($name),+ } = $call.options()?;
    };
}

impl Link {
    pub async fn take(&self, name: Name, call: &Call<'_>) -> Result<Payload, Error> {
        options!(call, max: NonZeroUsize, wait: Timeout, lease: Timeout);
        let fetch = lease.map(lease_span).transpose()?.map_or(Fetch::Take, Fetch::Lease);
        let (max, wait) = (self.affordable(at_most(max, 1)), wait.unwrap_or_default().0);
        let ready = self.run(&name, Op::Gather(fetch, max)).await?;
        if !ready.outcomes().is_empty() || wait.is_zero() {
            return Ok(self.show(vec![ready]).await);
        }
        let first = self
            .run_while_connected(Command::Wait { names: vec![name.clone()], fetch, wait })
            .await?;
        let has_company =
            max > 1 && first.deliveries().any(|first| !first.entry.message.history().suspect);
        let others = if has_company {
            self.run(&name, Op::GatherMore(fetch, max - 1)).await?
        } else {
            Replies::default()
        };
        Ok(self.show(vec![first, others]).await)
    }

    pub async fn peek(&self, name: Name, call: &Call<'_>) -> Result<Payload, Error> {
        options!(call, max: NonZeroUsize);
        Ok(self
            .show(vec![self.run(&name, Op::Peek(self.affordable(at_most(max, 10)))).await?])
            .await)
    }

    /// Encodes messages, but large ones only once buffers are within their limit.
    pub async fn show(&self, mut replies: Vec<Replies>) -> Payload {
        let weight = replies.iter().map(Replies::weight).sum();
        if weight > ALLOWANCE && self.core.memory.is_congested() {
            self.await_buffers(weight).await;
            // That was a wait too, and a client that has left meanwhile takes no message with it.
            if self.has_hung_up() {
                replies.clear();
            }
        }
        if self.session.was_given_up(|| self.has_hung_up()) {
            replies.clear();
        }
        let payload = messages(replies);
        self.hold(payload.size());
        payload
    }

    /// While buffers are over their limit, consumers go on one message at a time.
    fn affordable(&self, messages: usize) -> usize {
        if self.core.memory.is_congested() { 1 } else { messages }
    }

    pub async fn ack(&self, name: Name, call: Call<'_>) -> Result<Payload, Error> {
        self.settle(name, call, Settlement::Ack).await
    }

    pub async fn nack(&self, name: Name, call: Call<'_>) -> Result<Payload, Error> {
        options!(call, delay: Timeout);
        self.settle(name, call, Settlement::Nack(delay.unwrap_or_default().0)).await
    }

    pub async fn extend(&self, name: Name, call: Call<'_>) -> Result<Payload, Error> {
        options!(call, lease: Timeout);
        self.settle(
            name,
            call,
            Settlement::Extend(lease.map_or(Ok(DEFAULT_EXTENSION), lease_span)?),
        )
        .await
    }

    async fn settle(
        &self,
        name: Name,
        call: Call<'_>,
        settlement: Settlement,
    ) -> Result<Payload, Error> {
        #[derive(Deserialize)]
        struct Ids {
            ids: Vec<String>,
        }
        self.session.check(Right::Receive, Kind::Queue, &name)?;
        let body = self.read_body(call.headers, call.body, MAX_IDS_BODY).await?.bytes;
        let body = crate::model::text::unmark(&body).map_err(Error::bad_request)?;
        let Ids { ids } = serde_json::from_slice(&body)
            .map_err(|error| Error::bad_request(format!("expected {{\"ids\":[…]}}: {error}")))?;
        let leases = ids.iter().filter_map(|id| LeaseId::parse(id)).collect();
        let settled = self.affected(&name, Op::Settle(leases, settlement)).await?;
        Ok(Payload::json(&json!({ "settled": settled, "stale": ids.len() - settled })))
    }

    pub async fn purge(&self, name: Name) -> Result<Payload, Error> {
        Ok(Payload::json(&json!({ "purged": self.affected(&name, Op::Purge).await? })))
    }

    pub async fn counts(&self, name: Name) -> Result<Payload, Error> {
        let replies = self.run(&name, Op::Count).await?;
        let counts = if let [Outcome::Counts(counts)] = replies.outcomes() {
            *counts
        } else {
            Counts::default()
        };
        Ok(Payload::json(&shown_counts(&name, counts)))
    }

    pub async fn list(&self, call: &Call<'_>) -> Result<Payload, Error> {
        options!(call, limit: NonZeroUsize, after: String, prefix: String);
        let (limit, after, prefix) =
            (at_most(limit, 100), after.unwrap_or_default(), prefix.unwrap_or_default());
        let mut queues = self.session.list_queues(after, prefix, limit + 1).await?;
        let more = queues.len() > limit;
        queues.truncate(limit);
        let rows = queues.iter().map(|(name, counts)| match counts {
            Some(counts) => shown_counts(name, *counts),
            None => json!({ "name": name }),
        });
        let next = queues.last().filter(|_| more).map(|(name, _)| name);
        Ok(Payload::json(&json!({ "queues": rows.collect::<Vec<_>>(), "next": next })))
    }

    async fn run(&self, name: &Name, op: Op) -> Result<Replies, Error> {
        accepted(
            self.session.run(Command::Queue { name: name.clone(), ops: [op].into() }).await.replies,
        )
    }

    async fn affected(&self, name: &Name, op: Op) -> Result<usize, Error> {
        Ok(if let [Outcome::Affected(count)] = self.run(name, op).await?.outcomes() {
            *count
        } else {
            0
        })
    }
}

pub fn accepted(replies: Replies) -> Result<Replies, Error> {
    match replies.outcomes().first() {
        Some(Outcome::Refused(refusal)) => Err(refusal.clone().into()),
        _ => Ok(replies),
    }
}
