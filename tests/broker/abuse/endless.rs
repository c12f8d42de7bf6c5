//! Clients that never stop sending.

use super::{Crowd, MIB, Trial, declarations, size};
use crate::support::eventually;
use crate::support::wire::http::request;
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::LOGIN;

#[test]
fn an_endless_line() {
    let mut trial = Trial::start("endless lines");
    let starts = [
        ("tinymq", "PUT 1.0 L1 1 "),
        ("queued", "ENQUE "),
        ("lineup", "USE "),
        ("msglite", "< 1 "),
        ("minimonkey", "x"),
        ("syslog", "<13>"),
        ("http", "GET /"),
        ("http", "GET / HTTP/1.1\r\nCookie: "),
        ("ops", "GET /"),
    ];
    let _crowds = starts.map(|(kind, start)| {
        let crowd = Crowd::connect(&trial, kind, 1);
        crowd.send(start).repeat(vec![b'x'; MIB], size(96, 1024));
        trial.expect_regular_served();
        crowd
    });
    trial.await_dropped("too_large", 1);
    trial.expect_unharmed();
}

#[test]
fn a_huge_length() {
    let mut trial = Trial::start("huge lengths");
    let mut crowds = Vec::new();
    for length in [1 << 30, u32::MAX.into(), i64::MAX as u64, u64::MAX] {
        for (kind, head) in declarations(length) {
            let crowd = Crowd::connect(&trial, kind, 1);
            let mebibytes = if length == 1 << 30 { size(96, 1000) } else { 2 };
            crowd.send(head).repeat(vec![b'x'; MIB], mebibytes);
            trial.expect_regular_served();
            crowds.push(crowd);
        }
    }
    assert!(trial.metric("quintet_refusals_total{reason=\"too_large\"}") >= 6);
    trial.expect_unharmed();
}

#[test]
fn pipelined_waits_that_time_out() {
    let mut trial = Trial::start("pipelined waits");
    let crowd = Crowd::connect(&trial, "tinymq", size(100, 300));
    crowd.repeat("GET 1.0 T300 0 empty\r\n".repeat(1000), 1000);
    trial.expect_unharmed();
}

#[test]
fn failed_logins_without_end() {
    let attempts = [
        ("minimonkey", LittleEndian.frame(LOGIN, "guess")),
        ("http", request("GET /v1/queues", &["Authorization: Bearer guess"], "")),
    ];
    for (kind, attempt) in attempts {
        let mut trial = Trial::start(&format!("failed logins, {kind}"));
        let clients = size(100, 300);
        let crowd = Crowd::connect(&trial, kind, clients);
        crowd.repeat(attempt.repeat(1000), 1000);
        eventually("logins to fail", || {
            trial.metric("quintet_failed_logins_total") >= clients as u64
        });
        trial.expect_unharmed();
        trial.god_in("news");
        assert!(trial.process.log().matches("login failed").count() <= 200);
    }
}
