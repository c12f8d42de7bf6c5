//! From messages to the bytes that a destination gets.

use std::io::{self, Write};

use bytes::Bytes;
use flate2::write::GzEncoder;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue};

use super::webhook;
use crate::config::sinks::{Compression, Encoding, Format, Sink, Webhook};
use crate::model::{Delivery, Name, Time};
use crate::protocol::json::MessageWriter;
use crate::protocol::otlp;

const JSON: &str = "application/json";
const TEXT: &str = "text/plain; charset=utf-8";

/// On log lines it takes half the time of the default level, and does about as well.
const ZSTD_LEVEL: i32 = 1;

/// The content of one write or request.
#[derive(Clone)]
pub struct Payload {
    pub bytes: Bytes,
    /// How many messages it has.
    pub count: usize,
    /// Its size before compression.
    pub plain_size: usize,
    /// What a request says about it.
    pub fields: HeaderMap,
    /// That of its first message, which picks a dated file.
    pub time: Time,
    /// For a destination that keeps each payload under a name of its own.
    pub name: String,
}

/// Encodes as many of the messages as one payload holds, and at least one.
pub fn encode(sink: &Sink, queue: &Name, messages: &[&Delivery]) -> io::Result<Payload> {
    let first = messages.first().ok_or(io::ErrorKind::InvalidInput)?;
    let time = first.entry.id(queue).time;
    let messages = match sink.path() {
        Some(path) => {
            let is_elsewhere =
                |it: &&Delivery| path.period(it.entry.id(queue).time) != path.period(time);
            &messages[..messages.iter().position(is_elsewhere).unwrap_or(messages.len())]
        }
        None => messages,
    };
    let mut fields = HeaderMap::new();
    let ((bytes, count), content_type) = match &sink.encoding {
        Encoding::Lines(format) => {
            let content_type = if *format == Format::Json { "application/x-ndjson" } else { TEXT };
            (lines(queue, messages, *format, sink.batch_bytes), content_type)
        }
        Encoding::Webhook(settings) => {
            let (body, content_type) = webhook_body(settings, queue, first);
            let headers = first.entry.message.headers();
            fields = webhook::fields(settings, first.entry.id(queue), headers, &body);
            ((body, 1), content_type)
        }
        Encoding::Otlp(parsing) => {
            let entries = messages.iter().map(|delivery| &delivery.entry);
            (otlp::export(queue, entries, parsing, sink.batch_bytes), "application/x-protobuf")
        }
    };
    fields.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(content_type));
    let plain_size = bytes.len();
    let bytes = compress(sink.compression, bytes)?.into();
    Ok(Payload { bytes, count, plain_size, fields, time, name: String::new() })
}

/// Both formats allow one frame after another, so a file can have a frame for each batch.
pub fn compress(compression: Compression, plain: Vec<u8>) -> io::Result<Vec<u8>> {
    match compression {
        Compression::None => Ok(plain),
        Compression::Gzip => {
            let packed = Vec::with_capacity(plain.len() / 4);
            let mut encoder = GzEncoder::new(packed, flate2::Compression::fast());
            encoder.write_all(&plain)?;
            encoder.finish()
        }
        Compression::Zstd => zstd::bulk::compress(&plain, ZSTD_LEVEL),
    }
}

fn webhook_body(webhook: &Webhook, queue: &Name, message: &Delivery) -> (Vec<u8>, &'static str) {
    let body = &message.entry.message.body;
    match webhook.format {
        Format::Json => (lines(queue, &[message], Format::Json, 0).0, JSON),
        Format::Body => (body.to_vec(), guess_type(body)),
    }
}

fn guess_type(body: &[u8]) -> &'static str {
    let is_json = || serde_json::from_slice::<serde::de::IgnoredAny>(body).is_ok();
    match std::str::from_utf8(body) {
        Ok(text) if text.trim_start().starts_with(['{', '[']) && is_json() => JSON,
        Ok(_) => TEXT,
        Err(_) => "application/octet-stream",
    }
}

/// The lines that fit into `most` bytes, and how many they are.
fn lines(queue: &Name, messages: &[&Delivery], format: Format, most: usize) -> (Vec<u8>, usize) {
    let bodies = messages.iter().map(|delivery| delivery.entry.message.body.len() + 1);
    let mut out = Vec::with_capacity(bodies.sum());
    let mut writer = MessageWriter::default();
    for (count, delivery) in messages.iter().enumerate() {
        let start = out.len();
        match format {
            Format::Json => writer.write_delivery(delivery, queue, &mut out),
            Format::Body => put_on_one_line(&delivery.entry.message.body, &mut out),
        }
        out.push(b'\n');
        if out.len() > most && count > 0 {
            out.truncate(start);
            return (out, count);
        }
    }
    (out, messages.len())
}

/// A line break would let a body pass for several. In JSON it is only white space, and stays that.
fn put_on_one_line(body: &[u8], out: &mut Vec<u8>) {
    let mut start = 0;
    let mut is_json = None;
    for at in memchr::memchr2_iter(b'\n', b'\r', body) {
        out.extend_from_slice(&body[start..at]);
        out.extend_from_slice(match body[at] {
            _ if *is_json.get_or_insert_with(|| guess_type(body) == JSON) => b" ",
            b'\n' => b"\\n",
            _ => b"\\r",
        });
        start = at + 1;
    }
    out.extend_from_slice(&body[start..]);
}
