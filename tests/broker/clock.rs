//! Jumps of the wall clock.

use std::fs;
use std::time::SystemTime;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::wire::http::{bodies, request};
use crate::support::wire::minimonkey::PUBLISH;
use crate::support::{
    Broker, Cluster, Launch, Nats, Site, Transport, eventually, takes_at_least, wait_for,
};

const DAY: i64 = 86_400;

/// A wall clock that a test sets. The monotonic clock stays real, as when an operator sets the time.
struct WallClock(TempDir);

impl WallClock {
    fn new() -> Self {
        let clock = Self(TempDir::new().unwrap());
        clock.set(0);
        clock
    }

    /// Puts it this many seconds from the true time.
    fn set(&self, offset: i64) {
        // The file is read at every look at the clock, so it must never be half written.
        let draft = self.0.path().join("draft");
        fs::write(&draft, format!("{offset:+}\n")).unwrap();
        fs::rename(draft, self.0.path().join("offset")).unwrap();
    }

    fn govern(&self, launch: Launch) -> Launch {
        // The loader expands `$LIB` to the architecture's directory.
        launch
            .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1")
            .env("FAKETIME_TIMESTAMP_FILE", self.0.path().join("offset").to_str().unwrap())
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    }

    /// Sets the clock, and expects the broker's log to show it.
    #[track_caller]
    fn jump(&self, broker: &Broker, offset: i64) {
        self.set(offset);
        let seen = broker.process.log().len();
        // HTTP on another protocol's listener is always logged.
        broker.lineup().send("GET / HTTP/1.1\r\n").read_until_cut_off();
        let line = wait_for("a log line", || {
            let log = broker.process.log();
            log[seen..].lines().find(|line| line.contains("spoke HTTP")).map(str::to_owned)
        });
        let line: Value = serde_json::from_str(&line).unwrap();
        let logged = humantime::parse_rfc3339(line["timestamp"].as_str().unwrap()).unwrap();
        let seconds = |time: SystemTime| {
            time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() as i64
        };
        let shown = seconds(logged) - seconds(SystemTime::now());
        assert!((shown - offset).abs() < 60, "the log is {shown} s off, and not {offset} s");
    }
}

/// Starts things that last an hour and things that last a second, and has `jump` move the clock by
/// more than either. The first must all hold, and the second must all end on time.
#[track_caller]
fn expect_deadlines_to_hold(site: &Site, jump: impl FnOnce()) {
    let mut http = site.http();
    for queue in ["leased", "briefly-leased"] {
        http.put(queue, "x");
    }
    let lease = http.take("leased", "lease=1h");
    http.post("/v1/queues/mortal/messages?ttl=1h", "x").ok();
    http.post("/v1/queues/delayed/messages?delay=1h", "x").ok();
    let (mut waiter, mut http_waiter) = (site.msglite(), site.http());
    waiter.ready("awaited");
    site.await_waiters("awaited", 1);
    http_waiter.send(request("POST /v1/queues/awaited/take?wait=1h", &[], ""));
    site.await_waiters("awaited", 2);
    let mut subscriber = site.subscriber("news");
    let mut unfinished = site.lineup();
    unfinished.send("PUSH 1 5\r\nhel");

    let mut brief_waiter = site.msglite();
    takes_at_least(1000, || {
        assert_eq!(http.take("briefly-leased", "lease=1s").len(), 1);
        http.post("/v1/queues/briefly-delayed/messages?delay=1s", "x").ok();
        http.post("/v1/queues/short-lived/messages?ttl=1s", "x").ok();
        brief_waiter.send("< 1 nothing\r\n");
        jump();
        assert_eq!(http.take("briefly-delayed", "wait=15s").len(), 1);
    });
    brief_waiter.expect("*\r\n");
    assert_eq!(http.take("briefly-leased", "wait=15s")[0].attempts, 2);
    eventually("the message to expire", || http.counts("short-lived") == [0, 0, 0]);

    assert_eq!(http.settle("leased", "ack", &lease), 1);
    assert_eq!(http.drain("mortal"), ["x"]);
    assert_eq!(http.counts("delayed"), [0, 0, 1]);
    http.call("DELETE /v1/queues/delayed/messages", &[], "").ok();
    http.put("awaited", "first\nsecond");
    waiter.expect_delivery("awaited", "first");
    assert_eq!(bodies(&http_waiter.answer().messages()), ["second"]);
    site.god_in("news").ok(PUBLISH, "hi");
    subscriber.expect_delivery("news", "hi");
    unfinished.send("lo\r\n").expect("+OK\r\n");
    unfinished.expect_pop("hello");
    assert_eq!(site.metric("quintet_disconnects_total"), 0);
    assert_eq!(site.get("/readyz").status, 200);
}

