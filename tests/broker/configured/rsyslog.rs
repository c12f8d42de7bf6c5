//! Restarts under a real rsyslog, beside the same restarts of a receiving rsyslog.

use std::collections::BTreeSet;
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;
use std::{fs, thread};

use rustix::process::Signal;

use super::stopping::drain_all;
use super::{Files, listen};
use crate::support::tls::Authority;
use crate::support::{Broker, Launch, Process, eventually};

const RESTARTS: usize = 20;

/// The pause between records.
const PACE: Duration = Duration::from_millis(2);

struct Rig {
    files: Files,
    port: u16,
    has_tls: bool,
}

/// What listens on the rig's port.
trait Receiver {
    fn start(rig: &Rig) -> Self;
    fn stop(self);
    /// How many records it has got in all its lives.
    fn count(&self, rig: &Rig) -> usize;
    fn records(&self, rig: &Rig) -> Vec<String>;
}

impl Receiver for Broker {
    fn start(rig: &Rig) -> Self {
        let tls = if rig.has_tls { "tls = { cert = 'tls.crt', key = 'tls.key' }" } else { "" };
        let syslog = listen("syslog", tls).replace(":0'", &format!(":{}'", rig.port));
        rig.files.write("quintet.toml", syslog + &listen("http", ""));
        rig.files.serve_as_listed().arg("--data-dir").arg(rig.path("data")).start()
    }

    fn stop(self) {
        Self::stop(self);
    }

    fn count(&self, _: &Rig) -> usize {
        self.http().counts("syslog")[0] as usize
    }

    fn records(&self, _: &Rig) -> Vec<String> {
        drain_all(self, "syslog")
    }
}

struct Rsyslog(Process);

impl Receiver for Rsyslog {
    fn start(rig: &Rig) -> Self {
        let tls = r#"StreamDriver.Name="gtls" StreamDriver.Mode="1" StreamDriver.AuthMode="anon""#;
        let process = rig.rsyslog(
            "receiver",
            &format!(
                r#"module(load="imtcp" {})
                input(type="imtcp" address="127.0.0.1" port="{}")
                if $msg contains "record" then action(type="omfile" file="{}")"#,
                if rig.has_tls { tls } else { "" },
                rig.port,
                rig.path("received")
            ),
        );
        eventually("rsyslog to listen", || TcpStream::connect(("127.0.0.1", rig.port)).is_ok());
        Self(process)
    }

    fn stop(mut self) {
        self.0.stop_with(Signal::TERM);
    }

    fn count(&self, rig: &Rig) -> usize {
        self.records(rig).len()
    }

    fn records(&self, rig: &Rig) -> Vec<String> {
        let received = fs::read_to_string(rig.path("received")).unwrap_or_default();
        received.lines().map(str::to_owned).collect()
    }
}

impl Rig {
    fn new(has_tls: bool) -> Self {
        let files = Files::new("");
        Authority::new("ours").install(files.0.path());
        // Below the range from which the system gives out ports, so that it stays free between lives.
        let is_free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
        let port = std::iter::repeat_with(|| rand::random_range(10_000..20_000)).find(is_free);
        Self { files, port: port.unwrap(), has_tls }
    }

    fn path(&self, name: &str) -> String {
        self.files.0.path().join(name).display().to_string()
    }

    fn rsyslog(&self, name: &str, config: &str) -> Process {
        let [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map(|name| self.path(name));
        let global = format!(
            r#"global(DefaultNetstreamDriverCAFile="{ca}" DefaultNetstreamDriverCertFile="{cert}"
                DefaultNetstreamDriverKeyFile="{key}")"#
        );
        self.files.write(name, format!("{global}\n{config}\n"));
        Launch::tool("/usr/sbin/rsyslogd").args("-n -i NONE -f").arg(self.path(name)).spawn()
    }

    fn sender(&self) -> Process {
        let tls = r#"StreamDriver="gtls" StreamDriverMode="1" StreamDriverAuthMode="anon""#;
        let config = format!(
            r#"module(load="imuxsock" SysSock.Use="off")
            input(type="imuxsock" Socket="{}" RateLimit.Interval="0")
            if $msg contains "record" then action(type="omfwd" target="127.0.0.1" port="{}"
                protocol="tcp" {} action.resumeRetryCount="-1" action.resumeInterval="1"
                queue.type="LinkedList" queue.size="100000")"#,
            self.path("log"),
            self.port,
            if self.has_tls { tls } else { "" }
        );
        let mut sender = self.rsyslog("sender", &config);
        eventually("rsyslog's socket", || {
            assert!(!sender.has_exited(), "{}", sender.log());
            fs::exists(self.path("log")).unwrap()
        });
        sender
    }

    /// How many records are lost in [`RESTARTS`] restarts.
    fn losses<R: Receiver>(&self) -> usize {
        let mut receiver = R::start(self);
        let _sender = self.sender();
        let (sent, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
        let log = UnixDatagram::unbound().unwrap();
        let send = || {
            let record = format!("<13>test: record {}", sent.fetch_add(1, Relaxed));
            log.send_to(record.as_bytes(), self.path("log")).unwrap();
            thread::sleep(PACE);
        };
        let await_flow = |receiver: &R| {
            let before = receiver.count(self);
            eventually("records to flow", || receiver.count(self) > before + 50);
        };
        let receiver = thread::scope(|scope| {
            // The bound ends the thread even if the test fails.
            scope.spawn(|| (0..60_000).take_while(|_| !is_done.load(Relaxed)).for_each(|_| send()));
            for _ in 0..RESTARTS {
                await_flow(&receiver);
                receiver.stop();
                receiver = R::start(self);
            }
            await_flow(&receiver);
            is_done.store(true, Relaxed);
            receiver
        });
        let (sent, mut numbers) = (sent.into_inner(), BTreeSet::new());
        eventually("the last record", || {
            let number = |record: String| record.trim().rsplit(' ').next()?.parse::<usize>().ok();
            numbers.extend(receiver.records(self).into_iter().filter_map(number));
            numbers.contains(&(sent - 1))
        });
        sent - numbers.len()
    }
}

#[track_caller]
fn expect_no_more_losses_than_rsyslog(has_tls: bool) {
    let (ours, theirs) = thread::scope(|scope| {
        let theirs = scope.spawn(|| Rig::new(has_tls).losses::<Rsyslog>());
        (Rig::new(has_tls).losses::<Broker>(), theirs.join().unwrap())
    });
    println!("lost in {RESTARTS} restarts: {ours} by Quintet, and {theirs} by rsyslog");
    assert!(ours <= theirs.min(RESTARTS), "Quintet lost {ours}, and rsyslog {theirs}");
}

#[test]
#[ignore = "needs rsyslog"]
fn restarts_lose_no_more_than_with_rsyslog_over_tcp() {
    expect_no_more_losses_than_rsyslog(false);
}

#[test]
#[ignore = "needs rsyslog"]
fn restarts_lose_no_more_than_with_rsyslog_over_tls() {
    expect_no_more_losses_than_rsyslog(true);
}
