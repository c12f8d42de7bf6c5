//! What a busy log queue does to a small job queue on the same broker.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use memchr::memmem;

use crate::connection::Connection;
use crate::logs::log_lines::log_lines;
use crate::report::{Report, Row, quantile};
use crate::server::{Broker, Server};

const BATCH: usize = 1000;
const LENGTH: Duration = Duration::from_secs(8);
const JOB_PAUSE: Duration = Duration::from_millis(2);
const MOST_ADDED_MILLIS: f64 = 10.0;

pub fn rows(report: &mut Report) -> Result<()> {
    report.row("a job's p99, beside a log queue at full speed", || {
        let server = Broker::Quintet("http").start_with("--data-dir data --sync always")?;
        let idle = job_p99(&server)?;
        let is_over = AtomicBool::new(false);
        let busy = scope(|scope| {
            let load = [ingest, drain].map(|work| {
                let (server, is_over) = (&server, &is_over);
                scope.spawn(move || work(Connection::to(server)?, is_over))
            });
            let busy = job_p99(&server);
            is_over.store(true, Relaxed);
            for thread in load {
                thread.join().map_err(|_| anyhow!("the load panicked"))??;
            }
            busy
        })?;
        Ok(Row {
            quintet: format!("{busy:.1} ms"),
            peer: format!("idle {idle:.1} ms"),
            result: format!("{:.1} ms more", busy - idle),
            target: format!("at most {MOST_ADDED_MILLIS} ms"),
            holds: busy - idle <= MOST_ADDED_MILLIS,
        })
    })
}

/// In milliseconds, from a job's send until a worker has it.
fn job_p99(server: &Server) -> Result<f64> {
    let mut connection = Connection::to(server)?;
    let mut millis = Vec::new();
    let end = Instant::now() + LENGTH;
    while Instant::now() < end {
        let sent = Instant::now();
        connection.request("POST /v1/queues/jobs/messages", b"resize 7.png")?;
        let taken = connection.request("POST /v1/queues/jobs/take?lease=1h", b"")?;
        millis.push(sent.elapsed().as_secs_f64() * 1e3);
        ensure!(acknowledge(&mut connection, "jobs", &taken)? == 1, "a job is missing");
        sleep(JOB_PAUSE);
    }
    Ok(quantile(millis, 0.99))
}

fn ingest(mut connection: Connection, is_over: &AtomicBool) -> Result<()> {
    let batches = Vec::from_iter((0..100).map(|at| log_lines(at * BATCH..(at + 1) * BATCH)));
    for batch in batches.iter().cycle().take_while(|_| !is_over.load(Relaxed)) {
        connection.request("POST /v1/queues/logs/batch", batch.as_bytes())?;
    }
    Ok(())
}

fn drain(mut connection: Connection, is_over: &AtomicBool) -> Result<()> {
    let take = format!("POST /v1/queues/logs/take?max={BATCH}&lease=1h&wait=100ms");
    while !is_over.load(Relaxed) {
        let taken = connection.request(&take, b"")?;
        acknowledge(&mut connection, "logs", &taken)?;
    }
    Ok(())
}

/// Returns how many messages the answer has. Parsing all of it would keep the generator's core busy.
fn acknowledge(connection: &mut Connection, queue: &str, taken: &[u8]) -> Result<usize> {
    const BEFORE: &[u8] = br#"{"id":"#;
    const QUOTED_ID: usize = 34;
    let ids = memmem::find_iter(taken, BEFORE)
        .map(|at| taken[at + BEFORE.len()..].get(..QUOTED_ID).context("an id is cut off"))
        .collect::<Result<Vec<_>>>()?;
    let body = [br#"{"ids":["#, &ids.join(&b',')[..], b"]}"].concat();
    connection.request(&format!("POST /v1/queues/{queue}/ack"), &body)?;
    Ok(ids.len())
}
