//! What a queue actor holds.

use std::sync::Arc;
use std::time::Duration;

use super::last_errors::LastErrors;
use super::paging::Paging;
use super::progress::Background;
use super::reader::{self, Lookup, ReadNeed, Reader};
use super::replies::Replies;
use super::waiters::Waiters;
use super::{Lifecycle, QueueActor, QueueHost, consumers};
use crate::actors::handle::Handle;
use crate::model::queue::{Admission, Gate, Parking, Queue, TakeStart};
use crate::model::rules::Policy;
use crate::model::{Counts, DropReason, Fetch, Outcome, Space, Spender, Time};
use crate::runtime::Runtime;
use crate::runtime::memory::{Pool, Pressure, Reservation};
use crate::runtime::slices::SLICE;
use crate::storage::{Changes, Journal, Ownership, Receipt};
use crate::telemetry::Stats;

/// Finding the oldest message takes a search, so a busy queue does it only this often.
const AGE_REFRESH: Duration = Duration::from_millis(250);

/// How often a queue that keeps consumers waiting looks whether its policy has changed.
const GATE_CHECK: Duration = Duration::from_millis(250);

/// One operation fetches no more once it has this many bytes.
const GATHER_BUDGET: usize = 4 << 20;

pub struct State {
    pub(super) runtime: Arc<Runtime>,
    pub(super) host: Arc<dyn QueueHost>,
    pub(super) stats: Arc<Stats>,
    pub(super) queue: Queue,
    pub(super) waiters: Waiters,
    pub(super) memory: Reservation,
    pub(super) policy: Option<Arc<Policy>>,
    /// The version of the rules that the policy comes from. Its low half is enough, and keeps this
    /// struct in a smaller size class of the allocator.
    rules_version: u32,
    /// The capacity that is promised to sends: an id, the amount, and when the promise lapses.
    pub(super) reservations: Vec<(u64, Space, Time)>,
    pub(super) journal: Option<Arc<dyn Journal>>,
    /// What the journal has yet to be told.
    pub(super) changes: Option<Box<Changes>>,
    pub(super) background: Option<Box<Background>>,
    /// Present if there is a journal.
    pub(super) paging: Option<Box<Paging>>,
    /// Present while old messages must still be dropped for a new one. They may have to be loaded first.
    pub(super) overflowing: Option<Box<Admission>>,
    /// Something is due that the last slice did not get to. No message is handed out meanwhile.
    pub(super) is_behind: bool,
    /// It is a reader or is paused, and so does not retire even while it is empty.
    is_standing: bool,
    /// The host is moving the exhausted messages to the dead-letter queue.
    pub(super) is_moving_letters: bool,
    /// Since when leases have waited for space.
    pub(super) short_since: Option<Time>,
    pub(super) last_errors: Option<Box<LastErrors>>,
    /// Present if the queue reads a stream.
    pub(super) reader: Option<Box<Reader>>,
    pub(super) lifecycle: Lifecycle<QueueActor>,
    /// The age of the oldest message is not looked up again before this.
    age_fresh_until: Time,
    /// The queue has changed since that was last looked up.
    age_is_stale: bool,
}

impl State {
    pub(super) fn new(
        handle: &Handle<QueueActor>,
        lifecycle: Lifecycle<QueueActor>,
        host: Arc<dyn QueueHost>,
    ) -> Self {
        let runtime = Arc::clone(handle.runtime());
        Self {
            stats: Arc::clone(handle.stats()),
            journal: handle.journal().cloned(),
            paging: handle.journal().map(|journal| {
                Paging::new(&**journal, &runtime.memory, runtime.clock.now()).into()
            }),
            lifecycle,
            host,
            queue: Queue::default(),
            waiters: Waiters::default(),
            policy: None,
            changes: None,
            background: None,
            overflowing: None,
            is_behind: false,
            is_standing: false,
            is_moving_letters: false,
            short_since: None,
            last_errors: None,
            reader: None,
            rules_version: 0,
            reservations: Vec::new(),
            age_fresh_until: Time::default(),
            age_is_stale: false,
            memory: runtime.memory.reserve(Pool::Messages, 0),
            runtime,
        }
    }

