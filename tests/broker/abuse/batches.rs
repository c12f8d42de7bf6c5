//! Batches that are tiny on the wire and large in memory, and batches that cannot leave.

use std::net::TcpListener;
use std::thread;

use prost::Message;

use super::{MIB, Trial, size};
use crate::support::files::Files;
use crate::support::otlp::export;
use crate::support::wire::http::gzip;
use crate::support::{Launch, Nats, TIMEOUT, Transport, numbered};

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
            http.set_timeout(6 * TIMEOUT);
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

/// An empty record is two bytes on the wire, and gzip makes almost nothing of those.
#[test]
fn empty_otlp_records_stay_within_the_memory_promise() {
    let mut trial = Trial::start("empty records");
    for records in [10_000, 100_000, size(1_000_000, 7_000_000)] {
        let mut request = export([]);
        request.resource_logs[0].scope_logs[0].log_records.resize(records, Default::default());
        let body = gzip(request.encode_to_vec());
        let headers = ["Content-Type: application/x-protobuf", "Content-Encoding: gzip"];
        let post = || trial.otlp().call("POST /v1/logs", &headers, &body).status;
        let statuses =
            thread::scope(|scope| [(); 4].map(|()| scope.spawn(post)).map(|it| it.join().unwrap()));
        assert!(statuses.iter().all(|status| [200, 413, 429].contains(status)), "{statuses:?}");
        let accepted = statuses.iter().filter(|status| **status == 200).count();
        let purged = trial.http().call("DELETE /v1/queues/logs/messages", &[], "").ok();
        assert_eq!(purged["purged"], accepted * records);
    }
    trial.expect_unharmed();
}

#[test]
fn sinks_whose_destinations_never_read_hold_one_batch_each() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, names) = (format!("http://{}", silent.local_addr().unwrap()), ["a", "b", "c", "d"]);
    let sink = |name| {
        format!("[[sink]]\nname = '{name}'\nfrom = 'queue:{name}'\ntype = 'http'\nurl = '{url}'\n")
    };
    let files = Files::new(names.map(sink).concat());
    let launch = files.given_to(Launch::serve(Transport::Tcp)).args("--data-dir data --sync 1s");
    let mut trial = Trial::start_with("silent destinations", 32 * MIB, launch);
    let messages = size(4000, 100_000);
    names.iter().for_each(|queue| numbered::send(&trial, queue, 0..messages));
    trial.expect_unharmed();
    assert_eq!(trial.metric("quintet_messages_dropped_total"), 0);
    assert_eq!(trial.metric("quintet_sink_delivered_total"), 0);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn tiny_lines_stay_within_the_memory_promise() {
        let nats = Nats::start(1);
        post_tiny_lines("tiny lines in a cluster", &nats.flags());
    }
}
