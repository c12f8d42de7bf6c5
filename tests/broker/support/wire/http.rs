//! A client for the HTTP API.

use std::collections::BTreeMap;
use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use super::sqs;
use crate::support::{Client, Site};

client!(Http, http);

/// A name as one path segment.
pub fn segment(name: &str) -> String {
    let encode = |byte: u8| match byte {
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'-' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    name.bytes().map(encode).collect()
}

/// A header's value that would break out of anything that did not treat it as text.
pub const AWKWARD: &str = "a \"quote\",\r\na \0, $(größe) & 日本";

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// `line` is a method and a target, and each header is `Name: value`.
pub fn request(line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    let mut head = format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n", body.len());
    let has_host = headers.iter().any(|header| header.starts_with("Host:"));
    for header in headers.iter().chain((!has_host).then_some(&"Host: localhost")) {
        head += &format!("{header}\r\n");
    }
    [head.as_bytes(), b"\r\n", body].concat()
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub status: u16,
    headers: Vec<(String, String)>,
    /// Null unless the body is JSON.
    pub json: Value,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Taken {
    pub id: String,
    pub body: Vec<u8>,
    pub attempts: u64,
    pub reply_to: Option<String>,
    pub message_id: String,
    pub time: String,
    pub headers: BTreeMap<String, String>,
}

impl Taken {
    /// All that must stay the same wherever the message goes.
    pub fn identity(&self) -> (&str, &str, &BTreeMap<String, String>, &[u8]) {
        (&self.message_id, &self.time, &self.headers, &self.body)
    }

    /// The headers that are not the broker's, as an object.
    pub fn own_headers(&self) -> Value {
        let own = self.headers.iter().filter(|(name, _)| !name.starts_with("quintet."));
        own.map(|(name, value)| (name, &**value)).collect()
    }
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| &**value)
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        self.json
    }

    /// The answer to a batch, without the id that it has if anything was accepted.
    #[track_caller]
    pub fn tally(self) -> Value {
        let mut answer = self.ok();
        let id = answer.as_object_mut().unwrap().remove("message_id");
        assert_eq!(id.is_some(), answer["accepted"] != 0, "{answer}");
        answer
    }

    /// Expects this status, with an error that mentions `cause`.
    #[track_caller]
    pub fn fails(self, status: u16, cause: &str) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        assert!(self.json["error"].as_str().unwrap().contains(cause), "no {cause:?} in {self:?}");
        self
    }

    #[track_caller]
    pub fn messages(self) -> Vec<Taken> {
        let taken = |message: &Value| Taken {
            id: message["id"].as_str().unwrap().to_owned(),
            body: match message["body"].as_str() {
                Some(text) => text.into(),
                None => STANDARD.decode(message["body_base64"].as_str().unwrap()).unwrap(),
            },
            attempts: message["attempts"].as_u64().unwrap(),
            reply_to: message["reply_to"].as_str().map(str::to_owned),
            message_id: message["message_id"].as_str().unwrap().to_owned(),
            time: message["time"].as_str().unwrap().to_owned(),
            headers: serde_json::from_value(message["headers"].clone()).unwrap(),
        };
        self.ok()["messages"].as_array().unwrap().iter().map(taken).collect()
    }
}

/// The bodies, with bytes that are not printable ASCII escaped.
pub fn bodies(messages: &[Taken]) -> Vec<String> {
    let show = |message: &Taken| message.body.escape_ascii().to_string().replace("\\\"", "\"");
    messages.iter().map(show).collect()
}

impl Http {
    #[track_caller]
    pub fn call(&mut self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
        self.send(request(line, headers, body));
        self.answer()
    }

    #[track_caller]
    pub fn get(&mut self, target: &str) -> Answer {
        self.call(&format!("GET {target}"), &[], "")
    }

    #[track_caller]
    pub fn post(&mut self, target: &str, body: impl AsRef<[u8]>) -> Answer {
        self.call(&format!("POST {target}"), &[], body)
    }

    #[track_caller]
    pub fn answer(&mut self) -> Answer {
        let status = self.expect("HTTP/1.1 ").read_line("\r\n")[..3].parse().unwrap();
        let lines = std::iter::repeat_with(|| self.read_line("\r\n"));
        let headers = lines
            .map_while(|line| line.split_once(": ").map(|(key, value)| (key.into(), value.into())));
        let mut answer =
            Answer { status, headers: headers.collect(), json: Value::Null, bytes: Vec::new() };
        if let Some(length) = answer.header("content-length") {
            answer.bytes = self.read(length.parse().unwrap());
        }
        let is_json = matches!(answer.header("content-type"), Some("application/json" | sqs::JSON));
        if is_json && !answer.bytes.is_empty() {
            answer.json = serde_json::from_slice(&answer.bytes).unwrap();
        }
        answer
    }

