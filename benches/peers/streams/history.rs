//! What a long history costs in memory, on disk, at a start and in finding a time.

use std::time::{Instant, SystemTime};

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use super::stores::{BATCH, Client, Page, Store, quintet};
use crate::logs::log_lines::log_line;
use crate::report::{Row, median};

/// How much each reader takes afterwards.
const TAKEN: usize = 100_000;

/// Fills a stream with three readers, kills the broker, and looks for the middle in the next one.
pub fn measure(lines: usize) -> Result<Row> {
    let data = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
    let flags = format!("--data-dir {} --max-memory 64MiB", data.path().display());
    let server = quintet(&flags)?;
    let mut client = Client::connect(Store::Quintet, &server)?;
    client.append_up_to(lines / 2)?;
    let (middle, time) = (client.sent, humantime::format_rfc3339_nanos(SystemTime::now()));
    client.append_up_to(lines)?;
    let peak = server.peak_resident_bytes()?;
    drop(server);
    let files = std::fs::read_dir(&data)?.map(|file| Ok(file?.metadata()?.len()));
    let stored = files.sum::<Result<u64>>()? as f64 / lines as f64;

    let server = quintet(&flags)?;
    let mut client = Client::connect(Store::Quintet, &server)?;
    let stream: Value =
        serde_json::from_slice(&client.connection.request("GET /v1/rooms/logs", b"")?)?;
    let ready = server.cpu_time()?.as_secs_f64();
    ensure!((0..3).all(|reader| stream["readers"][reader]["lag"] == lines), "{stream}");

    let find = |_| {
        let started = Instant::now();
        ensure!(client.page(&format!("since={time}&max=1"))?.next == middle + 1, "a wrong offset");
        Ok(started.elapsed().as_secs_f64() * 1e3)
    };
    let finding = median((0..21).map(find).collect::<Result<Vec<_>>>()?);
    for reader in ["a", "b", "c"] {
        client.connection.request(&format!("POST /v1/queues/{reader}/seek?to={time}"), b"")?;
        expect_lines(&mut client, reader, middle)?;
    }
    let peak = peak.max(server.peak_resident_bytes()?) / f64::from(1 << 20);
    Ok(Row {
        quintet: format!("a time is found in {finding:.1} ms"),
        peer: String::new(),
        result: format!("{peak:.0} MiB, {stored:.1} B a line, ready after {ready:.2} s"),
        target: "128 MiB, 40 B, 2 s".to_owned(),
        holds: peak < 128.0 && stored < 40.0 && ready < 2.0,
    })
}

fn expect_lines(client: &mut Client, reader: &str, first: usize) -> Result<()> {
    let mut number = first;
    while number < first + TAKEN {
        let take = format!("POST /v1/queues/{reader}/take?max={BATCH}");
        let Page { messages, .. } =
            serde_json::from_slice(&client.connection.request(&take, b"")?)?;
        ensure!(!messages.is_empty(), "line {number} is missing");
        for message in messages {
            ensure!(message.body == log_line(number), "got {} for line {number}", message.body);
            number += 1;
        }
    }
    Ok(())
}
