//! `take`: a worker that acknowledges only what it has finished.

use std::ffi::{OsStr, OsString};
use std::num::NonZeroUsize;
use std::process::ExitStatus;
use std::sync::mpsc;
use std::sync::mpsc::RecvTimeoutError;
use std::thread;
use std::time::Duration;

use serde::Deserialize;

use super::api::{Api, Request, path};
use super::args::Connection;
use super::error::Error;
use super::message::{Message, Messages};
use super::retry::{FOREVER, retry};
use super::{args, complain, exec, output};
use crate::model::Name;

pub const EXAMPLES: &str = "Examples:
  quintet take jobs --wait 10s
  quintet take logs --follow >> all.log
  quintet take jobs --follow --exec ./handle-job";

/// How many messages are leased at a time for printing.
const MAX_BATCH: usize = 100;

/// Short enough that a proxy does not cut the request off.
const FOLLOW_WAIT: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Take {
    /// The queue's name
    #[arg(value_parser = args::name)]
    queue: Name,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
struct Options {
    /// Stop after this many messages [default: 1, or no limit with --follow]
    #[arg(long, value_name = "N")]
    max: Option<NonZeroUsize>,

    /// Stop when no message has come for this long [default: at once, or never with --follow]
    #[arg(long, value_name = "DURATION", value_parser = args::duration)]
    wait: Option<Duration>,

    /// Go on taking, also after the broker restarts
    #[arg(long, short)]
    follow: bool,

    /// Run this with `sh -c` for each message, with the body on its standard input. The message is
    /// acknowledged if it exits 0, and put back otherwise
    #[arg(long, value_name = "CMD")]
    exec: Option<OsString>,

    /// How long a message whose command failed is held back
    #[arg(long, value_name = "DURATION", value_parser = args::duration, default_value = "1s")]
    retry_delay: Duration,

    /// How soon a message goes to another worker if this one dies
    #[arg(long, value_name = "DURATION", value_parser = args::period, default_value = "30s")]
    lease: Duration,

    /// Print each message as one line of JSON
    #[arg(long, conflicts_with = "exec")]
    json: bool,
}

impl Take {
    pub fn run(self) -> Result<(), Error> {
        Worker { api: Api::new(self.connection)?, queue: self.queue, options: self.options }.run()
    }
}

#[derive(Deserialize)]
struct Settled {
    stale: usize,
}

struct Worker {
    api: Api,
    queue: Name,
    options: Options,
}

impl Worker {
    fn run(&self) -> Result<(), Error> {
        let Options { max, wait, follow, ref exec, .. } = self.options;
        let max = max.map_or(if follow { usize::MAX } else { 1 }, NonZeroUsize::get);
        let (mut taken, mut failed) = (0, 0);
        while taken < max {
            output::check_open()?;
            // A command gets one at a time, so that nothing waits behind it that another could do.
            let messages =
                self.lease(if exec.is_some() { 1 } else { MAX_BATCH.min(max - taken) })?;
            if messages.is_empty() && (!follow || wait.is_some()) {
                break;
            }
            taken += messages.len();
            match exec {
                Some(script) => {
                    for message in &messages {
                        failed += usize::from(!self.execute(script, message)?);
                    }
                }
                None => self.print(&messages)?,
            }
        }
        match (taken, failed) {
            (0, _) => Err(Error::NoMessage),
            (_, 0) => Ok(()),
            _ => Err(Error::Failed(format!("the command failed for {failed} of {taken} messages"))),
        }
    }

    fn lease(&self, max: usize) -> Result<Vec<Message>, Error> {
        let Options { wait, follow, lease, .. } = self.options;
        let (default_wait, patience) =
            if follow { (FOLLOW_WAIT, FOREVER) } else { Default::default() };
        let request = self.post("take").option("max", Some(max)).span("lease", Some(lease));
        let request = request.wait(wait.unwrap_or(default_wait));
        retry(patience, || request.answer()).map(|Messages { messages }| messages)
    }

    fn print(&self, messages: &[Message]) -> Result<(), Error> {
        let mut printed = 0;
        let outcome = self.holding(messages, || {
            messages
                .iter()
                .try_for_each(|message| message.print(self.options.json).inspect(|()| printed += 1))
        });
        let (done, left) = messages.split_at(printed);
        self.settle(self.post("ack"), done)?;
        self.settle(self.post("nack"), left)?;
        outcome
    }

    /// Returns whether the command succeeded.
    fn execute(&self, script: &OsStr, message: &Message) -> Result<bool, Error> {
        let held = std::slice::from_ref(message);
        let outcome = self.holding(held, || {
            exec::run(script, self.api.url(), &self.queue, message, &message.bytes()?)
                .map_err(|error| Error::Failed(format!("cannot run the command: {error}")))
        });
        if outcome.as_ref().is_ok_and(ExitStatus::success) {
            return self.settle(self.post("ack"), held).map(|()| true);
        }
        self.settle(self.post("nack").span("delay", Some(self.options.retry_delay)), held)?;
        let status = outcome?;
        output::check_open()?;
        // A mistyped command would otherwise use up the attempts of every message in the queue.
        if matches!(status.code(), Some(126 | 127)) {
            return Err(Error::Failed(format!("the shell cannot run the command ({status})")));
        }
        complain(&format!("the command failed ({status}) on attempt {}", message.attempts));
        Ok(false)
    }

    /// Keeps the leases alive while `work` runs.
    fn holding<T>(
        &self,
        messages: &[Message],
        work: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let lease = self.options.lease;
        let extension = self.post("extend").span("lease", Some(lease)).body(ids(messages));
        let (working, finished) = mpsc::channel::<()>();
        let keeper = move || {
            // At a third of the lease, one extension can fail without harm.
            while finished.recv_timeout(lease / 3) == Err(RecvTimeoutError::Timeout) {
                match extension.answer() {
                    Ok(Settled { stale }) if stale == messages.len() => break,
                    Ok(_) => {}
                    Err(error) => complain(&format!("cannot extend the lease: {error}")),
                }
            }
        };
        thread::scope(|scope| {
            let _working = working;
            thread::Builder::new()
                .spawn_scoped(scope, keeper)
                .map_err(|error| Error::Failed(format!("cannot start a thread: {error}")))?;
            work()
        })
    }

    fn settle(&self, request: Request<'_>, messages: &[Message]) -> Result<(), Error> {
        if messages.is_empty() {
            return Ok(());
        }
        let request = request.body(ids(messages));
        let patience = if self.options.follow { FOREVER } else { self.options.lease };
        let Settled { stale } = retry(patience, || request.answer())?;
        if stale > 0 {
            complain(&format!("{stale} of the leases had ended, so their messages may come again"));
        }
        Ok(())
    }

    fn post(&self, action: &str) -> Request<'_> {
        self.api.post(&path("queues", &self.queue, action))
    }
}

fn ids(messages: &[Message]) -> Vec<u8> {
    let ids: Vec<_> = messages.iter().map(|message| &message.id).collect();
    serde_json::json!({ "ids": ids }).to_string().into()
}
