//! Draining and stopping.

use rustix::process::Signal;

use crate::support::files::Files;
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::{Broker, Destination, eventually};

fn start_draining(broker: &mut Broker) {
    broker.process.signal(Signal::TERM);
    eventually("the broker to be unready", || broker.get("/readyz").status == 503);
}

#[test]
fn a_drain_refuses_sends_serves_consumers_and_ends_when_the_queues_are_empty() {
    let mut broker = Broker::start("--drain 1h");
    let (mut lineup, mut god) = (broker.lineup(), broker.god_in("news"));
    lineup.push(1, "last");
    start_draining(&mut broker);
    assert_eq!(broker.get("/readyz").body, "draining\n");
    assert_eq!(broker.get("/healthz").status, 200);

    lineup.send("PUSH 1 1\r\nx\r\n").expect("-broker is shutting down\r\n");
    broker
        .tinymq()
        .send("PUT 1.0 L1 1 q\r\nx")
        .expect("REP 1.0 FAIL 23\r\nbroker is shutting down");
    god.fails(PUBLISH, "x");
    broker.lineup().expect_pop("last");

    let exit = broker.process.wait();
    assert!(exit.status.success() && exit.stderr.contains(r#""messages_left":0"#), "{exit:?}");
}

#[test]
fn stopping_ends_every_wait_with_its_timeout_and_says_what_is_left() {
    let mut broker = Broker::start("");
    let (mut reader, mut taker, mut asker) = (broker.tinymq(), broker.msglite(), broker.msglite());
    reader.send("GET 1.0 T600000 0 idle\r\n");
    taker.send("< 600 idle other\r\n");
    asker.send("? 0 600 unserved\r\n");
    broker.await_waiters("idle", 2);
    broker.await_depth("unserved", 1);

    let exit = broker.process.stop_with(Signal::INT);
    assert!(exit.status.success() && exit.stderr.contains(r#""messages_left":1"#), "{exit:?}");
    reader.expect("REP 1.0 FAIL 7\r\nTimeout").expect_closed();
    taker.expect("*\r\n").expect_closed();
    asker.expect("*\r\n").expect_closed();
}

#[test]
fn a_drain_ends_on_time_if_nobody_consumes() {
    let mut broker = Broker::start("--drain 200ms");
    broker.lineup().push(1, "stays");
    let exit = broker.process.stop_with(Signal::TERM);
    assert!(exit.status.success() && exit.stderr.contains(r#""messages_left":1"#), "{exit:?}");
}

#[test]
fn a_drain_ends_once_nothing_can_use_it() {
    let away = Destination::start(|_| "503 No".to_owned());
    let sink = away.sink("http", "");
    for config in [
        "data_dir = 'data'",
        &format!("data_dir = 'data'\n{sink}"),
        "queue = [{ match = 'logs', paused = true }]",
    ] {
        let mut broker = Files::new(config).serve().args("--drain 1h").start();
        let mut sender = broker.http();
        sender.put("logs", "stays");
        let exit = broker.process.stop_with(Signal::TERM);
        assert!(exit.status.success() && exit.stderr.contains(r#""messages_left":1"#), "{exit:?}");
    }
}

#[test]
fn a_drain_with_a_data_directory_waits_for_a_job_that_is_under_way() {
    let mut broker = Broker::start("--drain 1h --data-dir data");
    let mut worker = broker.http();
    worker.put("jobs", "under way\nstays");
    let leased = worker.take("jobs", "lease=1h");
    start_draining(&mut broker);
    assert!(worker.take("other", "wait=2s").is_empty());
    assert_eq!(worker.settle("jobs", "ack", &leased), 1);
    assert!(broker.process.wait().stderr.contains(r#""messages_left":1"#));
}

#[test]
fn a_path_in_the_json_log_is_quoted_once() {
    let files = Files::new("data_dir = 'data'");
    let broker = files.serve().start();
    broker.http().put("q", "x");
    broker.kill();
    let log = files.serve().start().process.log();
    assert!(log.contains(&format!(r#""file":"{}""#, files.path("data/queues.db-wal"))), "{log}");
}

#[test]
fn a_second_signal_cuts_the_drain_short() {
    let mut broker = Broker::start("--drain 1h");
    broker.lineup().push(1, "stays");
    start_draining(&mut broker);
    assert_eq!(broker.process.stop_with(Signal::INT).status.code(), Some(1));
}

/// Redis's shippers discard a record that gets an error, and send it again after a close.
#[test]
fn a_redis_push_during_a_drain_gets_a_close_and_no_reply() {
    let mut broker = Broker::start("--drain 1m");
    let mut client = broker.redis();
    client.say("RPUSH q a b").hear(":2");
    broker.process.signal(Signal::TERM);
    eventually("the drain", || broker.get("/readyz").status == 503);
    client.say("LPOP q; RPUSH q c; LPOP q").hear("$1 a").expect_closed();
    broker.await_refusals("draining", 1);
    broker.await_depth("q", 1);
    broker.redis().say("LPOP q").hear("$1 b");
}
