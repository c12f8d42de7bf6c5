//! Subscriptions, as server-sent events.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::connection::Link;
use super::error::Error;
use super::queues::accepted;
use super::wire::Payload;
use crate::model::{Command, Name};
use crate::protocol::Encoded;

impl Link {
    pub async fn subscribe(&self, room: Name) -> Result<Payload, Error> {
        accepted(self.session.run(Command::Subscribe { room, tag: Arc::default() }).await.replies)?;
        Ok(Payload::stream())
    }
}

/// Writes one event. The format carries only UTF-8 and takes CR for a line end, so a body that it
/// would alter goes as Base64, in an event of that type.
pub fn encode(body: &[u8], out: &mut Vec<u8>) -> Encoded {
    match std::str::from_utf8(body) {
        Ok(text) if !text.contains('\r') => text.split('\n').for_each(|line| put_data(out, line)),
        _ => {
            out.extend_from_slice(b"event: base64\n");
            put_data(out, &BASE64_STANDARD.encode(body));
        }
    }
    out.push(b'\n');
    Encoded::Written
}

fn put_data(out: &mut Vec<u8>, line: &str) {
    for part in ["data: ", line, "\n"] {
        out.extend_from_slice(part.as_bytes());
    }
}
