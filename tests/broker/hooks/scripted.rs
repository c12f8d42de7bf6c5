//! A broker with a script and a configuration file of its own.

use std::fs;
use std::ops::Deref;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::wire::QueueProtocol;
use crate::support::{Broker, Launch, Site, Transport, eventually, wait_for};

pub const FILE: &str = "hooks.luau";

/// lineup's reply when a script fails.
pub const FAILED: &str = "-hook failed\r\n";

pub struct Scripted {
    pub broker: Broker,
    files: TempDir,
}

impl Scripted {
    #[track_caller]
    pub fn start(script: impl AsRef<[u8]>) -> Self {
        Self::with(script, "", "")
    }

    #[track_caller]
    pub fn with(script: impl AsRef<[u8]>, config: &str, flags: &str) -> Self {
        let files = TempDir::new().unwrap();
        let (hooks, settings) = (files.path().join(FILE), files.path().join("quintet.toml"));
        fs::write(&hooks, script).unwrap();
        fs::write(&settings, config).unwrap();
        let launch = Launch::serve(Transport::Tcp).args(flags).arg("--hooks").arg(hooks);
        Self { broker: launch.arg("--config").arg(settings).start(), files }
    }

    #[track_caller]
    pub fn reload(&mut self, script: &str) {
        let before = self.logged("reload finished").len();
        fs::write(self.files.path().join(FILE), script).unwrap();
        self.broker.process.signal(Signal::HUP);
        eventually("the reload", || self.logged("reload finished").len() > before);
    }

    /// The log's lines with this message.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let log = self.broker.process.log();
        let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines.filter(|line| line["message"] == message).collect()
    }

    /// Expects the log's first failure to end with this line number and cause.
    #[track_caller]
    pub fn expect_failure(&self, line: u32, cause: &str) {
        let failure = wait_for("a failure", || self.logged("hook failed").into_iter().next());
        let expected = format!("/{FILE}:{line}: {cause}");
        assert!(failure["error"].as_str().unwrap().contains(&expected), "{failure}");
    }

    pub fn failures(&self, hook: &str) -> u64 {
        self.metric(&format!("quintet_hook_failures_total{{hook=\"{hook}\"}}"))
    }

    pub fn counted(&self, name: &str) -> u64 {
        self.metric(&format!("quintet_hook_events_total{{name=\"{name}\"}}"))
    }

    /// Waits for these bodies, takes them, and expects no others.
    #[track_caller]
    pub fn expect_queued(&self, queue: &str, bodies: &[&str]) {
        self.await_depth(queue, bodies.len() as u64);
        QueueProtocol::Lineup.expect_contents(self, queue, bodies);
    }

    /// The status and answer of a request to the HTTP API, whose `path` follows `/v1/`.
    #[track_caller]
    pub fn post(&self, path: &str, body: &str) -> (u16, Value) {
        let answer = self.http().post(&format!("/v1/{path}"), body);
        (answer.status, answer.json)
    }
}

impl Deref for Scripted {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.broker
    }
}
