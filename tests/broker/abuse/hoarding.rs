//! Clients that have the broker remember more and more.

use std::io::{BufWriter, Write};
use std::net::Shutdown;
use std::{io, thread};

use super::{Crowd, GOD, MIB, Trial, size};
use crate::support::wire::QueueProtocol;
use crate::support::wire::http::request;
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::{
    ADD_LOGIN, ADD_PUBLISH, ENTER, LINK, LOGIN, PUBLISH, REVOKE_LOGIN,
};
use crate::support::{Broker, GOD_TOKEN, Launch, Transport};

/// Each `--max-memory` to try, with other flags. A large one shows whether an item is charged what it
/// costs, which the bound's fixed part hides otherwise.
fn setups(large: usize) -> Vec<(usize, &'static str)> {
    let stored = "--data-dir data --sync 1s";
    size(vec![(40 * MIB, "")], vec![(32 * MIB, ""), (large, ""), (large, stored)])
}

/// Sends `count` requests on one connection, and expects them to fill the broker and no more.
#[track_caller]
fn hoard(what: &str, kind: &str, large: usize, count: usize, nth: impl Fn(usize) -> Vec<u8>) {
    for (max_memory, flags) in setups(large) {
        let name = format!("{what}, {kind} {flags}");
        let mut trial =
            Trial::start_with(&name, max_memory, Launch::serve(Transport::Tcp).args(flags));
        let client = trial.connect(kind);
        let (mut reader, mut writer) = (client.writer(), BufWriter::new(client.writer()));
        thread::scope(|scope| {
            scope.spawn(move || io::copy(&mut reader, &mut io::sink()).unwrap());
            (0..count).for_each(|n| writer.write_all(&nth(n)).unwrap());
            writer.into_inner().unwrap().shutdown(Shutdown::Write).unwrap();
        });
        assert!(trial.metric("quintet_refusals_total{reason=\"memory\"}") > 0, "{name}");
        // With a data directory, messages go cold, so a queue that exists needs next to no memory.
        if flags.is_empty() { trial.expect_full() } else { trial.expect_steady() }
    }
}

/// MiniMonkey frames, after a login if they are a connection's first.
fn frames(n: usize, frames: &[(u8, &str)]) -> Vec<u8> {
    let opening = if n == 0 { &[(LOGIN, GOD_TOKEN), (ENTER, "room")][..] } else { &[] };
    let all = opening.iter().chain(frames);
    all.flat_map(|&(code, payload)| LittleEndian.frame(code, payload)).collect()
}

#[track_caller]
fn names(kind: &str, nth: impl Fn(usize) -> Vec<u8>) {
    hoard("names", kind, 1024 * MIB, size(15_000, 1_000_000), nth);
}

#[test]
fn queues_stop_at_the_memory_limit() {
    for protocol in [QueueProtocol::TinyMq, QueueProtocol::Queued, QueueProtocol::Lineup] {
        names(protocol.listener(), |n| {
            let name = n.to_string();
            [protocol.select(&name).0.into(), protocol.send_request(&name, b"x")].concat()
        });
    }
}

#[test]
fn queues_made_over_http_stop_at_the_memory_limit() {
    names("http", |n| request(&format!("POST /v1/queues/{n}/messages"), &[], "x"));
}

#[test]
fn headers_stop_at_the_memory_limit() {
    hoard("headers", "http", 256 * MIB, size(6000, 100_000), |n| {
        let header = format!("Quintet-Header-A: {n:08000}");
        // Each in a queue of its own, so that none goes cold.
        request(&format!("POST /v1/queues/{n}/messages"), &[&header], "x")
    });
}

#[test]
fn rooms_stop_at_the_memory_limit() {
    names("minimonkey", |n| frames(n, &[(ENTER, &n.to_string()), (PUBLISH, "x")]));
    names("http", |n| request(&format!("POST /v1/rooms/{n}/messages"), &[GOD], "x"));
}

/// msglite's sender is held back instead of refused, so it never gets to the end of its names.
#[test]
fn msglite_addresses_stop_at_the_memory_limit() {
    let mut trial = Trial::start_with("names, msglite", 40 * MIB, Launch::serve(Transport::Tcp));
    let sends = (0..size(15_000, 1_000_000)).map(|n| format!("> 0 3600 {n}\r\n"));
    let crowd = Crowd::connect(&trial, "msglite", 1);
    crowd.send(String::from_iter(sends));
    trial.expect_full();
}

#[track_caller]
fn rules(what: &str, code: u8) {
    let nth = |n: usize| frames(n, &[(code, &n.to_string())]);
    hoard(what, "minimonkey", 340 * MIB, size(110_000, 1_000_000), nth);
}

#[test]
fn rights_stop_at_the_memory_limit() {
    rules("rights", ADD_PUBLISH);
}

#[test]
fn forwards_stop_at_the_memory_limit() {
    let nth = |n: usize| frames(n, &[(ENTER, &n.to_string()), (LINK, "to")]);
    hoard("forwards", "minimonkey", 340 * MIB, size(110_000, 1_000_000), nth);
}

#[test]
fn logins_stop_at_the_memory_limit() {
    rules("logins", ADD_LOGIN);
}

/// A revocation is remembered even for a token that nobody has heard of.
#[test]
fn revocations_stop_at_the_memory_limit() {
    rules("revocations", REVOKE_LOGIN);
}

#[test]
fn a_full_broker_still_revokes_a_token_that_it_knows() {
    let broker = Broker::start("--max-memory 256KiB");
    let mut god = broker.god_in("room");
    god.ok(ADD_PUBLISH, "known");
    let mut holder = broker.user_in("known", "room");
    let accepted = LittleEndian.success("add login")[0];
    let refused = (0..10_000).any(|n| {
        god.send(LittleEndian.frame(ADD_LOGIN, n.to_string()));
        god.read_frame().0 != accepted
    });
    assert!(refused);
    god.fails(REVOKE_LOGIN, "unknown").ok(REVOKE_LOGIN, "known");
    holder.expect_closed();
}
