//! Slow and failing disks, which strace simulates. A kill cannot show these, because it leaves
//! the page cache intact.

use std::fs;

use rustix::process::Signal;

use super::{DATABASE, Data, ERRORS, LOG, body, expect_all, expect_next, lines, send};
use crate::support::wire::minimonkey::{ADD_LOGIN, LINK};
use crate::support::wire::tinymq;
use crate::support::{Broker, GOD_TOKEN, Launch, Site, eventually, takes_at_least, wait_for};

pub(super) const SYNCS: &str = "quintet_disk_sync_seconds_count";

/// The faults strike the log only while it has this name, so a rename turns them on and off.
const FAULTY: &str = "faulty";

/// A broker whose `calls` on `file` suffer `fault`.
fn traced(data: &Data, file: &str, calls: &str, fault: &str, flags: &str) -> Launch {
    // With -D the broker is the child, so that signals reach it.
    let mut launch = Launch::tool("strace")
        .args(&format!("-D -f -qq -o /dev/null -e trace={calls} -e inject={calls}:{fault} -P"))
        .arg(data.0.path().canonicalize().unwrap().join("data").join(file))
        .arg(crate::support::binary())
        .args("serve --log-format json")
        .args(flags)
        .env("god_token", GOD_TOKEN);
    for kind in [
        "tinymq",
        "queued",
        "lineup",
        "msglite",
        "minimonkey",
        "http",
        "syslog",
        "syslog-udp",
        "ops",
    ] {
        launch = launch.args(&format!("--listen {kind}=127.0.0.1:0"));
    }
    launch.arg("--data-dir").arg(data.path())
}

pub(super) fn with_syncs(data: &Data, fault: &str, flags: &str) -> Broker {
    traced(data, FAULTY, "fsync,fdatasync", fault, flags).start()
}

pub(super) fn break_disk(data: &Data) {
    fs::rename(data.file(LOG), data.file(FAULTY)).unwrap();
}

fn mend_disk(data: &Data) {
    fs::rename(data.file(FAULTY), data.file(LOG)).unwrap();
}

#[test]
#[ignore = "needs strace"]
fn every_confirmation_waits_for_its_sync() {
    let data = Data::new();
    let broker = with_syncs(&data, "delay_enter=200ms", "");
    send(&broker, "jobs", 0..2);
    let leased = broker.http().take("jobs", "max=2&lease=1h");
    let mut god = broker.god_in("news");
    break_disk(&data);
    takes_at_least(200, || broker.tinymq().put("L1", "q", "a"));
    takes_at_least(200, || broker.queued().enque("b"));
    takes_at_least(200, || broker.lineup().push(1, "c"));
    takes_at_least(200, || broker.http().put("q", "d"));
    takes_at_least(200, || assert_eq!(broker.http().settle("jobs", "ack", &leased[..1]), 1));
    takes_at_least(200, || assert_eq!(broker.http().settle("jobs", "nack", &leased[1..]), 1));
    takes_at_least(200, || _ = god.ok(ADD_LOGIN, "guest"));
    takes_at_least(200, || _ = god.ok(LINK, "copies"));
}

#[test]
#[ignore = "needs strace"]
fn one_sync_covers_many_queues() {
    let data = Data::new();
    let broker = with_syncs(&data, "delay_enter=500ms", "--threads 2");
    let mut clients = [(); 30].map(|()| broker.tinymq());
    break_disk(&data);
    for (queue, client) in clients.iter_mut().enumerate() {
        client.send(tinymq::put("L1", &queue.to_string(), "x"));
    }
    clients.iter_mut().for_each(|client| _ = client.expect(tinymq::OK));
    assert!((1..10).contains(&broker.metric(SYNCS)));
}

#[test]
#[ignore = "needs strace"]
fn a_slow_sync_holds_up_only_those_who_wait_for_it() {
    let data = Data::new();
    let broker = with_syncs(&data, "delay_enter=3s", "--threads 1");
    send(&broker, "q", 0..1);
    break_disk(&data);
    let mut sender = broker.lineup();
    sender.send("PUSH 1 1\r\nx\r\n");
    broker.await_depth("default", 1);
    broker.lineup().ping();
    expect_all(&broker, "q", 0..1);
    sender.expect_silence(50);
    mend_disk(&data);
    sender.expect("+OK\r\n");
}

/// Nothing is confirmed while `calls` fail, consumers go on, and the broker recovers by itself.
fn rides_out(calls: &str, error: &str, flags: &str, status: u16, reason: &str) {
    let data = Data::new();
    let broker = data.start("");
    send(&broker, "q", 0..300);
    broker.stop();
    let broker = traced(&data, FAULTY, calls, &format!("error={error}"), flags).start();
    send(&broker, "q", 300..310);
    let mut http = broker.http();

    break_disk(&data);
    assert_eq!(http.post("/v1/queues/q/batch", lines(900..905)).status, status);
    broker.await_dropped("unstored", 5);
    assert_eq!(broker.metric("quintet_messages_received_total"), 15);
    broker.tinymq().send(tinymq::put("L1", "q", body(905))).expect("REP 1.0 FAIL");
    broker.lineup().send("PUSH 1 1\r\nx\r\n").expect("-");
    broker.queued().send("ENQUE eA==\n").expect("ERROR");
    broker.god_in("news").fails(ADD_LOGIN, "guest");
    assert!(broker.metric(&format!("quintet_refusals_total{{reason=\"{reason}\"}}")) >= 4);
    assert!(broker.metric(ERRORS) > 0);
    let names_the_file = |line: &str| line.contains("disk failure") && line.contains(DATABASE);
    eventually("the log to say so", || broker.process.log().lines().any(names_the_file));
    expect_next(&broker, "q", 0..200);
    let leased = http.take("q", "lease=1h");
    let ids = serde_json::json!({ "ids": [leased[0].id] });
    assert_eq!(http.post("/v1/queues/q/ack", ids.to_string()).status, status);

    mend_disk(&data);
    eventually("sends to work", || http.post("/v1/queues/q/messages", body(310)).status == 200);
    broker.kill();
    expect_all(&data.start(""), "q", 201..311);
}

