//! What outlives a broker: envelopes, leases and keys, on a data directory and in a cluster.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::ops::Deref;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::wire::http::{AWKWARD, bodies, segment};
use crate::support::{Broker, Launch, Nats, Site, Transport, binary, eventually, wait_for};

const CONFIG: &str = "
    route = [{ from = 'queue:routed', to = ['queue:copy-1', 'queue:copy-2'] }]
    queue = [{ match = 'once', max_attempts = 1, dead_letter = 'dead' }]";

/// One data directory or one NATS, and the brokers on it. The first of them serves the test.
struct Lasting {
    brokers: Vec<Broker>,
    nats: Option<Nats>,
    files: TempDir,
    flags: String,
}

impl Lasting {
    fn start(nats: Option<Nats>, flags: &str) -> Self {
        let files = TempDir::new().unwrap();
        fs::write(files.path().join("quintet.toml"), CONFIG).unwrap();
        let mut lasting = Self { brokers: Vec::new(), nats, files, flags: flags.to_owned() };
        lasting.add();
        lasting
    }

    fn add(&mut self) {
        let launch = Launch::serve(Transport::Unix)
            .args(&self.flags)
            .arg("--config")
            .arg(self.files.path().join("quintet.toml"));
        let launch = match &self.nats {
            Some(nats) => launch.args(&nats.flags()),
            None => launch.arg("--data-dir").arg(self.files.path().join("data")),
        };
        self.brokers.push(launch.start());
    }

    /// In a cluster the new replica starts first, as in a rollout.
    fn replace(&mut self, end: fn(Broker)) {
        if self.nats.is_some() {
            self.add();
            self.await_metric("quintet_cluster_replicas", 2);
            end(self.brokers.remove(0));
        } else {
            end(self.brokers.remove(0));
            self.add();
        }
    }
}

impl Deref for Lasting {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.brokers[0]
    }
}

