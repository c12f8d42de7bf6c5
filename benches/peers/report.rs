//! The table, and the statistics in it.

use std::fmt;

use anyhow::{Result, ensure};

pub struct Report {
    filters: Vec<String>,
    rows: usize,
    misses: usize,
    skipped: usize,
}

/// The cells that follow a row's description.
pub struct Row {
    pub quintet: String,
    pub peer: String,
    pub result: String,
    pub target: String,
    pub holds: bool,
}

impl Row {
    /// For rounds that each give Quintet's rate and then the peer's.
    pub fn of_rates(rates: &[(f64, f64)], peer: &str, target: f64) -> Self {
        let ratios = Ratios(rates.iter().map(|(ours, theirs)| ours / theirs).collect());
        Self {
            quintet: format!("{:.0}k/s", median(rates.iter().map(|rates| rates.0)) / 1e3),
            peer: format!("{peer} {:.0}k/s", median(rates.iter().map(|rates| rates.1)) / 1e3),
            result: ratios.to_string(),
            target: format!("{target}×"),
            holds: ratios.median() >= target,
        }
    }

    /// For a figure that is only reported.
    pub fn without_target(self) -> Self {
        Self { target: "none".to_owned(), holds: true, ..self }
    }
}

impl Report {
    pub fn start(filters: Vec<String>) -> Self {
        println!("| Work | Quintet | Beside | Result | Target |\n|---|---|---|---|---|");
        Self { filters, rows: 0, misses: 0, skipped: 0 }
    }

    /// Measures and prints a row, unless it is filtered out.
    pub fn row(&mut self, work: &str, measure: impl FnOnce() -> Result<Row>) -> Result<()> {
        if !self.wants(work) {
            return Ok(());
        }
        let Row { quintet, peer, result, target, holds } =
            measure().map_err(|error| error.context(work.to_owned()))?;
        println!(
            "| {work} | {quintet} | {peer} | **{result}** | {target}{} |",
            if holds { "" } else { ", **missed**" }
        );
        self.rows += 1;
        self.misses += usize::from(!holds);
        Ok(())
    }

    /// Prints a row that cannot be measured here, unless it is filtered out.
    pub fn skip(&mut self, work: &str, why: &str) {
        if self.wants(work) {
            println!("| {work} | | | not run: {why} | |");
            self.skipped += 1;
        }
    }

    fn wants(&self, work: &str) -> bool {
        self.filters.is_empty() || self.filters.iter().any(|filter| work.contains(filter))
    }

    pub fn finish(self) -> Result<()> {
        let Self { filters, rows, misses, skipped } = self;
        ensure!(rows + skipped > 0, "no row contains any of {filters:?}");
        eprintln!(
            "{} of {rows} rows reach their target, and {skipped} were not run",
            rows - misses
        );
        Ok(())
    }
}

/// The value below which `share` of the values lie.
pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

/// One ratio for each round.
pub struct Ratios(pub Vec<f64>);

impl Ratios {
    pub fn median(&self) -> f64 {
        median(self.0.iter().copied())
    }
}

impl fmt::Display for Ratios {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at = |share| quantile(self.0.iter().copied(), share);
        write!(f, "{:.2}× ({:.2} to {:.2})", at(0.5), at(0.0), at(1.0))
    }
}
