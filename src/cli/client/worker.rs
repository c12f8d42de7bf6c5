//! Leasing messages, keeping the leases alive, and settling them.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::api::{Api, Request, path};
use super::complain;
use super::error::Error;
use super::message::{Message, Messages};
use super::retry::{FOREVER, retry};
use crate::model::Name;

/// Short enough that a proxy does not cut the request off.
const FOLLOW_WAIT: Duration = Duration::from_secs(20);

/// For a queue without a policy for that, so that a bad job does not spin.
const DEFAULT_RETRY_DELAY: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
struct Settled {
    stale: usize,
}

pub struct Worker {
    pub api: Api,
    pub queue: Name,
    pub wait: Option<Duration>,
    pub follow: bool,
    pub lease: Duration,
}

impl Worker {
    /// `None` if none came, and it is time to stop.
    pub fn lease(&self, max: usize) -> Result<Option<Vec<Message>>, Error> {
        let (default_wait, timeout) =
            if self.follow { (FOLLOW_WAIT, FOREVER) } else { Default::default() };
        let request = self.post("take").option("max", Some(max)).span("lease", Some(self.lease));
        let request = request.wait(self.wait.unwrap_or(default_wait));
        let Messages { messages } = retry(timeout, || request.answer())?;
        Ok(Some(messages)
            .filter(|messages| !messages.is_empty() || (self.follow && self.wait.is_none())))
    }

    /// Keeps the leases alive while `work` runs.
    pub fn holding<T>(
        &self,
        messages: &[Message],
        work: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let extension = self
            .post("extend")
            .span("lease", Some(self.lease))
            .body(ids(messages).to_string().into());
        let (working, finished) = mpsc::channel::<()>();
        let held = messages.len();
        let keeper = move || {
            // At a third of the lease, one extension can fail without harm.
            while finished.recv_timeout(self.lease / 3) == Err(RecvTimeoutError::Timeout) {
                match extension.answer() {
                    Ok(Settled { stale }) if stale == held => break,
                    Ok(_) => {}
                    Err(error) => complain(&format!("cannot extend the lease: {error}")),
                }
            }
        };
        thread::scope(|scope| {
            let _working = working;
            thread::Builder::new().spawn_scoped(scope, keeper).map_err(Error::no_thread)?;
            work()
        })
    }

    pub fn ack(&self, messages: &[Message]) -> Result<(), Error> {
        self.settle(self.post("ack"), &ids(messages))
    }

    /// Gives them back without using up an attempt.
    pub fn release(&self, messages: &[Message]) -> Result<(), Error> {
        self.settle(self.post("nack").option("counted", Some(false)), &ids(messages))
    }

    pub fn nack(
        &self,
        messages: &[Message],
        delay: Option<Duration>,
        error: &str,
    ) -> Result<(), Error> {
        let delay = delay.or_else(|| (!self.has_retry_policy()).then_some(DEFAULT_RETRY_DELAY));
        let mut body = ids(messages);
        body["error"] = error.into();
        self.settle(self.post("nack").span("delay", delay), &body)
    }

    /// They get no further attempt.
    pub fn give_up(&self, messages: &[Message], error: &str) -> Result<(), Error> {
        let mut body = ids(messages);
        body["error"] = error.into();
        self.settle(self.post("nack").option("dead", Some(true)), &body)
    }

    /// It asks each time, since a reload may change that.
    fn has_retry_policy(&self) -> bool {
        let details = self.api.get(&path("queues", &self.queue, "details")).answer::<Value>();
        details.is_ok_and(|details| details["policy"]["retry_delay_seconds"].is_number())
    }

    fn settle(&self, request: Request<'_>, body: &Value) -> Result<(), Error> {
        if body["ids"][0].is_null() {
            return Ok(());
        }
        let request = request.body(body.to_string().into());
        let timeout = if self.follow { FOREVER } else { self.lease };
        let Settled { stale } = retry(timeout, || request.answer())?;
        if stale > 0 {
            complain(&format!("{stale} of the leases had ended, so their messages may come again"));
        }
        Ok(())
    }

    fn post(&self, action: &str) -> Request<'_> {
        self.api.post(&path("queues", &self.queue, action))
    }
}

fn ids(messages: &[Message]) -> Value {
    json!({ "ids": Vec::from_iter(messages.iter().map(|message| &message.id)) })
}
