//! The requests that show, purge or move a queue's messages: all of them, or chosen ones.

use std::num::NonZeroUsize;

use hyper::StatusCode;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::client::HttpClient;
use super::deliveries::{affordable, await_buffers, show};
use super::error::Error;
use super::payload::Payload;
use super::queues::{affected, at_most};
use super::request::{ApiRequest, options, read_filter};
use crate::model::access::Right;
use crate::model::{
    Aim, Choice, Destination, Findings, Found, Hiding, Kind, MessageId, MessageState, Move,
    MoveReport, Name, Op, Position, Refusal, Search, Time,
};
use crate::protocol::json::{self, MessageWriter};
use crate::runtime::memory::Pool;
use crate::session::{explain, searches, streams};
use crate::telemetry::HttpRefusal;

const MAX_IDS: usize = 1000;

/// `ids` has commas between them.
fn choice(ids: Option<&str>, filter: Option<String>) -> Result<Choice, Error> {
    let ids = ids
        .into_iter()
        .flat_map(|ids| ids.split(','))
        .map(read_id)
        .collect::<Result<Vec<_>, _>>()?;
    if ids.len() > MAX_IDS {
        return Err(Error::bad_request(format!("id: there may be {MAX_IDS} at most")));
    }
    filter.as_deref().map(read_filter).transpose()?;
    Ok(Choice { ids, filter })
}

fn read_id(text: &str) -> Result<MessageId, Error> {
    MessageId::parse(text)
        .ok_or_else(|| Error::bad_request("expected a message_id, which has 32 hex digits"))
}

async fn search(
    client: &HttpClient,
    queue: &Name,
    states: &[MessageState],
    choice: Choice,
    aim: Aim,
) -> Result<Findings, Refusal> {
    let search = Search { queue: queue.clone(), states: states.to_vec(), choice, aim };
    searches::run(&client.session, &search, client).await
}

