//! The far end of a sink, and the bytes that it gets.

use super::failure::Failure;
use super::file;
use super::http::Client;
use crate::actors::queue::Replies;
use crate::config::sinks::{self, Archive, Format, Sink};
use crate::model::Name;
use crate::protocol::json::Shown;
use crate::protocol::otlp::{self, Response};
use crate::telemetry::sinks::Trouble;

const TEXT: &str = "text/plain; charset=utf-8";

pub enum Target {
    File(Archive, Format),
    Lines(Client, Format),
    /// Each message is a request of its own.
    Webhook(Client, Format),
    Otlp(Client),
}

impl Target {
    pub fn new(sink: &Sink) -> Self {
        match sink.target.clone() {
            sinks::Target::File(archive, format) => Self::File(archive, format),
            sinks::Target::Http(endpoint, format) if sink.batch == 1 => {
                Self::Webhook(Client::new(endpoint), format)
            }
            sinks::Target::Http(endpoint, format) => Self::Lines(Client::new(endpoint), format),
            sinks::Target::Otlp(endpoint) => Self::Otlp(Client::new(endpoint)),
        }
    }

    /// Mends what a crash has left, and shows a fault before the first message comes.
    pub async fn prepare(&mut self) -> Result<(), Failure> {
        match self {
            Self::File(archive, _) => append(archive, Vec::new()).await,
            Self::Lines(client, _) | Self::Webhook(client, _) | Self::Otlp(client) => {
                client.prepare().map(drop)
            }
        }
    }

    /// Completes once the far end has the messages.
    pub async fn send(&mut self, queue: &Name, messages: &Replies) -> Result<Response, Failure> {
        let entries = || messages.deliveries().map(|delivery| &delivery.entry);
        match self {
            Self::File(archive, format) => append(archive, lines(queue, messages, *format)).await?,
            Self::Lines(client, format) => {
                let content_type =
                    if *format == Format::Json { "application/x-ndjson" } else { TEXT };
                client.post(content_type, lines(queue, messages, *format)).await?;
            }
            Self::Webhook(client, Format::Json) => {
                client.post("application/json", lines(queue, messages, Format::Json)).await?;
            }
            Self::Webhook(client, Format::Body) => {
                for message in entries().map(|entry| &entry.message) {
                    let stated = message.headers().and_then(|headers| headers.get("content-type"));
                    client
                        .post(
                            stated.unwrap_or_else(|| guess_type(&message.body)),
                            message.body.to_vec(),
                        )
                        .await?;
                }
            }
            Self::Otlp(client) => {
                let answer =
                    client.post("application/x-protobuf", otlp::export(queue, entries())).await?;
                if answer.is_html {
                    return Err(Failure::new(
                        Trouble::Url,
                        "the URL leads to a web page, and not to OTLP".to_owned(),
                    ));
                }
                return Ok(Response::decode(&answer.body));
            }
        }
        Ok(Response::default())
    }
}

async fn append(archive: &Archive, lines: Vec<u8>) -> Result<(), Failure> {
    let own = archive.clone();
    let written = tokio::task::spawn_blocking(move || file::append(&own, &lines)).await;
    written.unwrap_or_else(|error| Err(error.into())).map_err(|error| {
        Failure::new(Trouble::File, format!("cannot write {:?}: {error}", archive.path))
    })
}

fn guess_type(body: &[u8]) -> &'static str {
    let is_json = || serde_json::from_slice::<serde::de::IgnoredAny>(body).is_ok();
    match std::str::from_utf8(body) {
        Ok(text) if text.trim_start().starts_with(['{', '[']) && is_json() => "application/json",
        Ok(_) => TEXT,
        Err(_) => "application/octet-stream",
    }
}

fn lines(queue: &Name, messages: &Replies, format: Format) -> Vec<u8> {
    let mut out = Vec::with_capacity(messages.memory_size());
    for delivery in messages.deliveries() {
        match format {
            // Neither this type nor a vector can fail.
            Format::Json => _ = serde_json::to_writer(&mut out, &Shown::new(delivery, queue)),
            Format::Body => put_on_one_line(&delivery.entry.message.body, &mut out),
        }
        out.push(b'\n');
    }
    out
}

/// A line break would let a body pass for several. In JSON it is only white space, and stays that.
fn put_on_one_line(body: &[u8], out: &mut Vec<u8>) {
    let (mut start, mut is_json) = (0, None);
    for at in memchr::memchr2_iter(b'\n', b'\r', body) {
        out.extend_from_slice(&body[start..at]);
        out.extend_from_slice(match body[at] {
            _ if *is_json.get_or_insert_with(|| guess_type(body) == "application/json") => b" ",
            b'\n' => b"\\n",
            _ => b"\\r",
        });
        start = at + 1;
    }
    out.extend_from_slice(&body[start..]);
}
