//! One bad message does not stop the rest, and a destination that refuses everything loses nothing.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use super::{BODIES, DELIVERED, choosy, failures, numbered, status, text};
use crate::support::files::{Files, start};
use crate::support::wire::http::bodies;
use crate::support::{Destination, Feature, Setup, eventually, patiently, takes_at_least};

const DEAD_LETTER: &str = "queue = [{ match = 'logs', dead_letter = 'dead' }]\n";

/// Every tenth line is bad.
fn mixed(count: usize) -> String {
    (0..count)
        .map(|at| if at % 10 == 9 { format!("bad {at}\n") } else { format!("{at}\n") })
        .collect()
}

/// A [`choosy`] destination, and the text of each request that it gets.
fn recording() -> (Destination, Arc<Mutex<Vec<String>>>) {
    let requests = Arc::new(Mutex::new(Vec::new()));
    let own = Arc::clone(&requests);
    let destination = Destination::start(move |request| {
        own.lock().unwrap().push(text(request));
        if text(request).contains("bad") { "400 No" } else { "200 OK" }.into()
    });
    (destination, requests)
}

fn bad_records_become_dead_letters(features: &[Feature], status: &'static str, batch: &str) {
    let destination = choosy(status);
    let sink = destination.sink("http", &format!("{BODIES}\n{batch}"));
    let broker = Setup::start(features, &format!("{DEAD_LETTER}{sink}"));
    broker.http().put("logs", "a\nbad 1\nb\nc\nbad 2\nd");
    destination.expect_lines(&["a", "b", "c", "d"]);
    broker.await_metric("quintet_sink_rejected_total", 2);
    let dead = broker.http().take("dead", "max=9");
    assert_eq!(bodies(&dead), ["bad 1", "bad 2"]);
    assert_eq!(dead[0].headers["quintet.dead.reason"], "rejected");
    let error = &dead[0].headers["quintet.dead.error"];
    assert!(
        error.contains(&status[..3]) && error.contains("no: ") && !error.contains("hunter"),
        "{error}"
    );
    assert_eq!(broker.http().counts("logs"), [0, 0, 0]);
}

#[test]
fn a_bad_record_is_found_and_given_up() {
    bad_records_become_dead_letters(&[], "400 No", "");
    bad_records_become_dead_letters(&[Feature::Disk], "413 No", "batch = 3");
    bad_records_become_dead_letters(&[Feature::Script, Feature::Route], "422 No", "batch = 1");
}

#[test]
fn a_refusal_counts_only_once_another_record_has_been_accepted_even_across_a_crash() {
    let destination = choosy("400 No");
    let files = Files::new(format!("data_dir = 'data'\n{}", destination.sink("http", BODIES)));
    let broker = files.serve().start();
    broker.http().put("logs", "a");
    broker.await_metric(DELIVERED, 1);
    broker.http().put("logs", "bad");
    eventually("some tries", || failures(&broker, "content") >= 3);
    assert_eq!(broker.metric("quintet_sink_up"), 1);
    broker.kill();

    let broker = files.serve().start();
    eventually("some tries", || failures(&broker, "content") >= 2);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
    broker.http().put("logs", "b");
    broker.await_dropped("rejected", 1);
}

#[test]
fn a_destination_that_refuses_everything_loses_nothing() {
    for (refusal, reason) in [("400 No", "content"), ("404 No", "url"), ("500 No", "server_error")]
    {
        let is_refusing = Arc::new(AtomicBool::new(true));
        let own = Arc::clone(&is_refusing);
        let destination =
            Destination::start(move |_| if own.load(SeqCst) { refusal } else { "200 OK" }.into());
        let policy = "queue = [{ match = 'logs', max_attempts = 1 }]\n";
        let broker =
            start(&(policy.to_owned() + &destination.sink("http", "format = 'body'\nbatch = 50")));
        broker.http().put("logs", &numbered(0..500));
        eventually("a repeat of all", || failures(&broker, reason) >= 100);
        assert_eq!(broker.metric("quintet_sink_up"), 0);
        assert_eq!(status(&broker)["state"], "refused");
        is_refusing.store(false, SeqCst);
        broker.await_metric(DELIVERED, 500);
        assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
        assert_eq!(broker.metric("quintet_sink_up"), 1);
    }
}

#[test]
fn a_refused_batch_costs_64_more_requests_and_the_rest_is_split_later() {
    let (destination, requests) = recording();
    let broker = start(&destination.sink("http", BODIES));
    broker.http().put("logs", &(mixed(1000) + "later"));
    patiently("the bad records", || broker.metric("quintet_sink_rejected_total") == 100);
    broker.await_metric(DELIVERED, 901);
    assert_eq!(destination.lines().len(), 901);
    let later = requests.lock().unwrap().iter().position(|text| text.contains("later"));
    assert!(later.is_some_and(|before| before <= 65), "{later:?}");
}

