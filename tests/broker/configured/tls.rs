//! TLS, with and without client certificates.

use std::io;
use std::io::{Read, Write};

use rustix::process::Signal;
use socket2::SockRef;

use super::{Files, listen, reload};
use crate::support::tls::{Authority, Stream};
use crate::support::wire::http::request;

const TLS: &str = "tls = { cert = 'tls.crt', key = 'tls.key' }";
const MUTUAL: &str = "tls = { cert = 'tls.crt', key = 'tls.key', client_ca = 'ca.crt' }";

fn ping(stream: &mut Stream) -> io::Result<()> {
    let mut reply = [0; 7];
    stream.write_all(b"PING\r\n")?;
    stream.read_exact(&mut reply)?;
    assert_eq!(&reply, b"+PONG\r\n");
    Ok(())
}

/// Fails unless the broker ends the stream properly.
fn fetch(mut stream: Stream, line: &str) -> String {
    let mut response = String::new();
    stream.write_all(&request(line, &["Connection: close"], "")).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn any_tcp_listener_can_have_tls() {
    let files =
        Files::new(["lineup", "syslog", "http", "ops"].map(|kind| listen(kind, TLS)).concat());
    let authority = Authority::new("ours");
    authority.install(files.0.path());
    let broker = files.serve_as_listed().start();
    let connect = |kind| authority.connect(&broker, kind, None);

    // Neither a silent client nor a plain one holds up the others.
    let _silent = broker.connect("lineup");
    assert!(!broker.lineup().send("PING\r\n").read_until_cut_off().starts_with(b"+"));
    ping(&mut connect("lineup")).unwrap();
    let (mut syslog, record) = (connect("syslog"), format!("<1>{}", "x".repeat(900_000)));
    writeln!(syslog, "{record}").unwrap();
    syslog.flush().unwrap();
    assert!(fetch(connect("http"), "POST /v1/queues/syslog/take?wait=1h").contains(&record));
    assert!(fetch(connect("ops"), "GET /healthz").starts_with("HTTP/1.1 200"));
}

#[test]
fn a_sender_that_never_reads_loses_nothing_as_it_closes() {
    let files = Files::new([listen("syslog", TLS), listen("ops", "")].concat());
    let authority = Authority::new("ours");
    authority.install(files.0.path());
    let mut broker = files.serve_as_listed().start();
    let mut sender = authority.connect(&broker, "syslog", None);
    writeln!(sender, "<1>first").unwrap();
    broker.await_depth("syslog", 1);

    // With the broker's window full, the last records are still in the sender's kernel at its close.
    broker.process.pause();
    SockRef::from(&sender.sock).set_send_buffer_size(1 << 20).unwrap();
    for _ in 0..200 {
        sender.conn.writer().write_all(format!("<1>{:1000}\n", "").as_bytes()).unwrap();
        while sender.conn.wants_write() {
            sender.conn.write_tls(&mut sender.sock).unwrap();
        }
    }
    drop(sender);
    broker.process.signal(Signal::CONT);
    broker.await_depth("syslog", 201);
}

#[test]
fn a_client_ca_admits_only_its_own_clients() {
    let (files, ours) = (Files::new(listen("lineup", MUTUAL)), Authority::new("ours"));
    ours.install(files.0.path());
    let broker = files.serve_as_listed().start();
    for stranger in [None, Some(Authority::new("theirs").issue())] {
        let error = ping(&mut ours.connect(&broker, "lineup", stranger)).unwrap_err();
        assert_ne!(error.kind(), io::ErrorKind::WouldBlock);
    }
    ping(&mut ours.connect(&broker, "lineup", Some(ours.issue()))).unwrap();
}

#[test]
fn a_reload_replaces_certificates_unless_they_are_bad() {
    let (files, old, new) =
        (Files::new(listen("lineup", TLS)), Authority::new("old"), Authority::new("new"));
    old.install(files.0.path());
    let mut broker = files.serve_as_listed().start();
    let mut open = old.connect(&broker, "lineup", None);
    ping(&mut open).unwrap();

    files.write("tls.crt", new.issue().0.pem());
    files.check().run().expect_complaint("tls.key");
    reload(&mut broker);
    ping(&mut old.connect(&broker, "lineup", None)).unwrap();

    new.install(files.0.path());
    reload(&mut broker);
    ping(&mut new.connect(&broker, "lineup", None)).unwrap();
    ping(&mut open).unwrap();
}

#[test]
fn a_take_is_undone_if_its_client_has_closed_and_kept_if_it_has_only_finished() {
    let listeners = [listen("lineup", TLS), listen("http", TLS), listen("ops", "")];
    let files = Files::new([listeners.concat(), listen("queued", "")].concat());
    let authority = Authority::new("ours");
    authority.install(files.0.path());
    let mut broker = files.serve_as_listed().start();
    let takes = [
        ("lineup", b"POP\r\n".to_vec()),
        ("http", request("POST /v1/queues/default/take", &[], "")),
    ];
    for (delivered, (kind, take)) in (0..).zip(takes) {
        broker.queued().enque("precious");
        for closes in [true, false] {
            let mut stream = authority.connect(&broker, kind, None);
            stream.conn.complete_io(&mut stream.sock).unwrap();
            broker.process.pause();
            stream.write_all(&take).unwrap();
            stream.conn.send_close_notify();
            stream.flush().unwrap();
            let stream = Some(stream).filter(|_| !closes);
            broker.process.signal(Signal::CONT);
            if let Some(mut stream) = stream {
                let mut answer = String::new();
                stream.read_to_string(&mut answer).unwrap();
                assert!(answer.contains("precious"), "{kind}: {answer}");
            }
            broker.await_connections(kind, 0);
            broker.await_depth("default", closes.into());
        }
        broker.await_metric("quintet_messages_delivered_total", delivered + 1);
    }
}