pub async fn peek(
    client: &HttpClient,
    name: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, max: NonZeroUsize, state: MessageState, r#where: String, after: String,
        preview: usize);
    let state = state.unwrap_or(MessageState::Ready);
    let most = affordable(client, at_most(max, 10));
    if r#where.is_none() && after.is_none() && client.session.check_upgraded().is_err() {
        return peek_at_front(client, &name, state, most).await;
    }
    let after = match after {
        Some(after) => place(client, &name, &after).await?,
        None => Position::default(),
    };
    let Findings { shown, has_more, .. } =
        search(client, &name, &[state], choice(None, r#where)?, Aim::Show { after, most }).await?;
    let next = shown
        .last()
        .filter(|_| has_more)
        .map(|last| format!("{}-{}", last.place.0, last.place.1.0));
    let encode = || {
        let messages = Vec::from_iter(shown.iter().map(|found| (&found.copy, &name)));
        let rest = with_coverage(client, &name, json!({ "next": next }));
        json::answer(&messages, preview, Some(rest))
    };
    Ok(answer_with(client, &shown, encode).await)
}

/// Encodes copies of messages, but large ones only once buffers are within their limit.
async fn answer_with(
    client: &HttpClient,
    found: &[Found],
    encode: impl FnOnce() -> Vec<u8>,
) -> Payload {
    let size = found.iter().map(|found| found.copy.entry.message.loaded_size()).sum();
    let _memory = client.runtime.memory.reserve(Pool::Replies, size);
    let is_there = await_buffers(client, size).await;
    let payload = Payload::whole(if is_there { encode() } else { Vec::new() }, Vec::new());
    client.hold(payload.size());
    payload
}

/// The only peek that a replica of format 2 knows.
async fn peek_at_front(
    client: &HttpClient,
    name: &Name,
    state: MessageState,
    most: usize,
) -> Result<Payload, Error> {
    let op = match state {
        MessageState::Ready => Op::Peek(most),
        MessageState::Delayed => Op::PeekHidden(Hiding::Delayed, most),
        MessageState::Leased => Op::PeekHidden(Hiding::Leased, most),
    };
    Ok(show(client, vec![client.session.run_one(name, op).await?]).await)
}

/// `after` is the `next` of an earlier answer, or the id of a message that is still there.
async fn place(client: &HttpClient, name: &Name, after: &str) -> Result<Position, Error> {
    if let Some(id) = MessageId::parse(after) {
        return Ok(find(client, name, id).await?.place);
    }
    let place = after
        .split_once('-')
        .and_then(|(first, second)| Some((first.parse().ok()?, Time(second.parse().ok()?))));
    place.ok_or_else(|| {
        Error::bad_request("after: expected the `next` of an earlier answer, or a message_id")
    })
}

async fn find(client: &HttpClient, name: &Name, id: MessageId) -> Result<Found, Error> {
    let choice = Choice { ids: vec![id], filter: None };
    let aim = Aim::Show { after: Position::default(), most: 1 };
    let found = search(client, name, &MessageState::ALL, choice, aim).await?.shown.pop();
    found.ok_or_else(|| not_there(client, name, id))
}

fn not_there(client: &HttpClient, name: &Name, id: MessageId) -> Error {
    let place = if is_reader(client, name) { "the window of the queue" } else { "the queue" };
    Error::Http(HttpRefusal::NotFound, format!("{place} {name:?} has no message {id}"))
}

pub async fn show_one(client: &HttpClient, name: Name, id: &str) -> Result<Payload, Error> {
    let found = [find(client, &name, read_id(id)?).await?];
    let encode = || {
        let mut message = Vec::new();
        MessageWriter::default().write_delivery(&found[0].copy, &name, &mut message);
        json::add_fields(&mut message, &json!({ "state": found[0].state }));
        message
    };
    Ok(answer_with(client, &found, encode).await)
}

pub async fn purge_one(client: &HttpClient, name: Name, id: &str) -> Result<Payload, Error> {
    let id = read_id(id)?;
    let choice = Choice { ids: vec![id], filter: None };
    match search(client, &name, &MessageState::ALL, choice, Aim::Purge).await?.purged {
        0 => Err(not_there(client, &name, id)),
        purged => Ok(Payload::json(&json!({ "purged": purged }))),
    }
}

pub async fn purge(
    client: &HttpClient,
    name: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, id: String, r#where: String);
    let choice = choice(id.as_deref(), r#where)?;
    if choice == Choice::default() {
        return Ok(Payload::json(&json!({ "purged": affected(client, &name, Op::Purge).await? })));
    }
    let purged = search(client, &name, &MessageState::ALL, choice, Aim::Purge).await?.purged;
    Ok(Payload::json(&with_coverage(client, &name, json!({ "purged": purged }))))
}

/// It ends early if the client goes.
pub async fn move_messages(
    client: &HttpClient,
    from: Name,
    request: &ApiRequest<'_>,
) -> Result<Payload, Error> {
    options!(request, to: String, max: NonZeroUsize, id: String, r#where: String);
    let to = to.map(|to| target(client, &from, &to)).transpose()?;
    let most = max.map_or(usize::MAX, NonZeroUsize::get);
    let choice = choice(id.as_deref(), r#where)?;
    let MoveReport { moved, homeless, refusal } = if choice == Choice::default() {
        move_all(client, from.clone(), to, most).await?
    } else {
        // A leased message would then be with two workers.
        let states = [MessageState::Ready, MessageState::Delayed];
        let states = if id.is_some() { &states[..] } else { &states[..1] };
        let aim = Aim::Move(Move { who: client.session.who(), from: from.clone(), to, most });
        search(client, &from, states, choice, aim).await?.moves
    };
    let mut status = StatusCode::OK;
    let mut answer = json!({});
    if let Some(error) = refusal.map(Error::from) {
        error.report(&client.session);
        status = error.status(client.session.is_logged_in());
        answer = error.to_json(status);
    }
    answer["moved"] = moved.into();
    if homeless > 0 {
        answer["left"] = homeless.into();
    }
    Ok(Payload::json(&with_coverage(client, &from, answer)).with_status(status))
}

fn target(client: &HttpClient, from: &Name, to: &str) -> Result<Name, Error> {
    let to = to.parse::<Name>().map_err(|bad| Error::bad_request(format!("to: {bad}")))?;
    if to == *from || to.is_reply_address() {
        return Err(Error::bad_request("to: must be another queue"));
    } else if client.session.check(Right::Send, Kind::Queue, &to).is_err() {
        let cause = explain::missing_right(&client.session, Right::Send, &Destination::queue(to));
        return Err(Error::Refused(Refusal::Permission, Some(cause)));
    }
    Ok(to)
}

async fn move_all(
    client: &HttpClient,
    from: Name,
    to: Option<Name>,
    most: usize,
) -> Result<MoveReport, Refusal> {
    let cancel = CancellationToken::new();
    let moving = client.session.move_messages(from, to, most, &cancel);
    searches::while_connected(moving, &cancel, client).await
}

fn is_reader(client: &HttpClient, queue: &Name) -> bool {
    streams::room_of(&client.session, queue).is_some()
}

/// Says so if the request has not looked at what a reader has yet to read.
fn with_coverage(client: &HttpClient, queue: &Name, mut answer: Value) -> Value {
    if is_reader(client, queue) {
        answer["covers"] = "window".into();
    }
    answer
}
