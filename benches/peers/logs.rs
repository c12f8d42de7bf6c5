//! Log lines through a data directory: in by batches, and out by lease and ack.

#[path = "../../tests/broker/support/log_lines.rs"]
pub mod log_lines;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use self::log_lines::{log_line, log_lines};
use crate::race::{BRISK, Contender, Work};
use crate::report::{Report, Row};
use crate::server::{Broker, Server};
use crate::speed::compare;

const BATCH: usize = 1000;
/// More lines than any turn takes.
const SUPPLY: usize = 600_000;
const MIB: f64 = 1024.0 * 1024.0;

pub fn rows(report: &mut Report) -> Result<()> {
    for (work, drains) in [("durable ingest, log lines", false), ("drain by lease and ack", true)] {
        let on = |broker: Broker, flags| {
            let server = broker.start_with(flags)?;
            let client = Client::connect(&server, broker == Broker::Redis)?;
            Ok(Contender { server, work: Box::new(Turns { client, drains }) })
        };
        let ours = || on(Broker::Quintet("http"), "--data-dir data --max-memory 1GiB");
        report.timed_row(work, BRISK, ours, |ours| {
            let row =
                compare(1.0, [ours, on(Broker::Redis, "--appendonly yes --appendfsync always")])?;
            // Redis has no leases on a list, so it does far less in a drain.
            Ok(if drains { Row { target: "none".to_owned(), holds: true, ..row } } else { row })
        })?;
    }
    let lines =
        std::env::var("QUINTET_BENCH_LINES").map_or(Ok(10_000_000), |lines| lines.parse())?;
    report.row(&format!("a cold backlog of {} million lines", lines / 1_000_000), || backlog(lines))
}

/// Fills a directory, kills the broker, and drains what the next one finds.
fn backlog(lines: usize) -> Result<Row> {
    let data = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
    let flags = format!("--data-dir {} --max-memory 64MiB --sync always", data.path().display());
    let start = || {
        Broker::Quintet("http")
            .start_with(&flags)
            .and_then(|server| Ok((Client::connect(&server, false)?, server)))
    };
    let each =
        |server: &Server| Ok::<_, anyhow::Error>(server.cpu_time()?.as_nanos() / lines as u128);

    let (mut client, server) = start()?;
    while client.sent < lines {
        client.send()?;
    }
    let (sent, sending, peak) = (client.sent, each(&server)?, server.peak_resident_bytes()?);
    drop(server);
    let files = std::fs::read_dir(&data)?.map(|file| Ok(file?.metadata()?.len()));
    let stored = files.sum::<Result<u64>>()? as f64 / lines as f64;

    let (mut client, server) = start()?;
    client.post("ack", br#"{"ids":[]}"#)?;
    let ready = server.cpu_time()?.as_secs_f64();
    while client.taken < sent {
        client.take()?;
    }
    let peak = peak.max(server.peak_resident_bytes()?) / MIB;
    Ok(Row {
        quintet: format!("{sending} ns in, {} ns out", each(&server)?),
        peer: String::new(),
        result: format!("{peak:.0} MiB, {stored:.1} B a line, ready after {ready:.2} s"),
        target: "128 MiB, 55 B, 2 s".to_owned(),
        holds: peak < 128.0 && stored < 55.0 && ready < 2.0,
    })
}

struct Turns {
    client: Client,
    drains: bool,
}

impl Work for Turns {
    fn run(&mut self, until: Instant) -> Result<u64> {
        let client = &mut self.client;
        let before = client.sent + client.taken;
        while Instant::now() < until && (!self.drains || client.taken < client.sent) {
            if self.drains { client.take()? } else { client.send()? }
        }
        Ok((client.sent + client.taken - before) as u64)
    }

    fn settle(&mut self, server: &Server) -> Result<()> {
        server.await_rest()
    }

    fn tidy(&mut self) -> Result<()> {
        while self.drains && self.client.sent < self.client.taken + SUPPLY {
            self.client.send()?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        while self.client.taken < self.client.sent {
            self.client.take()?;
        }
        Ok(())
    }
}

/// One connection with one batch in flight.
struct Client {
    socket: BufReader<TcpStream>,
    is_redis: bool,
    sent: usize,
    taken: usize,
}

impl Client {
    fn connect(server: &Server, is_redis: bool) -> Result<Self> {
        let socket = TcpStream::connect(server.address)?;
        socket.set_nodelay(true)?;
        Ok(Self {
            socket: BufReader::with_capacity(256 * 1024, socket),
            is_redis,
            sent: 0,
            taken: 0,
        })
    }

    fn send(&mut self) -> Result<()> {
        let lines = log_lines(self.sent..self.sent + BATCH);
        self.sent += BATCH;
        if self.is_redis {
            self.command(&Vec::from_iter(["RPUSH", "q"].into_iter().chain(lines.lines())), ":")
                .map(drop)
        } else {
            self.post("batch", lines.as_bytes()).map(drop)
        }
    }

    /// Gets a batch, checks it, and only then has it removed.
    fn take(&mut self) -> Result<()> {
        #[derive(Deserialize)]
        struct Taken {
            messages: Vec<Message>,
        }
        #[derive(Deserialize)]
        struct Message {
            id: String,
            body: String,
        }
        #[derive(Serialize)]
        struct Ack {
            ids: Vec<String>,
        }
        if self.is_redis {
            let count = self.command(&["LRANGE", "q", "0", &(BATCH - 1).to_string()], "*")?;
            let bodies = (0..count.parse()?)
                .map(|_: usize| self.line().and_then(|_| self.line()))
                .collect::<Result<_>>()?;
            self.check(bodies)?;
            return self.command(&["LTRIM", "q", &count, "-1"], "+").map(drop);
        }
        let Taken { messages } =
            serde_json::from_slice(&self.post(&format!("take?max={BATCH}&lease=1h"), b"")?)?;
        let (ids, bodies) = messages.into_iter().map(|Message { id, body }| (id, body)).unzip();
        self.check(bodies)?;
        self.post("ack", &serde_json::to_vec(&Ack { ids })?).map(drop)
    }

    fn check(&mut self, bodies: Vec<String>) -> Result<()> {
        ensure!(!bodies.is_empty(), "line {} is missing", self.taken);
        for body in bodies {
            ensure!(body == log_line(self.taken), "got {body} for line {}", self.taken);
            self.taken += 1;
        }
        Ok(())
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.socket.read_line(&mut line)?;
        line.truncate(line.strip_suffix("\r\n").context("the broker closed the connection")?.len());
        Ok(line)
    }

    /// Returns the first line of the reply, after its `kind`.
    fn command(&mut self, words: &[&str], kind: &str) -> Result<String> {
        let mut request = format!("*{}\r\n", words.len()).into_bytes();
        words.iter().try_for_each(|word| write!(request, "${}\r\n{word}\r\n", word.len()))?;
        self.socket.get_mut().write_all(&request)?;
        let reply = self.line()?;
        reply.strip_prefix(kind).map(str::to_owned).with_context(|| reply.clone())
    }

    fn post(&mut self, action: &str, body: &[u8]) -> Result<Vec<u8>> {
        self.socket
            .get_mut()
            .write_all(&[&crate::ingest::head(action, body.len()), body].concat())?;
        let (status, mut answer) = (self.line()?, Vec::new());
        while let Some((name, value)) = self.line()?.split_once(": ") {
            if name == "content-length" {
                answer.resize(value.parse()?, 0);
            }
        }
        self.socket.read_exact(&mut answer)?;
        ensure!(status.starts_with("HTTP/1.1 200"), "{status}: {}", answer.escape_ascii());
        Ok(answer)
    }
}
