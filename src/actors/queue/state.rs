//! What a queue actor holds.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::QueueActor;
use super::line::{Claimed, Line, Ticket, Waiter};
use crate::actors::core::Core;
use crate::actors::handle::{Handle, Tenure};
use crate::actors::memory::{Charge, Pool};
use crate::actors::replies::{Origin, Replies};
use crate::model::queue::Queue;
use crate::model::{DropReason, Entry, Time};
use crate::telemetry::Stats;

pub struct State {
    pub(super) core: Arc<Core>,
    pub(super) stats: Arc<Stats>,
    pub(super) queue: Queue,
    pub(super) line: Line,
    pub(super) charge: Charge,
    tenure: Tenure<QueueActor>,
}

impl State {
    pub(super) fn new(handle: Handle<QueueActor>, core: Arc<Core>) -> Self {
        Self {
            stats: Arc::clone(handle.stats()),
            tenure: Tenure::new(handle, core.clock.now()),
            queue: Queue::default(),
            line: Line::default(),
            charge: core.memory.charge(Pool::Messages, 0),
            core,
        }
    }

    /// Puts a consumer at the back of the line, and serves it if it can be served now.
    pub fn join(&mut self, waiter: Waiter) {
        let now = self.catch_up();
        self.line.join(waiter);
        self.serve_line(now);
        self.conclude();
    }

    pub fn leave(&mut self, ticket: Ticket) {
        self.catch_up();
        self.line.leave(ticket);
        self.conclude();
    }

    /// Takes back messages that never reached their consumer.
    pub fn put_back(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            self.queue.put_back(entry);
        }
        let now = self.catch_up();
        self.serve_line(now);
        self.conclude();
    }

    /// Brings the queue up to the present, which it returns.
    pub(super) fn catch_up(&mut self) -> Time {
        let now = self.core.clock.now();
        self.tenure.touch(now);
        if self.queue.next_deadline() <= now {
            let expired = self.queue.expire(now);
            self.core.metrics.drop_messages(DropReason::Expired, expired.len());
        }
        now
    }

    #[inline]
    pub(super) fn serve_line(&mut self, now: Time) {
        while self.line.len() > 0
            && self.queue.depth() > 0
            && let Some(waiter) = self.line.claim_first(|_| true)
        {
            self.hand_over(waiter, now);
        }
    }

    pub(super) fn hand_over(&mut self, waiter: Claimed, now: Time) {
        if let Some(origin) = self.origin()
            && let Some(delivery) = self.queue.fetch(waiter.fetch, now)
        {
            // If the waiter has gone after all, dropping the replies puts the message back.
            let _ = waiter.delivery.send(Replies::delivery(delivery, origin, &self.core));
        }
    }

    /// Where this queue's messages go back to. Only a retired queue, which has none, lacks it.
    pub(super) fn origin(&self) -> Option<Origin> {
        self.tenure.handle().cloned().map(Origin::Queue)
    }

    /// Makes the effects of an operation known: to the budget, the metrics and the timer.
    pub(super) fn conclude(&mut self) {
        self.charge.set(self.queue.weight());
        self.stats.depth.set(self.queue.depth());
        self.stats.consumers.set(self.line.len());
        let due = if self.is_empty() {
            self.tenure.retirement(&self.core)
        } else {
            self.queue.next_deadline()
        };
        self.tenure.wake_by(due);
    }

    fn is_empty(&self) -> bool {
        self.queue.depth() == 0 && self.line.len() == 0
    }

    /// Runs the timer. Is ready once the queue has retired.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.is_empty() {
            std::task::ready!(self.tenure.poll_deadline(
                self.queue.next_deadline(),
                &self.core,
                cx
            ));
            self.catch_up();
            self.conclude();
        }
        self.tenure.poll_retirement(&self.core, cx)
    }
}
