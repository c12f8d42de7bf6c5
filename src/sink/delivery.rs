//! Taking batches, delivering them, and what happens when that fails.
//!
//! Messages are taken without a lease. They are removed once the far end has them, and otherwise go
//! back to the front of their queue as they were, so an outage uses up no attempts.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::failure::Failure;
use super::target::Target;
use crate::actors::queue::Replies;
use crate::broker::Broker;
use crate::config::sinks::Sink;
use crate::model::access::Principal;
use crate::model::{DropReason, FrontEnd};
use crate::protocol::otlp::Response;
use crate::session::Session;
use crate::telemetry::sinks::{SinkReporter, Trouble};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// How often a sink looks again at a queue that is elsewhere, or that has only refused records.
const LOOK_PAUSE: Duration = Duration::from_millis(250);

/// When this many records in a row are refused, the fault is more likely the far end's.
const MOST_REFUSED: usize = 10;

/// Roughly the most bytes in one write or request. Receivers commonly take 4 MB.
const REQUEST_SIZE: usize = 1_000_000;

pub struct SinkWorker {
    broker: Arc<Broker>,
    settings: Sink,
    target: Target,
    session: Rc<Session>,
    reporter: SinkReporter,
    finish: CancellationToken,
    pause: Duration,
    /// The last refusal of a record that was logged.
    logged: String,
}

/// Why a round has ended. The messages that it held have gone back.
enum Setback {
    /// The queue is on another replica, or cannot be read just now.
    NoQueue,
    /// The far end refused this many records, and there is none behind them.
    OnlyRefused(usize),
    Outage(Failure),
}

impl SinkWorker {
    pub fn new(broker: Arc<Broker>, settings: Sink, finish: CancellationToken) -> Self {
        let (name, who) = ((*settings.name).into(), Principal::user(settings.name.clone()));
        Self {
            session: Session::new(Arc::clone(&broker), FrontEnd::Sink, 0, name, who, None).into(),
            reporter: broker.runtime.metrics.sinks.add(&settings.name, &settings.from),
            target: Target::new(&settings),
            pause: FIRST_PAUSE,
            logged: String::new(),
            broker,
            settings,
            finish,
        }
    }

    pub async fn run(&mut self) {
        let mut is_prepared = false;
        while self.may_go_on() {
            let result = match self.broker.runs_here(&self.settings.from).await {
                false => {
                    self.reporter.set_failure(None);
                    Err(Setback::NoQueue)
                }
                true if !is_prepared => self.prepare().await.inspect(|()| is_prepared = true),
                true => self.round().await,
            };
            match result {
                Ok(()) => {}
                Err(_) if self.finish.is_cancelled() => return,
                Err(setback) => {
                    _ = self.finish.clone().run_until_cancelled(self.recover(setback)).await
                }
            }
        }
    }

    /// A broker that stops without a journal has this last chance for its messages.
    fn may_go_on(&self) -> bool {
        !self.finish.is_cancelled()
            || (self.broker.runtime.is_stopping() && !self.broker.is_durable())
    }

    async fn prepare(&mut self) -> Result<(), Setback> {
        self.target.prepare().await.map_err(|failure| self.outage(failure))?;
        self.reporter.set_failure(None);
        Ok(())
    }

    fn outage(&self, failure: Failure) -> Setback {
        self.reporter.failures[failure.trouble].inc();
        self.reporter.set_failure(Some(&failure.cause));
        Setback::Outage(failure)
    }

    async fn recover(&mut self, setback: Setback) {
        let pause = self.pause.mul_f64(rand::random_range(0.8..=1.0));
        match setback {
            Setback::NoQueue => return sleep(LOOK_PAUSE).await,
            Setback::Outage(failure) => {
                sleep(pause.max(failure.retry_after.unwrap_or_default())).await
            }
            Setback::OnlyRefused(count) => {
                let until = Instant::now() + pause;
                sleep(FIRST_PAUSE).await;
                while Instant::now() < until
                    && self.broker.depth(&self.settings.from).await <= count
                {
                    sleep(LOOK_PAUSE).await;
                }
            }
        }
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
    }

