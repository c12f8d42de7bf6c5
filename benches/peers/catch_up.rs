//! A sink that works off a backlog, over a link with a delay and over one without.

use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use prost::Message;

use crate::http;
use crate::logs::log_lines::log_lines;
use crate::relay::otlp::{Export, records};
use crate::relay::receiver::Receiver;
use crate::report::{Report, Row};
use crate::server::{Broker, retry};

const ROUNDS: usize = 5;
const BACKLOG: usize = 1_000_000;
const LINES_PER_REQUEST: usize = 10_000;
const ROUND_TRIP: Duration = Duration::from_millis(50);
const SINK: &str = "name = 'out'\nfrom = 'queue:q'\ntype = 'otlp'\nconcurrency = 8\nbatch = 10000";

pub fn rows(report: &mut Report) -> Result<()> {
    report.row("a sink catches up over a link of 50 ms", || {
        let rounds = (0..ROUNDS).map(|_| Ok((catch_up(ROUND_TRIP)?, catch_up(Duration::ZERO)?)));
        let rates = rounds.collect::<Result<Vec<_>>>()?;
        Ok(Row::of_rates(&rates, "no delay", 0.8))
    })
}

/// The lines a second from the end of an outage until the last has arrived.
fn catch_up(delay: Duration) -> Result<f64> {
    let is_up = Arc::new(AtomicBool::new(false));
    let received = Arc::new(AtomicUsize::new(0));
    let receiver = Receiver::start({
        let (is_up, received) = (Arc::clone(&is_up), Arc::clone(&received));
        move |request| {
            // An answer that was refused would leave the sink in a pause of unknown length.
            while !is_up.load(Relaxed) {
                std::thread::sleep(Duration::from_millis(1));
            }
            let count = records(&Export::decode(&*request.body).ok()?).count();
            std::thread::sleep(delay);
            received.fetch_add(count, Relaxed);
            Some(("200 OK".to_owned(), Vec::new()))
        }
    })?;
    let config =
        format!("[[sink]]\n{SINK}\ntimeout = '5m'\nurl = 'http://{}/v1/logs'", receiver.address);
    let server =
        Broker::Quintet("http").start_configured(&config, "--data-dir data --sync always")?;

    send_backlog(TcpStream::connect(server.address)?)?;
    retry(|| server.await_rest())?;

    let started = Instant::now();
    is_up.store(true, Relaxed);
    while received.load(Relaxed) < BACKLOG {
        ensure!(started.elapsed() < Duration::from_secs(120), "the sink does not catch up");
        std::thread::sleep(Duration::from_millis(1));
    }
    let rate = BACKLOG as f64 / started.elapsed().as_secs_f64();
    retry(|| server.await_rest())?;
    ensure!(received.load(Relaxed) == BACKLOG, "records were repeated");
    Ok(rate)
}

fn send_backlog(mut socket: TcpStream) -> Result<()> {
    for first in (0..BACKLOG).step_by(LINES_PER_REQUEST) {
        let mut request = Vec::new();
        http::post(
            &mut request,
            "batch",
            &[log_lines(first..first + LINES_PER_REQUEST).as_bytes()],
        );
        http::call(&mut socket, &request)?;
    }
    Ok(())
}
