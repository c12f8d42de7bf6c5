//! What a queue actor holds.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::QueueActor;
use super::line::{Claimed, Line, Ticket, Waiter};
use crate::actors::core::Core;
use crate::actors::handle::{Handle, Tenure};
use crate::actors::memory::{Charge, Pool};
use crate::actors::replies::{Origin, Replies};
use crate::model::queue::Queue;
use crate::model::{DropReason, Entry, Kind, Time};
use crate::telemetry::Stats;
use crate::telemetry::traces::{self, Subject};

/// Finding the oldest message takes a search, so a busy queue does it only this often.
const AGE_REFRESH: Duration = Duration::from_millis(250);

pub struct State {
    pub(super) core: Arc<Core>,
    pub(super) stats: Arc<Stats>,
    pub(super) queue: Queue,
    pub(super) line: Line,
    pub(super) charge: Charge,
    tenure: Tenure<QueueActor>,
    /// The oldest arrival is not looked up again before this.
    age_fresh_until: Time,
    /// The queue has changed since that was last looked up.
    age_is_stale: bool,
}

impl State {
    pub(super) fn new(handle: Handle<QueueActor>, core: Arc<Core>) -> Self {
        Self {
            stats: Arc::clone(handle.stats()),
            tenure: Tenure::new(handle, core.clock.now()),
            queue: Queue::default(),
            line: Line::default(),
            age_fresh_until: Time::default(),
            age_is_stale: false,
            charge: core.memory.charge(Pool::Messages, 0),
            core,
        }
    }

    /// Puts a consumer at the back of the line, and serves it if it can be served now.
    pub fn join(&mut self, waiter: Waiter) {
        let now = self.catch_up();
        self.line.join(waiter);
        self.serve_line(now);
        self.conclude(now);
    }

    pub fn leave(&mut self, ticket: Ticket) {
        let now = self.catch_up();
        self.line.leave(ticket);
        self.conclude(now);
    }

    /// Takes back messages that never reached their consumer.
    pub fn put_back(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            self.queue.put_back(entry);
        }
        let now = self.catch_up();
        self.serve_line(now);
        self.conclude(now);
    }

    /// Brings the queue up to the present, which it returns.
    pub(super) fn catch_up(&mut self) -> Time {
        let now = self.core.clock.now();
        self.tenure.touch(now);
        if self.queue.next_deadline() <= now {
            let expired = self.queue.expire(now);
            self.drop_entries(expired, DropReason::Expired);
        }
        now
    }

    fn drop_entries(&mut self, entries: Vec<Entry>, reason: DropReason) {
        self.core.metrics.drop_messages(reason, entries.len());
        for Entry { message, .. } in entries {
            if let Some(trace) = message.trace() {
                traces::dropped(
                    trace,
                    Subject { kind: Kind::Queue, name: &self.stats.name, size: message.body.len() },
                    reason,
                );
            }
        }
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
    pub(super) fn conclude(&mut self, now: Time) {
        self.charge.set(self.queue.weight());
        self.stats.depth.set(self.queue.depth());
        self.stats.bytes.set(self.queue.bytes());
        self.stats.consumers.set(self.line.len());
        self.age_is_stale = self.queue.depth() > 0 && now < self.age_fresh_until;
        if !self.age_is_stale {
            self.stats.set_oldest(self.queue.oldest_arrival());
            self.age_fresh_until = if self.queue.depth() > 0 { now + AGE_REFRESH } else { now };
        }
        let due =
            if self.is_empty() { self.tenure.retirement(&self.core) } else { self.next_deadline() };
        self.tenure.wake_by(due);
    }

    fn next_deadline(&self) -> Time {
        self.queue.next_deadline().min(if self.age_is_stale {
            self.age_fresh_until
        } else {
            Time::NEVER
        })
    }

    fn is_empty(&self) -> bool {
        self.queue.depth() == 0 && self.line.len() == 0
    }

    /// Runs the timer. Is ready once the queue has retired.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.is_empty() {
            std::task::ready!(self.tenure.poll_deadline(self.next_deadline(), &self.core, cx));
            let now = self.catch_up();
            self.conclude(now);
        }
        self.tenure.poll_retirement(&self.core, cx)
    }
}
