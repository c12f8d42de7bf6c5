//! The longest time for which one operation keeps a worker from its other clients.
//!
//! A probe sends one `PING` after another. The worker's CPU time between two answers is at least its
//! longest turn in that time.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::report::{Report, Row};
use crate::server::{Broker, Server, free_address, retry};

const MESSAGES: usize = 10_000_000;
const QUEUES: usize = 100_000;

/// About as many one-byte lines as a request may have.
const BATCH: usize = 490_000;

const TARGET: Duration = Duration::from_millis(50);

type Operation = fn(&Subject) -> Result<Duration>;

pub fn rows(report: &mut Report) -> Result<()> {
    let stored = "--data-dir data --sync 1s";
    let rows: [(&str, &str, Operation); 14] = [
        ("batches of 490,000 lines", "", batches),
        ("the same with a data directory", stored, batches),
        ("a batch through a script and a route", "--hooks reader.luau", routed_batch),
        ("a purge", "", purge),
        ("a purge with a data directory", stored, purge),
        ("an expiry", "", expiry),
        ("the end of a delay", "", end_of_delay),
        ("the first ENQUE", "", first_enque),
        ("the first ENQUE with a data directory", stored, first_enque),
        ("finding one cold message, by its id and by a filter", stored, finding),
        ("a batch into a drop-oldest queue with an urgent message", "", drop_oldest),
        ("1,000,000 leases that end in a dead-letter queue", "", dead_letters),
        ("a listing, a scrape and a reload of 100,000 queues", "", many_queues),
        ("the retirement of 100,000 queues", "--retire-after 1s", retirement),
    ];
    for (operation, flags, measure) in rows {
        report.row(&format!("longest turn, {operation}"), || {
            let longest = measure(&Subject::start(flags)?)?;
            let shown = format!("{:.0} ms", longest.as_secs_f64() * 1000.0);
            Ok(Row {
                quintet: shown.clone(),
                peer: String::new(),
                result: shown,
                target: format!("{} ms", TARGET.as_millis()),
                holds: longest <= TARGET,
            })
        })?;
    }
    Ok(())
}

fn batches(subject: &Subject) -> Result<Duration> {
    let lines = "x\n".repeat(BATCH);
    let post = |_| subject.call("POST /v1/queues/q/batch", &lines).map(drop);
    subject.longest_turn(|| (0..MESSAGES.div_ceil(BATCH)).try_for_each(post))
}

fn routed_batch(subject: &Subject) -> Result<Duration> {
    let lines = "x\n".repeat(BATCH);
    subject.longest_turn(|| subject.call("POST /v1/queues/routed/batch", &lines).map(drop))
}

fn purge(subject: &Subject) -> Result<Duration> {
    subject.fill("q", "", MESSAGES)?;
    subject.longest_turn(|| subject.call("DELETE /v1/queues/q/messages", "").map(drop))
}

fn expiry(subject: &Subject) -> Result<Duration> {
    subject.fill("q", "ttl=15s", MESSAGES)?;
    subject.longest_turn(|| subject.await_depth("q", 0))
}

fn end_of_delay(subject: &Subject) -> Result<Duration> {
    subject.fill("q", "delay=15s", MESSAGES)?;
    subject.longest_turn(|| subject.await_depth("q", MESSAGES))
}

fn first_enque(subject: &Subject) -> Result<Duration> {
    subject.fill("q", "", MESSAGES)?;
    subject.longest_turn(|| converse(subject.queued, "USE q\nENQUE bmV3\n", "OK\nOK\n"))
}

fn finding(subject: &Subject) -> Result<Duration> {
    subject.fill("q", "", MESSAGES)?;
    let cold = || -> Result<usize> {
        let page = exchange(subject.ops, "GET /metrics", "")?;
        let mut lines = page.lines().filter(|line| line.starts_with("quintet_cold_messages"));
        Ok(lines.next().and_then(|line| line.rsplit(' ').next()).context("no metric")?.parse()?)
    };
    retry(|| {
        ensure!(cold()? > MESSAGES / 100 * 99, "the backlog is not cold");
        Ok(())
    })?;
    subject.longest_turn(|| {
        let found = subject
            .call(&format!("GET /v1/queues/q/messages?where={}", MESSAGES - 1_000_001), "")?;
        let id = found["messages"][0]["message_id"].as_str().context("it was not found")?;
        subject.call(&format!("GET /v1/queues/q/messages/{id}"), "")?;
        subject.call(&format!("DELETE /v1/queues/q/messages/{id}"), "").map(drop)
    })
}

fn drop_oldest(subject: &Subject) -> Result<Duration> {
    subject.fill("ring", "", MESSAGES)?;
    subject.call("POST /v1/queues/ring/messages?priority=0", "urgent")?;
    subject.longest_turn(|| subject.fill("ring", "", 1_000_000))
}

fn dead_letters(subject: &Subject) -> Result<Duration> {
    subject.fill("jobs", "", 1_000_000)?;
    subject.longest_turn(|| {
        for _ in 0..1000 {
            subject.call("POST /v1/queues/jobs/take?max=1000&lease=3s", "")?;
        }
        subject.await_depth("dead", 1_000_000)
    })
}