macro_rules! on_both {
    ($($test:ident),+ $(,)?) => {
        mod disk {
            $(#[test] fn $test() { super::$test(None) })+
        }
        mod cluster {
            $(
                #[test]
                #[ignore = "needs nats-server"]
                fn $test() { super::$test(Some(crate::support::Nats::start(1))) }
            )+
        }
    };
}

on_both!(
    an_envelope_outlives_a_route_a_kill_and_a_dead_letter_queue,
    a_last_attempt_is_acknowledged_after_clean_restarts,
    a_lease_that_a_crash_ends_is_no_attempt,
    a_key_outlives_its_messages_its_queue_and_a_kill,
    a_key_is_forgotten_after_its_window,
    send_delivers_each_line_once_through_kills,
);

fn an_envelope_outlives_a_route_a_kill_and_a_dead_letter_queue(nats: Option<Nats>) {
    let mut lasting = Lasting::start(nats, "");
    for queue in ["routed", "once"] {
        lasting
            .http()
            .post(&format!("/v1/queues/{queue}/batch?header.a={}", segment(AWKWARD)), "1\n2")
            .ok();
        lasting.tinymq().put("L1", queue, "bare");
    }
    let (routed, doomed) = (lasting.http().peek("routed"), lasting.http().peek("once"));
    assert_eq!((routed.len(), &*routed[1].headers["a"]), (3, AWKWARD));
    lasting.replace(Broker::kill);
    for queue in ["routed", "copy-1", "copy-2"] {
        let taken = lasting.http().take(queue, "max=9");
        assert!(
            taken.iter().map(|it| it.identity()).eq(routed.iter().map(|it| it.identity())),
            "{taken:?}"
        );
    }

    let leased = lasting.http().take("once", "max=9&lease=1h");
    assert_eq!(lasting.http().settle("once", "nack", &leased), 3);
    lasting.await_metric("quintet_messages_dead_lettered_total", 3);
    lasting.replace(Broker::stop);
    let dead = lasting.http().take("dead", "max=9");
    assert_eq!(dead.len(), 3);
    for (mut expected, dead) in doomed.into_iter().zip(dead) {
        let died = &*dead.headers["quintet.dead.time"];
        assert!(died >= &*dead.time);
        let cause =
            [("queue", "once"), ("reason", "max_attempts"), ("attempts", "1"), ("time", died)];
        expected
            .headers
            .extend(cause.map(|(name, value)| (format!("quintet.dead.{name}"), value.to_owned())));
        assert_eq!(dead.identity(), expected.identity());
    }
}

fn a_last_attempt_is_acknowledged_after_clean_restarts(nats: Option<Nats>) {
    let mut lasting = Lasting::start(nats, "");
    lasting.http().put("once", "long\nextended\nlate");
    let mut leased = lasting.http().take("once", "lease=1h");
    leased.extend(lasting.http().take("once", "lease=15s"));
    assert_eq!(lasting.http().settle("once", "extend?lease=1h", &leased[1..]), 1);
    for _ in 0..2 {
        lasting.replace(Broker::stop);
        assert_eq!(lasting.http().counts("once"), [1, 2, 0]);
    }
    assert_eq!(lasting.http().settle("once", "ack", &leased), 2);
    lasting.replace(Broker::stop);
    assert_eq!(
        [lasting.http().drain("once").concat(), lasting.http().drain("dead").concat()],
        ["late", ""]
    );
}

fn a_lease_that_a_crash_ends_is_no_attempt(nats: Option<Nats>) {
    let mut lasting = Lasting::start(nats, "");
    lasting.http().put("once", "acked\nrepeated");
    let leased = lasting.http().take("once", "max=2&lease=1h");
    // This commit takes the leases with it.
    lasting.http().put("once", "fresh");
    lasting.replace(Broker::kill);
    assert_eq!(lasting.http().counts("once"), [3, 0, 0]);
    assert_eq!(lasting.http().settle("once", "ack", &leased[..1]), 1);
    let again = lasting.http().take("once", "max=9&lease=1h");
    assert_eq!((bodies(&again).join(" "), again[0].attempts), ("repeated fresh".to_owned(), 1));
    assert_eq!(lasting.http().settle("once", "ack", &leased), 0);
    assert_eq!(lasting.http().counts("dead"), [0, 0, 0]);
}

fn a_key_outlives_its_messages_its_queue_and_a_kill(nats: Option<Nats>) {
    let mut lasting = Lasting::start(nats, "--retire-after 50ms");
    let send = |site: &Site| {
        ["q", "routed"].map(|queue| site.http().keyed(&format!("{queue}/messages"), "k", "a").ok())
    };
    let (first, queues) = (send(&lasting), ["q", "routed", "copy-1", "copy-2"]);
    for queue in queues {
        let leased = lasting.http().take(queue, "max=9&lease=1h");
        assert_eq!(lasting.http().settle(queue, "ack", &leased), 1);
    }
    lasting.await_metric("quintet_queues", 0);
    for end in [Broker::kill, Broker::stop] {
        assert_eq!(send(&lasting), first);
        lasting.replace(end);
    }
    assert_eq!(send(&lasting), first);
    lasting.http().keyed("routed/messages", "k", "b").fails(422, "different body");
    assert_eq!(queues.map(|queue| lasting.http().counts(queue)), [[0; 3]; 4]);
}

fn a_key_is_forgotten_after_its_window(nats: Option<Nats>) {
    let mut lasting = Lasting::start(nats, "--idempotency-window 300ms");
    lasting.http().keyed("routed/messages", "k", "a").ok();
    lasting.await_metric("quintet_idempotency_keys", 0);
    lasting.replace(Broker::stop);
    lasting.http().keyed("routed/messages", "k", "b").ok();
    assert_eq!(lasting.http().drain("copy-2"), ["a", "b"]);
}

/// Each kill comes while lines are on their way. `QUINTET_TEST_FULL` gives it its full size.
fn send_delivers_each_line_once_through_kills(nats: Option<Nats>) {
    let is_full = std::env::var_os("QUINTET_TEST_FULL").is_some();
    // A cluster waits for seconds after each kill.
    let (lines, kills) = if is_full {
        (1_000_000, 20)
    } else if nats.is_some() {
        (30_000, 3)
    } else {
        (100_000, 8)
    };
    // An address of its own, so that no other test takes the port during an outage.
    let host = if nats.is_some() { "127.0.15.2" } else { "127.0.15.1" };
    let address = TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
    let files = TempDir::new().unwrap();
    let store =
        nats.as_ref().map_or_else(|| format!("--data-dir {}", files.path().display()), Nats::flags);
    fs::write(files.path().join("quintet.toml"), CONFIG).unwrap();
    let start = || {
        let launch = Launch::quintet(&format!(
            "serve --listen http={address} --listen ops={host}:0 {store}"
        ));
        launch.arg("--config").arg(files.path().join("quintet.toml")).start()
    };
    let mut broker = start();
    let mut senders = ["q", "routed"].map(|queue| {
        let mut command = Command::new(binary());
        command
            .args(["send", queue, "--retry-for", "60s", "--url", &address.to_string()])
            .env_clear();
        command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
    });
    for round in 0..kills {
        let part = String::from_iter(
            (round * lines / kills..(round + 1) * lines / kills).map(|n| format!("{n}\n")),
        );
        std::thread::scope(|scope| {
            for sender in &mut senders {
                scope.spawn(|| sender.stdin.as_mut().unwrap().write_all(part.as_bytes()).unwrap());
            }
            let stored = (round * lines / kills) as u64;
            eventually("more lines", || {
                broker.http().counts(["q", "copy-1"][round % 2])[0] > stored
            });
            broker.process.stop_with(Signal::KILL);
            broker = start();
        });
    }
    for mut sender in senders {
        drop(sender.stdin.take());
        assert!(sender.wait().unwrap().success());
    }
    let mut http = broker.http();
    for queue in ["q", "routed", "copy-1", "copy-2"] {
        assert_eq!(http.counts(queue), [lines as u64, 0, 0], "{queue}");
        let mut expected = (0..lines).map(|n| n.to_string());
        while expected.len() > 0 {
            let taken =
                wait_for("lines", || Some(http.drain(queue)).filter(|taken| !taken.is_empty()));
            assert_eq!(taken, Vec::from_iter(expected.by_ref().take(taken.len())));
        }
    }
}
