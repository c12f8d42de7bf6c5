//! Throughput, as a ratio to a peer in the same round.

use anyhow::Result;

use crate::queueing::{PIPELINED, Shape};
use crate::race::{BRISK, Contender, Pace, Sample, cpu_nanos, race};
use crate::report::{Ratios, Report, Row, median};
use crate::server::Broker;
use crate::wires::Wire;
use crate::{fan_out, ingest, queueing, requests, sqs};

const HOOKS: &str = "--hooks reader.luau";

const ONE_AT_A_TIME: Shape = Shape { connections: 50, in_flight: 1, body: 128 };
const LARGE: Shape = Shape { connections: 8, in_flight: 8, body: 16 * 1024 };

pub fn rows(report: &mut Report) -> Result<()> {
    for (work, shape, wire, peer, target) in [
        ("pipelined, lineup", PIPELINED, Wire::Lineup, Wire::Redis, 4.0),
        ("pipelined, msglite", PIPELINED, Wire::Msglite, Wire::Redis, 4.0),
        ("pipelined, TinyMQ", PIPELINED, Wire::TinyMq, Wire::Redis, 4.0),
        ("pipelined, queued", PIPELINED, Wire::Queued, Wire::Redis, 2.0),
        ("one at a time", ONE_AT_A_TIME, Wire::Lineup, Wire::Redis, 1.0),
        ("send, lease and ack over HTTP", ONE_AT_A_TIME, Wire::Http, Wire::Beanstalkd, 0.85),
        (
            "the same with the ack in the take",
            ONE_AT_A_TIME,
            Wire::HttpAckInTake,
            Wire::Beanstalkd,
            1.2,
        ),
        ("16 KiB bodies", LARGE, Wire::Lineup, Wire::Redis, 1.1),
    ] {
        let on = |wire| queueing::contender(wire, "", shape, 0);
        report.timed_row(work, BRISK, || on(wire), |ours| compare(target, [ours, on(peer)]))?;
    }
    let ours = || sqs::contender(ONE_AT_A_TIME);
    report.timed_row("SQS in signed batches of ten", BRISK, ours, |ours| {
        compare(2.0, [ours, queueing::contender(Wire::Beanstalkd, "", ONE_AT_A_TIME, 0)])
    })?;
    let on =
        |broker: Broker| queueing::contender_on(broker.start_with("")?, Wire::Redis, PIPELINED, 0);
    let ours = || on(Broker::Quintet("redis"));
    report.timed_row("pipelined, Redis's own bytes", BRISK, ours, |ours| {
        compare(4.0, [ours, on(Broker::Redis)])
    })?;
    for (work, shape, flags, redis_flags, target) in [
        ("pipelined, with an on_send that reads the body", PIPELINED, HOOKS, "", 1.0),
        (
            "sync always, one at a time",
            ONE_AT_A_TIME,
            "--data-dir data",
            "--appendonly yes --appendfsync always",
            1.0,
        ),
        (
            "sync always, pipelined",
            PIPELINED,
            "--data-dir data",
            "--appendonly yes --appendfsync always",
            1.5,
        ),
        (
            "sync 1s, pipelined",
            PIPELINED,
            "--data-dir data --sync 1s",
            "--appendonly yes --appendfsync everysec",
            1.5,
        ),
    ] {
        let ours = || queueing::contender(Wire::Lineup, flags, shape, 0);
        report.timed_row(work, BRISK, ours, |ours| {
            compare(target, [ours, queueing::contender(Wire::Redis, redis_flags, shape, 0)])
        })?;
    }
    let ours = || ingest::contender(Broker::Quintet("http"));
    report.timed_row("ingest, HTTP batches", BRISK, ours, |ours| {
        compare(2.0, [ours, ingest::contender(Broker::Redis)])
    })?;
    let on = |broker| fan_out::contender(broker, 100);
    let ours = || on(Broker::Quintet("minimonkey"));
    report.timed_row("fan-out to 100", BRISK, ours, |ours| {
        compare(3.0, [ours, on(Broker::Nats), on(Broker::Redis)])
    })?;
    let ours = || requests::contender(Broker::Quintet("msglite"));
    report.timed_row("request/reply", BRISK, ours, |ours| {
        compare(1.0, [ours, requests::contender(Broker::Nats)])
    })
}

/// Compares the first contender with the fastest of the others in each round.
pub fn compare<const N: usize>(target: f64, contenders: [Result<Contender>; N]) -> Result<Row> {
    compare_at(BRISK, target, contenders)
}

pub fn compare_at<const N: usize>(
    pace: Pace,
    target: f64,
    contenders: [Result<Contender>; N],
) -> Result<Row> {
    compare_by(|sample| sample.rate, describe, pace, target, contenders)
}

/// Compares the first contender's CPU time with that of the cheapest of the others in each round.
pub fn compare_cpu<const N: usize>(
    pace: Pace,
    target: f64,
    contenders: [Result<Contender>; N],
) -> Result<Row> {
    let cost = |samples: &[Sample]| format!("{:.0} ns", cpu_nanos(samples));
    let row = compare_by(|sample| sample.cpu_nanos.recip(), cost, pace, target, contenders)?;
    Ok(Row { target: row.target + " by CPU", ..row })
}

fn compare_by<const N: usize>(
    speed: fn(&Sample) -> f64,
    describe: fn(&[Sample]) -> String,
    pace: Pace,
    target: f64,
    contenders: [Result<Contender>; N],
) -> Result<Row> {
    let mut contenders = contenders.into_iter().collect::<Result<Vec<_>>>()?;
    let samples = race(pace, &mut contenders)?;
    let (ours, theirs) = (&samples[0], &samples[1..]);
    let best = |round: usize| theirs.iter().map(|it| speed(&it[round])).fold(0.0, f64::max);
    let ratios = ours.iter().enumerate().map(|(round, sample)| speed(sample) / best(round));
    let ratios = Ratios(ratios.collect());
    let peers = contenders[1..]
        .iter()
        .zip(theirs)
        .map(|(peer, samples)| format!("{} {}", peer.server.name, describe(samples)));
    Ok(Row {
        quintet: describe(ours),
        peer: peers.collect::<Vec<_>>().join("; "),
        result: ratios.to_string(),
        target: format!("{target}×"),
        holds: ratios.median() >= target,
    })
}

fn describe(samples: &[Sample]) -> String {
    let rate = median(samples.iter().map(|sample| sample.rate));
    let rate = match rate {
        ..1e4 => format!("{:.1}k/s", rate / 1e3),
        ..1e6 => format!("{:.0}k/s", rate / 1e3),
        _ => format!("{:.2}M/s", rate / 1e6),
    };
    let mut text = format!("{rate}, {:.0} ns", cpu_nanos(samples));
    let (p50, p99): (Vec<_>, Vec<_>) = samples.iter().filter_map(|sample| sample.latency).unzip();
    if !p50.is_empty() {
        text += &format!(", p50 {:.0} µs, p99 {:.0} µs", median(p50), median(p99));
    }
    text
}