    /// Forgets all messages, which the journal still has, and turns the waiters away.
    pub fn evict(&mut self) {
        self.lifecycle.is_evicted = true;
        self.forget_messages();
        self.waiters.turn_all_away();
        let now = self.catch_up();
        self.publish_changes(now);
    }

    #[inline]
    pub(super) fn is_evicted(&self) -> bool {
        self.lifecycle.is_evicted
    }

    #[inline]
    pub(super) fn is_serving(&self) -> bool {
        self.journal.as_ref().is_none_or(|journal| journal.ownership() == Ownership::Serving)
    }

    /// Does what has become due, and returns the time.
    #[inline]
    pub(super) fn catch_up(&mut self) -> Time {
        let now = self.runtime.clock.now();
        self.lifecycle.touch(now);
        let version = self.runtime.rules_version() as u32;
        if std::mem::replace(&mut self.rules_version, version) != version {
            self.adopt_rules();
        }
        if self.is_behind || self.next_change() <= now {
            if self.journal.as_ref().is_some_and(|journal| journal.ownership() == Ownership::Fenced)
            {
                // Whoever loads the journal next does this, and nothing may be dropped or moved twice.
                self.forget_messages();
            }
            self.pass_time(now);
        }
        now
    }

    fn adopt_rules(&mut self) {
        let access = self.runtime.access.read();
        let had_gate = self.has_gate();
        self.policy = access.rules().policy(&self.stats.name);
        let source = access.rules().readers.get(&self.stats.name).cloned();
        self.is_standing = access.rules().is_standing(&self.stats.name);
        drop(access);
        self.queue.set_ordered(self.policy.as_ref().is_some_and(|policy| policy.is_ordered));
        self.stats.paused.set(self.policy.as_ref().is_some_and(|policy| policy.is_paused).into());
        // Those who wait may get something now.
        self.is_behind |= had_gate;
        if (source.is_some() || self.reader.is_some())
            && let Some(reader) = self.become_reader()
        {
            reader.set_source(source);
        }
    }

    /// Makes the queue a reader, unless it is one or has been evicted.
    pub(super) fn become_reader(&mut self) -> Option<&mut Reader> {
        if self.reader.is_none() && !self.is_evicted() {
            let reader = Box::<Reader>::default();
            Arc::clone(&self.host).follow_stream(self.handle()?.downgrade(), reader.bell());
            // A series that starts at zero lets `increase` see its first rise.
            self.runtime.metrics.reader_dropped.with_label_values(&[&*self.stats.name]);
            self.reader = Some(reader);
        }
        self.reader.as_deref_mut()
    }

