//! A room's messages, a stream's, or copies of a queue's, as server-sent events.

mod encoder;
mod history;

use std::cell::Cell;
use std::task::{Context, Poll};

use bytes::BytesMut;
use encoder::{END, EventEncoder, put_missed};
use futures_util::StreamExt;
use futures_util::stream::LocalBoxStream;

use super::client::HttpClient;
use crate::broker::streams::Scan;
use crate::broker::take::tails::Tail;
use crate::model::access::Right;
use crate::model::{Entry, Kind, Message, Name, Selection, Sighting};
use crate::runtime::slices::wake_after_others;
use crate::telemetry::Disconnect;

/// How many bytes of messages a subscriber's filter sees before other tasks get a turn.
const EXAMINED_AT_A_TURN: usize = 1 << 20;

pub enum Events {
    Feed(FeedEvents),
    Tail(TailEvents),
    /// The pieces are `None` once they have ended.
    History(Name, Option<LocalBoxStream<'static, BytesMut>>),
}

/// Those of the client's subscription.
pub struct FeedEvents {
    encoder: EventEncoder,
    /// The messages come from many rooms, so an envelope says which.
    names_rooms: bool,
    /// The messages that the subscriber wants.
    selection: Option<Selection>,
}

pub struct TailEvents {
    encoder: EventEncoder,
    tail: Tail,
    /// The message that is partly encoded, and how much of its body is.
    current: Option<(Message, usize)>,
}

impl Events {
    pub fn of_feed(has_envelope: bool, names_rooms: bool, selection: Option<Selection>) -> Self {
        Self::Feed(FeedEvents { encoder: EventEncoder::new(has_envelope), names_rooms, selection })
    }

    pub fn of_tail(has_envelope: bool, tail: Tail) -> Self {
        Self::Tail(TailEvents { encoder: EventEncoder::new(has_envelope), tail, current: None })
    }

    /// They are encoded in pieces of about `size` bytes.
    pub fn of_history(has_envelope: bool, room: Name, scan: Scan, size: usize) -> Self {
        Self::History(room, Some(history::chunks(scan, has_envelope, size)))
    }

    /// Whether the response has ended.
    pub fn is_over(&self, client: &HttpClient) -> bool {
        match self {
            Self::Feed(_) => client.ending.get() && client.feed.borrow().is_empty(),
            Self::Tail(TailEvents { tail, current, .. }) => {
                is_ending(client, Kind::Queue, tail.tap.queue()) && current.is_none()
            }
            Self::History(room, chunks) => is_ending(client, Kind::Room, room) || chunks.is_none(),
        }
    }

    /// The next `budget` bytes of the response, roughly, or fewer if there are no more yet.
    pub fn encode(&mut self, client: &HttpClient, budget: usize, cx: &mut Context<'_>) -> BytesMut {
        match self {
            Self::Feed(events) => events.encode(client, budget, cx),
            Self::Tail(events) => events.encode(budget, cx),
            Self::History(_, chunks) => match chunks.as_mut().map(|it| it.poll_next_unpin(cx)) {
                Some(Poll::Ready(Some(chunk))) => chunk,
                Some(Poll::Ready(None)) => {
                    *chunks = None;
                    cx.waker().wake_by_ref();
                    BytesMut::new()
                }
                _ => BytesMut::new(),
            },
        }
    }
}

/// A response that has no subscription checks its right whenever it is polled.
fn is_ending(client: &HttpClient, kind: Kind, name: &Name) -> bool {
    if client.session.check(Right::Receive, kind, name).is_err() && !client.ending.replace(true) {
        client.session.record_disconnect(Disconnect::Revoked);
    }
    client.ending.get()
}

impl FeedEvents {
    fn encode(&mut self, client: &HttpClient, budget: usize, cx: &mut Context<'_>) -> BytesMut {
        let Self { encoder, names_rooms, selection } = self;
        let mut out = BytesMut::new();
        let mut feed = client.feed.borrow_mut();
        let mut examined = 0;
        while out.len() < budget
            && let Some(body) = feed.next_body()
        {
            if let Some(selection) = selection.as_ref().filter(|_| feed.encoded.get() == 0) {
                if examined > EXAMINED_AT_A_TURN {
                    wake_after_others(cx);
                    break;
                }
                examined += Entry::BASE_WEIGHT + body.len();
                if !selection.has(feed.next_envelope().unwrap_or_default().1, body) {
                    feed.skip();
                    continue;
                }
            }
            let room = feed.next_room().filter(|_| *names_rooms);
            let envelope = || feed.next_envelope().unwrap_or_default();
            if encoder.put(body, &feed.encoded, room, envelope, budget, &mut out) {
                feed.encode(&mut out, 1, &client.session, |_, _, _, out| {
                    out.extend_from_slice(END);
                    Ok(())
                });
            }
        }
        out
    }
}

impl TailEvents {
    fn encode(&mut self, budget: usize, cx: &mut Context<'_>) -> BytesMut {
        let Self { encoder, tail: Tail { tap, .. }, current } = self;
        let mut out = BytesMut::new();
        while out.len() < budget {
            let next = || tap.poll_ready(cx).is_ready().then(|| tap.next())?;
            let (begun, done) = current.take().unzip();
            let done = Cell::new(done.unwrap_or(0));
            match begun.map(Sighting::Message).or_else(next) {
                Some(Sighting::Message(message)) => {
                    let envelope = || (message.id().unwrap_or_default(), message.headers());
                    match encoder.put(&message.body, &done, None, envelope, budget, &mut out) {
                        true => out.extend_from_slice(END),
                        false => *current = Some((message, done.get())),
                    }
                }
                Some(Sighting::Missed(count)) => put_missed(count as u64, &mut out),
                None => break,
            }
        }
        out
    }
}
