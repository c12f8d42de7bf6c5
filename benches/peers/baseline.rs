//! Comparing this build with another Quintet, such as the latest release, in CPU time.

use std::cell::RefCell;
use std::env;

use anyhow::Result;

use crate::race::{Contender, Pace, cpu_nanos, race};
use crate::report::{Ratios, Report, Row};

/// The most CPU time that a row may take, as a ratio to the baseline's.
const TOLERANCE: f64 = 1.05;

thread_local! {
    static STAND_IN: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// The Quintet to start.
pub fn binary() -> String {
    let own =
        || env::var("QUINTET_BENCH_BINARY").unwrap_or(env!("CARGO_BIN_EXE_quintet").to_owned());
    STAND_IN.with_borrow(Clone::clone).unwrap_or_else(own)
}

impl Report {
    /// A row that `measure` makes of `ours`. With `QUINTET_BENCH_BASELINE`, it is instead a race
    /// between `ours` and that binary under the same load.
    pub fn timed_row(
        &mut self,
        work: &str,
        pace: Pace,
        ours: impl Fn() -> Result<Contender>,
        measure: impl FnOnce(Result<Contender>) -> Result<Row>,
    ) -> Result<()> {
        let Ok(baseline) = env::var("QUINTET_BENCH_BASELINE") else {
            return self.row(work, || measure(ours()));
        };
        self.row(work, || {
            STAND_IN.set(Some(baseline));
            let theirs = ours();
            STAND_IN.set(None);
            let samples = race(pace, &mut [ours()?, theirs?])?;
            let ratios = samples[0].iter().zip(&samples[1]).map(|(a, b)| a.cpu_nanos / b.cpu_nanos);
            let ratios = Ratios(ratios.collect());
            Ok(Row {
                quintet: format!("{:.0} ns", cpu_nanos(&samples[0])),
                peer: format!("baseline {:.0} ns", cpu_nanos(&samples[1])),
                result: ratios.to_string(),
                target: format!("at most {TOLERANCE}×"),
                holds: ratios.median() <= TOLERANCE,
            })
        })
    }
}
