//! Batches of records that are tiny on the wire and large in memory.

use std::thread;

use super::{MIB, Trial, size};
use crate::support::wire::http::gzip;
use crate::support::{Launch, Nats, PATIENCE, Transport};

/// Posts eight batches at once. Each must be stored whole or refused for lack of memory.
#[track_caller]
fn post_tiny_lines(name: &str, flags: &str) {
    let (max_memory, lines) = size((96 * MIB, 200_000), (256 * MIB, 490_000));
    let body = "x\n".repeat(lines);
    let compressed = gzip(&body);
    for (headers, body) in [(&[][..], body.as_bytes()), (&["Content-Encoding: gzip"], &compressed)]
    {
        let trial = Trial::start_with(name, max_memory, Launch::serve(Transport::Tcp).args(flags));
        let post = |n| {
            let mut http = trial.http();
            // A debug build takes seconds over each, and they share one worker.
            http.set_patience(6 * PATIENCE);
            let queue = format!("tiny-{}-{n}", headers.len());
            let answer = http.call(&format!("POST /v1/queues/{queue}/batch"), headers, body);
            assert!([200, 429].contains(&answer.status), "{name}: {}", answer.status);
            let stored = if answer.status == 200 { lines as u64 } else { 0 };
            assert_eq!(http.counts(&queue), [stored, 0, 0]);
            (queue, stored)
        };
        let posted = thread::scope(|scope| {
            let posts = [0, 1, 2, 3, 4, 5, 6, 7].map(|n| scope.spawn(move || post(n)));
            posts.map(|post| post.join().unwrap())
        });
        assert!(posted.iter().any(|(_, stored)| *stored > 0), "{name}: every batch was refused");
        trial.expect_steady();
        for (queue, _) in posted {
            trial.http().call(&format!("DELETE /v1/queues/{queue}/messages"), &[], "").ok();
        }
        trial.expect_steady();
    }
}

#[test]
fn tiny_lines_stay_within_the_memory_promise() {
    post_tiny_lines("tiny lines", "");
}

#[test]
fn tiny_lines_stay_within_the_memory_promise_with_a_data_directory() {
    post_tiny_lines("tiny lines on disk", "--data-dir data");
}

#[test]
#[ignore = "needs nats-server"]
fn tiny_lines_stay_within_the_memory_promise_in_a_cluster() {
    let nats = Nats::start(1);
    post_tiny_lines("tiny lines in a cluster", &nats.flags());
}
