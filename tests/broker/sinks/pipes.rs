//! A file sink whose path is not a regular file.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use rustix::fs::{CWD, Mode, mkfifoat};

use super::{DELIVERED, numbered};
use crate::support::files::{Files, reload};
use crate::support::{TIMEOUT, eventually};

fn writing_to(path: &str) -> Files {
    Files::new(format!(
        "sink = [{{ name = 'out', from = 'queue:logs', type = 'file', path = '{path}', format = 'body' }}]"
    ))
}

fn next_lines(reader: &mut impl BufRead, count: usize) -> Vec<String> {
    reader.lines().take(count).map(Result::unwrap).collect()
}

#[test]
fn a_named_pipe_stays_open_and_no_reader_is_an_outage() {
    let files = writing_to("pipe");
    mkfifoat(CWD, files.path("pipe"), Mode::RWXU).unwrap();
    let broker = files.serve().start();
    for lines in [["a", "b"], ["c", "d"]] {
        broker.http().put("logs", lines[0]);
        eventually("the outage", || broker.get("/v1/overview").body.contains("it has no reader"));
        assert_eq!(broker.metric("quintet_sink_up"), 0);
        let mut reader = BufReader::new(File::open(files.path("pipe")).unwrap());
        assert_eq!(next_lines(&mut reader, 1), lines[..1]);
        broker.http().put("logs", lines[1]);
        assert_eq!(next_lines(&mut reader, 1), lines[1..]);
        broker.await_metric("quintet_sink_up", 1);
    }
    broker.await_metric(DELIVERED, 4);
}

#[test]
fn a_purge_ends_a_stalled_write_at_the_end_of_a_line_and_a_reload_keeps_the_reader() {
    let files = writing_to("pipe");
    mkfifoat(CWD, files.path("pipe"), Mode::RWXU).unwrap();
    let mut broker = files.serve().start();
    let reader = BufReader::new(File::open(files.path("pipe")).unwrap());
    let line = "x".repeat(10_000);
    broker.http().put("logs", &format!("{line}\n").repeat(50));
    broker.await_metric("quintet_sink_up", 0);
    broker.http().call("DELETE /v1/queues/logs/messages", &[], "").ok();
    broker.await_metric("quintet_sink_up", 1);
    let config = std::fs::read_to_string(files.path("quintet.toml")).unwrap();
    files.write("quintet.toml", config.replace("format", "batch = 5, format"));
    reload(&mut broker);
    broker.http().put("logs", "last");
    let lines = Vec::from_iter(reader.lines().map(Result::unwrap).take_while(|it| it != "last"));
    assert!(lines.len() < 10 && lines.iter().all(|it| *it == line));
    broker.await_metric(DELIVERED, 1);
}

#[test]
fn a_reader_that_stalls_is_reported_and_gets_each_line_once() {
    let files = writing_to("pipe");
    mkfifoat(CWD, files.path("pipe"), Mode::RWXU).unwrap();
    let broker = files.serve().start();
    let mut reader = BufReader::new(File::open(files.path("pipe")).unwrap());
    let lines = numbered(0..50_000);
    broker.http().put("logs", &lines);
    eventually("the stall", || {
        broker.get("/v1/overview").body.contains("its reader takes nothing")
    });
    assert!(next_lines(&mut reader, 50_000).into_iter().eq(lines.lines()));
    broker.await_metric("quintet_sink_up", 1);
}

/// systemd gives a service a socket as its output, which cannot be opened by a path.
#[test]
fn dev_stdout_is_the_broker_s_own_descriptor() {
    let (ours, theirs) = UnixStream::pair().unwrap();
    ours.set_read_timeout(Some(TIMEOUT)).unwrap();
    let files = writing_to("/dev/stdout");
    let broker = files.serve().stdout(OwnedFd::from(theirs)).start();
    broker.http().put("logs", "a\nb");
    assert_eq!(next_lines(&mut BufReader::new(ours), 2), ["a", "b"]);

    files.write("output", "half a line");
    let output = File::options().append(true).open(files.path("output")).unwrap();
    let broker = files.serve().stdout(output).start();
    broker.http().put("logs", "a");
    broker.await_metric(DELIVERED, 1);
    assert_eq!(std::fs::read_to_string(files.path("output")).unwrap(), "half a linea\n");
}
