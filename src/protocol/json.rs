//! A message as JSON.
//!
//! The objects are written by hand. Neighbours mostly share their headers and their time to the
//! millisecond, and wording those anew for each would cost more than all the rest.

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Serialize, Serializer};

use crate::model::{Custody, Delivery, Headers, LeaseId, Name, Time};
use crate::storage::block::Record;

/// Roughly the length of a message's JSON without its texts.
const FRAME_SIZE: usize = 200;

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

#[derive(Serialize)]
pub struct Settled {
    pub settled: usize,
    pub stale: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// The answer to a take or a peek. With a `preview`, it has only that much of each body. `rest` has its
/// other fields.
pub fn answer(
    messages: &[(&Delivery, &Name)],
    preview: Option<usize>,
    rest: Option<impl Serialize>,
) -> Vec<u8> {
    // A buffer that had to grow would leave as much garbage as it ends up holding.
    let sizes = messages.iter().map(|(delivery, _)| estimate_size(delivery, preview));
    let mut out = Vec::with_capacity(FRAME_SIZE + sizes.sum::<usize>());
    let mut writer = MessageWriter { preview, ..MessageWriter::default() };
    out.extend_from_slice(br#"{"messages":["#);
    for (at, (delivery, queue)) in messages.iter().enumerate() {
        out.extend((at > 0).then_some(b','));
        writer.write_delivery(delivery, queue, &mut out);
    }
    out.extend_from_slice(b"]}");
    rest.into_iter().for_each(|rest| add_fields(&mut out, &rest));
    out
}

/// Adds the fields of an object, which must have some, to the object at the end of `out`.
pub fn add_fields(out: &mut Vec<u8>, fields: &impl Serialize) {
    let joint = out.len().saturating_sub(1);
    out.truncate(joint);
    put(out, fields);
    out[joint] = b',';
}

/// Roughly its length as JSON, and seldom less.
fn estimate_size(delivery: &Delivery, preview: Option<usize>) -> usize {
    let message = &delivery.entry.message;
    let body = &message.body[..message.body.len().min(preview.unwrap_or(usize::MAX))];
    // Sums that fit into a byte let the compiler look at many bytes at once.
    let added = |&byte: &u8| u8::from(byte == b'"' || byte == b'\\') + 5 * u8::from(byte < b' ');
    let escapes = body.chunks(32).map(|part| usize::from(part.iter().map(added).sum::<u8>()));
    let growth_by_base64 = body.len() / 3;
    let headers = message.headers().map_or(0, Headers::size);
    FRAME_SIZE + body.len() + escapes.sum::<usize>().max(growth_by_base64) + headers
}

#[derive(Default)]
pub struct MessageWriter {
    preview: Option<usize>,
    /// The latest of each, with its text.
    millisecond: (u64, Vec<u8>),
    headers: (Option<Headers>, Vec<u8>),
}

impl MessageWriter {
    pub fn write_delivery(&mut self, delivery: &Delivery, queue: &Name, out: &mut Vec<u8>) {
        let Delivery { entry, custody } = delivery;
        let message = &entry.message;
        let message_id = entry.id(queue);
        let history = message.history();
        let lease =
            if *custody == Custody::Leased { history.lease } else { LeaseId::none(entry.arrived) };
        let is_uncounted = matches!(custody, Custody::Removed | Custody::CheckedOut);

        out.extend_from_slice(br#"{"id":""#);
        out.extend_from_slice(&lease.to_hex());
        out.extend_from_slice(br#"","message_id":""#);
        out.extend_from_slice(&message_id.to_hex());
        out.push(b'"');
        self.put_time(message_id.time, out);
        put_field(out, "attempts", &history.attempts.saturating_add(is_uncounted.into()));
        put_body(self.preview.map_or(&message.body, |most| start_of(&message.body, most)), out);
        self.put_headers(message.headers(), out);
        if let Some(address) = message.reply_to() {
            put_field(out, "reply_to", &**address);
        }
        if *custody == Custody::Peeked && history.not_before != Time(0) {
            put_field(out, "due", &history.not_before.display().to_string());
        }
        if self.preview.is_some() {
            put_field(out, "size", &message.body.len());
        }
        out.push(b'}');
    }

    /// A stream's message.
    pub fn write_record(&mut self, offset: u64, record: Record<'_>, out: &mut Vec<u8>) {
        let Record { id, headers, body, .. } = record;
        out.extend_from_slice(br#"{"offset":"#);
        put(out, &offset);
        out.extend_from_slice(br#","message_id":""#);
        out.extend_from_slice(&id.to_hex());
        out.push(b'"');
        self.put_time(id.time, out);
        self.put_headers(headers, out);
        put_body(body, out);
        out.push(b'}');
    }

    fn put_time(&mut self, time: Time, out: &mut Vec<u8>) {
        let (latest, text) = &mut self.millisecond;
        let millisecond = time.0 / 1_000_000;
        if text.is_empty() || *latest != millisecond {
            *latest = millisecond;
            text.clear();
            // A vector cannot fail.
            let _ = write!(text, r#","time":"{}""#, time.display());
        }
        out.extend_from_slice(text);
    }

    fn put_headers(&mut self, headers: Option<&Headers>, out: &mut Vec<u8>) {
        let (latest, text) = &mut self.headers;
        if text.is_empty() || latest.as_ref() != headers {
            *latest = headers.cloned();
            text.clear();
            text.reserve(headers.map_or(0, Headers::size) + FRAME_SIZE);
            put_field(text, "headers", &HeadersJson(headers));
        }
        out.extend_from_slice(text);
    }
}

fn put_body(body: &[u8], out: &mut Vec<u8>) {
    match simdutf8::basic::from_utf8(body) {
        Ok(text) => put_field(out, "body", text),
        Err(_) => put_field(out, "body_base64", &BASE64_STANDARD.encode(body)),
    }
}

/// For any field but an object's first. Its name must need no escapes.
#[inline]
fn put_field(out: &mut Vec<u8>, name: &str, value: &(impl Serialize + ?Sized)) {
    out.extend_from_slice(b",\"");
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b"\":");
    put(out, value);
}

#[inline]
fn put(out: &mut Vec<u8>, value: &(impl Serialize + ?Sized)) {
    // Neither the broker's own types nor a vector can fail.
    let _ = serde_json::to_writer(out, value);
}
