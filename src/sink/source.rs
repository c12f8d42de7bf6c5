//! The queues that a sink reads, in turns.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::actors::queue::Replies;
use crate::broker::Broker;
use crate::broker::take::checkouts;
use crate::model::queue::Checkout;
use crate::model::rules::Glob;
use crate::model::{Name, Refusal};

/// How often a sink looks for a queue that is new, elsewhere or unreadable.
const LOOK_PAUSE: Duration = Duration::from_millis(250);

/// How often it looks whether a lingering batch has filled.
const LINGER_PAUSE: Duration = Duration::from_millis(20);

pub struct Source {
    broker: Arc<Broker>,
    pattern: Glob,
    /// The queues that have yet to have their turn in this pass.
    turns: VecDeque<Name>,
    /// The queues of the latest pass that was not empty.
    recent: Vec<Name>,
}

/// Why there is no batch.
pub enum NoBatch {
    Empty,
    /// There are messages, and a batch is due after this long at most.
    Lingering(Duration),
    /// The queue is on another replica.
    Elsewhere,
    Unreadable(Name, Refusal),
}

impl Source {
    pub fn new(broker: Arc<Broker>, pattern: Glob) -> Self {
        Self { broker, pattern, turns: VecDeque::new(), recent: Vec::new() }
    }

    /// One batch, from the next queue that has one.
    pub async fn next(
        &mut self,
        wanted: impl Fn(&Name) -> Checkout,
        linger: Duration,
    ) -> Result<Replies, NoBatch> {
        let mut why_none = NoBatch::Empty;
        for is_new_pass in [false, true] {
            if is_new_pass {
                self.start_pass().await;
            }
            while let Some(queue) = self.turns.pop_front() {
                match (self.take(&queue, wanted(&queue), linger).await, &why_none) {
                    (Ok(batch), _) => return Ok(batch),
                    (Err(NoBatch::Empty), _) => {}
                    (Err(NoBatch::Lingering(left)), NoBatch::Lingering(less)) if *less < left => {}
                    (Err(NoBatch::Elsewhere), _) if self.pattern.has_star() => {}
                    (Err(why), _) => why_none = why,
                }
            }
        }
        Err(why_none)
    }

    /// Whether the queues that it has read of late hold nothing, not even what was set aside.
    pub async fn is_drained(&self) -> bool {
        checkouts::are_empty(&self.broker, &self.recent).await
    }

    /// Returns once it is worth asking for a batch again, or at `finish`. If `must_poll`, that is soon.
    pub async fn wait(&self, why: &NoBatch, must_poll: bool, finish: &CancellationToken) {
        let pause = |span| finish.run_until_cancelled(sleep(span));
        let waited = match why {
            NoBatch::Lingering(left) => {
                pause(LINGER_PAUSE.min(*left)).await;
                Ok(())
            }
            NoBatch::Elsewhere | NoBatch::Unreadable(..) => Err(Refusal::Unavailable),
            NoBatch::Empty if must_poll || self.pattern.has_star() => {
                checkouts::await_ready(&self.broker, &self.recent, pause(LOOK_PAUSE)).await
            }
            NoBatch::Empty => {
                checkouts::await_ready(&self.broker, &self.recent, finish.cancelled()).await
            }
        };
        if waited.is_err() {
            pause(LOOK_PAUSE).await;
        }
    }

    async fn start_pass(&mut self) {
        let mut queues = Vec::from_iter(self.pattern.prefix().parse().ok());
        if self.pattern.has_star() {
            queues = checkouts::ready_queues(&self.broker, &self.pattern).await;
            // The sink would get back what it has just given up, or send what no script has redacted.
            let access = self.broker.runtime.access.read();
            queues.retain(|queue| !access.rules().holds_failures(queue));
            self.recent.retain(|queue| !access.rules().holds_failures(queue));
        }
        self.turns = queues.iter().cloned().collect();
        if !queues.is_empty() {
            self.recent = queues;
        }
    }

    async fn take(
        &self,
        queue: &Name,
        wanted: Checkout,
        linger: Duration,
    ) -> Result<Replies, NoBatch> {
        if !checkouts::runs_here(&self.broker, queue).await {
            return Err(NoBatch::Elsewhere);
        }
        if !linger.is_zero()
            && let Some(left) = checkouts::lingering(&self.broker, queue, &wanted, linger).await
        {
            return Err(NoBatch::Lingering(left));
        }
        match checkouts::check_out(&self.broker, queue, wanted).await {
            Ok(batch) if batch.outcomes().is_empty() => Err(NoBatch::Empty),
            Ok(batch) => Ok(batch),
            Err(Refusal::QueueFull) => Err(NoBatch::Lingering(LINGER_PAUSE)),
            Err(Refusal::Unavailable) => Err(NoBatch::Elsewhere),
            Err(refusal) => Err(NoBatch::Unreadable(queue.clone(), refusal)),
        }
    }
}
