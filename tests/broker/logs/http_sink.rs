//! The HTTP sink, and what every sink does when its far end fails.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use serde_json::Value;

use super::FarEnd;
use crate::support::files::{Files, reload, start};
use crate::support::{Broker, eventually, takes_at_least};

const BODIES: &str = "format = 'body'\ntoken = 'hunter3'";

fn failures(broker: &Broker, reason: &str) -> u64 {
    broker.metric(&format!("quintet_sink_failures_total{{reason=\"{reason}\",sink=\"out\"}}"))
}

/// Refuses each request that has `bad` in it.
fn choosy(status: &'static str) -> FarEnd {
    FarEnd::start(move |request| {
        if String::from_utf8_lossy(&request.body).contains("bad") { status } else { "200 OK" }
            .into()
    })
}

#[test]
fn a_batch_is_lines_and_a_webhook_gets_each_message_alone() {
    let far_end = FarEnd::accepting();
    let files = Files::new(
        far_end.sink("http", "headers = { X-Scope-OrgID = 'shop' }\ncompression = 'gzip'"),
    );
    let mut broker = files.serve().start();
    broker.http().post("/v1/queues/logs/batch?header.k=v", "a\nb").ok();
    eventually("the batch", || far_end.lines().len() == 2);
    let shown: Value = serde_json::from_str(&far_end.lines()[1]).unwrap();
    assert_eq!(
        (&shown["body"], &shown["headers"]["k"], &shown["attempts"]),
        (&"b".into(), &"v".into(), &1.into())
    );
    let first = far_end.accepted.lock().unwrap().remove(0).fields;
    assert_eq!([&first["x-scope-orgid"], &first["content-type"]], ["shop", "application/x-ndjson"]);

    for (extra, expected) in [("", &["one\\ntwo\n"][..]), ("batch = 1", &["one\ntwo"])] {
        far_end.accepted.lock().unwrap().clear();
        files.write("quintet.toml", far_end.sink("http", &format!("{BODIES}\n{extra}")));
        reload(&mut broker);
        broker.http().post("/v1/queues/logs/messages", "one\ntwo").ok();
        broker.await_metric("quintet_sink_delivered_total", 1);
        let accepted = far_end.accepted.lock().unwrap();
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
    let far_end = FarEnd::start(move |_| current.lock().unwrap().to_string());
    let policy = "queue = [{ match = 'logs', max_attempts = 1 }]\n";
    let broker = start(&(policy.to_owned() + &far_end.sink("http", BODIES)));
    let mut expected = Vec::new();
    for (status, reason) in [
        ("", "unreachable"),
        ("401 No", "login"),
        ("404 No", "url"),
        ("307 Elsewhere\r\nLocation: /other", "url"),
        ("429 No", "busy"),
        ("500 No", "server_error"),
    ] {
        let before = failures(&broker, reason);
        *answer.lock().unwrap() = status;
        broker.http().put("logs", &format!("{reason}\nnext"));
        eventually("some tries", || failures(&broker, reason) >= before + 3);
        assert_eq!(broker.metric("quintet_sink_up"), 0);
        assert!(broker.get("/stats").body.contains(r#""failure":""#));
        eventually("the messages to be queued", || {
            broker.http().peek("logs").first().is_some_and(|it| it.attempts == 0)
        });
        *answer.lock().unwrap() = "200 OK";
        expected.extend([reason, "next"]);
        far_end.expect_lines(&expected);
        broker.await_metric("quintet_sink_up", 1);
    }
    let log = broker.process.log() + &broker.get("/stats").body;
    assert_eq!(log.matches("a sink cannot deliver").count(), 6, "{log}");
    assert!(!log.contains("hunter"), "{log}");
}

#[test]
fn retry_after_is_honoured_and_a_slow_far_end_times_out() {
    let tries = AtomicUsize::new(0);
    let far_end = FarEnd::start(move |_| match tries.fetch_add(1, Relaxed) {
        0 => "503 Later\r\nRetry-After: 2".to_owned(),
        1 => {
            std::thread::sleep(std::time::Duration::from_secs(3));
            String::new()
        }
        _ => "200 OK".to_owned(),
    });
    let broker = start(&far_end.sink("http", "format = 'body'\ntimeout = '1s'"));
    takes_at_least(3000, || {
        broker.http().put("logs", "a");
        far_end.expect_lines(&["a"]);
    });
    assert_eq!([failures(&broker, "busy"), failures(&broker, "timeout")], [1, 1]);
}

#[test]
fn a_bad_record_is_found_and_given_up_only_once_another_is_accepted() {
    for (status, batch) in [("400 No", ""), ("413 No", "batch = 3"), ("422 No", "batch = 1")] {
        let far_end = choosy(status);
        let policy = "queue = [{ match = 'logs', dead_letter = 'dead' }]\n";
        let broker =
            start(&(policy.to_owned() + &far_end.sink("http", &format!("{BODIES}\n{batch}"))));
        broker.http().put("logs", "a\nbad 1\nb\nc\nd\nbad 2");
        far_end.expect_lines(&["a", "b", "c", "d"]);
        eventually("some tries", || failures(&broker, "content") >= 4);
        broker.await_depth("logs", 1);
        assert_eq!(broker.metric("quintet_sink_up"), 1);

        broker.http().put("logs", "e");
        far_end.expect_lines(&["a", "b", "c", "d", "e"]);
        broker.await_depth("dead", 2);
        let dead = broker.http().take("dead", "max=9");
        assert_eq!([&dead[0].body, &dead[1].body], [b"bad 1", b"bad 2"]);
        let (reason, error) =
            (&dead[0].headers["quintet.dead.reason"], &dead[0].headers["quintet.dead.error"]);
        assert!(
            reason == "rejected"
                && error.contains(&status[..3])
                && error.contains("no: ")
                && !error.contains("hunter"),
            "{error}"
        );
        broker.await_metric("quintet_sink_rejected_total", 2);
    }
}

#[test]
fn a_far_end_that_refuses_everything_for_a_moment_costs_no_record() {
    let requests = std::sync::atomic::AtomicUsize::new(0);
    let far_end = FarEnd::start(move |_| {
        let earlier = requests.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        if earlier < 6 { "400 No" } else { "200 OK" }.into()
    });
    let broker = start(&far_end.sink("http", BODIES));
    broker.http().put("logs", "a\nb\nc\nd\ne\nf\ng\nh");
    broker.await_metric("quintet_sink_delivered_total", 8);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn ten_bad_records_in_a_row_are_an_outage_and_nine_are_dropped() {
    let far_end = choosy("400 No");
    let broker = start(&far_end.sink("http", BODIES));
    broker.http().put("logs", &("bad\n".repeat(9) + "a"));
    broker.await_dropped("rejected", 9);
    broker.http().put("logs", &("bad\n".repeat(10) + "b"));
    broker.await_metric("quintet_sink_up", 0);
    broker.await_depth("logs", 11);
    assert_eq!(
        (far_end.lines(), broker.metric("quintet_messages_dropped_total")),
        (vec!["a".to_owned()], 9)
    );
}

#[test]
fn a_broker_without_a_journal_delivers_what_it_can_as_it_stops() {
    let far_end = FarEnd::accepting();
    let mut broker = start(&far_end.sink("http", "format = 'body'\nbatch = 10"));
    broker.http().put("logs", &"x\n".repeat(500));
    assert!(broker.process.stop_with(Signal::TERM).status.success());
    assert_eq!(far_end.lines().len(), 500);
}

#[test]
fn check_names_what_is_wrong_with_a_sink() {
    let sink = |keys: &str| format!("[[sink]]\nname = 'a'\nfrom = 'queue:q'\n{keys}\n");
    let (file, http) = ("type = 'file'\npath = 'f'", "type = 'http'\nurl = 'http://h/hunter2'");
    for (config, cause) in [
        (sink("type = 'file'"), "sink.path"),
        (sink("type = 'otlp'\nurl = 'h:4318/hunter2'"), "sink.url"),
        (sink(&format!("{file}\nurl = 'http://h'")), "sink.url: a file sink"),
        (sink(&format!("{file}\nkeep_files = 1")), "rotate_size"),
        (sink(&format!("{http}\nbatch = 1001")), "1000"),
        (sink(&format!("{http}\nheaders = {{ 'a b' = 'hunter2' }}")), "sink.headers"),
        (sink(&format!("{http}\ntoken_env = 'ABSENT'")), "ABSENT"),
        (sink(&format!("{http}\nca = 'ca.crt'")), "https"),
        (sink(file).replace("queue:q", "room:q"), "one queue"),
        (sink(file) + &sink(http).replace("'a'", "'b'"), "same queue"),
        ("route = [{ from = 'queue:q', to = [], keep = false }]".to_owned(), "nowhere"),
    ] {
        let exit = Files::new(config).check().run();
        exit.expect_complaint(cause);
        assert!(!exit.stderr.contains("hunter"), "{exit:?}");
    }
    let exit = Files::new(sink(file)).check().args("--cluster nats://127.0.0.1:1").run();
    assert!(exit.status.success() && exit.stderr.contains("outlives the replica"), "{exit:?}");
}
