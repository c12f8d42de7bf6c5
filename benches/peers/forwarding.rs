//! JSON lines in by HTTP and out to VictoriaLogs, beside that store's own agent.

use std::env;
use std::net::SocketAddr;
use std::rc::Rc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::connection::Connection;
use crate::link::Link;
use crate::logs::log_lines::log_lines;
use crate::race::{Contender, Pace, Work};
use crate::report::{Report, Row};
use crate::server::{Broker, Server};
use crate::speed::compare_cpu;

const BATCH: usize = 1000;
/// A turn is this many lines, whatever time that takes.
const TURN: usize = 200 * BATCH;
const PACE: Pace = Pace { rounds: 7, turn: Duration::ZERO };

const BACKLOG: usize = 1_000_000;
const CATCH_UPS: usize = 3;
const ROUND_TRIP: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
enum Forwarder {
    Stream,
    Queue,
    Vlagent,
}

type Measure = fn() -> Result<Row>;

pub fn rows(report: &mut Report) -> Result<()> {
    let rows: [(&str, Measure); 3] = [
        ("JSON lines to VictoriaLogs, through a stream", || by_cpu(Forwarder::Stream)),
        ("JSON lines to VictoriaLogs, through a queue", || {
            by_cpu(Forwarder::Queue).map(Row::without_target)
        }),
        ("catching up with VictoriaLogs over a link of 50 ms", catching_up),
    ];
    for (work, measure) in rows {
        if ["vlagent", "victoria-logs"].into_iter().all(is_on_path) {
            report.row(work, measure)?;
        } else {
            report.skip(work, "needs vlagent and victoria-logs on the PATH");
        }
    }
    Ok(())
}

fn is_on_path(program: &str) -> bool {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).any(|it| it.join(program).is_file())
}

fn by_cpu(ours: Forwarder) -> Result<Row> {
    let store = Rc::new(Broker::VictoriaLogs.start()?);
    let start = |forwarder: Forwarder| {
        let server = forwarder.start(store.address, "")?;
        let sender = Sender::new(forwarder, &server, TURN);
        let work = Turns { sender, store: Rc::clone(&store), expected: 0 };
        Ok(Contender { server, work: Box::new(work) })
    };
    compare_cpu(PACE, 1.0, [start(ours), start(Forwarder::Vlagent)])
}

fn catching_up() -> Result<Row> {
    let round = |_| Ok((catch_up(Forwarder::Stream)?, catch_up(Forwarder::Vlagent)?));
    let rates = (0..CATCH_UPS).map(round).collect::<Result<Vec<_>>>()?;
    Ok(Row::of_rates(&rates, "vlagent", 1.0))
}

/// The lines a second from the end of an outage until the store has the last.
fn catch_up(forwarder: Forwarder) -> Result<f64> {
    let store = Broker::VictoriaLogs.start()?;
    let link = Link::to(store.address, ROUND_TRIP)?;
    let server = forwarder.start(link.address, "concurrency = 8\nbatch = 10000\ntimeout = '5m'")?;
    Sender::new(forwarder, &server, BACKLOG).send()?;
    // vlagent holds its last lines back for up to two seconds.
    sleep(Duration::from_secs(3));
    server.await_rest()?;

    let started = Instant::now();
    link.open();
    await_rows(&store, BACKLOG)?;
    // The store's metrics are up to a second old, so the link tells when it was done.
    Ok(BACKLOG as f64 / link.last_used().duration_since(started).as_secs_f64())
}

impl Forwarder {
    /// `keys` are for Quintet's sink. It compresses as vlagent does.
    fn start(self, store: SocketAddr, keys: &str) -> Result<Server> {
        let (streams, from) = match self {
            Self::Stream => ("{ match = 'logs' }", "room:logs"),
            Self::Queue => ("", "queue:logs"),
            Self::Vlagent => {
                let flag = format!("-remoteWrite.url=http://{store}/internal/insert");
                return Broker::Vlagent.start_with(&flag);
            }
        };
        let config = format!(
            "stream = [{streams}]
            [[sink]]
            name = 'out'
            from = '{from}'
            type = 'otlp'
            url = 'http://{store}/insert/opentelemetry/v1/logs'
            parse = 'full'
            compression = 'zstd'
            {keys}"
        );
        Broker::Quintet("http").start_configured(&config, "--data-dir data --sync always")
    }

    fn request_line(self) -> &'static str {
        match self {
            Self::Stream => "POST /v1/rooms/logs/batch",
            Self::Queue => "POST /v1/queues/logs/batch",
            Self::Vlagent => {
                "POST /insert/jsonline?_time_field=time&_msg_field=message&_stream_fields=service"
            }
        }
    }
}

struct Sender {
    address: SocketAddr,
    request_line: &'static str,
    batches: Vec<String>,
}

impl Sender {
    fn new(forwarder: Forwarder, server: &Server, lines: usize) -> Self {
        Self {
            address: server.address,
            request_line: forwarder.request_line(),
            batches: (0..lines).step_by(BATCH).map(|at| log_lines(at..at + BATCH)).collect(),
        }
    }

    /// On a new connection, since vlagent closes one that has been silent for a few seconds.
    fn send(&self) -> Result<()> {
        let mut connection = Connection::to_address(self.address)?;
        for batch in &self.batches {
            connection.request(self.request_line, batch.as_bytes())?;
        }
        Ok(())
    }
}

struct Turns {
    sender: Sender,
    store: Rc<Server>,
    /// How many rows the store must have at the end of this turn.
    expected: usize,
}

impl Work for Turns {
    fn run(&mut self, _: Instant) -> Result<u64> {
        self.expected = stored_rows(&self.store)? + TURN;
        self.sender.send()?;
        Ok(TURN as u64)
    }

    fn settle(&mut self, server: &Server) -> Result<()> {
        await_rows(&self.store, self.expected)?;
        server.await_rest()
    }
}

fn await_rows(store: &Server, expected: usize) -> Result<()> {
    let started = Instant::now();
    loop {
        let rows = stored_rows(store)?;
        if rows >= expected {
            ensure!(rows == expected, "{} lines were repeated", rows - expected);
            return Ok(());
        }
        ensure!(started.elapsed() < Duration::from_secs(120), "the store has only {rows} lines");
        sleep(Duration::from_millis(50));
    }
}

fn stored_rows(store: &Server) -> Result<usize> {
    let page = String::from_utf8(Connection::to(store)?.request("GET /metrics", b"")?)?;
    let series = page.lines().filter(|line| line.starts_with("vl_rows_ingested_total"));
    series.map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<usize>()?)).sum()
}
