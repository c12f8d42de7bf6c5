//! Log lines through a data directory: in by batches, and out by lease and ack.

#[path = "../../tests/broker/support/log_lines.rs"]
pub mod log_lines;

use std::time::Instant;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use self::log_lines::{log_line, log_lines};
use crate::connection::Connection;
use crate::race::{BRISK, Contender, Work, cpu_nanos, race};
use crate::report::{Report, Row};
use crate::server::{Broker, Server};
use crate::speed::compare_cpu;

const BATCH: usize = 1000;
/// More lines than any turn takes.
const SUPPLY: usize = 600_000;
const FLAGS: &str = "--data-dir data --max-memory 1GiB";
const STREAM: &str = "stream = [{ match = 'logs' }]
queue = [{ match = 'q', from = 'room:logs' }]";
const MIB: f64 = 1024.0 * 1024.0;

pub fn rows(report: &mut Report) -> Result<()> {
    let on = |store, drains| {
        let (client, server) = Client::start(store)?;
        Ok(Contender { server, work: Box::new(Turns { client, drains }) })
    };
    report.row("durable ingest into a stream", || {
        compare_cpu(BRISK, 1.3, [on(Store::Stream, false), on(Store::Redis, false)])
    })?;
    let ours = || on(Store::Queue, false);
    report.timed_row("durable ingest into a queue", BRISK, ours, |ours| {
        compare_cpu(BRISK, 1.0, [ours, on(Store::Redis, false)])
    })?;
    let ours = || on(Store::Queue, true);
    report.timed_row("drain by lease and ack", BRISK, ours, |ours| {
        let cost = cpu_nanos(&race(BRISK, &mut [ours?])?[0]);
        Ok(Row {
            quintet: String::new(),
            peer: String::new(),
            result: format!("{cost:.0} ns"),
            target: "1500 ns".to_owned(),
            holds: cost <= 1500.0,
        })
    })?;
    let lines = long_backlog()?;
    report.row(&format!("a cold backlog of {} million lines", lines / 1_000_000), || backlog(lines))
}

/// How many lines the rows with a backlog or a history store.
pub fn long_backlog() -> Result<usize> {
    Ok(std::env::var("QUINTET_BENCH_LINES").map_or(Ok(10_000_000), |lines| lines.parse())?)
}

/// Fills a directory, kills the broker, and drains what the next one finds.
fn backlog(lines: usize) -> Result<Row> {
    let data = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
    let flags = format!("--data-dir {} --max-memory 64MiB --sync always", data.path().display());
    let start = || {
        Broker::Quintet("http")
            .start_with(&flags)
            .and_then(|server| Ok((Client::connect(&server, Store::Queue)?, server)))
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
    client.sent = sent;
    client.drain()?;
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
        if self.drains { self.client.refill() } else { Ok(()) }
    }

    fn finish(&mut self) -> Result<()> {
        self.client.drain()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Store {
    Queue,
    /// It is read back through a reader.
    Stream,
    Redis,
}

/// One connection with one batch in flight.
struct Client {
    connection: Connection,
    store: Store,
    sent: usize,
    taken: usize,
    /// The latest of the lines that were taken. Checking them takes time, so it waits for a turn's end.
    unchecked: Vec<String>,
}

impl Client {
    fn start(store: Store) -> Result<(Self, Server)> {
        let server = match store {
            Store::Queue => Broker::Quintet("http").start_with(FLAGS),
            Store::Stream => Broker::Quintet("http").start_configured(STREAM, FLAGS),
            Store::Redis => Broker::Redis.start_with("--appendonly yes --appendfsync always"),
        }?;
        Ok((Self::connect(&server, store)?, server))
    }

    fn connect(server: &Server, store: Store) -> Result<Self> {
        Ok(Self {
            connection: Connection::to(server)?,
            store,
            sent: 0,
            taken: 0,
            unchecked: Vec::new(),
        })
    }

    fn send(&mut self) -> Result<()> {
        let lines = log_lines(self.sent..self.sent + BATCH);
        self.sent += BATCH;
        match self.store {
            Store::Queue => self.post("batch", lines.as_bytes()).map(drop),
            Store::Stream => {
                self.connection.request("POST /v1/rooms/logs/batch", lines.as_bytes()).map(drop)
            }
            Store::Redis => {
                let push = Vec::from_iter(["RPUSH", "q"].into_iter().chain(lines.lines()));
                self.connection.command(&push, ":").map(drop)
            }
        }
    }

    fn refill(&mut self) -> Result<()> {
        self.check()?;
        while self.sent < self.taken + SUPPLY {
            self.send()?;
        }
        Ok(())
    }

    fn drain(&mut self) -> Result<()> {
        while self.taken < self.sent {
            self.take()?;
            self.check()?;
        }
        Ok(())
    }

    /// Gets a batch, and only then has it removed.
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
        if self.store == Store::Redis {
            let count =
                self.connection.command(&["LRANGE", "q", "0", &(BATCH - 1).to_string()], "*")?;
            let bodies = (0..count.parse()?)
                .map(|_: usize| self.connection.bulk())
                .collect::<Result<_>>()?;
            self.keep(bodies)?;
            return self.connection.command(&["LTRIM", "q", &count, "-1"], "+").map(drop);
        }
        let Taken { messages } =
            serde_json::from_slice(&self.post(&format!("take?max={BATCH}&lease=1h"), b"")?)?;
        let (ids, bodies) = messages.into_iter().map(|Message { id, body }| (id, body)).unzip();
        self.keep(bodies)?;
        self.post("ack", &serde_json::to_vec(&Ack { ids })?).map(drop)
    }

    fn keep(&mut self, bodies: Vec<String>) -> Result<()> {
        ensure!(!bodies.is_empty(), "line {} is missing", self.taken);
        self.taken += bodies.len();
        self.unchecked.extend(bodies);
        Ok(())
    }

    fn post(&mut self, action: &str, body: &[u8]) -> Result<Vec<u8>> {
        self.connection.request(&format!("POST /v1/queues/q/{action}"), body)
    }

    fn check(&mut self) -> Result<()> {
        for (number, body) in (self.taken - self.unchecked.len()..).zip(self.unchecked.drain(..)) {
            ensure!(body == log_line(number), "got {body} for line {number}");
        }
        Ok(())
    }
}