    pub(super) fn window(&self) -> reader::Window<'_> {
        reader::Window {
            queue: &self.queue,
            received: self.stats.received.get(),
            policy: self.policy.as_deref(),
            memory: &self.runtime.memory,
            journal: self.journal.as_deref(),
        }
    }

    pub(super) fn must_read(&self, need: ReadNeed, lookup: Lookup) -> bool {
        self.reader.as_ref().is_some_and(|reader| reader.must_read(need, lookup, self.window()))
    }

    pub(super) fn await_read(&mut self, need: ReadNeed) -> Option<Receipt> {
        self.reader.as_mut().map(|reader| reader.await_read(need))
    }

    /// For a reader, the depth includes what it has yet to read.
    #[inline]
    pub(super) fn counts(&self) -> Counts {
        let mut counts = self.queue.counts();
        counts.depth += self.reader.as_ref().map_or(0, |reader| reader.unread() as usize);
        counts
    }

    #[inline]
    pub(super) fn unread_since(&self) -> Time {
        self.reader.as_ref().map_or(Time::NEVER, |reader| reader.unread_since())
    }

    /// Does one slice of what is due.
    pub(super) fn pass_time(&mut self, now: Time) {
        self.reservations.retain(|&(.., until)| until > now);
        let lapsed = Vec::from_iter(std::iter::from_fn(|| self.queue.pop_lapsed(now)).take(SLICE));
        self.retry_by_policy(lapsed, now);
        let due = Vec::from_iter(std::iter::from_fn(|| self.queue.pop_undelayed(now)).take(SLICE));
        due.iter().for_each(|entry| self.record_update(entry));
        self.retry(due, None, now);
        let expired = self.queue.expire(now, SLICE);
        let keeps_expired = self.keeps_expired();
        match keeps_expired {
            true => self.retry(expired, None, now),
            false => self.drop_entries(expired, DropReason::Expired),
        }
        let expired = self.queue.expire_runs(now, SLICE, keeps_expired);
        self.drop_runs(expired, DropReason::Expired);
        self.is_behind = self.drop_overflow() || self.queue.next_deadline() <= now;
        consumers::serve_waiters(self, now);
    }

    /// Drops a slice of what new messages have pushed out. Returns whether the next can follow at once.
    fn drop_overflow(&mut self) -> bool {
        let Some(admission) = self.overflowing.take() else { return false };
        let runs = Vec::from_iter(
            std::iter::from_fn(|| admission.next_overflowing_run(&mut self.queue)).take(SLICE),
        );
        let entries = Vec::from_iter(
            std::iter::from_fn(|| admission.next_overflow(&mut self.queue)).take(SLICE),
        );
        let has_more = !runs.is_empty() || !entries.is_empty();
        self.overflowing = Some(admission).filter(|admission| admission.is_exceeded(&self.queue));
        self.drop_runs(runs, DropReason::Overflow);
        self.drop_entries(entries, DropReason::Overflow);
        has_more && self.overflowing.is_some()
    }

    /// Leaves all messages to whoever loads the journal next.
    pub(super) fn forget_messages(&mut self) {
        // A purge goes on recording its removals, and a handover waits for that.
        let hashing = self.background.as_mut().and_then(|work| work.hashing.take());
        self.background.take_if(|work| work.purges.is_empty());
        let forgotten = (std::mem::take(&mut self.queue), hashing);
        self.reservations = Vec::new();
        self.overflowing = None;
        self.paging = None;
        self.reader = None;
        self.is_behind = false;
        if forgotten.0.held() > SLICE || forgotten.1.is_some() {
            tokio::task::spawn_blocking(|| drop(forgotten));
        }
    }

    /// The earliest time at which something becomes due.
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
    pub(super) fn has_gate(&self) -> bool {
        self.policy.as_deref().is_some_and(Policy::has_gate)
    }

    /// Whether the policy lets a consumer have the front. A busy gate sets `is_behind`, so that
    /// it goes on at the next turn.
    #[inline]
    pub(super) fn gate(&mut self, fetch: Fetch, take: TakeStart) -> Gate {
        let Some(policy) = self.policy.as_deref().filter(|policy| policy.has_gate()) else {
            return Gate::Open;
        };
        if !self.queue.may_fetch(policy, fetch) {
            return Gate::Shut;
        }
        let memory = &self.runtime.memory;
        let has_journal = self.journal.is_some();
        // Without a journal the messages are in memory anyway, and parking adds little.
        let is_short = match has_journal {
            true => memory.pressure() >= Pressure::High,
            false => memory.available(Spender::Consumer) < memory.limit() / 32,
        };
        let pages_out = has_journal && memory.pressure() >= Pressure::Low;
        let gate = self.queue.gate(take, Parking { is_short, has_journal, pages_out });
        self.is_behind |= gate == Gate::Busy;
        gate
    }

    /// `size` is the memory of the messages among the outcomes.
    #[inline]
    pub(super) fn replies(&mut self, outcomes: Vec<Outcome>, size: usize) -> Replies {
        // The replies will read bodies and record removals, so the journal must know the messages first.
        self.submit_changes();
        match self.handle().filter(|_| size > 0) {
            Some(own) => Replies::from_queue(own.clone(), outcomes, size),
            None => outcomes.into(),
        }
    }

    /// `None` only for a retired queue, which holds nothing and gets no messages.
    pub(super) fn handle(&self) -> Option<&Handle<QueueActor>> {
        self.lifecycle.handle()
    }

    /// Makes the effects of an operation known: to the journal, the budget, the metrics and the timer.
    pub(super) fn publish_changes(&mut self, now: Time) {
        self.submit_changes();
        self.update_reservation();
        self.stats.set_counts(self.counts());
        if let Some(reader) = &self.reader
            && self.waiters.len() > 0
            && reader.is_starving(self.window())
        {
            reader.ring();
        }
        self.stats.consumers.set(self.waiters.len());
        if self.journal.is_some() {
            let cold = self.queue.cold_space();
            self.stats.cold.set(cold.messages);
            self.stats.lasting_memory.set(if self.queue.hashing().is_some() {
                self.queue.memory_size()
            } else {
                cold.memory_size
            });
        }
        self.age_is_stale = self.queue.depth() > 0 && now < self.age_fresh_until;
        if !self.age_is_stale {
            self.stats.set_oldest(self.queue.earliest_ready_time().min(self.unread_since()));
            self.age_fresh_until = if self.queue.depth() > 0 { now + AGE_REFRESH } else { now };
        }
        let due = match self.is_empty() {
            true => self.lifecycle.retirement(&self.runtime),
            false
                if self.is_behind
                    || self.background.as_ref().is_some_and(|work| work.is_runnable()) =>
            {
                Time(0)
            }
            false => self.next_deadline(now),
        };
        self.lifecycle.wake_by(due);
    }

    pub(super) fn update_reservation(&mut self) {
        let mut background =
            self.background.as_ref().map_or(0, |work| work.memory_size(&self.queue));
        if let Some(paging) = &self.paging {
            let is_loading_all = self.queue.has_runs() && self.queue.hashing().is_some();
            background += paging.memory_size()
                + if is_loading_all { self.queue.cost_of_hashing() } else { 0 };
        }
        self.memory.set(
            self.queue.memory_size()
                + self.queue.slack()
                + self.reserved().memory_size
                + background,
        );
    }

    /// Starting to hash adds memory to every message that the queue holds.
    #[inline]
    pub(super) fn can_afford_hashing(&self) -> bool {
        self.queue.hashing().is_some()
            || self.queue.held() == 0
            || self.queue.cost_of_hashing() <= self.runtime.memory.available(Spender::Consumer)
    }

    /// Bodies that are paged out take memory on their way to the consumer.
    pub(super) fn gather_budget(&self) -> usize {
        GATHER_BUDGET.min(self.runtime.memory.available(Spender::Consumer))
    }

    pub(super) fn refresh(&mut self) {
        let now = self.catch_up();
        self.publish_changes(now);
    }

    pub(super) fn next_deadline(&mut self, now: Time) -> Time {
        let age = if self.age_is_stale { self.age_fresh_until } else { Time::NEVER };
        let is_holding_back = self.has_gate() && self.waiters.len() > 0 && self.counts().depth > 0;
        let look = if is_holding_back { now + GATE_CHECK } else { Time::NEVER };
        self.next_change().min(age).min(look).min(self.next_step(now).0)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.held() == 0
            && self.waiters.len() == 0
            && self.reservations.is_empty()
            && self.background.is_none()
            && self.reader.is_none()
            && !self.is_standing
            && self.paging.as_ref().is_none_or(|paging| paging.is_idle())
            && !self.is_behind
    }
}
