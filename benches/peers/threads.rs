//! What a second worker thread brings. Here the broker may use the generator's core too.

use anyhow::Result;

use crate::queueing::{PIPELINED, contender};
use crate::race::BRISK;
use crate::report::{Report, Row};
use crate::speed::compare;
use crate::wires::Wire;

pub fn rows(report: &mut Report) -> Result<()> {
    for (case, wire) in
        [("one queue", Wire::Lineup), ("a queue for each connection", Wire::LineupApart)]
    {
        let with = |flags| contender(wire, flags, PIPELINED, 0);
        let (work, ours) = (format!("two threads against one, {case}"), || with("--threads 2"));
        report.timed_row(&work, BRISK, ours, |ours| {
            let contenders = [ours, with("--threads 1")];
            Ok(Row { target: "none".to_owned(), ..compare(0.0, contenders)? })
        })?;
    }
    Ok(())
}
