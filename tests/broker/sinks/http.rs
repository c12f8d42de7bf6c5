//! The HTTP sink, and what every sink does when its destination fails.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use serde_json::Value;

use super::{BODIES, failures};
use crate::support::files::{Files, reload, start};
use crate::support::{Destination, eventually, takes_at_least};

#[test]
fn a_batch_is_lines_and_a_webhook_gets_each_message_alone() {
    let destination = Destination::accepting();
    let files = Files::new(
        destination.sink("http", "headers = { X-Scope-OrgID = 'shop' }\ncompression = 'gzip'"),
    );
    let mut broker = files.serve().start();
    broker.http().post("/v1/queues/logs/batch?header.k=v", "a\nb").ok();
    eventually("the batch", || destination.lines().len() == 2);
    let shown: Value = serde_json::from_str(&destination.lines()[1]).unwrap();
    assert_eq!(
        (&shown["body"], &shown["headers"]["k"], &shown["attempts"]),
        (&"b".into(), &"v".into(), &1.into())
    );
    let first = destination.accepted.lock().unwrap().remove(0).fields;
    assert_eq!([&first["x-scope-orgid"], &first["content-type"]], ["shop", "application/x-ndjson"]);

    for (extra, expected) in [("", &["one\\ntwo\n"][..]), ("batch = 1", &["one\ntwo"])] {
        destination.accepted.lock().unwrap().clear();
        files.write("quintet.toml", destination.sink("http", &format!("{BODIES}\n{extra}")));
        reload(&mut broker);
        broker.http().post("/v1/queues/logs/messages", "one\ntwo").ok();
        broker.await_metric("quintet_sink_delivered_total", 1);
        let accepted = destination.accepted.lock().unwrap();
        assert_eq!(
            Vec::from_iter(accepted.iter().map(|it| String::from_utf8_lossy(&it.body))),
            expected
        );
        assert_eq!(accepted[0].fields["authorization"], "Bearer hunter3");
    }
    files.write("quintet.toml", "");
    reload(&mut broker);
    assert!(!broker.metrics().contains("sink=\"out\""));
}

#[test]
fn an_outage_of_any_kind_keeps_the_messages_and_their_attempts() {
    let answer = Arc::new(Mutex::new(""));
    let current = Arc::clone(&answer);
    let destination = Destination::start(move |_| current.lock().unwrap().to_string());
    let policy = "queue = [{ match = 'logs', max_attempts = 1 }]\n";
    let broker = start(&(policy.to_owned() + &destination.sink("http", BODIES)));
    let mut expected = Vec::new();
    for (status, reason) in [
        ("", "unreachable"),
        ("401 No", "login"),
        ("260 Blocked", "busy"),
        ("429 No", "busy"),
        ("502 No", "server_error"),
        ("504 No", "timeout"),
    ] {
        let before = failures(&broker, reason);
        *answer.lock().unwrap() = status;
        broker.http().put("logs", &format!("{reason}\nnext"));
        eventually("some tries", || failures(&broker, reason) >= before + 3);
        assert_eq!(broker.metric("quintet_sink_up"), 0);
        assert!(broker.get("/v1/overview").body.contains(r#""failure":""#));
        eventually("the messages to be queued", || {
            broker.http().peek("logs").first().is_some_and(|it| it.attempts == 0)
        });
        *answer.lock().unwrap() = "200 OK";
        expected.extend([reason, "next"]);
        destination.expect_lines(&expected);
        broker.await_metric("quintet_sink_up", 1);
    }
    let log = broker.process.log() + &broker.get("/v1/overview").body;
    assert_eq!(log.matches("a sink cannot deliver").count(), 6, "{log}");
    assert!(!log.contains("hunter"), "{log}");
}

#[test]
fn retry_after_is_honoured_and_a_slow_destination_times_out() {
    let tries = AtomicUsize::new(0);
    let destination = Destination::start(move |_| match tries.fetch_add(1, Relaxed) {
        0 => "503 Later\r\nRetry-After: 2".to_owned(),
        1 => {
            std::thread::sleep(std::time::Duration::from_secs(3));
            String::new()
        }
        _ => "200 OK".to_owned(),
    });
    let broker = start(&destination.sink("http", "format = 'body'\ntimeout = '1s'"));
    takes_at_least(3000, || {
        broker.http().put("logs", "a");
        destination.expect_lines(&["a"]);
    });
    assert_eq!([failures(&broker, "busy"), failures(&broker, "timeout")], [1, 1]);
}

#[test]
fn a_broker_without_a_journal_delivers_what_it_can_as_it_stops() {
    let destination = Destination::accepting();
    let mut broker = start(&destination.sink("http", "format = 'body'\nbatch = 10"));
    broker.http().put("logs", &"x\n".repeat(500));
    assert!(broker.process.stop_with(Signal::TERM).status.success());
    assert_eq!(destination.lines().len(), 500);
}

#[test]
fn a_rate_limit_is_one_state_in_the_log() {
    let requests = AtomicUsize::new(0);
    let destination = Destination::start(move |_| {
        if requests.fetch_add(1, Relaxed).is_multiple_of(2) { "429 No" } else { "200 OK" }.into()
    });
    let broker = start(&destination.sink("http", "format = 'body'\nbatch = 1"));
    broker.http().put("logs", &"x\n".repeat(10));
    destination.expect_lines(&["x"; 10]);
    let log = broker.process.log();
    assert_eq!(
        ["a sink cannot deliver", "no longer fails"].map(|it| log.matches(it).count()),
        [1, 1]
    );
}

#[test]
fn a_proxy_is_named_without_its_login() {
    let proxy = Destination::start(|_| "502 Bad Gateway".to_owned());
    let address = proxy.receiver.address;
    let files = Files::new(proxy.sink("http", "").replace(&address.to_string(), "store.invalid"));
    let launch = ["HTTP_PROXY", "http_proxy"].iter().fold(files.serve(), |launch, name| {
        launch.env(name, &format!("http://me:hunter4@{address}"))
    });
    let broker = launch.env("NO_PROXY", "").env("no_proxy", "").start();
    broker.http().put("logs", "a");
    let cause = format!("http://store.invalid (through the proxy {address}) answered 502");
    eventually("the cause", || broker.process.log().contains(&cause));
    assert!(!broker.process.log().contains("hunter"));
}