    /// Sends each line as a message, and expects all to be accepted.
    #[track_caller]
    pub fn put(&mut self, queue: &str, lines: &str) {
        let answer = self.post(&format!("/v1/queues/{}/batch", segment(queue)), lines).tally();
        assert_eq!(answer, json!({ "accepted": lines.lines().count(), "rejected": 0 }));
    }

    /// `options` is a query string such as `max=10&lease=1h`.
    #[track_caller]
    pub fn take(&mut self, queue: &str, options: &str) -> Vec<Taken> {
        self.post(&format!("/v1/queues/{}/take?{options}", segment(queue)), "").messages()
    }

    #[track_caller]
    pub fn peek(&mut self, queue: &str) -> Vec<Taken> {
        self.get(&format!("/v1/queues/{}/messages?max=1000", segment(queue))).messages()
    }

    /// `target` follows `/v1/queues/`.
    #[track_caller]
    pub fn keyed(&mut self, target: &str, key: &str, body: impl AsRef<[u8]>) -> Answer {
        self.call(&format!("POST /v1/queues/{target}"), &[&format!("Idempotency-Key: {key}")], body)
    }

    /// Takes all that is ready, and returns it as [`bodies`] does.
    #[track_caller]
    pub fn drain(&mut self, queue: &str) -> Vec<String> {
        bodies(&self.take(queue, "max=1000"))
    }

    /// `action` is `ack`, `nack` or `extend`, with any options. Returns how many leases it met.
    #[track_caller]
    pub fn settle(&mut self, queue: &str, action: &str, messages: &[Taken]) -> u64 {
        let ids: Vec<_> = messages.iter().map(|message| &message.id).collect();
        let target = format!("/v1/queues/{}/{action}", segment(queue));
        self.post(&target, json!({ "ids": ids }).to_string()).ok()["settled"].as_u64().unwrap()
    }

    /// Stores keys of a queue's policy.
    #[track_caller]
    pub fn patch(&mut self, queue: &str, keys: Value) -> Answer {
        self.call(&format!("PATCH /v1/queues/{}/policy", segment(queue)), &[], keys.to_string())
    }

    #[track_caller]
    pub fn delete(&mut self, target: &str) -> Answer {
        self.call(&format!("DELETE {target}"), &[], "")
    }

    /// Sends each line as a message of a group.
    #[track_caller]
    pub fn put_in(&mut self, queue: &str, group: &str, lines: &str) {
        self.post(&format!("/v1/queues/{queue}/batch?group={group}"), lines).ok();
    }

    /// Depth, leased and delayed.
    #[track_caller]
    pub fn counts(&mut self, queue: &str) -> [u64; 3] {
        let counts = self.get(&format!("/v1/queues/{}", segment(queue))).ok();
        ["depth", "leased", "delayed"].map(|key| counts[key].as_u64().unwrap())
    }
}

/// A subscription to a room.
pub struct Events {
    pub client: Client,
    unread: String,
}

impl Site {
    #[track_caller]
    pub fn otlp(&self) -> Http {
        Http(self.connect("otlp"))
    }

    #[track_caller]
    pub fn events(&self, room: &str, headers: &[&str]) -> Events {
        self.events_with(room, "", headers)
    }

    #[track_caller]
    pub fn events_with(&self, room: &str, options: &str, headers: &[&str]) -> Events {
        self.stream(&format!("/v1/rooms/{}/events{options}", segment(room)), headers)
    }

    #[track_caller]
    pub fn tail(&self, queue: &str, options: &str) -> Events {
        self.stream(&format!("/v1/queues/{}/events{options}", segment(queue)), &[])
    }

    #[track_caller]
    pub fn stream(&self, target: &str, headers: &[&str]) -> Events {
        let mut http = self.http();
        let answer = http.call(&format!("GET {target}"), headers, "");
        assert_eq!(answer.header("x-accel-buffering"), Some("no"), "{answer:?}");
        assert_eq!(answer.header("content-type"), Some("text/event-stream"), "{answer:?}");
        Events { client: http.0, unread: String::new() }
    }
}

impl Events {
    /// The lines of the next event that is not a comment.
    #[track_caller]
    pub fn event(&mut self) -> String {
        loop {
            if let Some(end) = self.unread.find("\n\n") {
                let event: String = self.unread.drain(..end + 2).collect();
                if !event.starts_with(':') {
                    return event[..end].to_owned();
                }
                continue;
            }
            let length = usize::from_str_radix(&self.client.read_line("\r\n"), 16).unwrap();
            assert_ne!(length, 0, "the stream ended");
            self.unread += std::str::from_utf8(&self.client.read(length)).unwrap();
            self.client.expect("\r\n");
        }
    }
}