#[test]
fn with_keeps_partial_a_batch_is_repeated_once_even_if_every_batch_has_a_bad_record() {
    let (destination, requests) = recording();
    let broker = start(&destination.sink("http", "format = 'body'\nkeeps_partial = true"));
    broker.http().put("logs", &mixed(2000));
    eventually("the end", || broker.http().counts("logs") == [0, 0, 0]);
    let requests = requests.lock().unwrap();
    assert!(requests.len() < 10, "{}", requests.len());
    let lines = Vec::from_iter(requests.iter().flat_map(|text| text.lines()));
    assert!((0..2000).filter(|at| at % 10 != 9).all(|at| {
        let line = at.to_string();
        lines.iter().filter(|sent| **sent == line).count() == 2
    }));
    let ends = [DELIVERED, "quintet_sink_rejected_total", "quintet_sink_partly_stored_total"];
    eventually("the counts", || ends.map(|name| broker.metric(name)).iter().sum::<u64>() == 2000);
    assert!(broker.metric(ends[2]) > 1990);
    broker.await_dropped("partly_stored", broker.metric(ends[2]));
}

#[test]
fn any_status_may_be_one_message_s_fault_and_it_follows_the_policy() {
    let policy = "queue = [{ match = 'logs', max_attempts = 3, dead_letter = 'dead', retry_delay = '300ms' }]\n";
    for status in ["409 No", "415 No", "500 No"] {
        let destination = choosy(status);
        let broker =
            start(&(policy.to_owned() + &destination.sink("http", "format = 'body'\nbatch = 1")));
        takes_at_least(1900, || {
            broker.http().put("logs", "bad\na\nb");
            destination.expect_lines(&["a", "b"]);
            broker.await_depth("dead", 1);
        });
        let dead = broker.http().take("dead", "").remove(0).headers;
        assert_eq!(
            [&dead["quintet.dead.reason"], &dead["quintet.dead.attempts"]],
            ["max_attempts", "3"]
        );
        assert_eq!(broker.metric("quintet_sink_failures_total"), 4);
    }
}

#[test]
fn without_max_attempts_a_message_that_may_yet_be_accepted_is_kept() {
    let destination = choosy("500 No");
    let broker = start(&destination.sink("http", BODIES));
    broker.http().put("logs", "bad\na");
    eventually("some attempts", || {
        let delayed = broker.http().get("/v1/queues/logs/messages?state=delayed").messages();
        delayed.first().is_some_and(|message| message.attempts >= 2)
    });
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn a_rejected_record_waits_while_the_dead_letter_queue_is_full() {
    let destination = choosy("400 No");
    let policy =
        "queue = [{ match = 'logs', dead_letter = 'dead' }, { match = 'dead', max_length = 1 }]\n";
    let broker = start(&(policy.to_owned() + &destination.sink("http", BODIES)));
    broker.http().put("logs", "a\nbad 1\nbad 2\nb");
    destination.expect_lines(&["a", "b"]);
    eventually("one to wait", || broker.http().counts("logs") == [0, 0, 1]);
    assert_eq!(broker.http().drain("dead"), ["bad 1"]);
    broker.await_metric("quintet_sink_rejected_total", 2);
    assert_eq!(broker.http().drain("dead"), ["bad 2"]);
}

#[test]
fn records_that_are_set_aside_go_cold() {
    let is_refusing = Arc::new(AtomicBool::new(true));
    let own = Arc::clone(&is_refusing);
    let destination =
        Destination::start(move |_| if own.load(SeqCst) { "400 No" } else { "200 OK" }.into());
    let files = Files::new(format!("data_dir = 'data'\n{}", destination.sink("http", BODIES)));
    let broker = files.serve().args("--max-memory 32MiB").start();
    for _ in 0..10 {
        broker.http().put("logs", &format!("{:200}\n", "x").repeat(10_000));
    }
    patiently("cold delayed records", || {
        let [ready, ..] = broker.http().counts("logs");
        ready < 1000 && broker.metric("quintet_cold_messages") > 50_000
    });
    is_refusing.store(false, SeqCst);
    patiently("all records", || broker.metric(DELIVERED) == 100_000);
    assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_bad_record_is_found_and_given_up() {
        bad_records_become_dead_letters(&[Feature::Cluster], "400 No", "");
        bad_records_become_dead_letters(&[Feature::Cluster], "400 No", "batch = 1");
    }
}
