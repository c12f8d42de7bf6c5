//! Whether an operation costs more when the broker holds ten times as much.

use anyhow::Result;

use crate::queueing::{Clients, PIPELINED};
use crate::report::{ROUNDS, Ratios, Report, Row, median};
use crate::wires::Wire;

type WireFor = fn(u64) -> Wire;

pub fn rows(report: &mut Report) -> Result<()> {
    let cases: [(&str, u64, WireFor); 5] = [
        ("1,000,000 messages, one priority", 1_000_000, |_| Wire::Lineup),
        ("1,000,000 messages, distinct priorities", 1_000_000, Wire::LineupRanked),
        ("1,000,000 messages, distinct times to live", 1_000_000, |_| Wire::TinyMqTimed),
        ("1,000,000 messages, HAS in use", 1_000_000, |_| Wire::QueuedAsking),
        ("100,000 names", 100_000, Wire::TinyMqNames),
    ];
    for (case, size, wire) in cases {
        report.row(&format!("cost at {case}"), || {
            let (mut large, mut small) = (Vec::new(), Vec::new());
            for _ in 0..ROUNDS {
                large.push(nanos_per_message(wire(size), size)?);
                small.push(nanos_per_message(wire(size / 10), size / 10)?);
            }
            let ratios =
                Ratios(large.iter().zip(&small).map(|(large, small)| large / small).collect());
            Ok(Row {
                quintet: format!("{:.0} ns", median(large)),
                peer: format!("{:.0} ns at a tenth", median(small)),
                result: ratios.to_string(),
                target: "at most 2×".to_owned(),
                holds: ratios.median() <= 2.0,
            })
        })?;
    }
    Ok(())
}

/// The time to send a message and take one, on top of a standing backlog.
fn nanos_per_message(wire: Wire, backlog: u64) -> Result<f64> {
    let server = wire.broker().start()?;
    let mut clients = Clients::connect(&server, wire, PIPELINED)?;
    clients.fill(backlog)?;
    let sample = clients.churn(&server)?;
    clients.drain()?;
    Ok(1e9 / sample.rate)
}
