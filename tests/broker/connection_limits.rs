//! Who gets a connection when `--max-connections` is reached.

use std::io::Read;

use tempfile::NamedTempFile;

use crate::support::wire::http::request;
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::wire::msglite;
use crate::support::{Broker, eventually};

fn start_with_a_full_queue(queue: &str) -> Broker {
    let config = NamedTempFile::new().unwrap();
    std::fs::write(&config, format!("[[queue]]\nmatch = '{queue}'\nmax_length = 1\n")).unwrap();
    let broker =
        Broker::start(&format!("--max-connections 20 --config {}", config.path().display()));
    broker.http().put(queue, "first");
    broker.await_connections("http", 0);
    broker
}

#[test]
fn held_back_syslog_senders_leave_places_and_lose_nothing() {
    let broker = start_with_a_full_queue("syslog");
    for n in 0..40 {
        broker.connect("syslog").send(format!("<13>{n}\n"));
    }
    broker.await_connections("syslog", 15);

    let mut http = broker.http();
    let mut taken = Vec::new();
    while taken.len() < 41 {
        let messages = http.take("syslog", "wait=15s");
        assert_eq!(messages.len(), 1, "after {taken:?}");
        taken.extend(crate::support::wire::http::bodies(&messages));
    }
    let mut expected: Vec<_> = (0..40).map(|n| format!("<13>{n}")).collect();
    expected.push("first".into());
    taken.sort();
    expected.sort();
    assert_eq!(taken, expected);
}

#[test]
fn silent_clients_give_way_to_a_consumer() {
    for kind in ["lineup", "queued", "tinymq", "msglite", "minimonkey", "http"] {
        let broker = start_with_a_full_queue("q");
        let _silent = [(); 20].map(|()| broker.connect(kind));
        broker.await_connections(kind, 20);
        assert_eq!(broker.http().drain("q"), ["first"], "{kind}");
        broker.await_disconnects("idle", 1);
    }
}

#[test]
fn idle_clients_give_way_but_subscribers_and_waiters_stay() {
    let broker = start_with_a_full_queue("q");
    let mut subscriber = broker.subscriber("news");
    let idle = [(); 17].map(|()| {
        let mut http = broker.http();
        http.counts("q");
        http
    });
    let (mut waiter, mut http_waiter) = (broker.msglite(), broker.http());
    waiter.ready("awaited");
    http_waiter.send(request("POST /v1/queues/awaited/take?wait=1h", &[], ""));
    broker.await_waiters("awaited", 2);

    eventually("a place", || {
        let mut reply = [0; 5];
        let mut lineup = broker.lineup();
        lineup.send("PING\r\n").writer().read_exact(&mut reply).is_ok() && &reply == b"+PONG"
    });
    drop(idle);
    broker.god_in("news").ok(PUBLISH, "hi");
    subscriber.expect_delivery("news", "hi");
    assert_eq!(broker.metric("quintet_queue_waiters{queue=\"awaited\"}"), 2);
}

#[test]
fn a_held_back_msglite_sender_gives_way_and_its_message_is_counted() {
    let broker = start_with_a_full_queue("q");
    for _ in 0..20 {
        broker.msglite().send(msglite::message(60, "q", "held"));
    }
    broker.await_connections("msglite", 20);
    let mut http = broker.http();
    let mut taken = 0;
    while taken + broker.metric("quintet_messages_dropped_total") < 21 {
        taken += http.take("q", "wait=300ms").len() as u64;
        assert!(taken > 0);
    }
    assert!(taken >= 20, "only {taken} were kept");
}
