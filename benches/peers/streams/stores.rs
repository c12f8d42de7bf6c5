//! Appending log lines to each kind of stream, and reading them back, a batch at a time.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::json;

use crate::connection::{Connection, command};
use crate::jetstream::ask;
use crate::logs::log_lines::log_lines;
use crate::server::{Broker, Server, retry};
use crate::wires::NATS_HELLO;

pub const BATCH: usize = 1000;

const CONFIG: &str = "stream = [{ match = 'logs' }]
queue = [
    { match = 'a', from = 'room:logs' },
    { match = 'b', from = 'room:logs' },
    { match = 'c', from = 'room:logs' },
]";

/// Quintet and Redis sync before they confirm. JetStream has its defaults, and so does not.
#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Quintet,
    JetStream,
    Redis,
}

impl Store {
    pub fn start(self) -> Result<Server> {
        match self {
            Self::Quintet => quintet("--data-dir data"),
            Self::Redis => Broker::Redis.start_with("--appendonly yes --appendfsync always"),
            Self::JetStream => {
                let server = Broker::Nats.start_with("--jetstream --store_dir data")?;
                let stream = json!({ "name": "logs", "storage": "file" });
                retry(|| ask(server.address, "STREAM.CREATE.logs", stream.clone()))?;
                Ok(server)
            }
        }
    }
}

/// It has the stream `logs`, with the readers `a`, `b` and `c`.
pub fn quintet(flags: &str) -> Result<Server> {
    Broker::Quintet("http").start_configured(CONFIG, &format!("--sync always {flags}"))
}

#[derive(Deserialize)]
pub struct Page {
    pub messages: Vec<Message>,
    #[serde(default)]
    pub next: usize,
    #[serde(default)]
    pub end: bool,
}

#[derive(Deserialize)]
pub struct Message {
    pub body: String,
}

pub struct Client {
    store: Store,
    address: SocketAddr,
    pub connection: Connection,
    pub sent: usize,
}

impl Client {
    pub fn connect(store: Store, server: &Server) -> Result<Self> {
        let mut connection = Connection::to(server)?;
        if store == Store::JetStream {
            connection.write(format!("{NATS_HELLO}SUB inbox 1\r\n").as_bytes())?;
        }
        Ok(Self { store, address: server.address, connection, sent: 0 })
    }

    pub fn append_up_to(&mut self, end: usize) -> Result<()> {
        while self.sent < end {
            self.append(&log_lines(self.sent..self.sent + BATCH))?;
            self.sent += BATCH;
        }
        Ok(())
    }

    fn append(&mut self, lines: &str) -> Result<()> {
        match self.store {
            Store::Quintet => {
                self.connection.request("POST /v1/rooms/logs/batch", lines.as_bytes()).map(drop)
            }
            Store::Redis => {
                let add = |line| command(&["XADD", "logs", "*", "m", line]);
                self.connection.write(&Vec::from_iter(lines.lines().flat_map(add)))?;
                (0..BATCH).try_for_each(|_| self.connection.bulk().map(drop))
            }
            Store::JetStream => {
                let publish = |line: &str| format!("PUB logs inbox {}\r\n{line}\r\n", line.len());
                self.connection.write(String::from_iter(lines.lines().map(publish)).as_bytes())?;
                (0..BATCH).try_for_each(|_| {
                    let answer = self.next_from_nats()?;
                    ensure!(!answer.contains("error"), answer);
                    Ok(())
                })
            }
        }
    }

    /// The first `count` lines.
    pub fn read(&mut self, count: usize) -> Result<Vec<String>> {
        let mut lines = Vec::with_capacity(count);
        let mut last_id = "0".to_owned();
        // A consumer for each read, which needs no acknowledgements.
        let consumer = format!("logs.c{}", rand::random::<u64>());
        if self.store == Store::JetStream {
            let config = json!({ "stream_name": "logs", "config": { "ack_policy": "none" } });
            ask(self.address, &format!("CONSUMER.CREATE.{consumer}"), config)?;
        }
        for offset in (0..count).step_by(BATCH) {
            match self.store {
                Store::Quintet => {
                    let page = self.page(&format!("offset={offset}&max={BATCH}"))?;
                    lines.extend(page.messages.into_iter().map(|message| message.body));
                }
                Store::Redis => lines.extend(self.read_from_redis(&mut last_id)?),
                Store::JetStream => lines.extend(self.pull(&consumer)?),
            }
        }
        ensure!(lines.len() == count, "got {} of {count} lines", lines.len());
        Ok(lines)
    }

    /// The same as events, which have only the offset and the body. The peers have no other way.
    pub fn read_bodies(&mut self, count: usize) -> Result<Vec<String>> {
        if self.store != Store::Quintet {
            return self.read(count);
        }
        let mut socket = TcpStream::connect(self.address)?;
        // This version has no chunks, so the lines come as they are.
        socket
            .write_all(b"GET /v1/rooms/logs/events?offset=0 HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
        let lines = BufReader::with_capacity(256 * 1024, socket).lines().map_while(Result::ok);
        let bodies = Vec::from_iter(
            lines.filter_map(|line| Some(line.strip_prefix("data: ")?.to_owned())).take(count),
        );
        ensure!(bodies.len() == count, "got {} of {count} events", bodies.len());
        Ok(bodies)
    }

    pub fn page(&mut self, options: &str) -> Result<Page> {
        let line = format!("GET /v1/rooms/logs/messages?{options}");
        Ok(serde_json::from_slice(&self.connection.request(&line, b"")?)?)
    }

    fn read_from_redis(&mut self, last_id: &mut String) -> Result<Vec<String>> {
        let redis = &mut self.connection;
        let words = ["XRANGE", "logs", &format!("({last_id}"), "+", "COUNT", &BATCH.to_string()];
        let count: usize = redis.command(&words, "*")?.parse()?;
        // An entry is an array of its id and of an array of a field's name and its value.
        let entry = |_| {
            redis.line()?;
            *last_id = redis.bulk()?;
            redis.line()?;
            redis.bulk()?;
            redis.bulk()
        };
        (0..count).map(entry).collect()
    }

    fn pull(&mut self, consumer: &str) -> Result<Vec<String>> {
        let batch = BATCH.to_string();
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{consumer}");
        self.connection
            .write(format!("PUB {subject} inbox {}\r\n{batch}\r\n", batch.len()).as_bytes())?;
        (0..BATCH).map(|_| self.next_from_nats()).collect()
    }

    fn next_from_nats(&mut self) -> Result<String> {
        loop {
            match self.connection.line()? {
                line if line.starts_with("MSG ") => return self.connection.line(),
                line if line == "PING" => self.connection.write(b"PONG\r\n")?,
                line => ensure!(line.starts_with("INFO "), line),
            }
        }
    }
}
