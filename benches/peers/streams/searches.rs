//! Searching a million lines, by CPU time.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::stores::{Client, Store};
use crate::logs::log_lines::{log_line, log_lines};
use crate::report::{Ratios, Report, Row, median};
use crate::server::Server;

const LINES: usize = 1_000_000;
const ROUNDS: usize = 11;

pub fn rows(report: &mut Report) -> Result<()> {
    let line: serde_json::Value = serde_json::from_str(&log_line(LINES / 2))?;
    let id = line["trace_id"].as_str().context("a line has no trace id")?;
    report.row("stream, search for a word", || beside_grep(id))?;
    report.row("stream, search by a field's value", || by_field(&format!("trace_id={id}"), 1))?;
    // Nothing rules a line out before its level has been read.
    report.row("stream, search by a comparison", || by_field("severity%3Eerror", 0))
}

struct Searcher {
    server: Server,
    client: Client,
}

impl Searcher {
    fn start() -> Result<Self> {
        let server = Store::Quintet.start()?;
        let mut client = Client::connect(Store::Quintet, &server)?;
        client.append_up_to(LINES)?;
        server.await_rest()?;
        Ok(Self { server, client })
    }

    /// The CPU time of a line, in nanoseconds.
    fn search(&mut self, filter: &str, matches: usize) -> Result<f64> {
        let before = self.server.cpu_time()?;
        let (mut offset, mut found) = (0, 0);
        loop {
            let page = self.client.page(&format!("where={filter}&offset={offset}"))?;
            (offset, found) = (page.next, found + page.messages.len());
            if page.end {
                ensure!((offset, found) == (LINES, matches), "found {found} in {offset} lines");
                return Ok((self.server.cpu_time()? - before).as_nanos() as f64 / LINES as f64);
            }
        }
    }
}

fn by_field(filter: &str, matches: usize) -> Result<Row> {
    let mut searcher = Searcher::start()?;
    let costs = (0..ROUNDS).map(|_| searcher.search(filter, matches));
    let cost = median(costs.collect::<Result<Vec<_>>>()?);
    Ok(Row {
        quintet: format!("{cost:.0} ns"),
        peer: String::new(),
        result: format!("{cost:.0} ns"),
        target: "at most 1000 ns".to_owned(),
        holds: cost <= 1000.0,
    })
}

fn beside_grep(word: &str) -> Result<Row> {
    let mut searcher = Searcher::start()?;
    let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
    let file = directory.path().join("lines.zst");
    fs::write(&file, zstd::encode_all(log_lines(0..LINES).as_bytes(), 0)?)?;
    let rounds = (0..ROUNDS).map(|_| Ok((searcher.search(word, 1)?, grep(&file, word)?)));
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    let ratios = Ratios(rounds.iter().map(|(ours, theirs)| theirs / ours).collect());
    Ok(Row {
        quintet: format!("{:.0} ns", median(rounds.iter().map(|round| round.0))),
        peer: format!("zstd and grep {:.0} ns", median(rounds.iter().map(|round| round.1))),
        result: ratios.to_string(),
        target: "0.7×".to_owned(),
        holds: ratios.median() >= 0.7,
    })
}

/// The CPU time of a line in both programs, in nanoseconds.
fn grep(file: &Path, word: &str) -> Result<f64> {
    let script = r#"TIMEFORMAT='%3U %3S'; time zstd -dc "$0" | grep -F "$1""#;
    let output = Command::new("bash")
        .args(["-c", script])
        .arg(file)
        .arg(word)
        .env("LC_ALL", "C")
        .output()?;
    ensure!(str::from_utf8(&output.stdout)?.lines().count() == 1, "{output:?}");
    let seconds = str::from_utf8(&output.stderr)?.split_whitespace().map(str::parse::<f64>);
    Ok(seconds.sum::<Result<f64, _>>()? * 1e9 / LINES as f64)
}
