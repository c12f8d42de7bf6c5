//! Whether an operation costs more when the broker holds ten times as much.

use anyhow::Result;

use crate::queueing::{PIPELINED, contender};
use crate::race::{BRISK, Sample, race};
use crate::report::{Ratios, Report, Row, median};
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
        let with_backlog = |size| contender(wire(size), "", PIPELINED, size);
        let (work, ours) = (format!("cost at {case}"), || with_backlog(size));
        report.timed_row(&work, BRISK, ours, |ours| {
            let samples = race(BRISK, &mut [ours?, with_backlog(size / 10)?])?;
            let nanos = |samples: &[Sample]| {
                samples.iter().map(|sample| 1e9 / sample.rate).collect::<Vec<_>>()
            };
            let (large, small) = (nanos(&samples[0]), nanos(&samples[1]));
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