fn many_queues(subject: &Subject) -> Result<Duration> {
    subject.make_queues("")?;
    subject.longest_turn(|| {
        let (mut after, mut listed) = (String::new(), 0);
        while listed < QUEUES {
            let page = subject.call(&format!("GET /v1/queues?after={after}"), "")?;
            let page = page["queues"].as_array().context("no page")?;
            after = page.last().and_then(|last| last["name"].as_str()).context("no name")?.into();
            listed += page.len();
        }
        for path in ["GET /metrics", "GET /"] {
            exchange(subject.ops, path, "")?;
        }
        subject.server.reload()
    })
}

fn retirement(subject: &Subject) -> Result<Duration> {
    subject.longest_turn(|| {
        subject.make_queues("POP\r\n")?;
        retry(|| {
            ensure!(subject.call("GET /v1/queues", "")?["queues"] == json!([]), "queues are left");
            Ok(())
        })
    })
}

struct Subject {
    server: Server,
    http: SocketAddr,
    queued: SocketAddr,
    ops: SocketAddr,
    _config: NamedTempFile,
}

impl Subject {
    fn start(flags: &str) -> Result<Self> {
        let config = NamedTempFile::new()?;
        fs::write(
            &config,
            format!(
                "route = [{{ from = 'queue:routed', to = ['queue:copy', 'room:copy'] }}]
                queue = [
                    {{ match = 'ring', max_length = {MESSAGES}, when_full = 'drop-oldest' }},
                    {{ match = 'jobs', max_attempts = 1, dead_letter = 'dead' }},
                ]"
            ),
        )?;
        let (http, queued, ops) = (free_address()?, free_address()?, free_address()?);
        let server = Broker::Quintet("lineup").start_with(&format!(
            "--listen http={http} --listen queued={queued} --listen ops={ops} --max-memory 4GiB \
             --config {} {flags}",
            config.path().display()
        ))?;
        Ok(Self { server, http, queued, ops, _config: config })
    }

    /// Includes the work that trails the operation.
    fn longest_turn(&self, operation: impl FnOnce() -> Result<()>) -> Result<Duration> {
        let mut probe = TcpStream::connect(self.server.address)?;
        probe.set_nodelay(true)?;
        let (schedstat, is_over) = (self.server.worker_schedstat()?, AtomicBool::new(false));
        let mut ping = || {
            probe.write_all(b"PING\r\n")?;
            probe.read_exact(&mut [0; b"+PONG\r\n".len()])?;
            let nanos =
                fs::read_to_string(&schedstat)?.split(' ').next().unwrap_or_default().parse()?;
            anyhow::Ok(Duration::from_nanos(nanos))
        };
        let mut last = ping()?;
        scope(|scope| {
            let probing = scope.spawn(|| {
                let mut longest = Duration::ZERO;
                while !is_over.load(Relaxed) {
                    let now = ping()?;
                    longest = longest.max(now - std::mem::replace(&mut last, now));
                    sleep(Duration::from_micros(500));
                }
                Ok(longest)
            });
            let done = operation();
            // Freed memory goes back to the system a little later.
            sleep(Duration::from_secs(3));
            is_over.store(true, Relaxed);
            done.and(probing.join().map_err(|_| anyhow!("the probe panicked"))?)
        })
    }

    fn call(&self, line: &str, body: &str) -> Result<Value> {
        Ok(serde_json::from_str(&exchange(self.http, line, body)?)?)
    }

    /// Every body is different.
    fn fill(&self, queue: &str, options: &str, messages: usize) -> Result<()> {
        for first in (0..messages).step_by(100_000) {
            let lines: String = (first..first + 100_000).map(|n| format!("{n}\n")).collect();
            self.call(&format!("POST /v1/queues/{queue}/batch?{options}"), &lines)?;
        }
        Ok(())
    }

    fn await_depth(&self, queue: &str, depth: usize) -> Result<()> {
        retry(|| {
            let counts = self.call(&format!("GET /v1/queues/{queue}"), "")?;
            ensure!(counts["depth"] == depth, "the queue has {counts}");
            Ok(())
        })
    }

    /// Pushes one message to each queue, followed by `then`.
    fn make_queues(&self, then: &str) -> Result<()> {
        let mut socket = TcpStream::connect(self.server.address)?;
        let mut lines = BufReader::new(socket.try_clone()?).lines();
        for first in (0..QUEUES).step_by(1000) {
            let each = |n| format!("USE q{n}\r\nPUSH 1 1\r\nx\r\n{then}");
            let requests: String = (first..first + 1000).map(each).collect();
            socket.write_all((requests + "PING\r\n").as_bytes())?;
            while lines.next().context("it closed")?? != "+PONG" {}
        }
        Ok(())
    }
}

fn converse(address: SocketAddr, requests: &str, expected: &str) -> Result<()> {
    let (mut socket, mut replies) = (TcpStream::connect(address)?, vec![0; expected.len()]);
    socket.write_all(requests.as_bytes())?;
    socket.read_exact(&mut replies)?;
    ensure!(replies == expected.as_bytes(), "it answered {}", String::from_utf8_lossy(&replies));
    Ok(())
}

/// One HTTP request, which must succeed. Returns the body of the response.
fn exchange(address: SocketAddr, line: &str, body: &str) -> Result<String> {
    let (mut socket, mut response) = (TcpStream::connect(address)?, String::new());
    let head =
        format!("{line} HTTP/1.0\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
    socket.write_all((head + body).as_bytes())?;
    socket.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("no response")?;
    ensure!(head.split(' ').nth(1) == Some("200"), "{line}: {response}");
    Ok(body.to_owned())
}
