//! Clients that use HTTP/2's streams to multiply what one connection can do.

use super::{Crowd, MIB, Trial, size};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const CONTINUATION: u8 = 9;

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// Their places in HPACK's static table.
const GET: u8 = 0x82;
const POST: u8 = 0x83;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn head(method: u8, path: &str, flags: u8, stream: u32) -> Vec<u8> {
    let scheme_and_path = [method, 0x86, 0x04, path.len().try_into().unwrap()];
    frame(
        HEADERS,
        flags,
        stream,
        &[&scheme_and_path, path.as_bytes(), b"\x01\x09localhost"].concat(),
    )
}

/// Each of `clients` opens a connection, and sends these frames on each of `streams` streams.
fn crowd(trial: &Trial, clients: usize, streams: u32, frames: impl Fn(u32) -> Vec<u8>) -> Crowd {
    let mut bytes =
        [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(SETTINGS, 0, 0, &[])].concat();
    bytes.extend((0..streams).flat_map(|number| frames(2 * number + 1)));
    let crowd = Crowd::connect(trial, "http", clients);
    crowd.send(bytes);
    crowd
}

#[test]
fn unfinished_bodies_on_every_stream() {
    for sent in [0, 600, 16_000] {
        let mut trial = Trial::start(&format!("streams stalled after {sent} bytes"));
        let _crowd = crowd(&trial, size(100, 1000), 100, |stream| {
            let head = head(POST, "/v1/queues/q/messages", END_HEADERS, stream);
            [head, frame(DATA, 0, stream, &vec![b'x'; sent])].concat()
        });
        trial.expect_unharmed();
    }
}

#[test]
fn more_connections_and_streams_at_once_than_can_be_let_in() {
    let mut trial = Trial::start("refused streams");
    let _crowd =
        crowd(&trial, 1000, 100, |stream| head(POST, "/v1/queues/q/messages", END_HEADERS, stream));
    trial.expect_unharmed();
}

#[test]
fn waiting_takes_on_every_stream() {
    let mut trial = Trial::start("waiting streams");
    let waiting = crowd(&trial, size(100, 300), 100, |stream| {
        head(POST, "/v1/queues/q/take?wait=1h", END_HEADERS | END_STREAM, stream)
    });
    trial.expect_steady();
    drop(waiting);
    trial.expect_unharmed();
}

#[test]
fn large_heads_on_waiting_streams() {
    let mut trial = Trial::start("large heads");
    let fields = [&b"\x00\x01a\x7e"[..], &[b'x'; 0x7e]].concat().repeat(120);
    let waiting = crowd(&trial, size(20, 100), 100, |stream| {
        let head = head(POST, "/v1/queues/q/take?wait=1h", END_STREAM, stream);
        [
            head,
            frame(CONTINUATION, 0, stream, &fields).repeat(3),
            frame(CONTINUATION, END_HEADERS, stream, &[]),
        ]
        .concat()
    });
    trial.expect_steady();
    drop(waiting);
    trial.expect_unharmed();
}

#[test]
fn unread_answers_on_every_stream() {
    let mut trial = Trial::start("unread streams");
    trial.http().post("/v1/queues/q/messages", vec![b'x'; MIB]).ok();
    let _crowd = crowd(&trial, size(10, 100), 100, |stream| {
        head(GET, "/v1/queues/q/messages", END_HEADERS | END_STREAM, stream)
    });
    trial.await_evictions();
    trial.expect_unharmed();
}

#[test]
fn streams_that_are_reset_at_once() {
    let mut trial = Trial::start("rapid resets");
    let _crowd = crowd(&trial, 20, size(2000, 100_000), |stream| {
        let head = head(POST, "/v1/queues/q/take?wait=1h", END_HEADERS | END_STREAM, stream);
        [head, frame(RESET, 0, stream, &[0, 0, 0, 8])].concat()
    });
    trial.expect_unharmed();
    trial.await_waiters("q", 0);
}

#[test]
fn a_head_without_end_and_pings_whose_answers_go_unread() {
    let mut trial = Trial::start("endless frames");
    let field = [&b"\x00\x01a\x7e"[..], &[b'x'; 0x7e]].concat();
    let heads = crowd(&trial, size(100, 1000), 1, |stream| head(GET, "/", 0, stream));
    heads.repeat(frame(CONTINUATION, 0, 1, &field.repeat(120)), 100);
    let pings = crowd(&trial, 20, 0, |_| Vec::new());
    pings.repeat(frame(PING, 0, 0, &[0; 8]).repeat(1000), size(20, 1000));
    trial.expect_unharmed();
}