#[test]
#[ignore = "needs strace"]
fn a_failed_sync_confirms_nothing() {
    rides_out("fsync,fdatasync", "EIO", "", 503, "storage");
}

#[test]
#[ignore = "needs strace"]
fn a_full_file_system_confirms_nothing() {
    for flags in ["--sync always", "--sync 1s"] {
        rides_out("write,pwrite64", "ENOSPC", flags, 429, "disk_full");
    }
}

#[test]
#[ignore = "needs strace"]
fn an_interval_syncs_under_traffic_and_a_failure_stops_the_confirmations() {
    let data = Data::new();
    let broker = with_syncs(&data, "error=EIO", "--sync 50ms");
    let mut http = broker.http();
    let mut status = || http.post("/v1/queues/q/messages", "x").status;
    eventually("some syncs", || status() == 200 && broker.metric(SYNCS) >= 3);
    break_disk(&data);
    eventually("a refusal", || status() == 503);
    assert_eq!(status(), 503);
    mend_disk(&data);
    eventually("sends to work", || status() == 200);
}

#[test]
#[ignore = "needs strace"]
fn a_stop_that_cannot_store_is_a_failure() {
    let data = Data::new();
    let mut broker = with_syncs(&data, "error=EIO", "");
    send(&broker, "q", 0..2);
    break_disk(&data);
    expect_next(&broker, "q", 0..1);
    let exit = broker.process.stop_with(Signal::TERM);
    assert!(!exit.status.success() && exit.stderr.contains("without storing"), "{exit:?}");
}

#[test]
#[ignore = "needs strace"]
fn probes_are_answered_during_recovery() {
    let data = Data::new();
    let broker = data.start("");
    send(&broker, "q", 0..10);
    broker.stop();
    let process = traced(&data, DATABASE, "pread64", "delay_enter=3s:when=1", "").spawn();
    let early = wait_for("the ops listener", || {
        Site::from_log(&(process.log() + "ready")).filter(|site| site.listeners().contains(&"ops"))
    });
    assert_eq!([early.get("/healthz").status, early.get("/readyz").status], [200, 503]);
    eventually("readiness", || early.get("/readyz").status == 200);
    assert_eq!(early.metric("quintet_queue_depth"), 10);
}

#[test]
#[ignore = "needs strace"]
fn a_send_through_a_hook_is_answered_when_its_sync_fails() {
    let data = Data::new();
    let script = data.0.path().join("pass.luau");
    fs::write(&script, "function on_send() end").unwrap();
    let broker = with_syncs(&data, "error=EIO", &format!("--hooks {}", script.display()));
    let mut client = broker.lineup();
    client.push(1, "stored");
    break_disk(&data);
    client.send("PUSH 1 1\r\nx\r\nPING\r\n").expect("-storage has failed\r\n+PONG\r\n");
}

/// SQLite reports such a read as corruption.
#[test]
#[ignore = "needs strace"]
fn a_failed_read_drops_no_message() {
    for (flags, count) in [("", 300), ("--max-memory 8MiB --max-message 64KiB", 6000)] {
        let data = Data::new();
        let broker = data.start(flags);
        send(&broker, "q", 0..count);
        broker.stop();
        let broker = traced(&data, FAULTY, "pread64", "error=EIO", flags).start();
        fs::rename(data.file(DATABASE), data.file(FAULTY)).unwrap();
        let mut http = broker.http();
        let mut taken = 0;
        let refused =
            wait_for("a read to fail", || match http.post("/v1/queues/q/take?max=100", "") {
                answer if answer.status == 200 => {
                    taken += answer.messages().len();
                    None
                }
                answer => Some(answer),
            });
        refused.fails(503, "storage has failed");
        fs::rename(data.file(FAULTY), data.file(DATABASE)).unwrap();
        eventually("reads to work", || http.get("/v1/queues/q/messages").status == 200);
        expect_all(&broker, "q", taken..count);
        assert_eq!(broker.metric("quintet_messages_dropped_total"), 0);
    }
}

#[test]
#[ignore = "needs strace"]
fn sends_are_refused_while_only_the_log_takes_writes() {
    let data = Data::new();
    let broker = traced(&data, FAULTY, "pwrite64", "error=EIO", "--max-disk 4MiB").start();
    let mut http = broker.http();
    let mut churn = || {
        let status = http.post("/v1/queues/q/batch", lines(0..20)).status;
        http.post("/v1/queues/q/take?max=100", "");
        status
    };
    // After two commits, the checkpoint that follows a start is over. Its failure would soon be forgiven.
    assert_eq!([churn(), churn()], [200; 2]);
    fs::rename(data.file(DATABASE), data.file(FAULTY)).unwrap();
    eventually("a refusal", || churn() == 503);
    let errors = broker.metric(ERRORS);
    eventually("more tries", || broker.metric(ERRORS) >= errors + 3);
    assert_eq!(churn(), 503);
    assert!(!broker.process.log().contains("takes writes again"));

    fs::rename(data.file(FAULTY), data.file(DATABASE)).unwrap();
    eventually("sends to work", || churn() == 200);
}
