//! What a sink holds counts as leased.

use super::{BODIES, Gate, numbered};
use crate::support::files::{Files, reload, start};
use crate::support::wire::http::bodies;
use crate::support::{Destination, Feature, Setup, eventually};

fn a_batch_in_flight_is_leased_and_can_be_purged(features: &[Feature]) {
    for failure in ["503 No", "400 No"] {
        let (gate, destination) = Gate::with_destination();
        let policy = "queue = [{ match = 'logs', max_length = 3 }]\n";
        let broker =
            Setup::start(features, &(policy.to_owned() + &destination.sink("http", BODIES)));
        let mut http = broker.http();
        http.put("logs", "a\nb\nc");
        gate.await_requests(1);
        assert_eq!(http.counts("logs"), [0, 3, 0]);
        let leased = http.get("/v1/queues/logs/messages?state=leased").messages();
        assert_eq!(bodies(&leased), ["a", "b", "c"]);
        assert_eq!(leased[0].attempts, 0);
        http.post("/v1/queues/logs/messages", "d").fails(429, "full");
        assert_eq!(http.call("DELETE /v1/queues/logs/messages", &[], "").ok()["purged"], 3);

        gate.answer(failure);
        broker.await_metric("quintet_sink_failures_total", 1);
        gate.answer("200 OK");
        http.put("logs", "e");
        destination.expect_lines(&["e"]);
        assert_eq!(gate.requests(), 2);
    }
}

#[test]
fn a_purge_reaches_a_batch_in_flight() {
    a_batch_in_flight_is_leased_and_can_be_purged(&[]);
    a_batch_in_flight_is_leased_and_can_be_purged(&[Feature::Disk, Feature::Script]);
}

#[test]
fn a_request_that_hangs_does_not_make_a_drop_oldest_queue_refuse() {
    let (gate, destination) = Gate::with_destination();
    let policy = "queue = [{ match = 'logs', max_length = 10, when_full = 'drop-oldest' }]\n";
    let broker = start(&(policy.to_owned() + &destination.sink("http", BODIES)));
    broker.http().put("logs", &numbered(0..10));
    gate.await_requests(1);
    broker.http().put("logs", &numbered(10..20));
    assert_eq!(broker.http().counts("logs"), [5, 5, 0]);
}

#[test]
fn what_is_set_aside_does_not_make_a_drop_oldest_queue_refuse() {
    let (gate, destination) = Gate::with_destination();
    gate.answer("500 No");
    let policy = "queue = [{ match = 'logs', max_length = 10, when_full = 'drop-oldest' }]\n";
    let broker = start(&(policy.to_owned() + &destination.sink("http", BODIES)));
    for first in [0, 10] {
        broker.http().put("logs", &numbered(first..first + 10));
        eventually("all to be set aside", || broker.http().counts("logs") == [0, 0, 10]);
    }
    broker.await_dropped("overflow", 10);
    assert_eq!(broker.metric("quintet_sink_up"), 0);
    broker.http().call("DELETE /v1/queues/logs/messages", &[], "").ok();
    broker.await_metric("quintet_sink_up", 1);
}

#[test]
fn a_stop_gives_a_hanging_batch_back_without_an_attempt() {
    let (gate, destination) = Gate::with_destination();
    let files = Files::new(format!("data_dir = 'data'\n{}", destination.sink("http", BODIES)));
    let broker = files.serve().start();
    broker.http().put("logs", "a\nb");
    gate.await_requests(1);
    broker.stop();
    files.write("quintet.toml", "data_dir = 'data'");
    let waiting = files.serve().start().http().peek("logs");
    assert_eq!((bodies(&waiting), waiting[0].attempts), (vec!["a".to_owned(), "b".to_owned()], 0));
}

#[test]
fn reloads_keep_the_order_on_two_threads() {
    let destination = Destination::accepting();
    let sink = |batch| destination.sink("http", &format!("format = 'body'\nbatch = {batch}"));
    let files = Files::new(sink(2));
    let mut broker = files.serve().start();
    let mut sent = 0;
    for round in 0..30 {
        broker.http().put("logs", &numbered(sent..sent + 200));
        sent += 200;
        files.write("quintet.toml", sink(3 + round));
        reload(&mut broker);
    }
    eventually("all lines", || destination.lines().len() >= sent);
    assert!(destination.lines().iter().map(|line| line.parse::<usize>().unwrap()).eq(0..sent));
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_purge_reaches_a_batch_in_flight() {
        a_batch_in_flight_is_leased_and_can_be_purged(&[Feature::Cluster]);
    }
}
