//! Clients that start something and do not finish it.

use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::{Crowd, MIB, Trial, declarations, size};
use crate::support::wire::QueueProtocol;
use crate::support::wire::http::request;
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::LOGIN;
use crate::support::{Broker, GOD_TOKEN, Launch, Transport, binary, eventually, takes_at_least};

/// Many connections send `head` and then `sent` bytes of what should follow.
#[track_caller]
fn stall(kind: &str, head: impl AsRef<[u8]>, sent: usize) {
    let mut trial = Trial::start(&format!("stalled after {sent} bytes, {kind}"));
    let crowd = Crowd::connect(&trial, kind, size(1000, 5000));
    crowd.send([head.as_ref(), &vec![b'x'; sent]].concat());
    trial.expect_unharmed();
}

#[test]
fn a_mebibyte_declared_on_each_of_many_connections() {
    for (kind, head) in declarations(MIB as u64) {
        stall(kind, head, 0);
    }
}

#[test]
fn most_of_a_request_on_each_of_many_connections() {
    for (kind, head) in declarations(MIB as u64) {
        stall(kind, head, size(100_000, MIB - 100));
    }
    stall("queued", "ENQUE ", size(100_000, MIB));
    stall("minimonkey", [LOGIN, 0xff, 0xff], 65_000);
}

#[test]
fn a_crowd_that_has_just_stalled_leaves_room_for_a_send() {
    let mut trial = Trial::start("just stalled");
    let crowd = Crowd::connect(&trial, "minimonkey", 5000);
    crowd.send([&[LOGIN, 0xff, 0xff][..], &[b'x'; 5000]].concat());
    eventually("the crowd to be cut down", || {
        trial.expect_regular_served();
        trial.metric("quintet_disconnects_total") > 0
    });
}

#[test]
fn most_of_an_http_head_on_each_of_many_connections() {
    stall("http", "GET /v1/queues HTTP/1.1\r\nCookie: ", 60_000);
    stall("ops", "GET /metrics HTTP/1.1\r\nCookie: ", 15_000);
}

fn slow_requests() -> Vec<(&'static str, Vec<u8>)> {
    let body = [b'x'; 100];
    let sends = QueueProtocol::ALL.map(|each| (each.listener(), each.send_request("q", &body)));
    let others = [
        ("minimonkey", LittleEndian.frame(LOGIN, body)),
        ("syslog", [b"<13>", &body[..], b"\n"].concat()),
        ("http", request("POST /v1/queues/q/messages", &[], body)),
    ];
    sends.into_iter().chain(others).collect()
}

#[test]
fn a_byte_a_second() {
    let mut trial = Trial::start("a byte a second");
    let crowds = Vec::from_iter(
        (slow_requests().into_iter())
            .map(|(kind, bytes)| (Crowd::connect(&trial, kind, size(30, 300)), bytes)),
    );
    for second in 0..size(3, 20) {
        for (crowd, bytes) in &crowds {
            crowd.send([bytes[second]]);
        }
        trial.expect_unharmed();
        // That check took the rest of the second.
        thread::sleep(Duration::from_millis(600));
    }
}

#[test]
fn a_trickle_does_not_put_off_the_stall_timeout() {
    let broker = Broker::start("--stall-timeout 500ms");
    let (syslog, others): (Vec<_>, Vec<_>) =
        slow_requests().into_iter().partition(|(kind, _)| *kind == "syslog");
    let mut clients = Vec::from_iter(
        others.into_iter().map(|(kind, bytes)| (broker.connect(kind), bytes.into_iter())),
    );
    takes_at_least(400, || {
        while !clients.is_empty() {
            clients.retain_mut(|(client, bytes)| {
                client.try_send([bytes.next().expect("a close before the request's end")]).is_ok()
            });
            thread::sleep(Duration::from_millis(100));
        }
    });
    // A syslog connection stays open, and what has come of its record is stored.
    let (mut client, mut bytes) = (broker.connect("syslog"), syslog[0].1.iter());
    while broker.http().drain("syslog").is_empty() {
        client.send([*bytes.next().expect("a record before its end")]);
        thread::sleep(Duration::from_millis(100));
    }
}

#[test]
fn every_connection_that_is_allowed() {
    let limit = size(300, 5000);
    for kind in ["tinymq", "queued", "lineup", "msglite", "minimonkey", "syslog", "http"] {
        let launch = Launch::serve(Transport::Tcp).args(&format!("--max-connections {limit}"));
        let mut trial = Trial::start_with(&format!("every connection, {kind}"), 32 * MIB, launch);
        let crowd = Crowd::connect(&trial, kind, limit + 100);
        eventually("some to be turned away", || {
            trial.metric("quintet_refusals_total") + trial.metric("quintet_disconnects_total") > 100
        });
        trial.expect_steady();
        trial.expect_regular_served();
        drop(crowd);
        trial.await_metric("quintet_connections", 1);
        trial.user_in(GOD_TOKEN, "news");
    }
}

#[test]
fn every_file_descriptor() {
    let limit = size(600, 5000);
    let kinds = ["lineup", "tinymq", "queued", "msglite", "minimonkey", "syslog", "http", "ops"];
    let listeners = kinds.map(|kind| format!("{kind}=127.0.0.1:0")).join(",");
    let launch = Launch::tool("sh")
        .arg("-c")
        .arg(format!("ulimit -n {limit} && exec \"$0\" \"$@\""))
        .arg(binary())
        .args(&format!("serve --data-dir data --listen {listeners}"));
    let mut trial = Trial::start_with("every descriptor", 32 * MIB, launch);
    let crowds = kinds.map(|kind| Crowd::connect(&trial, kind, limit / 4));
    eventually("the surplus to be refused", || {
        trial.metric("quintet_refusals_total{reason=\"too_many_connections\"}") > limit as u64 / 2
    });
    trial.expect_steady();
    trial.expect_regular_served();
    drop(crowds);
    trial.await_metric("quintet_connections", 1);
    trial.expect_unharmed();
}

#[test]
fn descriptors_that_run_out_before_the_connection_limit() {
    let mut trial = Trial::start("no descriptor to accept with");
    let pid = Pid::from_raw(trial.process.pid().try_into().unwrap());
    let limit = Rlimit { current: Some(100), maximum: Some(100) };
    prlimit(pid, Resource::Nofile, limit).unwrap();
    let crowd = Crowd::connect(&trial, "lineup", 200);
    eventually("accepting to fail", || trial.process.log().contains("cannot accept"));
    trial.expect_rest();
    trial.expect_regular_served();
    drop(crowd);
    eventually("readiness", || trial.get("/readyz").status == 200);
    trial.expect_unharmed();
}
