//! A full broker can always be emptied, and keeps its promises on memory and disk meanwhile.

mod accounts;
mod cluster;
mod connections;
mod disk;
mod memory;
mod random;
mod volume;

use std::ops::Range;
use std::time::{Duration, Instant};

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use prost::Message;

use crate::support::log_lines::{log_line, log_lines};
use crate::support::numbered::noise;
use crate::support::otlp::{export, pair};
use crate::support::wire::http::{Answer, Http, Taken};
use crate::support::{Broker, Site, patiently};

const MIB: u64 = 1 << 20;

/// The program's own pages in a release build. A debug build has three times as many.
const CODE: u64 = 12 * MIB;

/// Checks the resident memory that a broker with this `--max-memory` has had.
#[track_caller]
fn expect_within_promise(broker: &Broker, max_memory: u64) {
    let peak = broker.process.peak_memory() - broker.process.code().saturating_sub(CODE);
    let promise = max_memory * 3 / 2 + 32 * MIB;
    println!("{} MiB of {} promised", peak / MIB, promise / MIB);
    assert!(peak <= promise, "{} MiB resident, and {} promised", peak / MIB, promise / MIB);
}

/// Sends log lines until they have been refused for a while, since compression makes more space.
/// Returns how many went in.
fn fill(site: &Site, queue: &str) -> usize {
    let mut http = site.http();
    let mut sent = 0;
    let mut last_accepted = Instant::now();
    while last_accepted.elapsed() < Duration::from_secs(2) {
        let answer = http.post(&format!("/v1/queues/{queue}/batch"), log_lines(sent..sent + 250));
        if answer.status == 200 {
            sent += 250;
            last_accepted = Instant::now();
        } else {
            answer.fails(429, "disk is full");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
    sent
}

fn lease(http: &mut Http, queue: &str) -> Answer {
    http.post(&format!("/v1/queues/{queue}/take?max=1000&lease=1h"), "")
}

/// Leases until that is refused for `cause`.
fn lease_until_refused(http: &mut Http, queue: &str, cause: &str) -> Vec<Vec<Taken>> {
    let mut batches = Vec::new();
    loop {
        let answer = lease(http, queue);
        if answer.status != 200 {
            answer.fails(429, cause);
            return batches;
        }
        batches.push(answer.messages());
        assert!(!batches[batches.len() - 1].is_empty(), "all could be leased");
    }
}

/// Moves the `count` messages of `logs` to `moved`, in requests that each end within a test's patience.
#[track_caller]
fn move_all(site: &Site, count: usize) {
    const PORTION: usize = 20_000;
    for first in (0..count).step_by(PORTION) {
        let answer = site.http().post(&format!("/v1/queues/logs/move?to=moved&max={PORTION}"), "");
        assert_eq!(answer.ok()["moved"], PORTION.min(count - first));
    }
}

#[track_caller]
fn purge(site: &Site, queue: &str) -> u64 {
    let answer = site.http().call(&format!("DELETE /v1/queues/{queue}/messages"), &[], "");
    answer.ok()["purged"].as_u64().unwrap()
}

#[track_caller]
fn await_space(site: &Site) {
    patiently("space for sends", || {
        site.http().post("/v1/queues/afterwards/batch", log_lines(0..250)).status == 200
    });
}

/// Takes the log lines with these numbers, in order.
#[track_caller]
fn expect_lines(site: &Site, queue: &str, mut numbers: Range<usize>) {
    let mut http = site.http();
    while !numbers.is_empty() {
        let taken = http.take(queue, &format!("max={}", numbers.len().min(1000)));
        assert!(!taken.is_empty(), "{numbers:?} are missing");
        for (message, number) in taken.iter().zip(&mut numbers) {
            assert_eq!(String::from_utf8_lossy(&message.body), log_line(number));
        }
    }
}

/// An OTLP request whose records have a short body and a stack trace of 32 KB each.
fn stack_traces(numbers: Range<usize>) -> Vec<u8> {
    let mut request = export(numbers.clone().map(|number| number.to_string()));
    let frames = const_hex::encode(noise(160)).repeat(100);
    for (number, record) in numbers.zip(&mut request.resource_logs[0].scope_logs[0].log_records) {
        let trace = Value::StringValue(format!("{number} {frames}"));
        record.attributes.push(pair("exception.stacktrace", trace));
    }
    request.encode_to_vec()
}

fn send_otlp(http: &mut Http, queue: &str, request: &[u8]) -> Answer {
    let headers = ["Content-Type: application/x-protobuf"];
    http.call(&format!("POST /v1/queues/{queue}/v1/logs"), &headers, request)
}
