//! A cold backlog that meets large headers, many queues, leases and sinks.

use super::{MIB, expect_within_promise, lease_until_refused, send_otlp, stack_traces};
use crate::support::files::Files;
use crate::support::log_lines::{log_line, log_lines};
use crate::support::{Broker, Cluster, Destination, Site, patiently};

fn start(files: &Files, max_memory: u64) -> Broker {
    let flags = format!("--max-memory {max_memory} --sync 1s --data-dir");
    files.serve().args(&flags).arg(files.path("data")).start()
}

fn send_stack_traces(site: &Site, count: usize) {
    let mut http = site.http();
    for first in (0..count).step_by(50) {
        let request = stack_traces(first..first + 50);
        patiently("space", || send_otlp(&mut http, "logs", &request).status == 200);
    }
}

#[test]
fn runs_of_large_headers_load_one_at_a_time() {
    let files = Files::new("");
    let broker = start(&files, 32 * MIB);
    send_stack_traces(&broker, 3000);
    expect_within_promise(&broker, 32 * MIB);
    broker.stop();
    let broker = start(&files, 32 * MIB);
    assert_eq!(broker.http().take("logs", "")[0].body, b"0");
    broker.process.await_rest("a take");
    expect_within_promise(&broker, 32 * MIB);
}

#[test]
fn a_sink_with_large_headers_waits_and_catches_up_within_the_promise() {
    let down = Destination::start(|_| "503 No".to_owned());
    let files = Files::new(down.sink("otlp", "compression = 'none'"));
    let broker = start(&files, 32 * MIB);
    send_stack_traces(&broker, 3000);
    expect_within_promise(&broker, 32 * MIB);
    broker.stop();
    let up = Destination::accepting();
    files.write("quintet.toml", up.sink("otlp", "compression = 'none'"));
    let broker = start(&files, 32 * MIB);
    patiently("the sink", || broker.metric("quintet_sink_delivered_total") == 3000);
    expect_within_promise(&broker, 32 * MIB);
}

/// Sends each queue this many jobs of 40 bytes, and calls `between` after each batch.
fn send_jobs(site: &Site, queues: usize, jobs: usize, mut between: impl FnMut(&str)) {
    let mut http = site.http();
    for first in (0..jobs).step_by(2000) {
        let batch =
            String::from_iter((first..first + 2000).map(|number| format!("{number:040}\n")));
        for queue in (0..queues).map(|number| format!("q{number}")) {
            http.put(&queue, &batch);
            between(&queue);
        }
    }
}

#[test]
fn the_backlogs_of_queues_with_slow_consumers_go_to_disk() {
    let files = Files::new("");
    let broker = start(&files, 32 * MIB);
    let mut consumer = broker.http();
    send_jobs(&broker, 24, 40_000, |queue| assert_eq!(consumer.take(queue, "").len(), 1));
    assert!(broker.metric("quintet_cold_messages") > 600_000);
    expect_within_promise(&broker, 32 * MIB);
}

#[test]
fn the_backlogs_of_failing_sinks_go_to_disk() {
    let down = Destination::start(|_| "503 No".to_owned());
    let sink = |number| {
        let sink = down.sink("http", "").replace("'out'", &format!("'out{number}'"));
        sink.replace("queue:logs", &format!("queue:q{number}"))
    };
    let files = Files::new(String::from_iter((0..60).map(sink)));
    let broker = start(&files, 32 * MIB);
    send_jobs(&broker, 60, 16_000, |_| ());
    assert!(broker.metric("quintet_cold_messages") > 600_000);
    expect_within_promise(&broker, 32 * MIB);
}

fn many_cold_queues_each_serve_a_take(site: &Site) {
    let mut http = site.http();
    let lines = log_lines(0..5000);
    for queue in 0..150 {
        let target = format!("/v1/queues/q{queue}/batch");
        patiently("space", || http.post(&target, &lines).status == 200);
    }
    for round in 0..2 {
        for queue in 0..150 {
            assert_eq!(http.take(&format!("q{queue}"), "")[0].body, log_line(round).as_bytes());
            http.put("other", "a send");
        }
    }
}

#[test]
fn the_front_of_one_queue_goes_cold_again_for_another() {
    let files = Files::new("");
    let broker = start(&files, 32 * MIB);
    many_cold_queues_each_serve_a_take(&broker);
    expect_within_promise(&broker, 32 * MIB);
}

#[test]
fn leases_from_a_cold_backlog_stay_within_the_promise_and_leave_a_take_to_others() {
    let files = Files::new("");
    let broker = start(&files, 128 * MIB);
    let mut http = broker.http();
    let lines = log_lines(0..10_000);
    (0..40).for_each(|_| http.put("logs", &lines));
    (0..2).for_each(|_| http.put("other", &lines));
    let leased = lease_until_refused(&mut http, "logs", "out of memory");
    expect_within_promise(&broker, 128 * MIB);
    assert_eq!(http.take("other", "lease=1h").len(), 1);
    assert_eq!(http.settle("logs", "ack", &leased[0]), leased[0].len() as u64);
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn runs_of_large_headers_load_one_at_a_time() {
        let mut cluster = Cluster::start(1, 1, "--max-memory 32MiB");
        send_stack_traces(&cluster, 3000);
        expect_within_promise(&cluster.replicas[0], 32 * MIB);
        cluster.remove(0).stop();
        cluster.add(1);
        assert_eq!(cluster.http().take("logs", "")[0].body, b"0");
        expect_within_promise(&cluster.replicas[0], 32 * MIB);
    }

    #[test]
    #[ignore = "needs nats-server"]
    fn the_front_of_one_queue_goes_cold_again_for_another() {
        let cluster = Cluster::start(1, 1, "--max-memory 32MiB");
        many_cold_queues_each_serve_a_take(&cluster);
        expect_within_promise(&cluster.replicas[0], 32 * MIB);
    }
}
