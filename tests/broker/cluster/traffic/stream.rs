//! Log lines into a stream and out of its reader, through one replica after another.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use serde_json::{Value, json};

use super::{Line, PACE, Shared, Traffic};
use crate::support::log_lines::{log_line, log_lines};
use crate::support::streams::{expect_history, reader, stream};
use crate::support::{Cluster, patiently};

pub struct StreamTraffic {
    /// It returns how many lines were confirmed.
    sender: JoinHandle<usize>,
    reader: JoinHandle<BTreeSet<String>>,
}

impl StreamTraffic {
    /// What the replicas must be configured with.
    pub fn config() -> String {
        stream("") + &reader("reader", "")
    }

    /// It runs for as long as `traffic` does.
    pub fn beside(traffic: &Traffic) -> Self {
        let [for_sender, for_reader] = [(); 2].map(|()| Arc::clone(&traffic.shared));
        Self {
            sender: thread::spawn(move || send(&for_sender)),
            reader: thread::spawn(move || read(&for_reader)),
        }
    }

    /// Each line must be at its own offset, and must have reached the reader.
    #[track_caller]
    pub fn audit(self, cluster: &Cluster) {
        let (sent, mut seen) = (self.sender.join().unwrap(), self.reader.join().unwrap());
        expect_history(cluster, 0..sent);
        patiently("the reader to finish", || {
            seen.extend(cluster.http().drain("reader"));
            cluster.http().counts("reader") == [0, 0, 0]
        });
        assert!(sent > 0 && seen == (0..sent).map(log_line).collect(), "{} of {sent}", seen.len());
    }
}

fn connect(shared: &Shared, turn: usize) -> Option<Line> {
    thread::sleep(5 * PACE);
    let replicas = shared.replicas.lock().unwrap();
    let address = replicas[turn % replicas.len()].address("http").clone();
    drop(replicas);
    Line::to(&address)
}

/// A batch is repeated with its key until it is confirmed.
fn send(shared: &Shared) -> usize {
    let (mut sent, mut batches) = (0, 0);
    for turn in (0..).take_while(|_| !shared.over.load(Relaxed)) {
        // Most are merged later, and some are large enough to be a block.
        let end = sent + if batches % 20 == 0 { 1000 } else { 3 };
        let key = format!("Idempotency-Key: {sent}");
        let append =
            |mut line: Line| line.call("POST /v1/rooms/logs/batch", &[&key], &log_lines(sent..end));
        if connect(shared, turn).and_then(append).is_some() {
            (sent, batches) = (end, batches + 1);
        }
    }
    sent
}

fn read(shared: &Shared) -> BTreeSet<String> {
    let mut seen = BTreeSet::new();
    for turn in (0..).take_while(|_| !shared.over.load(Relaxed)) {
        connect(shared, turn).and_then(|mut line| {
            let taken = line.post("reader/take?max=1000&lease=5s", "")?;
            let column = |key| taken["messages"].as_array().unwrap().iter().map(move |it| &it[key]);
            seen.extend(column("body").filter_map(Value::as_str).map(str::to_owned));
            line.post("reader/ack", &json!({ "ids": Vec::from_iter(column("id")) }).to_string())
        });
    }
    seen
}
