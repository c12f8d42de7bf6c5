//! Throughput, as a ratio to a peer in the same round.

use anyhow::{Context, Result};

use crate::queueing::{Clients, PIPELINED, Shape};
use crate::report::{ROUNDS, Ratios, Report, Row, median};
use crate::server::{Broker, Sample};
use crate::wires::Wire;
use crate::{fan_out, requests};

const ONE_AT_A_TIME: Shape = Shape { connections: 50, in_flight: 1, body: 128 };
const LARGE: Shape = Shape { connections: 8, in_flight: 8, body: 16 * 1024 };

pub fn rows(report: &mut Report) -> Result<()> {
    for (work, shape, wire, peer, target) in [
        ("pipelined, lineup", PIPELINED, Wire::Lineup, Wire::Redis, 3.0),
        ("pipelined, msglite", PIPELINED, Wire::Msglite, Wire::Redis, 3.0),
        ("pipelined, TinyMQ", PIPELINED, Wire::TinyMq, Wire::Redis, 3.0),
        ("pipelined, queued", PIPELINED, Wire::Queued, Wire::Redis, 2.0),
        ("one at a time", ONE_AT_A_TIME, Wire::Lineup, Wire::Redis, 1.05),
        ("one at a time", ONE_AT_A_TIME, Wire::Lineup, Wire::Beanstalkd, 1.8),
        ("16 KiB bodies", LARGE, Wire::Lineup, Wire::Redis, 1.1),
    ] {
        report.row(work, || {
            race(wire, &[peer], target, |wire| wire.broker().name(), |wire| queue(wire, shape))
        })?;
    }
    for subscribers in [1, 10, 100] {
        report.row(&format!("fan-out to {subscribers}"), || {
            let peers = [Broker::Nats, Broker::Redis];
            race(Broker::Quintet("minimonkey"), &peers, 3.0, Broker::name, |broker| {
                fan_out::run(broker, subscribers)
            })
        })?;
    }
    report.row("request/reply", || {
        race(Broker::Quintet("msglite"), &[Broker::Nats], 1.0, Broker::name, requests::run)
    })
}

fn queue(wire: Wire, shape: Shape) -> Result<Sample> {
    let server = wire.broker().start()?;
    let mut clients = Clients::connect(&server, wire, shape)?;
    let sample = clients.churn(&server)?;
    clients.drain()?;
    Ok(sample)
}

/// Runs all contenders in turn, and compares Quintet with the fastest peer of each round.
fn race<C: Copy>(
    quintet: C,
    peers: &[C],
    target: f64,
    name: fn(C) -> &'static str,
    run: impl Fn(C) -> Result<Sample>,
) -> Result<Row> {
    let (mut ours, mut theirs, mut ratios) =
        (Vec::new(), vec![Vec::new(); peers.len()], Ratios(Vec::new()));
    for _ in 0..ROUNDS {
        let sample = run(quintet).context(name(quintet))?;
        ours.push(sample);
        let mut best = 0.0_f64;
        for (&peer, samples) in peers.iter().zip(&mut theirs) {
            let sample = run(peer).context(name(peer))?;
            best = best.max(sample.rate);
            samples.push(sample);
        }
        ratios.0.push(sample.rate / best);
    }
    let described = peers
        .iter()
        .zip(&theirs)
        .map(|(&peer, samples)| format!("{} {}", name(peer), describe(samples)));
    Ok(Row {
        quintet: describe(&ours),
        peer: described.collect::<Vec<_>>().join("; "),
        result: ratios.to_string(),
        target: format!("{target}×"),
        holds: ratios.median() >= target,
    })
}

fn describe(samples: &[Sample]) -> String {
    let rate = median(samples.iter().map(|sample| sample.rate));
    let rate =
        if rate < 1e6 { format!("{:.0}k/s", rate / 1e3) } else { format!("{:.2}M/s", rate / 1e6) };
    let mut text =
        format!("{rate}, {:.0} ns", median(samples.iter().map(|sample| sample.cpu_nanos)));
    let (p50, p99): (Vec<_>, Vec<_>) = samples.iter().filter_map(|sample| sample.latency).unzip();
    if !p50.is_empty() {
        text += &format!(", p50 {:.0} µs, p99 {:.0} µs", median(p50), median(p99));
    }
    text
}
