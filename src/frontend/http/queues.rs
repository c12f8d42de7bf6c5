//! The requests that take from, settle and inspect queues.

use std::num::NonZeroUsize;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use super::client::HttpClient;
use super::error::{Error, accepted};
use super::payload::Payload;
use super::request::{ApiRequest, DurationOption};
use crate::actors::queue::Replies;
use crate::model::access::Right;
use crate::model::{Command, Counts, Fetch, Kind, LeaseId, Name, Op, Outcome, Settlement};
use crate::protocol::json::{self, Shown};
use crate::runtime::memory::ALLOWANCE;

/// The most messages or queues in one answer.
const MAX_ITEMS: usize = 1000;

/// Enough for ten times [`MAX_ITEMS`] ids.
const MAX_IDS_BODY: usize = 512 * 1024;

const DEFAULT_EXTENSION: Duration = Duration::from_secs(30);

fn at_most(wanted: Option<NonZeroUsize>, default: usize) -> usize {
    wanted.map_or(default, NonZeroUsize::get).min(MAX_ITEMS)
}

fn shown_counts(name: &str, Counts { depth, leased, delayed, bytes }: Counts) -> serde_json::Value {
    json!({ "name": name, "depth": depth, "leased": leased, "delayed": delayed, "bytes": bytes })
}

fn lease_span(DurationOption(span): DurationOption) -> Result<Duration, Error> {
    if span.is_zero() {
        Err(Error::bad_request("lease: must be longer than zero"))
    } else {
        Ok(span)
    }
}

/// Declares a request's query parameters, all of which may be left out.
macro_rules! options {
    ($request:expr, $($name:ident: $type:ty),+) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Options {
            $($name: Option<$type>),+
        }
        let Options { $($name),+ } = $request.options()?;
    };
}

impl HttpClient {
    pub async fn take(&self, name: Name, request: &ApiRequest<'_>) -> Result<Payload, Error> {
        options!(request, max: NonZeroUsize, wait: DurationOption, lease: DurationOption);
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

    pub async fn peek(&self, name: Name, request: &ApiRequest<'_>) -> Result<Payload, Error> {
        options!(request, max: NonZeroUsize);
        Ok(self
            .show(vec![self.run(&name, Op::Peek(self.affordable(at_most(max, 10)))).await?])
            .await)
    }

    /// Encodes messages, but large ones only once buffers are within their limit.
    pub async fn show(&self, mut replies: Vec<Replies>) -> Payload {
        let memory_size = replies.iter().map(Replies::memory_size).sum();
        if memory_size > ALLOWANCE && self.runtime.memory.is_congested() {
            self.await_buffers(memory_size).await;
            // The client may have left during that wait, and must then get no message.
            if self.has_hung_up() {
                replies.clear();
            }
        }
        if self.session.was_given_up(|| self.has_hung_up()) {
            replies.clear();
        }
        let sources = replies.iter().filter_map(|replies| Some((replies, replies.address()?)));
        let shown = sources
            .flat_map(|(replies, queue)| replies.deliveries().map(|it| Shown::new(it, queue)));
        let payload = Payload::whole(json::answer(shown.collect()), replies);
        self.hold(payload.size());
        payload
    }

    /// While buffers are over their limit, consumers go on one message at a time.
    fn affordable(&self, messages: usize) -> usize {
        if self.runtime.memory.is_congested() { 1 } else { messages }
    }

    pub async fn ack(&self, name: Name, request: ApiRequest<'_>) -> Result<Payload, Error> {
        self.settle(name, request, Settlement::Ack).await
    }

    pub async fn nack(&self, name: Name, request: ApiRequest<'_>) -> Result<Payload, Error> {
        options!(request, delay: DurationOption);
        self.settle(name, request, Settlement::Nack(delay.unwrap_or_default().0)).await
    }

    pub async fn extend(&self, name: Name, request: ApiRequest<'_>) -> Result<Payload, Error> {
        options!(request, lease: DurationOption);
        self.settle(
            name,
            request,
            Settlement::Extend(lease.map_or(Ok(DEFAULT_EXTENSION), lease_span)?),
        )
        .await
    }

    async fn settle(
        &self,
        name: Name,
        request: ApiRequest<'_>,
        settlement: Settlement,
    ) -> Result<Payload, Error> {
        #[derive(Deserialize)]
        struct Ids {
            ids: Vec<String>,
        }
        self.session.check(Right::Receive, Kind::Queue, &name)?;
        let body = self.read_body(request, MAX_IDS_BODY).await?.content;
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

    pub async fn list(&self, request: &ApiRequest<'_>) -> Result<Payload, Error> {
        options!(request, limit: NonZeroUsize, after: String, prefix: String);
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
