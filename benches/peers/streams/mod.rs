//! Streams: appending, reading back, searching, and a long history.

mod history;
mod searches;
mod stores;

use std::time::Instant;

use anyhow::{Result, ensure};

use self::stores::{BATCH, Client, Store};
use crate::logs::log_lines::log_line;
use crate::race::{BRISK, Contender, Work, cpu_nanos, race};
use crate::report::{Ratios, Report, Row};
use crate::server::Server;

/// A turn is this many lines, whatever time that takes.
const TURN: usize = 50 * BATCH;

pub fn rows(report: &mut Report) -> Result<()> {
    report.row("stream, append", || compare(None))?;
    report.row("stream, read back as events", || compare(Some(Client::read_bodies)))?;
    report.row("stream, read back as pages", || compare(Some(Client::read)))?;
    searches::rows(report)?;
    let lines = crate::logs::long_backlog()?;
    report.row(&format!("stream, a history of {} million lines", lines / 1_000_000), || {
        history::measure(lines)
    })
}

type Read = fn(&mut Client, usize) -> Result<Vec<String>>;

/// By CPU time, beside the cheaper peer of each round. Without `read`, it appends.
fn compare(read: Option<Read>) -> Result<Row> {
    let start = |store: Store| {
        let server = store.start()?;
        let mut client = Client::connect(store, &server)?;
        client.append_up_to(TURN)?;
        Ok(Contender { server, work: Box::new(Turns { client, read, unchecked: Vec::new() }) })
    };
    let stores = [Store::Quintet, Store::JetStream, Store::Redis];
    let samples = race(BRISK, &mut stores.into_iter().map(start).collect::<Result<Vec<_>>>()?)?;
    let ratio = |round: usize| {
        let [ours, nats, redis] = [0, 1, 2].map(|store| samples[store][round].cpu_nanos);
        nats.min(redis) / ours
    };
    let ratios = Ratios((0..BRISK.rounds).map(ratio).collect());
    let [ours, nats, redis] = [0, 1, 2].map(|store| cpu_nanos(&samples[store]));
    Ok(Row {
        quintet: format!("{ours:.0} ns"),
        peer: format!("JetStream {nats:.0} ns; Redis {redis:.0} ns"),
        result: ratios.to_string(),
        target: if read.is_some() { "2×" } else { "2×, and 1000 ns" }.to_owned(),
        holds: ratios.median() >= 2.0 && (read.is_some() || ours <= 1000.0),
    })
}

struct Turns {
    client: Client,
    read: Option<Read>,
    unchecked: Vec<String>,
}

impl Work for Turns {
    fn run(&mut self, _: Instant) -> Result<u64> {
        if let Some(read) = self.read {
            self.unchecked = read(&mut self.client, TURN)?;
        } else {
            self.client.append_up_to(self.client.sent + TURN)?;
        }
        Ok(TURN as u64)
    }

    fn settle(&mut self, server: &Server) -> Result<()> {
        server.await_rest()
    }

    fn tidy(&mut self) -> Result<()> {
        for (number, line) in self.unchecked.drain(..).enumerate() {
            ensure!(line == log_line(number), "got {line} for line {number}");
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.unchecked = self.client.read(self.client.sent)?;
        self.tidy()
    }
}