#[test]
#[ignore = "needs faketime"]
fn deadlines_and_connections_hold() {
    for flags in ["", "--data-dir data"] {
        let clock = WallClock::new();
        let broker = clock.govern(Launch::serve(Transport::Tcp).args(flags)).start();
        for offset in [DAY, -DAY] {
            expect_deadlines_to_hold(&broker, || clock.jump(&broker, offset));
        }
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_restart_with_the_clock_set_back_keeps_order_and_prolongs_nothing() {
    let (clock, data) = (WallClock::new(), TempDir::new().unwrap());
    let start =
        || clock.govern(Launch::serve(Transport::Tcp)).arg("--data-dir").arg(data.path()).start();
    let mut broker = start();
    let mut http = broker.http();
    http.put("line", "first");
    http.post("/v1/queues/mortal/messages?ttl=1h", "x").ok();
    http.post("/v1/queues/delayed/messages?delay=1h", "x").ok();
    http.post("/v1/queues/short-lived/messages?ttl=2s", "x").ok();
    http.post("/v1/queues/briefly-delayed/messages?delay=2s", "x").ok();
    broker.process.stop_with(Signal::KILL);

    for (offset, body) in [(-DAY, "second"), (-2 * DAY, "third")] {
        clock.set(offset);
        broker = start();
        clock.jump(&broker, offset);
        broker.http().put("line", body);
        assert!(broker.process.stop_with(Signal::TERM).status.success());
    }
    let broker = start();
    let mut http = broker.http();
    assert_eq!(http.drain("line"), ["first", "second", "third"]);
    assert_eq!(http.take("briefly-delayed", "wait=15s").len(), 1);
    eventually("the message to expire", || http.counts("short-lived") == [0, 0, 0]);
    assert_eq!(http.counts("delayed"), [0, 0, 1]);
    assert_eq!(http.drain("mortal"), ["x"]);
}

#[test]
#[ignore = "needs faketime and nats-server"]
fn a_replica_keeps_its_queues_and_deadlines() {
    let cluster = Cluster::on(Nats::start(1), Transport::Unix, 1, "");
    let clock = WallClock::new();
    let mut replica = clock.govern(cluster.launch()).start();
    let other = &cluster.replicas[0];
    for each in [&replica, other] {
        each.await_metric("quintet_cluster_replicas", 2);
    }
    replica.http().put("line", "first");
    let lease = replica.http().take("line", "lease=1h");

    // The first round makes the replica the owner of the queues, and the second goes through both.
    expect_deadlines_to_hold(&replica, || clock.jump(&replica, DAY));
    let both = Site::spanning([&*replica, &**other]);
    expect_deadlines_to_hold(&both, || clock.jump(&replica, -DAY));
    // Heartbeats that had stopped would end the replica's lease within 4 s.
    replica.subscriber("news").expect_silence(4000);
    // A change of owner would have ended this lease.
    assert_eq!(other.http().settle("line", "nack", &lease), 1);

    replica.http().put("line", "second");
    replica.http().post("/v1/queues/line/messages?ttl=1h", "third").ok();
    assert!(replica.process.stop_with(Signal::TERM).status.success());
    assert_eq!(other.http().drain("line"), ["first", "second", "third"]);
}

#[test]
#[ignore = "needs faketime and nats-server"]
fn a_replica_whose_clock_is_behind_takes_a_queue_over_in_order() {
    let mut cluster = Cluster::on(Nats::start(1), Transport::Unix, 1, "");
    cluster.http().put("line", "first");
    let clock = WallClock::new();
    clock.set(-DAY);
    let mut behind = clock.govern(cluster.launch()).start();
    clock.jump(&behind, -DAY);
    assert!(cluster.remove(0).process.stop_with(Signal::TERM).status.success());
    behind.http().put("line", "second");
    assert_eq!(
        bodies(&behind.http().get("/v1/queues/line/messages").messages()),
        ["first", "second"]
    );

    assert!(behind.process.stop_with(Signal::TERM).status.success());
    cluster.add(1);
    assert_eq!(cluster.http().drain("line"), ["first", "second"]);
}

/// Sends messages whose terms outlast the test, and one whose term does not.
fn send_with_terms(site: &Site) {
    let mut http = site.http();
    http.post("/v1/queues/mortal/messages?ttl=1h", "x").ok();
    http.post("/v1/queues/delayed/messages?delay=1h", "x").ok();
    http.post("/v1/queues/briefly-delayed/messages?delay=3s", "x").ok();
}

#[track_caller]
fn expect_terms_kept(site: &Site) {
    let mut http = site.http();
    assert_eq!(http.counts("delayed"), [0, 0, 1]);
    assert_eq!(http.drain("mortal"), ["x"]);
    assert_eq!(http.take("briefly-delayed", "wait=15s").len(), 1);
    http.call("DELETE /v1/queues/delayed/messages", &[], "").ok();
}

#[test]
#[ignore = "needs faketime"]
fn terms_outlast_a_restart_that_follows_a_step_of_the_clock() {
    for (offset, signal) in
        [(2 * DAY, Signal::TERM), (2 * DAY, Signal::KILL), (-2 * DAY, Signal::TERM)]
    {
        let (clock, data) = (WallClock::new(), TempDir::new().unwrap());
        let start = || {
            clock.govern(Launch::serve(Transport::Tcp)).arg("--data-dir").arg(data.path()).start()
        };
        let mut broker = start();
        clock.jump(&broker, offset);
        send_with_terms(&broker);
        for _ in 0..2 {
            broker.process.stop_with(signal);
            broker = start();
        }
        expect_terms_kept(&broker);

        // Time that passes while the broker is down still counts.
        send_with_terms(&broker);
        broker.process.stop_with(signal);
        clock.set(offset + DAY);
        let broker = start();
        assert_eq!(broker.http().drain("delayed"), ["x"]);
        assert_eq!(broker.http().drain("mortal"), [""; 0]);
    }
}

#[test]
#[ignore = "needs faketime and nats-server"]
fn terms_outlast_a_handover_between_replicas_whose_clocks_differ() {
    let cluster = Cluster::on(Nats::start(1), Transport::Unix, 0, "");
    let clock = WallClock::new();
    let start = || clock.govern(cluster.launch()).start();
    let mut replica = start();
    for offset in [2 * DAY, -2 * DAY, 0] {
        clock.jump(&replica, offset);
        send_with_terms(&replica);
        for _ in 0..2 {
            replica.stop();
            replica = start();
        }
        expect_terms_kept(&replica);
    }
    // What was taken on a translated clock stays taken.
    replica.stop();
    assert_eq!(start().http().counts("mortal"), [0, 0, 0]);
}
