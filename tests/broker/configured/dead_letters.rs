//! Moves to a dead-letter queue while something is full.

use std::time::Duration;

use super::Files;
use super::stopping::drain_all;
use crate::support::wire::http::Http;
use crate::support::{Cluster, Site, eventually, numbered, patiently};

const ONE_ATTEMPT: &str = "[[queue]]\nmatch = 'jobs'\nmax_attempts = 1\ndead_letter = 'dead'\n";

/// Leases and nacks all that is ready. Returns how many that were.
fn fail_all(http: &mut Http) -> usize {
    let fail = || {
        let leased = http.take("jobs", "max=200&lease=1h");
        assert_eq!(http.settle("jobs", "nack", &leased), leased.len() as u64);
        leased.len()
    };
    std::iter::repeat_with(fail).take_while(|&count| count > 0).sum()
}

#[track_caller]
fn expect_a_full_broker_to_empty(site: &Site) {
    let (mut http, mut sent) = (site.http(), 0);
    for step in [100, 1] {
        while http.post("/v1/queues/jobs/batch", numbered::lines(sent..sent + step)).status == 200 {
            sent += step;
        }
    }
    assert!(sent > 500, "full at {sent}");
    assert_eq!(fail_all(&mut http), sent);
    // A full cluster moves a few at a time, with a round trip for each once the queues have different owners.
    patiently("the moves", || http.counts("dead") == [sent as u64, 0, 0]);
    assert_eq!(drain_all(site, "dead"), Vec::from_iter((0..sent).map(numbered::body)));
    eventually("the queue to be empty", || http.counts("jobs") == [0, 0, 0]);
}

#[test]
fn a_move_needs_no_new_memory_or_disk() {
    for flags in ["--max-memory 4MiB", "--data-dir data --max-disk 4MiB"] {
        expect_a_full_broker_to_empty(&Files::new(ONE_ATTEMPT).serve().args(flags).start());
    }
}

#[test]
fn messages_that_wait_for_a_full_dead_letter_queue_cost_no_cpu() {
    const WAITING: usize = 50_000;
    let files =
        Files::new([ONE_ATTEMPT, "[[queue]]\nmatch = 'dead'\nmax_length = 5000\n"].concat());
    let broker = files.serve().start();
    let mut http = broker.http();
    http.put("jobs", &"x\n".repeat(WAITING + 5000));
    fail_all(&mut http);
    eventually("the moves", || http.counts("jobs") == [0, 0, WAITING as u64]);

    broker.process.await_rest("the last nack");
    let before = broker.process.cpu_time();
    broker.subscriber("news").expect_silence(2500);
    assert!(broker.process.cpu_time() - before <= Duration::from_millis(30));

    let mut taken = 0;
    while taken < 15_000 {
        let messages = http.take("dead", "max=1000&wait=15s");
        assert!(!messages.is_empty());
        taken += messages.len();
    }
}

#[test]
fn a_stop_during_moves_leaves_each_message_in_one_queue() {
    const MESSAGES: u64 = 30_000;
    let files = Files::new("[[queue]]\nmatch = 'jobs'\nmax_attempts = 2\ndead_letter = 'dead'\n");
    let start = || files.serve().arg("--data-dir").arg(files.0.path().join("data")).start();
    let broker = start();
    let mut http = broker.http();
    http.put("jobs", &"x\n".repeat(MESSAGES as usize));
    for _ in 0..MESSAGES / 1000 {
        let leased = http.take("jobs", "max=1000&lease=1h");
        assert_eq!(http.settle("jobs", "nack?delay=1h", &leased), 1000);
    }
    broker.stop();

    // A start that finds their last attempt used moves them all.
    files.write("quintet.toml", ONE_ATTEMPT);
    (0..3).for_each(|_| start().stop());
    let broker = start();
    eventually("the moves", || broker.http().counts("jobs") == [0, 0, 0]);
    eventually("the last of them", || broker.http().counts("dead")[0] >= MESSAGES);
    assert_eq!(broker.http().counts("dead"), [MESSAGES, 0, 0]);
}

#[test]
fn a_queue_whose_dead_letters_fit_does_not_wait_behind_one_whose_do_not() {
    let files = Files::new(
        "queue = [
            { match = 'dead', max_bytes = 1000 },
            { match = 'jobs*', max_attempts = 1, dead_letter = 'dead' },
        ]",
    );
    let broker = files.serve().start();
    let mut http = broker.http();
    http.put("dead", &["x".repeat(200), "x".repeat(800)].join("\n"));
    for (queue, size) in [("jobs-large", 900), ("jobs-small", 100)] {
        http.put(queue, &"x".repeat(size));
        let leased = http.take(queue, "lease=1h");
        http.settle(queue, "nack", &leased);
    }
    broker.subscriber("news").expect_silence(200);
    assert_eq!(http.take("dead", "").len(), 1);
    eventually("the small one to move", || http.counts("dead") == [2, 0, 0]);
    assert_eq!(http.counts("jobs-large"), [0, 0, 1]);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_move_needs_no_new_disk() {
        let files = Files::new(ONE_ATTEMPT);
        let config = files.0.path().join("quintet.toml");
        let flags = format!("--max-disk 4MiB --config {}", config.display());
        expect_a_full_broker_to_empty(&Cluster::start(2, 1, &flags));
    }
}
