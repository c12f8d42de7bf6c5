//! Every front end at once, for as long as `QUINTET_SOAK` says. `tests/soak` runs it at length.
//!
//! Each workload has a thread and works in rounds. A round numbers its messages, follows each to
//! its end and tells the ledger, so nothing is kept for a message once its round is over.

mod backlog;
mod drops;
mod leases;
mod ledger;
mod logs;
mod msglite;
mod queues;
mod redis;
mod rooms;
mod run;
mod streams;
mod syslog;
mod usage;

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use tempfile::TempDir;

use crate::support::wire::QueueProtocol::{Lineup, Msglite, Queued, TinyMq};
use crate::support::{Broker, Launch, Transport};
use run::Run;
use usage::Sample;

const MAX_MEMORY: u64 = 16 << 20;
/// Shorter runs have too few of the backlog's tides to tell a leak from caches that are filling.
const LONG: Duration = Duration::from_secs(180);

const WORKLOADS: [fn(&Run); 21] = [
    |run| queues::across_protocols(run, TinyMq),
    |run| queues::across_protocols(run, Queued),
    |run| queues::across_protocols(run, Lineup),
    |run| queues::across_protocols(run, Msglite),
    queues::routed,
    backlog::tides,
    msglite::questions,
    msglite::rival_waits,
    leases::to_dead_letters,
    drops::by_queues,
    drops::by_the_script,
    rooms::grants,
    rooms::events,
    redis::lists,
    redis::channels,
    logs::through_a_sink,
    logs::keyed_and_tailed,
    logs::console,
    streams::sifted_and_read_twice,
    syslog::stream,
    syslog::datagrams,
];

#[test]
fn every_message_is_accounted_for_and_usage_returns_to_its_start() {
    let length = env::var("QUINTET_SOAK").unwrap_or("3s".into());
    let length = humantime::parse_duration(&length).expect("a duration in QUINTET_SOAK");
    let files = TempDir::new().unwrap();
    let broker = start_broker(files.path());
    let run = Run::new(&broker, files.path());
    streams::use_once(&run);
    broker.await_waiters("sunk", 1);
    // The connection of that last scrape must have closed, or it would count among the descriptors.
    broker.process.await_rest("the start");
    let start = Sample::take(&broker);
    println!("start: {start}");

    let samples = load(&broker, &run, length);
    println!("{}", run.summary());
    run.ledger.expect_agreement(&broker);
    usage::expect_release(&broker, start);
    if length >= LONG {
        usage::expect_late_median_within_earlier_range(&samples);
    }
    usage::expect_heap_back(&broker, start);
    assert!(!broker.process.log().contains("\"ERROR\""), "the broker logged an error");
}

fn start_broker(files: &Path) -> Broker {
    fs::write(files.join("quintet.toml"), include_str!("quintet.toml")).unwrap();
    fs::write(files.join("hooks.luau"), include_str!("hooks.luau")).unwrap();
    Launch::serve(Transport::Tcp)
        .args("--listen syslog-udp=127.0.0.1:0 --threads 2 --data-dir data --retire-after 1s")
        .args("--metric-retention 1s --idempotency-window 5s")
        .args(&format!("--max-memory {MAX_MEMORY} --config"))
        .arg(files.join("quintet.toml"))
        .start()
}

/// Runs every workload, and samples the broker meanwhile.
fn load(broker: &Broker, run: &Run, length: Duration) -> Vec<Sample> {
    thread::scope(|scope| {
        let _stop = run.stop_on_drop();
        for workload in WORKLOADS {
            scope.spawn(move || {
                // One that fails ends the others too.
                let _stop = run.stop_on_drop();
                workload(run);
            });
        }
        let interval = (length / 100).clamp(Duration::from_millis(500), Duration::from_secs(60));
        let (began, mut samples) = (Instant::now(), Vec::new());
        while began.elapsed() < length && !run.is_over() {
            // Out of step with the rounds, so that samples meet all of their phases.
            thread::sleep(interval.mul_f64(rand::random_range(0.0..0.4)));
            let sample = Sample::take(broker);
            if samples.len() % 25 == 0 {
                println!("{:4} s: {sample}", began.elapsed().as_secs());
            }
            samples.push(sample);
        }
        samples
    })
}
