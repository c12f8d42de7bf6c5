//! Syslog over UDP, to other destinations, and into full queues.

use std::net::UdpSocket;

use rustix::process::Signal;

use super::{Files, bearer, listen};
use crate::support::wire::http::bodies;
use crate::support::{Broker, GOD_TOKEN, eventually};

fn start(config: &str, extra: &str) -> Broker {
    let listeners = [
        listen("syslog", extra),
        listen("syslog-udp", extra),
        listen("http", ""),
        listen("ops", ""),
    ];
    Files::new(format!("{config}\n{}", listeners.concat())).serve_as_listed().start()
}

fn send_datagrams(broker: &Broker, records: &[&str]) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for record in records {
        socket.send_to(record.as_bytes(), broker.address("syslog-udp").tcp()).unwrap();
    }
}

#[test]
fn a_datagram_is_one_record_and_drops_are_counted() {
    let broker = start("max_message = 16\nqueue = [{ match = 'syslog', max_length = 2 }]", "");
    send_datagrams(&broker, &["<1>a\nb\n", "", "<1>more than sixteen", "4 <1>c", "<1>d", "<1>e"]);
    broker.await_dropped("full", 2);
    broker.await_dropped("too_large", 1);
    assert_eq!(broker.http().drain("syslog"), ["<1>a\\nb", "4 <1>c"]);
}

#[test]
#[cfg(target_os = "linux")]
fn datagrams_that_overflow_the_kernels_buffer_are_counted() {
    // More than the largest buffer that the broker can get.
    let (mut broker, record, count) = (start("", ""), "x".repeat(50_000), 400);
    for round in 1..=2 {
        let dropped = broker.metric("quintet_messages_dropped_total");
        broker.process.pause();
        send_datagrams(&broker, &vec![&*record; count as usize]);
        broker.process.signal(Signal::CONT);
        eventually("every datagram to be queued or counted", || {
            let full = broker.metric(r#"quintet_messages_dropped_total{reason="full"}"#);
            full > dropped && broker.metric("quintet_queue_depth") + full == round * count
        });
    }
    assert_eq!(broker.metric("quintet_messages_received_total"), 2 * count);
}

/// Sends 200 records through `queue`, which holds 20.
fn expect_held_back(broker: &Broker, queue: &str) {
    let records: Vec<_> = (0..200).map(|number| format!("<1>{number}")).collect();
    broker.connect("syslog").send(records.join("\n"));
    broker.await_depth(queue, 20);
    let (mut http, mut got) = (broker.http(), Vec::new());
    while got.len() < records.len() {
        assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
        got.extend(bodies(&http.take(queue, "max=20&wait=1s")));
    }
    assert_eq!(got, records);
}

#[test]
fn a_full_queue_holds_a_stream_back() {
    expect_held_back(&start("queue = [{ match = 'q', max_length = 20 }]", "to = 'queue:q'"), "q");
}

#[test]
fn a_full_queue_behind_a_room_holds_a_stream_back() {
    let config = "queue = [{ match = 'q', max_length = 20 }]
        route = [{ from = 'room:r', to = ['queue:q'] }]
        user = [{ name = 'hosts', send = ['room:r'] }]";
    expect_held_back(&start(config, "to = 'room:r'\nuser = 'hosts'"), "q");
}

#[test]
fn records_can_go_to_a_room() {
    let broker =
        start("user = [{ name = 'hosts', send = ['room:r'] }]", "to = 'room:r'\nuser = 'hosts'");
    let mut events = broker.events("r", &[&bearer(GOD_TOKEN)]);
    send_datagrams(&broker, &["<1>udp"]);
    assert_eq!(events.event(), "data: <1>udp");
    broker.connect("syslog").send("<1>tcp\n");
    assert_eq!(events.event(), "data: <1>tcp");
}
