//! A message as JSON.

use std::fmt::Display;
use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Serialize, Serializer};

use crate::model::{Custody, Delivery, Headers, LeaseId, MessageId, Name, Time};
use crate::storage::block::Record;

/// Roughly the length of a message's JSON without its texts.
const FRAME_SIZE: usize = 200;

#[derive(Serialize)]
pub struct MessageJson<'a> {
    #[serde(serialize_with = "as_text")]
    id: LeaseId,
    #[serde(serialize_with = "as_text")]
    message_id: MessageId,
    #[serde(serialize_with = "as_rfc_3339")]
    time: Time,
    attempts: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    headers: HeadersJson<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reply_to: Option<&'a str>,
    /// When a delay or a lease ends, for a message that is only looked at.
    #[serde(skip_serializing_if = "Option::is_none")]
    due: Option<String>,
    /// The length of the whole body, in a preview.
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<usize>,
}

/// At most `length` bytes of a body. Text is cut between two characters.
pub fn start_of(body: &[u8], length: usize) -> &[u8] {
    let start = &body[..body.len().min(length)];
    match str::from_utf8(start) {
        Err(error) if error.error_len().is_none() && start.len() < body.len() => {
            &start[..error.valid_up_to()]
        }
        _ => start,
    }
}

/// An object, which is empty if there are none.
pub struct HeadersJson<'a>(pub Option<&'a Headers>);

impl Serialize for HeadersJson<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(Headers::pairs(self.0))
    }
}

fn as_text<S: Serializer>(value: &impl Display, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(value)
}

fn as_rfc_3339<S: Serializer>(time: &Time, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(&time.display())
}

impl<'a> MessageJson<'a> {
    pub fn new(delivery: &'a Delivery, queue: &Name) -> Self {
        Self::preview(delivery, queue, None)
    }

    /// With a `length`, it has only that much of the body.
    pub fn preview(
        Delivery { entry, custody }: &'a Delivery,
        queue: &Name,
        length: Option<usize>,
    ) -> Self {
        let message = &entry.message;
        let message_id = entry.id(queue);
        let bytes = length.map_or(&*message.body, |length| start_of(&message.body, length));
        let body = std::str::from_utf8(bytes).ok();
        let history = message.history();
        let is_uncounted = matches!(custody, Custody::Removed | Custody::CheckedOut);
        Self {
            id: if *custody == Custody::Leased {
                history.lease
            } else {
                LeaseId::none(entry.arrived)
            },
            message_id,
            time: message_id.time,
            attempts: history.attempts.saturating_add(is_uncounted.into()),
            body,
            body_base64: body.is_none().then(|| BASE64_STANDARD.encode(bytes)),
            size: length.map(|_| message.body.len()),
            headers: HeadersJson(message.headers()),
            reply_to: message.reply_to().map(|name| &**name),
            due: (*custody == Custody::Peeked && history.not_before != Time(0))
                .then(|| history.not_before.display().to_string()),
        }
    }

    /// Roughly its length as JSON, and seldom less.
    fn size(&self) -> usize {
        let escaped = |byte| match byte {
            b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
            ..b' ' => 6,
            _ => 1,
        };
        let texts = [self.body, self.reply_to].into_iter().flatten();
        let text: usize = texts.map(|text| text.bytes().map(escaped).sum::<usize>()).sum();
        let headers = self.headers.0.map_or(0, Headers::size);
        text + headers + self.body_base64.as_ref().map_or(0, String::len) + FRAME_SIZE
    }
}

#[derive(Serialize)]
pub struct Settled {
    pub settled: usize,
    pub stale: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// The answer to a take or a peek. `rest` has its other fields.
pub fn answer(messages: Vec<MessageJson>, rest: impl Serialize) -> Vec<u8> {
    #[derive(Serialize)]
    struct Answer<'a, T> {
        messages: Vec<MessageJson<'a>>,
        #[serde(flatten)]
        rest: T,
    }
    // A buffer that had to grow would leave as much garbage as it ends up holding.
    let mut bytes = Vec::with_capacity(messages.iter().map(MessageJson::size).sum());
    // Neither these types nor a vector can fail.
    let _ = serde_json::to_writer(&mut bytes, &Answer { messages, rest });
    bytes
}

/// Writes a stream's messages. Neighbours mostly share their headers and their time to the millisecond,
/// so the text of those is kept.
#[derive(Default)]
pub struct RecordWriter {
    headers: Option<Headers>,
    millisecond: u64,
    /// The part of the object that has both.
    shared: Vec<u8>,
}

impl RecordWriter {
    pub fn write(&mut self, offset: u64, record: Record<'_>, out: &mut Vec<u8>) {
        let Record { id, headers, body, .. } = record;
        let millisecond = id.time.0 / 1_000_000;
        // Neither these values nor a vector can fail.
        if self.shared.is_empty()
            || (self.millisecond, self.headers.as_ref()) != (millisecond, headers)
        {
            self.headers = headers.cloned();
            self.millisecond = millisecond;
            self.shared.clear();
            let _ = write!(self.shared, r#"","time":"{}","headers":"#, id.time.display());
            let _ = serde_json::to_writer(&mut self.shared, &HeadersJson(headers));
        }
        out.extend_from_slice(br#"{"offset":"#);
        out.extend_from_slice(itoa::Buffer::new().format(offset).as_bytes());
        out.extend_from_slice(br#","message_id":""#);
        out.extend_from_slice(&id.to_hex());
        out.extend_from_slice(&self.shared);
        if let Ok(text) = simdutf8::basic::from_utf8(body) {
            out.extend_from_slice(br#","body":"#);
            let _ = serde_json::to_writer(&mut *out, text);
        } else {
            let _ = write!(out, r#","body_base64":"{}""#, BASE64_STANDARD.encode(body));
        }
        out.push(b'}');
    }
}
