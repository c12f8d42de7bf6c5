//! The requests that take from, settle and inspect queues.

use std::num::NonZeroUsize;
use std::time::Duration;

use hyper::StatusCode;
use serde::Deserialize;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::client::HttpClient;
use super::error::Error;
use super::payload::Payload;
use super::request::{ApiRequest, DurationOption, options};
use super::{body, fields, intake};
use crate::actors::queue::Replies;
use crate::model::access::Right;
use crate::model::{
    Command, Counts, Destination, Fetch, Hiding, Kind, LeaseId, MoveReport, Nack, Name, Op,
    Outcome, Refusal, SendMode, Settlement,
};
use crate::protocol::json::{self, MessageJson, Settled};
use crate::runtime::memory::ALLOWANCE;
use crate::session::{Presence, explain, streams};

/// The most messages or queues in one answer.
const MAX_ITEMS: usize = 1000;

/// How much of a nack's error is kept, in bytes.
const MAX_ERROR: usize = 4096;

const DEFAULT_QUERY_WAIT: Duration = Duration::from_secs(30);
const DEFAULT_EXTENSION: Duration = Duration::from_secs(30);

fn at_most(wanted: Option<NonZeroUsize>, default: usize) -> usize {
    wanted.map_or(default, NonZeroUsize::get).min(MAX_ITEMS)
}

pub fn shown_counts(
    name: &str,
    Counts { depth, leased, delayed, bytes }: Counts,
) -> serde_json::Value {
    json!({ "name": name, "depth": depth, "leased": leased, "delayed": delayed, "bytes": bytes })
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

pub async fn peek(
    client: &HttpClient,
    name: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum State {
        Ready,
        Delayed,
        Leased,
    }
    options!(request, max: NonZeroUsize, state: State);
    let most = affordable(client, at_most(max, 10));
    let op = match state {
        None | Some(State::Ready) => Op::Peek(most),
        Some(State::Delayed) => Op::PeekHidden(Hiding::Delayed, most),
        Some(State::Leased) => Op::PeekHidden(Hiding::Leased, most),
    };
    Ok(show(client, vec![client.session.run_one(&name, op).await?]).await)
}

/// Encodes messages, but large ones only once buffers are within their limit.
pub async fn show(client: &HttpClient, replies: Vec<Replies>) -> Payload {
    show_after(client, replies, None).await
}

async fn show_after(
    client: &HttpClient,
    mut replies: Vec<Replies>,
    acknowledged: Option<Settled>,
) -> Payload {
    let memory_size = replies.iter().map(Replies::memory_size).sum();
    if memory_size > ALLOWANCE && client.runtime.memory.is_congested() {
        client.await_buffers(memory_size).await;
        // The client may have left during that wait, and must then get no message.
        if client.has_hung_up() {
            replies.clear();
        }
    }
    if client.session.was_given_up(|| client.has_hung_up()) {
        replies.clear();
    }
    let sources = replies.iter().filter_map(|replies| Some((replies, replies.address()?)));
    let shown = sources
        .flat_map(|(replies, queue)| replies.deliveries().map(|it| MessageJson::new(it, queue)));
    let payload = Payload::whole(json::answer(shown.collect(), acknowledged), replies);
    client.hold(payload.size());
    payload
}

/// While buffers are over their limit, consumers go on one message at a time.
fn affordable(client: &HttpClient, messages: usize) -> usize {
    if client.runtime.memory.is_congested() { 1 } else { messages }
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
    options!(request, delay: DurationOption, counted: bool);
    let fields = fields::read(client, request, &["ids", "error"]).await?;
    let error = fields.error.map(|error| error[..error.floor_char_boundary(MAX_ERROR)].into());
    let settlement = match (counted, Nack { delay: delay.map(|delay| delay.0), error }) {
        (None | Some(true), nack) => Settlement::Nack(nack.into()),
        (_, nack) if nack == Nack::default() => Settlement::Release,
        _ => return Err(Error::bad_request("counted=false allows no delay and no error")),
    };
    answer_settlement(client, &name, fields.ids, settlement).await
}

pub async fn extend(
    client: &HttpClient,
    name: Name,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, lease: DurationOption);
    let span = lease.map_or(Ok(DEFAULT_EXTENSION), lease_span)?;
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
    Ok(Settled { settled, stale: ids.len() - settled })
}

/// It ends early if the client goes.
pub async fn move_messages(
    client: &HttpClient,
    from: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, to: String, max: NonZeroUsize);
    let to = to
        .map(|to| to.parse::<Name>().map_err(|bad| Error::bad_request(format!("to: {bad}"))))
        .transpose()?;
    if to.as_ref().is_some_and(|to| *to == from || to.is_reply_address()) {
        return Err(Error::bad_request("to: must be another queue"));
    }
    if let Some(to) = to.clone().map(Destination::queue)
        && client.session.check(Right::Send, to.kind, &to.name).is_err()
    {
        let cause = explain::missing_right(&client.session, Right::Send, &to);
        return Err(Error::Refused(Refusal::Permission, Some(cause)));
    }
    let is_reader = streams::room_of(&client.session, &from).is_some();
    let cancel = CancellationToken::new();
    let mut moving = std::pin::pin!(client.session.move_messages(
        from,
        to,
        max.map_or(usize::MAX, NonZeroUsize::get),
        &cancel
    ));
    let MoveReport { moved, homeless, refusal } = tokio::select! {
        biased;
        report = &mut moving => report,
        () = client.hung_up() => {
            cancel.cancel();
            moving.await
        }
    }?;
    let mut status = StatusCode::OK;
    let mut answer = json!({});
    if let Some(error) = refusal.map(Error::from) {
        error.report(&client.session);
        status = error.status(client.session.is_logged_in());
        answer = error.to_json(status);
    }
    answer["moved"] = moved.into();
    if is_reader {
        answer["covers"] = "window".into();
    }
    if homeless > 0 {
        answer["left"] = homeless.into();
    }
    Ok(Payload::json(&answer).with_status(status))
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
    let (Question { wait, priority }, headers) = request.options_and_headers()?;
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

pub async fn purge(client: &HttpClient, name: Name) -> Result<Payload, Error> {
    Ok(Payload::json(&json!({ "purged": affected(client, &name, Op::Purge).await? })))
}

pub async fn counts(client: &HttpClient, name: Name) -> Result<Payload, Error> {
    let replies = client.session.run_one(&name, Op::Count).await?;
    let counts = if let [Outcome::Counts(counts)] = replies.outcomes() {
        *counts
    } else {
        Counts::default()
    };
    Ok(Payload::json(&shown_counts(&name, counts)))
}

pub async fn list(client: &HttpClient, request: &ApiRequest<'_>) -> Result<Payload, Error> {
    options!(request, limit: NonZeroUsize, after: String, prefix: String);
    let limit = at_most(limit, 100);
    let after = after.unwrap_or_default();
    let prefix = prefix.unwrap_or_default();
    let mut queues = client.session.list_queues(after, prefix, limit + 1).await?;
    let more = queues.len() > limit;
    queues.truncate(limit);
    let rows = queues.iter().map(|(name, counts)| match counts {
        Some(counts) => shown_counts(name, *counts),
        None => json!({ "name": name }),
    });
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
