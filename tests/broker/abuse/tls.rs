//! Clients that make TLS hold their bytes, where the connection's own buffers do not show them.

use std::fs;
use std::io::Write;

use socket2::SockRef;
use tempfile::TempDir;

use super::{Crowd, MIB, Trial, size};
use crate::support::Launch;
use crate::support::tls::{Authority, Stream};
use crate::support::wire::tinymq;

/// TinyMQ has TLS, and what the well-behaved clients use has none.
fn start(name: &str) -> (Trial, Authority) {
    let (directory, authority) = (TempDir::new().unwrap(), Authority::new("ours"));
    authority.install(directory.path());
    let listen = |kind| format!("[[listen]]\nprotocol = '{kind}'\naddress = '127.0.0.1:0'\n");
    let config = ["lineup", "http", "ops", "tinymq"].map(listen).concat()
        + "tls = { cert = 'tls.crt', key = 'tls.key' }";
    let path = directory.path().join("quintet.toml");
    fs::write(&path, config).unwrap();
    let launch = Launch::quintet("serve --log-format json --config").arg(path);
    (Trial::start_with(name, 32 * MIB, launch), authority)
}

/// Those of many clients that get as far as sending `bytes`.
fn crowd(trial: &Trial, authority: &Authority, bytes: &[u8]) -> Vec<Stream> {
    Crowd::allow_descriptors();
    let send = |_| {
        let mut stream = authority.connect(trial, "tinymq", None);
        stream.sock.set_nodelay(true).unwrap();
        Crowd::prepare(&SockRef::from(&stream.sock));
        stream.write_all(bytes).and_then(|()| stream.flush()).is_ok().then_some(stream)
    };
    let crowd = Vec::from_iter((0..size(500, 5000)).filter_map(send));
    assert!(crowd.len() > 100, "only {} got in", crowd.len());
    crowd
}

#[test]
fn most_of_a_handshake_on_each_of_many_connections() {
    let (mut trial, _) = start("stalled in a TLS handshake");
    let hello = [&[1, 0, 0xff, 0][..], &[0; 60_000]].concat();
    let record = |part: &[u8]| [&[22, 3, 1], &(part.len() as u16).to_be_bytes()[..], part].concat();
    let crowd = Crowd::connect(&trial, "tinymq", size(1500, 5000));
    crowd.send(Vec::from_iter(hello.chunks(16_000).flat_map(record)));
    trial.expect_unharmed();
}

#[test]
fn a_mebibyte_declared_on_each_of_many_connections() {
    let (mut trial, authority) = start("stalled after a TLS handshake");
    let _crowd = crowd(&trial, &authority, format!("PUT 1.0 L1 {MIB} q\r\n").as_bytes());
    trial.expect_unharmed();
}

#[test]
fn half_a_record_on_each_of_many_connections() {
    let (mut trial, authority) = start("stalled in a TLS record");
    let mut crowd = crowd(&trial, &authority, b"P");
    for stream in &mut crowd {
        // Some have been cut off by now.
        let _ = stream.sock.write_all(&[&[23, 3, 3, 0x40, 0][..], &[0; 16_000]].concat());
    }
    trial.expect_unharmed();
}

#[test]
fn pipelined_reads_of_one_message() {
    let (mut trial, authority) = start("unread reads, TLS");
    let mut sender = authority.connect(&trial, "tinymq", None);
    sender.write_all(&tinymq::put("T3600000", "q", [b'x'; 60_000])).unwrap();
    trial.await_depth("q", 1);
    let _crowd = crowd(&trial, &authority, tinymq::get("L1", "q").repeat(200).as_bytes());
    trial.await_evictions();
    trial.expect_unharmed();
}
