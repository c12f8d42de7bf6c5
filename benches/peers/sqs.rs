//! Clients that send, receive and delete by SQS, in batches of ten, and sign each request.

use std::io::Write;
use std::time::{Instant, SystemTime};

use anyhow::{Result, ensure};
use chrono::{DateTime, Utc};
use hmac::{Hmac, Mac};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use crate::engine::{Engine, Greeting, Load, Outboxes};
use crate::http;
use crate::queueing::Shape;
use crate::race::{Contender, Work};
use crate::server::Broker;
use crate::text::unexpected;
use crate::wires::{read_stamp, stamp};

const BATCH: usize = 10;
const USER: &str =
    "user = [{ name = 'app', token = 'secret', send = ['queue:q'], receive = ['queue:q'] }]";
const SIGNED: &str = "host;x-amz-date;x-amz-target";

pub fn contender(shape: Shape) -> Result<Contender> {
    let mut config = NamedTempFile::new()?;
    config.write_all(USER.as_bytes())?;
    let server =
        Broker::Quintet("http").start_with(&format!("--config {}", config.path().display()))?;
    let engine =
        Engine::connect(server.address, (0..shape.connections).map(|_| Greeting::default()))?;
    let traffic = Traffic {
        signer: Signer::new()?,
        body: vec![b'x'; shape.body],
        until: Instant::now(),
        awaited: vec![None; shape.connections],
        arrived: Vec::new(),
    };
    Ok(Contender { server, work: Box::new(Clients { engine, traffic }) })
}

/// All requests have one time, which a row is too short to outlast.
struct Signer {
    time: String,
    scope: String,
    key: Hmac<Sha256>,
}

impl Signer {
    fn new() -> Result<Self> {
        let time = DateTime::<Utc>::from(SystemTime::now()).format("%Y%m%dT%H%M%SZ").to_string();
        let scope = format!("{}/us-east-1/sqs/aws4_request", &time[..8]);
        let mut key = Hmac::new_from_slice(b"AWS4secret")?;
        for part in scope.split('/') {
            key = Hmac::<Sha256>::new_from_slice(&key.chain_update(part).finalize().into_bytes())?;
        }
        Ok(Self { time, scope, key })
    }

    fn request(&self, out: &mut Vec<u8>, operation: Operation, fields: &str) {
        let Self { time, scope, key } = self;
        let hash = |text: &str| const_hex::encode(Sha256::digest(text));
        let body = format!(r#"{{"QueueUrl":"http://localhost/000000000000/q",{fields}}}"#);
        let canonical = format!(
            "POST\n/\n\nhost:localhost\nx-amz-date:{time}\nx-amz-target:AmazonSQS.{operation:?}\n\n{SIGNED}\n{}",
            hash(&body)
        );
        let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{}", hash(&canonical));
        let signature = const_hex::encode(key.clone().chain_update(text).finalize().into_bytes());
        // A vector cannot fail.
        let _ = write!(
            out,
            "POST / HTTP/1.1\r\nHost: localhost\r\nX-Amz-Date: {time}\r\nX-Amz-Target: AmazonSQS.{operation:?}\r\n\
             Authorization: AWS4-HMAC-SHA256 Credential=app/{scope}, SignedHeaders={SIGNED}, Signature={signature}\r\n\
             Content-Type: application/x-amz-json-1.0\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
    }
}

#[derive(Clone, Copy, Debug)]
enum Operation {
    SendMessageBatch,
    ReceiveMessage,
    DeleteMessageBatch,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Received<'a> {
    #[serde(borrow)]
    messages: [Message<'a>; BATCH],
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Message<'a> {
    body: &'a str,
    receipt_handle: &'a str,
}

fn entries<'a>(field: &str, values: impl Iterator<Item = &'a str>) -> String {
    let entries =
        values.enumerate().map(|(id, value)| format!(r#"{{"Id":"{id}","{field}":"{value}"}}"#));
    format!(r#""Entries":[{}]"#, Vec::from_iter(entries).join(","))
}

struct Clients {
    engine: Engine,
    traffic: Traffic,
}

impl Work for Clients {
    fn run(&mut self, until: Instant) -> Result<u64> {
        let before = self.traffic.arrived.len();
        self.traffic.until = until;
        self.engine.run(&mut self.traffic)?;
        Ok((self.traffic.arrived.len() - before) as u64)
    }

    fn finish(&mut self) -> Result<()> {
        ensure!(!self.traffic.arrived.contains(&false), "some bodies never arrived");
        Ok(())
    }
}

struct Traffic {
    signer: Signer,
    body: Vec<u8>,
    until: Instant,
    /// The request that each client has in flight.
    awaited: Vec<Option<Operation>>,
    /// For each body that has been sent.
    arrived: Vec<bool>,
}

impl Traffic {
    fn call(&mut self, client: usize, out: &mut Outboxes, operation: Operation, fields: &str) {
        self.awaited[client] = Some(operation);
        self.signer.request(out.of(client), operation, fields);
    }

    fn send(&mut self, client: usize, out: &mut Outboxes) {
        let bodies = [(); BATCH].map(|()| {
            stamp(&mut self.body, self.arrived.len() as u64);
            self.arrived.push(false);
            String::from_utf8_lossy(&self.body).into_owned()
        });
        let fields = entries("MessageBody", bodies.iter().map(String::as_str));
        self.call(client, out, Operation::SendMessageBatch, &fields);
    }

    fn delete(&mut self, client: usize, out: &mut Outboxes, answer: &[u8]) -> Result<()> {
        let Received { messages } = serde_json::from_slice(answer)?;
        for message in &messages {
            let id = read_stamp(message.body.as_bytes(), &self.body)? as usize;
            ensure!(self.arrived.get(id) == Some(&false), "body {id} was not due");
            self.arrived[id] = true;
        }
        let fields = entries("ReceiptHandle", messages.iter().map(|it| it.receipt_handle));
        self.call(client, out, Operation::DeleteMessageBatch, &fields);
        Ok(())
    }
}

impl Load for Traffic {
    fn start(&mut self, out: &mut Outboxes) {
        (0..out.clients()).for_each(|client| self.send(client, out));
    }

    fn receive(&mut self, client: usize, input: &[u8], out: &mut Outboxes) -> Result<usize> {
        let Some((answer, used)) = http::answer(input)? else { return Ok(0) };
        match self.awaited[client].take() {
            Some(Operation::ReceiveMessage) => self.delete(client, out, answer)?,
            _ if !answer.ends_with(br#""Failed":[]}"#) => anyhow::bail!(unexpected(answer)),
            Some(Operation::SendMessageBatch) => {
                let fields = format!(r#""MaxNumberOfMessages":{BATCH}"#);
                self.call(client, out, Operation::ReceiveMessage, &fields);
            }
            _ if Instant::now() < self.until => self.send(client, out),
            _ => {}
        }
        Ok(used)
    }

    fn is_done(&self) -> bool {
        self.awaited.iter().all(Option::is_none)
    }
}
