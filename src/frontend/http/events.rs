//! Encoding a room's messages as server-sent events.

use std::fmt::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::{BufMut, BytesMut};

use super::view::ShownHeaders;
use crate::session::{Feed, Session};

/// How far a stream is into its current event. A large body goes out in parts, so that subscribers
/// do not each hold a copy of it.
#[derive(Default)]
pub struct EventCursor {
    done: usize,
    as_base64: bool,
    /// Each event is the whole message as JSON, instead of its body.
    has_envelope: bool,
}

impl EventCursor {
    pub fn new(has_envelope: bool) -> Self {
        Self { has_envelope, ..Self::default() }
    }

    /// The next `budget` bytes of the stream, roughly, or fewer if the feed runs out.
    pub fn encode(&mut self, feed: &mut Feed, budget: usize, session: &Session) -> BytesMut {
        let mut out = BytesMut::new();
        while out.len() < budget
            && let Some(body) = feed.next_body()
        {
            let is_last = match self.has_envelope {
                true => self.put_json_part(body, feed, budget, &mut out),
                false => self.put_part(body, budget, &mut out),
            };
            if is_last {
                feed.encode(&mut out, 1, session, |_, _, out| {
                    out.extend_from_slice(b"\n\n");
                    Ok(())
                });
                self.done = 0;
            }
        }
        out
    }

    /// Returns whether that was the last part. The body comes last, so that it can be cut.
    fn put_json_part(
        &mut self,
        body: &[u8],
        feed: &Feed,
        budget: usize,
        out: &mut BytesMut,
    ) -> bool {
        if self.done == 0 {
            self.as_base64 = std::str::from_utf8(body).is_err();
            let (id, headers) = feed.next_envelope().unwrap_or_default();
            // Neither these values nor the buffer can fail.
            let _ = write!(
                out,
                r#"data: {{"message_id":"{id}","time":"{}","headers":"#,
                id.time.display()
            );
            let _ = serde_json::to_writer(out.writer(), &ShownHeaders(headers));
            out.extend_from_slice(if self.as_base64 {
                br#","body_base64":""#
            } else {
                br#","body":""#
            });
        }
        let rest = &body[self.done..];
        let part = &rest[..rest.len().min(budget.next_multiple_of(3))];
        if self.as_base64 {
            out.extend_from_slice(BASE64_STANDARD.encode(part).as_bytes());
            self.done += part.len();
        } else {
            // A character that the part would cut waits for the next.
            let text = part.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let quoted = serde_json::Value::from(text).to_string();
            out.extend_from_slice(&quoted.as_bytes()[1..quoted.len() - 1]);
            self.done += text.len();
        }
        if self.done == body.len() {
            out.extend_from_slice(br#""}"#);
        }
        self.done == body.len()
    }

    /// Returns whether that was the last part. The format carries only UTF-8 and takes CR for a line
    /// end, so a body that it would alter goes as Base64, in an event of that type.
    fn put_part(&mut self, body: &[u8], budget: usize, out: &mut BytesMut) -> bool {
        if self.done == 0 {
            self.as_base64 = !std::str::from_utf8(body).is_ok_and(|text| !text.contains('\r'));
            if self.as_base64 {
                out.extend_from_slice(b"event: base64\n");
            }
            out.extend_from_slice(b"data: ");
        }
        let rest = &body[self.done..];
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
        self.done += part.len();
        self.done == body.len()
    }
}
