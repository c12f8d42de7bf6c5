//! The requests that take from, settle and inspect queues.

use std::num::NonZeroUsize;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use super::client::HttpClient;
use super::deliveries::{affordable, show, show_after};
use super::error::Error;
use super::payload::Payload;
use super::request::{ApiRequest, DurationOption, options};
use super::{body, fields, intake};
use crate::broker::overview::queue_row;
use crate::model::access::Right;
use crate::model::rules::Policy;
use crate::model::{
    Command, Destination, Fetch, Kind, LeaseId, Nack, Name, Op, Outcome, SendMode, Settlement, text,
};
use crate::protocol::json::Settled;

/// The most messages or queues in one answer.
pub const MAX_ITEMS: usize = 1000;

/// How much of a nack's error is kept, in bytes.
const MAX_ERROR: usize = 4096;

const DEFAULT_QUERY_WAIT: Duration = Duration::from_secs(30);

pub fn at_most(wanted: Option<NonZeroUsize>, default: usize) -> usize {
    wanted.map_or(default, NonZeroUsize::get).min(MAX_ITEMS)
}

fn lease_span(DurationOption(span): DurationOption) -> Result<Duration, Error> {
    if span.is_zero() {
        Err(Error::bad_request("lease: must be longer than zero"))
    } else {
        Ok(span)
    }
}

pub async fn take(
    client: &HttpClient,
    name: Name,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, max: NonZeroUsize, wait: DurationOption, lease: DurationOption);
    let fetch = lease.map(lease_span).transpose()?.map_or(Fetch::Take, Fetch::Lease);
    let max = affordable(client, at_most(max, 1));
    let wait = wait.unwrap_or_default().0;
    let acknowledged = match fields::read(client, request, &["ack"]).await?.ack {
        Some(ids) => Some(settle(client, &name, &ids, Settlement::Ack).await?),
        None => None,
    };
    let replies = client.session.receive(&name, fetch, max, wait, client).await?;
    Ok(show_after(client, replies, acknowledged).await)
}

pub async fn ack(
    client: &HttpClient,
    name: Name,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    let fields = fields::read(client, request, &["ids"]).await?;
    answer_settlement(client, &name, fields.ids, Settlement::Ack).await
}

pub async fn nack(
    client: &HttpClient,
    name: Name,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, delay: DurationOption, counted: bool, dead: bool);
    let fields = fields::read(client, request, &["ids", "error"]).await?;
    let error = fields.error.map(|error| text::start(&error, MAX_ERROR).into());
    let delay = delay.map(|delay| delay.0);
    let settlement = match (counted.unwrap_or(true), dead.unwrap_or(false)) {
        (true, false) => Settlement::Nack(Nack { delay, error }.into()),
        (true, true) if delay.is_none() => Settlement::GiveUp(error),
        (_, true) => {
            return Err(Error::bad_request("dead=true allows no delay and no counted=false"));
        }
        (false, _) if error.is_some() => {
            return Err(Error::bad_request("counted=false allows no error"));
        }
        (false, _) => delay.map_or(Settlement::Release, Settlement::Postpone),
    };
    if matches!(settlement, Settlement::GiveUp(_) | Settlement::Postpone(_)) {
        client.session.check_upgraded()?;
    }
    answer_settlement(client, &name, fields.ids, settlement).await
}

pub async fn extend(
    client: &HttpClient,
    name: Name,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, lease: DurationOption);
    // SQS can store a lease of zero, which would end what is to be extended.
    let of_policy =
        || client.runtime.access.read().rules().policy(&name)?.lease.filter(|it| !it.is_zero());
    let span =
        lease.map(lease_span).transpose()?.or_else(of_policy).unwrap_or(Policy::DEFAULT_LEASE);
    let fields = fields::read(client, request, &["ids"]).await?;
    answer_settlement(client, &name, fields.ids, Settlement::Extend(span)).await
}

async fn answer_settlement(
    client: &HttpClient,
    name: &Name,
    ids: Option<Vec<String>>,
    settlement: Settlement,
) -> Result<Payload, Error> {
    client.session.check(Right::Receive, Kind::Queue, name)?;
    let ids = ids.ok_or_else(|| Error::bad_request(r#"expected {"ids":[…]}"#))?;
    Ok(Payload::json(&settle(client, name, &ids, settlement).await?))
}

async fn settle(
    client: &HttpClient,
    name: &Name,
    ids: &[String],
    settlement: Settlement,
) -> Result<Settled, Error> {
    let leases = ids.iter().filter_map(|id| LeaseId::parse(id)).collect();
    let settled = affected(client, name, Op::Settle(leases, settlement)).await?;
    let stale = ids.len() - settled;
    let now = client.runtime.clock.now();
    let is_no_lease = |id: &&String| !LeaseId::parse(id).is_some_and(|id| id.is_plausible(now));
    let warning = ids.iter().filter(|_| stale > 0).find(is_no_lease).map(|id| {
        let id = text::start(id, 40);
        format!("{id:?} was never a lease; give the `id` of a take with `lease`, not a message_id or a peek's id")
    });
    if let Some(warning) = &warning {
        let session = &client.session;
        client.runtime.metrics.refusal_log.write(
            session.front_end(),
            session.peer(),
            "no_lease",
            warning,
        );
    }
    Ok(Settled { settled, stale, warning })
}

pub async fn query(
    client: &HttpClient,
    name: Name,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Question {
        wait: Option<DurationOption>,
        priority: Option<u64>,
    }
    let (Question { wait, priority }, headers) = request.options_and_headers(&client.session)?;
    client.session.check_send(&Destination::queue(name.clone()))?;
    let wait = wait.map_or(DEFAULT_QUERY_WAIT, |wait| wait.0);
    let body = body::read(client, request, client.runtime.limits.max_message).await?.content;
    let mut message =
        intake::Options { priority, ttl: Some(DurationOption(wait)), delay: None }.message(&body);
    message.set_headers(headers);
    drop(body);
    let replies = client
        .session
        .run_while_connected(Command::Ask { name, message, mode: SendMode::Plain, wait }, client)
        .await?;
    if replies.deliveries().next().is_none() {
        return Err(Error::NoReply);
    }
    Ok(show(client, vec![replies]).await)
}

pub async fn counts(client: &HttpClient, name: Name) -> Result<Payload, Error> {
    Ok(Payload::json(&queue_row(&name, Some(client.session.counts(&name).await?))))
}

pub async fn list(client: &HttpClient, request: &ApiRequest<'_>) -> Result<Payload, Error> {
    options!(request, limit: NonZeroUsize, after: String, prefix: String);
    let limit = at_most(limit, 100);
    let after = after.unwrap_or_default();
    let prefix = prefix.unwrap_or_default();
    let mut queues = client.session.list_queues(after, prefix, limit + 1).await?;
    let more = queues.len() > limit;
    queues.truncate(limit);
    let rows = queues.iter().map(|(name, counts)| queue_row(name, *counts));
    let next = queues.last().filter(|_| more).map(|(name, _)| name);
    Ok(Payload::json(&json!({ "queues": rows.collect::<Vec<_>>(), "next": next })))
}

pub async fn affected(client: &HttpClient, name: &Name, op: Op) -> Result<usize, Error> {
    Ok(if let [Outcome::Affected(count)] = client.session.run_one(name, op).await?.outcomes() {
        *count
    } else {
        0
    })
}
