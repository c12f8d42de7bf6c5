//! One sink for many queues.

use super::{DELIVERED, Gate, choosy};
use crate::support::files::start;
use crate::support::{Destination, Feature, Setup};

fn sink(destination: &Destination, extra: &str) -> String {
    destination
        .sink("http", &format!("format = 'body'\n{extra}"))
        .replace("queue:logs", "queue:logs/*")
}

#[test]
fn queues_are_served_in_turns() {
    let (gate, destination) = Gate::with_destination();
    let broker = start(&sink(&destination, "batch = 2"));
    broker.http().put("logs/busy", &"busy\n".repeat(8));
    gate.await_requests(1);
    broker.http().put("logs/quiet", "quiet");
    broker.http().put("other", "other");
    gate.answer("200 OK");
    broker.await_metric(DELIVERED, 9);
    assert_eq!(destination.lines().iter().position(|line| line == "quiet"), Some(4));
    assert_eq!(broker.http().counts("other"), [1, 0, 0]);
}

#[test]
fn a_pattern_leaves_out_dead_letter_queues() {
    let destination = choosy("400 No");
    let policy = "queue = [{ match = 'logs/*', dead_letter = 'logs/dead' }]\n";
    let broker = start(&(policy.to_owned() + &sink(&destination, "")));
    broker.http().put("logs/a", "bad\na");
    broker.await_depth("logs/dead", 1);
    let failures = broker.metric("quintet_sink_failures_total");
    broker.http().put("logs/z", "z");
    destination.expect_lines(&["a", "z"]);
    assert_eq!(broker.metric("quintet_sink_failures_total"), failures);
}

fn fifty_queues_reach_one_sink(features: &[Feature]) {
    let destination = Destination::accepting();
    let broker = Setup::start(features, &sink(&destination, "concurrency = 4"));
    (0..50).for_each(|service| broker.http().put(&format!("logs/{service}"), "a\nb"));
    broker.await_metric(DELIVERED, 100);
    assert_eq!(destination.lines().len(), 100);
}

#[test]
fn fifty_services_share_a_sink() {
    fifty_queues_reach_one_sink(&[Feature::Disk]);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn fifty_services_share_a_sink() {
        fifty_queues_reach_one_sink(&[Feature::Cluster]);
    }
}
