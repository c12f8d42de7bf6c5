//! A room's messages, or copies of a queue's, as server-sent events.

use std::cell::Cell;
use std::fmt::Write;
use std::task::Context;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::{BufMut, BytesMut};

use super::client::HttpClient;
use crate::broker::take::tails::Tail;
use crate::model::access::Right;
use crate::model::{Entry, Headers, Kind, Message, MessageId, Selection, Sighting};
use crate::protocol::json::HeadersJson;
use crate::runtime::slices::wake_after_others;
use crate::telemetry::Disconnect;

/// How many bytes of messages a subscriber's filter sees before other tasks get a turn.
const EXAMINED_AT_A_TURN: usize = 1 << 20;

/// The events of a tail, or else those of the client's feed.
pub struct Events {
    encoder: EventEncoder,
    tail: Option<Tail>,
    /// The tail's message that is partly encoded, and how much of its body is.
    current: Option<(Message, usize)>,
    /// The messages come from many rooms, so an envelope says which.
    names_rooms: bool,
    /// The messages of the feed that the subscriber wants.
    selection: Option<Selection>,
}

impl Events {
    pub fn of_feed(has_envelope: bool, names_rooms: bool, selection: Option<Selection>) -> Self {
        let encoder = EventEncoder { has_envelope, ..EventEncoder::default() };
        Self { encoder, tail: None, current: None, names_rooms, selection }
    }

    pub fn of_tail(has_envelope: bool, tail: Tail) -> Self {
        Self { tail: Some(tail), ..Self::of_feed(has_envelope, false, None) }
    }

    /// Whether the stream has ended.
    pub fn is_over(&self, client: &HttpClient) -> bool {
        let Some(Tail { tap, .. }) = &self.tail else {
            return client.ending.get() && client.feed.borrow().is_empty();
        };
        if client.session.check(Right::Receive, Kind::Queue, tap.queue()).is_err()
            && !client.ending.replace(true)
        {
            client.session.record_disconnect(Disconnect::Revoked);
        }
        client.ending.get() && self.current.is_none()
    }

    /// The next `budget` bytes of the stream, roughly, or fewer if there are no more yet.
    pub fn encode(&mut self, client: &HttpClient, budget: usize, cx: &mut Context<'_>) -> BytesMut {
        let Self { encoder, tail, current, names_rooms, selection } = self;
        let mut out = BytesMut::new();
        let Some(Tail { tap, .. }) = tail else {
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
                if encoder.put(
                    body,
                    &feed.encoded,
                    room,
                    || feed.next_envelope().unwrap_or_default(),
                    budget,
                    &mut out,
                ) {
                    feed.encode(&mut out, 1, &client.session, |_, _, _, out| {
                        out.extend_from_slice(END);
                        Ok(())
                    });
                }
            }
            return out;
        };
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
                Some(Sighting::Missed(count)) => {
                    _ = write!(out, "event: missed\ndata: {{\"missed\":{count}}}\n\n")
                }
                None => break,
            }
        }
        out
    }
}

const END: &[u8] = b"\n\n";

/// Encodes a stream's current event. A large body goes out in parts, so that subscribers
/// do not each hold a copy of it.
#[derive(Default)]
struct EventEncoder {
    as_base64: bool,
    /// Each event is the whole message as JSON, instead of its body.
    has_envelope: bool,
}

impl EventEncoder {
    /// Adds the next part of an event, of whose body `done` bytes are out. Returns whether only its end is left.
    fn put<'a>(
        &mut self,
        body: &[u8],
        done: &Cell<usize>,
        room: Option<&str>,
        envelope: impl FnOnce() -> (MessageId, Option<&'a Headers>),
        budget: usize,
        out: &mut BytesMut,
    ) -> bool {
        match self.has_envelope {
            true => self.put_json_part(body, done, room, envelope(), budget, out),
            false => self.put_part(body, done, budget, out),
        }
    }

    /// Returns whether that was the last part. The body comes last, so that it can be cut.
    fn put_json_part(
        &mut self,
        body: &[u8],
        done: &Cell<usize>,
        room: Option<&str>,
        (id, headers): (MessageId, Option<&Headers>),
        budget: usize,
        out: &mut BytesMut,
    ) -> bool {
        if done.get() == 0 {
            self.as_base64 = std::str::from_utf8(body).is_err();
            // Neither these values nor the buffer can fail.
            let _ = write!(
                out,
                r#"data: {{"message_id":"{id}","time":"{}","headers":"#,
                id.time.display()
            );
            let _ = serde_json::to_writer(out.writer(), &HeadersJson(headers));
            if let Some(room) = room {
                let _ = write!(out, r#","room":{}"#, serde_json::Value::from(room));
            }
            out.extend_from_slice(if self.as_base64 {
                br#","body_base64":""#
            } else {
                br#","body":""#
            });
        }
        let rest = &body[done.get()..];
        let part = &rest[..rest.len().min(budget.next_multiple_of(3))];
        if self.as_base64 {
            out.extend_from_slice(BASE64_STANDARD.encode(part).as_bytes());
            done.update(|done| done + part.len());
        } else {
            // A character that the part would cut waits for the next.
            let text = part.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let quoted = serde_json::Value::from(text).to_string();
            out.extend_from_slice(&quoted.as_bytes()[1..quoted.len() - 1]);
            done.update(|done| done + text.len());
        }
        if done.get() == body.len() {
            out.extend_from_slice(br#""}"#);
        }
        done.get() == body.len()
    }

    /// Returns whether that was the last part. The format carries only UTF-8 and takes CR for a line
    /// end, so a body that it would alter goes as Base64, in an event of that type.
    fn put_part(
        &mut self,
        body: &[u8],
        done: &Cell<usize>,
        budget: usize,
        out: &mut BytesMut,
    ) -> bool {
        if done.get() == 0 {
            self.as_base64 = !std::str::from_utf8(body).is_ok_and(|text| !text.contains('\r'));
            if self.as_base64 {
                out.extend_from_slice(b"event: base64\n");
            }
            out.extend_from_slice(b"data: ");
        }
        let rest = &body[done.get()..];
        // Base64 pads any part that is not a multiple of three.
        let mut part = &rest[..rest.len().min(budget.next_multiple_of(3))];
        if self.as_base64 {
            out.extend_from_slice(BASE64_STANDARD.encode(part).as_bytes());
        } else if let Some(end) = memchr::memchr(b'\n', part) {
            part = &part[..=end];
            out.extend_from_slice(part);
            out.extend_from_slice(b"data: ");
        } else {
            out.extend_from_slice(part);
        }
        done.update(|done| done + part.len());
        done.get() == body.len()
    }
}
