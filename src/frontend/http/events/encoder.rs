//! A message as the data of an event.

use std::cell::Cell;
use std::fmt::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::{BufMut, BytesMut};

use crate::model::{Headers, MessageId};
use crate::protocol::json::HeadersJson;

pub const END: &[u8] = b"\n\n";

/// Encodes a stream's current event. A large body goes out in parts, so that subscribers
/// do not each hold a copy of it.
pub struct EventEncoder {
    as_base64: bool,
    /// Each event is the whole message as JSON, instead of its body.
    has_envelope: bool,
}

impl EventEncoder {
    pub fn new(has_envelope: bool) -> Self {
        Self { has_envelope, as_base64: false }
    }

    /// Adds the next part of an event, of whose body `done` bytes are out. Returns whether only its end is left.
    pub fn put<'a>(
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
            self.as_base64 =
                simdutf8::basic::from_utf8(body).is_err() || memchr::memchr(b'\r', body).is_some();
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

/// Adds an event which says that so many messages are not among those around it.
pub fn put_missed(count: u64, out: &mut BytesMut) {
    // The buffer cannot fail.
    let _ = write!(out, "event: missed\ndata: {{\"missed\":{count}}}\n\n");
}
