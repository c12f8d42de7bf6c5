//! Megabytes of messages come back whole and in order.

use std::io::Write;
use std::thread;

use crate::support::wire::QueueProtocol;
use crate::support::wire::QueueProtocol::{Lineup, Msglite, Queued, TinyMq};
use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::wire::msglite::message;
use crate::support::{Broker, Launch, Transport};

/// About 3 MB of lines with what real logs have: repeats, empty lines, stray returns, bytes that
/// are not UTF-8, and a few very long ones.
fn log_lines() -> Vec<Vec<u8>> {
    let line = |n: usize| {
        match n % 50 {
        7 | 8 => b"last message repeated".to_vec(),
        13 => Vec::new(),
        21 => format!("\tat worker.run(Worker.java:{n}) \r").into_bytes(),
        34 => b"\x1b[31mERROR\x1b[0m caf\xe9 \x00 na\xc3\xafve".to_vec(),
        _ if n % 1000 == 999 => format!("dump {n}:{}", " 0xdeadbeef".repeat(5000)).into_bytes(),
        _ => format!(
            "10.0.{}.{} - - [05/Mar/2024:10:{:02}:{:02} +0000] \"GET /items/{n}?q={} HTTP/1.1\" 200",
            n % 7,
            n % 251,
            n / 60 % 60,
            n % 60,
            "z".repeat(n * 31 % 200),
        )
        .into_bytes(),
    }
    };
    let lines: Vec<_> = (0..15_000).map(line).collect();
    assert!(lines.iter().map(Vec::len).sum::<usize>() > 3_000_000);
    lines
}

fn carry_log(sender: QueueProtocol, taker: QueueProtocol) {
    let broker = Broker::start("--allow-dups --threads 2");
    let lines = log_lines();
    sender.send(&broker, "log", &lines);
    taker.expect_contents(&broker, "log", &lines);
}

#[test]
fn a_log_goes_from_tinymq_to_queued() {
    carry_log(TinyMq, Queued);
}

#[test]
fn a_log_goes_from_queued_to_lineup() {
    carry_log(Queued, Lineup);
}

#[test]
fn a_log_goes_from_lineup_to_msglite() {
    carry_log(Lineup, Msglite);
}

#[test]
fn a_log_goes_from_msglite_to_tinymq() {
    carry_log(Msglite, TinyMq);
}

#[test]
fn a_published_log_reaches_three_subscribers() {
    let broker = Broker::start("--threads 2");
    let lines = &log_lines();
    let subscribers = [(); 3].map(|()| broker.subscriber("log"));
    let mut publisher = broker.god_in("log");
    let frames = lines.iter().map(|line| LittleEndian.frame(PUBLISH, line));
    let frames = frames.collect::<Vec<_>>().concat();
    let mut writer = publisher.writer();

    thread::scope(|scope| {
        for mut subscriber in subscribers {
            scope.spawn(move || {
                for line in lines {
                    subscriber.expect_delivery("log", line);
                }
            });
        }
        scope.spawn(move || writer.write_all(&frames).unwrap());
        publisher.expect(LittleEndian.success("publish").repeat(lines.len()));
    });
}

#[test]
fn a_msglite_sender_that_closes_at_once_loses_nothing() {
    let broker = Broker::start("--threads 2");
    let bodies: Vec<_> = (0..10_000).map(|n| format!("message {n}")).collect();
    let messages: Vec<_> = bodies.iter().map(|b| message(3600, "jobs", b)).collect();
    broker.msglite().send(messages.concat());
    broker.await_depth("jobs", 10_000);
    Msglite.expect_contents(&broker, "jobs", &bodies);
}

/// On a Unix socket everything written has arrived, while the replies have nowhere to go.
#[test]
fn replies_that_cannot_be_written_do_not_cancel_requests() {
    let broker = Launch::serve(Transport::Unix).args("--threads 2").start();
    let bodies: Vec<_> = (0..5000).map(|n| format!("message {n:030}")).collect();
    for protocol in [TinyMq, Queued, Lineup] {
        let requests: Vec<_> =
            bodies.iter().map(|body| protocol.send_request("default", body.as_bytes())).collect();
        broker.connect(protocol.listener()).send(requests.concat());
        broker.await_depth("default", 5000);
        protocol.expect_contents(&broker, "default", &bodies);
        broker.await_depth("default", 0);
    }
}
