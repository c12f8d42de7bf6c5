//! What a queue actor holds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use super::QueueActor;
use super::line::{Claimed, Line, Ticket, Waiter};
use crate::actors::core::Core;
use crate::actors::handle::{Handle, Tenure};
use crate::actors::memory::{Charge, Pool};
use crate::actors::replies::{Origin, Replies};
use crate::model::queue::Queue;
use crate::model::rules::Policy;
use crate::model::{Custody, Delivery, DropReason, Outcome, Space, Time};
use crate::storage::{Changes, Journal, Standing};
use crate::telemetry::Stats;

/// Finding the oldest message takes a search, so a busy queue does it only this often.
const AGE_REFRESH: Duration = Duration::from_millis(250);

pub struct State {
    pub(super) core: Arc<Core>,
    pub(super) stats: Arc<Stats>,
    pub(super) queue: Queue,
    pub(super) line: Line,
    pub(super) charge: Charge,
    pub(super) policy: Option<Arc<Policy>>,
    /// The edition of the rules that the policy comes from.
    rules_edition: u64,
    /// Room that is kept for senders, by number, and when each lapses.
    pub(super) reservations: Vec<(u64, Space, Time)>,
    pub(super) journal: Option<Arc<dyn Journal>>,
    /// What the journal has yet to be told.
    pub(super) changes: Option<Box<Changes>>,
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
            journal: handle.shared_journal(),
            tenure: Tenure::new(handle, core.clock.now()),
            queue: Queue::default(),
            line: Line::default(),
            policy: None,
            changes: None,
            rules_edition: 0,
            reservations: Vec::new(),
            age_fresh_until: Time::default(),
            age_is_stale: false,
            charge: core.memory.charge(Pool::Messages, 0),
            core,
        }
    }

    /// Puts a consumer at the back of the line, and serves it if it can be served now.
    pub fn join(&mut self, waiter: Waiter) {
        if !self.is_serving() {
            return waiter.turn_away();
        }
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
    pub fn put_back(&mut self, deliveries: Vec<Delivery>) {
        if self.is_evicted() {
            return;
        }
        for Delivery { mut entry, custody } in deliveries {
            if custody == Custody::Removed {
                self.spare_memory(&mut entry);
                self.queue.insert(entry);
            } else if let Some(mut entry) = self.queue.end_lease(entry.lease_id()) {
                entry.message.history_mut().attempts -= 1;
                self.record_update(&entry);
                self.queue.insert(entry);
            }
        }
        let now = self.catch_up();
        self.serve_line(now);
        self.conclude(now);
    }

    /// Forgets all that it holds. The journal has the messages, and the waiters look for the new owner.
    pub fn evict(&mut self) {
        self.tenure.is_evicted = true;
        self.queue = Queue::default();
        self.reservations.clear();
        self.line.turn_all_away();
        let now = self.catch_up();
        self.conclude(now);
    }

    #[inline]
    pub(super) fn is_evicted(&self) -> bool {
        self.tenure.is_evicted
    }

    #[inline]
    pub(super) fn is_serving(&self) -> bool {
        self.journal.as_ref().is_none_or(|journal| journal.standing() == Standing::Serving)
    }

    /// Brings the queue up to the present, which it returns.
    #[inline]
    pub(super) fn catch_up(&mut self) -> Time {
        let now = self.core.clock.now();
        self.tenure.touch(now);
        let edition = self.core.rules_edition.load(Relaxed);
        if std::mem::replace(&mut self.rules_edition, edition) != edition {
            self.policy = self.core.access.read().rules().policy(&self.stats.name);
        }
        if self.next_change() <= now {
            if self.journal.as_ref().is_some_and(|journal| journal.standing() == Standing::Deposed)
            {
                // The next owner lets the time pass, and nothing must be dropped or moved twice.
                (self.queue, self.reservations) = Default::default();
            }
            self.pass_time(now);
        }
        now
    }

    pub(super) fn pass_time(&mut self, now: Time) {
        self.reservations.retain(|&(.., until)| until > now);
        let mut due: Vec<_> = std::iter::from_fn(|| self.queue.pop_lapsed(now)).collect();
        due.extend(std::iter::from_fn(|| self.queue.pop_undelayed(now)));
        self.retry(due, Some(Duration::ZERO), now);
        let expired = self.queue.expire(now);
        self.drop_entries(expired, DropReason::Expired);
        self.serve_line(now);
    }

    /// Time changes nothing that the queue holds before this.
    fn next_change(&self) -> Time {
        self.reservations
            .iter()
            .map(|&(.., until)| until)
            .fold(self.queue.next_deadline(), Time::min)
    }

    pub(super) fn reserved(&self) -> Space {
        self.reservations.iter().fold(Space::default(), |sum, &(_, space, _)| sum + space)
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
        if let Some(delivery) = self.queue.fetch(waiter.fetch, now) {
            let weight = delivery.entry.message.loaded_weight();
            self.record_delivery(&delivery);
            // If the waiter has gone after all, dropping the replies puts the message back.
            let _ = waiter.delivery.send(self.replies(vec![delivery.into()], weight));
        }
    }

    /// `weight` is that of the messages among the outcomes.
    #[inline]
    pub(super) fn replies(&mut self, outcomes: Vec<Outcome>, weight: usize) -> Replies {
        // Whoever settles these tells the journal, which must have heard of the messages by then.
        self.submit_changes();
        let Some(own) = self.handle().filter(|_| weight > 0) else { return outcomes.into() };
        let bodies = self.read_bodies(&outcomes);
        let mut replies =
            Replies::carrying(outcomes, weight, Origin::Queue(own.clone(), Arc::clone(&self.core)));
        if let Some(bodies) = bodies {
            replies.await_bodies(own.clone(), bodies);
        }
        replies
    }

    /// Only a retired queue, which holds nothing and gets no letters, lacks it.
    pub(super) fn handle(&self) -> Option<&Handle<QueueActor>> {
        self.tenure.handle()
    }

    /// Makes the effects of an operation known: to the journal, the budget, the metrics and the timer.
    pub(super) fn conclude(&mut self, now: Time) {
        self.submit_changes();
        self.charge.set(self.queue.weight() + self.queue.slack() + self.reserved().weight);
        self.stats.set_counts(self.queue.counts());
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
        self.next_change().min(if self.age_is_stale { self.age_fresh_until } else { Time::NEVER })
    }

    fn is_empty(&self) -> bool {
        self.queue.held() == 0 && self.line.len() == 0 && self.reservations.is_empty()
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
