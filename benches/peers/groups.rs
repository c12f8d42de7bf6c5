//! What order costs: leasing from a million messages in groups, on an ordered queue and on a plain one.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::connection::Connection;
use crate::race::{BRISK, Contender, Work, race};
use crate::report::{Ratios, Report, Row, median};
use crate::server::Broker;

const BACKLOG: usize = 1_000_000;
const GROUPS: usize = 1000;
/// How many messages of a group lie side by side.
const STRETCH: usize = 20;
/// Each holds one take, so that some groups are always waiting.
const WORKERS: usize = 8;
const TAKE: usize = 50;

pub fn rows(report: &mut Report) -> Result<()> {
    report.row("leasing from 1,000,000 messages in groups", || {
        let samples = race(BRISK, &mut [contender(true)?, contender(false)?])?;
        let [ordered, plain] =
            [0, 1].map(|at| Vec::from_iter(samples[at].iter().map(|it| it.cpu_nanos)));
        let ratios =
            Ratios(ordered.iter().zip(&plain).map(|(ordered, plain)| ordered / plain).collect());
        Ok(Row {
            quintet: format!("{:.0} ns", median(ordered)),
            peer: format!("{:.0} ns without order", median(plain)),
            result: ratios.to_string(),
            target: "at most 2×".to_owned(),
            holds: ratios.median() <= 2.0,
        })
    })
}

fn contender(is_ordered: bool) -> Result<Contender> {
    let server = Broker::Quintet("http").start_with("--max-memory 2GiB")?;
    let mut connection = Connection::to(&server)?;
    connection.request(
        "PATCH /v1/queues/q/policy",
        json!({ "ordered": is_ordered }).to_string().as_bytes(),
    )?;
    let mut workers = Workers { connection, held: Default::default(), sent: 0, taken: 0 };
    workers.tidy()?;
    Ok(Contender { server, work: Box::new(workers) })
}

struct Workers {
    connection: Connection,
    held: [Vec<Value>; WORKERS],
    sent: usize,
    taken: usize,
}

impl Work for Workers {
    fn run(&mut self, until: Instant) -> Result<u64> {
        let before = self.taken;
        let line = format!("POST /v1/queues/q/take?lease=1h&max={TAKE}");
        while Instant::now() < until {
            for held in &mut self.held {
                let answer = self
                    .connection
                    .request(&line, json!({ "ack": held }).to_string().as_bytes())?;
                let answer: Value = serde_json::from_slice(&answer)?;
                *held = answer["messages"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .map(|it| it["id"].clone())
                    .collect();
                ensure!(held.len() == TAKE && answer["stale"] == 0, "it answered {answer}");
                self.taken += TAKE;
            }
        }
        Ok((self.taken - before) as u64)
    }

    fn tidy(&mut self) -> Result<()> {
        let lines = format!("{}\n", "x".repeat(128)).repeat(STRETCH);
        while self.sent < self.taken + BACKLOG {
            let group = self.sent / STRETCH % GROUPS;
            self.connection
                .request(&format!("POST /v1/queues/q/batch?group={group}"), lines.as_bytes())?;
            self.sent += STRETCH;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let counts: Value =
            serde_json::from_slice(&self.connection.request("GET /v1/queues/q", b"")?)?;
        ensure!(counts["depth"] == self.sent - self.taken, "the queue has {counts}");
        Ok(())
    }
}
