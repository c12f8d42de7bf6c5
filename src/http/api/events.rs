//! Subscriptions, as server-sent events.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::connection::Link;
use super::error::Error;
use super::queues::accepted;
use super::wire::Payload;
use crate::actors::Feed;
use crate::model::{Command, FrontEnd, Name};
use crate::protocol::Encoded;

impl Link {
    pub async fn subscribe(&self, room: Name) -> Result<Payload, Error> {
        accepted(self.session.run(Command::Subscribe { room, tag: Arc::default() }).await.replies)?;
        Ok(Payload::stream())
    }
}

/// How far a stream is into its current event. A large body goes out in parts, so that subscribers
/// do not each hold a copy of it.
#[derive(Default)]
pub struct Progress {
    done: usize,
    as_base64: bool,
}

impl Progress {
    /// The next `budget` bytes of the stream, roughly, or fewer if the feed runs out.
    pub fn encode(&mut self, feed: &mut Feed, budget: usize) -> Vec<u8> {
        let mut out = Vec::new();
        while out.len() < budget
            && let Some(body) = feed.next_body()
        {
            if self.put_part(body, budget, &mut out) {
                feed.encode(&mut out, 1, FrontEnd::Http, |_, _, out| {
                    out.extend_from_slice(b"\n\n");
                    Encoded::Written
                });
                self.done = 0;
            }
        }
        out
    }

    /// Returns whether that was the last part. The format carries only UTF-8 and takes CR for a line
    /// end, so a body that it would alter goes as Base64, in an event of that type.
    fn put_part(&mut self, body: &[u8], budget: usize, out: &mut Vec<u8>) -> bool {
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