    /// Delivers one batch, and more for as long as a refused record waits for the far end to accept another.
    async fn round(&mut self) -> Result<(), Setback> {
        // The last part comes first in the queue.
        let (mut parts, mut refused) = (vec![self.take(true).await?], Vec::new());
        while let Some(mut part) = parts.pop().filter(|_| self.may_go_on()) {
            let count = part.outcomes().len();
            if count == 0 {
                return Err(Setback::OnlyRefused(refused.len()));
            }
            let fitting = fitting_count(&part);
            if fitting < count {
                parts.extend([part.split_off(fitting), part]);
                continue;
            }
            match self.target.send(&self.settings.from, &part).await {
                Ok(response) => {
                    self.acknowledge(part, response);
                    for record in refused.drain(..) {
                        self.try_once_more(record).await?;
                    }
                }
                Err(failure) if failure.trouble != Trouble::Content => {
                    return Err(self.outage(failure));
                }
                Err(_) if count > 1 => parts.extend([part.split_off(count / 2), part]),
                Err(failure) if refused.len() + 1 == MOST_REFUSED => {
                    let cause =
                        format!("{MOST_REFUSED} records in a row were refused: {}", failure.cause);
                    return Err(self.outage(Failure { cause, ..failure }));
                }
                Err(failure) => {
                    self.reporter.failures[Trouble::Content].inc();
                    self.log_refusal(&failure.cause);
                    refused.push(part);
                }
            }
            if parts.is_empty() && !refused.is_empty() {
                parts.push(self.take(false).await?);
            }
        }
        Ok(())
    }

    /// The far end may have refused everything for a moment, so a record is given up only if it is
    /// refused again after another was accepted.
    async fn try_once_more(&mut self, record: Replies) -> Result<(), Setback> {
        match self.target.send(&self.settings.from, &record).await {
            Ok(response) => self.acknowledge(record, response),
            Err(failure) if failure.trouble == Trouble::Content => {
                let is_gone = self.broker.reject(record, &failure.detail).await;
                self.reporter.count(0, is_gone.into());
            }
            Err(failure) => return Err(self.outage(failure)),
        }
        Ok(())
    }

    async fn take(&self, waits: bool) -> Result<Replies, Setback> {
        let Sink { from, batch, .. } = &self.settings;
        let taking = self.broker.take_here(from, *batch, waits.then_some(&self.finish));
        taking.await.map_err(|_| Setback::NoQueue)
    }

    fn acknowledge(&mut self, mut part: Replies, Response { rejected, .. }: Response) {
        let accepted = part.outcomes().len().saturating_sub(rejected);
        if rejected > 0 {
            // The far end does not say which they are.
            let rejected = part.split_off(accepted);
            self.broker
                .runtime
                .metrics
                .drop_messages(DropReason::Rejected, rejected.outcomes().len());
            self.reporter.count(0, rejected.outcomes().len());
            self.log_refusal("it took only a part of a batch");
            rejected.forget();
        }
        self.session.mark_delivered(part, accepted);
        self.reporter.count(accepted, 0);
        self.reporter.set_failure(None);
        self.pause = FIRST_PAUSE;
    }

    fn log_refusal(&mut self, cause: &str) {
        if self.logged != cause {
            tracing::warn!(
                sink = &*self.settings.name,
                cause,
                "a sink's far end has refused a record"
            );
            cause.clone_into(&mut self.logged);
        }
    }
}

/// How many of the messages go into one request.
fn fitting_count(part: &Replies) -> usize {
    let (mut size, mut last) = (0, None);
    let fitting = part.deliveries().map(|delivery| &delivery.entry.message).take_while(|message| {
        size +=
            message.body.len() + message.headers().map_or(0, |it| it.size_beyond(last.replace(it)));
        size <= REQUEST_SIZE
    });
    fitting.count().max(1)
}
