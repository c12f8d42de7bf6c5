//! The state of one queue.

mod admission;
mod backlog;
mod checkouts;
mod cold;
mod freezing;
mod gate;
mod groups;
mod hashing;
mod hidden;
mod leases;
mod runs;
mod survey;
mod tally;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::ops::RangeInclusive;

pub use admission::{Admission, Capacity, Demand, JournalCapacity, MESSAGE_OVERHEAD, Waiver};
use backlog::Backlog;
pub use checkouts::{Checkout, SetAside};
use cold::Cold;
pub use freezing::Freezing;
pub use gate::{Gate, Parking};
pub use groups::TakeStart;
pub use hashing::Cursor;
use hidden::Hidden;
pub use runs::Need;
pub use survey::Shelf;
use tally::Tally;

use super::{
    Arrivals, Counts, Custody, Delivery, Entry, Fetch, Hiding, Message, MessageState, Position,
    Space, Time, Visits,
};

/// Messages in order of priority, then arrival.
///
/// Whenever the time has moved, first deal with what [`Queue::pop_lapsed`], [`Queue::pop_undelayed`],
/// [`Queue::expire`] and [`Queue::expire_runs`] return.
#[derive(Debug, Default)]
pub struct Queue {
    backlog: Backlog,
    tally: Tally,
    hidden_sets: Option<Box<HiddenSets>>,
    last_tick: Time,
}

/// What most queues never need.
#[derive(Debug, Default)]
struct HiddenSets {
    leased: Hidden,
    delayed: Hidden,
    /// Those that have had their last attempt, and wait to move to a dead-letter queue.
    exhausted: Hidden,
    /// The ready ones that wait for their group, each until its deadline.
    parked: Hidden,
    /// The summaries of the cold runs. `None` if the queue has none.
    cold: Option<Box<Cold>>,
    /// The number of the latest lease.
    last_lease: u64,
}

impl HiddenSets {
    fn sets_mut(&mut self) -> [&mut Hidden; 4] {
        [&mut self.leased, &mut self.delayed, &mut self.exhausted, &mut self.parked]
    }
}

impl Queue {
    /// How many messages are ready to fetch.
    #[inline]
    pub fn depth(&self) -> usize {
        self.backlog.len() + self.parked() + self.cold().map_or(0, |cold| cold.ready_space.messages)
    }

    #[inline]
    pub fn counts(&self) -> Counts {
        let (leased, delayed) = self.hidden_sets.as_ref().map_or((0, 0), |hidden_sets| {
            let cold = hidden_sets.cold.as_ref().map_or(0, |cold| cold.delayed_space.messages);
            (
                hidden_sets.leased.len(),
                hidden_sets.delayed.len() + hidden_sets.exhausted.len() + cold,
            )
        });
        Counts {
            depth: self.depth(),
            leased,
            delayed,
            bytes: self.tally.bytes + self.cold_space().bytes,
        }
    }

    /// How many messages it holds in any state.
    #[inline]
    pub fn held(&self) -> usize {
        let Counts { depth, leased, delayed, .. } = self.counts();
        depth + leased + delayed
    }

    /// What counts against its policy's limits.
    fn space(&self) -> Space {
        Space { messages: self.held(), bytes: self.counts().bytes, ..Space::default() }
    }

    /// The part of that which is leased or delayed.
    fn hidden_space(&self) -> Space {
        let bytes = self.hidden_sets.as_ref().map_or(0, |hidden_sets| {
            let cold = hidden_sets.cold.as_ref().map_or(0, |cold| cold.delayed_space.bytes);
            hidden_sets.leased.bytes()
                + hidden_sets.delayed.bytes()
                + hidden_sets.exhausted.bytes()
                + cold
        });
        Space { messages: self.held() - self.depth(), bytes, ..Space::default() }
    }

    /// When the oldest ready message arrived. The search visits every chunk, so it is too slow to
    /// run for each message.
    pub fn oldest_arrival(&self) -> Time {
        self.oldest_in_memory().min(self.cold_oldest())
    }

    fn oldest_in_memory(&self) -> Time {
        self.backlog.oldest_arrival().min(self.oldest_parked())
    }

    /// The same for the [ready time](Entry::ready_time) of the message that has waited longest.
    pub fn earliest_ready_time(&self) -> Time {
        let cold = self.cold().map_or(Time::NEVER, Cold::earliest_ready_time);
        let parked = self.parked_entries().next().map_or(Time::NEVER, Entry::ready_time);
        self.backlog.earliest_ready_time().min(parked).min(cold)
    }

    pub fn arrivals(&mut self, now: Time) -> Arrivals {
        Arrivals { oldest: self.oldest_arrival(), latest: self.tick(now), now }
    }

    /// The memory that the messages take, in bytes.
    pub fn memory_size(&self) -> usize {
        let hidden_sets = self.hidden_sets.as_ref().map_or(0, |hidden_sets| {
            let HiddenSets { leased, delayed, exhausted, parked, .. } = &**hidden_sets;
            (leased.len() + delayed.len() + exhausted.len() + parked.len()) * Hidden::OVERHEAD
                + self.cold_space().memory_size
        });
        self.tally.memory_size() + hidden_sets
    }

    /// The memory that is kept for more of them.
    pub fn slack(&self) -> usize {
        self.backlog.slack()
    }

    /// Time changes nothing before this.
    pub fn next_deadline(&self) -> Time {
        let hidden = self.hidden_sets.as_ref().map(|hidden_sets| {
            let cold = hidden_sets.cold.as_deref().map_or(Time::NEVER, Cold::next_deadline);
            let HiddenSets { leased, delayed, parked, .. } = &**hidden_sets;
            [leased, delayed, parked].map(Hidden::next_deadline).into_iter().fold(cold, Time::min)
        });
        self.backlog.next_deadline().min(hidden.unwrap_or(Time::NEVER))
    }

    /// The next message to deliver, unless that is in a run.
    #[inline(always)]
    pub fn front(&self) -> Option<&Entry> {
        self.backlog
            .front()
            .filter(|front| self.cold_front().is_none_or(|cold| front.position() < cold))
    }

    /// The ready messages in order, up to the first that is in a run.
    pub fn peek(&mut self) -> impl Iterator<Item = &Entry> {
        let cold = self.cold_front();
        let is_hot = move |entry: &&Entry| cold.is_none_or(|cold| entry.position() < cold);
        let parked = self.hidden_sets.iter().flat_map(|hidden_sets| hidden_sets.parked.iter());
        parked.chain(self.backlog.in_order().take_while(is_hot))
    }

    /// The hidden messages that are in memory, the soonest due first.
    pub fn peek_hidden(&self, hiding: Hiding) -> impl Iterator<Item = &Entry> {
        let sets = self.hidden_sets.iter().flat_map(move |hidden_sets| match hiding {
            Hiding::Delayed => [Some(&hidden_sets.delayed), Some(&hidden_sets.exhausted)],
            Hiding::Leased => [Some(&hidden_sets.leased), None],
        });
        sets.flatten().flat_map(|set| set.scheduled_after(Time(0))).map(|(_, entry)| entry)
    }

    /// Takes a new message and gives it its arrival. It is queued by [`Queue::insert`].
    #[inline(always)]
    pub fn receive(&mut self, message: &mut Message, now: Time) -> Entry {
        message.start_delay(now);
        if self.tally.groups.is_some() && message.group().is_some() {
            // An urgent message would overtake the rest of its group.
            message.priority = Message::DEFAULT_PRIORITY;
        }
        // The body may be paged out before it is inserted.
        self.hash(message);
        Entry { arrived: self.tick(now), message: std::mem::take(message) }
    }

    /// Makes every later arrival come after `arrival`. A restored message may have been stamped by
    /// a clock that was ahead.
    pub fn tick_past(&mut self, arrival: Time) {
        self.last_tick = self.last_tick.max(arrival);
    }

    /// Puts an entry in its place in line, or aside if it is leased or delayed.
    #[inline(always)]
    pub fn insert(&mut self, mut entry: Entry) {
        self.tally.add(&mut entry);
        let history = entry.message.history();
        match history.not_before {
            Time(0) => self.backlog.insert(entry),
            until if history.is_leased() => {
                let hidden_sets = self.hidden_sets();
                // A restored lease may have been numbered by a clock that was ahead.
                hidden_sets.last_lease = hidden_sets.last_lease.max(history.lease.number);
                hidden_sets.leased.insert(entry, until);
            }
            until => self.hidden_sets().delayed.insert(entry, until),
        }
    }

    #[inline(always)]
    pub fn fetch(&mut self, fetch: Fetch, now: Time) -> Option<Delivery> {
        if self.is_front_cold() {
            return None;
        }
        let front = self.backlog.front()?;
        match fetch {
            Fetch::Lease(span) => return self.lease(span, now),
            Fetch::Read if let Some(left) = visits_left(front, now) => return self.visit(left),
            Fetch::Read | Fetch::Take => {}
            Fetch::Notice => return None,
        }
        self.tally.remove(front);
        Some(Delivery { entry: self.backlog.pop_front()?, custody: Custody::Removed })
    }

    /// Removes the ready message that arrived first, whatever its priority, unless that is in a run.
    fn pop_oldest(&mut self) -> Option<Entry> {
        let (parked, cold) = (self.oldest_parked(), self.cold_oldest());
        let mut entry = self.backlog.pop_oldest();
        if let Some(younger) = entry.take_if(|entry| entry.arrived > parked.min(cold)) {
            self.backlog.insert(younger);
        }
        if entry.is_none() && parked < cold {
            entry = self.hidden_sets().parked.remove(parked);
        }
        entry.inspect(|entry| self.tally.remove(entry))
    }

    /// Removes those of the messages with these positions that are in memory, and in one of `states`.
    pub fn extract(&mut self, positions: &[Position], states: &[MessageState]) -> Vec<Entry> {
        let mut removed = Vec::new();
        if let Some(sets) = &mut self.hidden_sets {
            let shelves = [Shelf::Leased, Shelf::Delayed, Shelf::Exhausted, Shelf::Parked];
            for (shelf, set) in shelves.into_iter().zip(sets.sets_mut()) {
                if states.contains(&shelf.state()) {
                    removed
                        .extend(positions.iter().filter_map(|&(_, arrived)| set.remove(arrived)));
                }
            }
        }
        let mut left = HashSet::<Time>::from_iter(positions.iter().map(|&(_, arrived)| arrived));
        removed.iter().for_each(|entry| _ = left.remove(&entry.arrived));
        for &at in positions {
            if left.contains(&at.1) && states.contains(&MessageState::Ready) {
                // This takes all that its chunk has of them.
                let found = self.backlog.remove_within(at, at, |it| left.contains(&it.arrived));
                found.iter().for_each(|entry| _ = left.remove(&entry.arrived));
                removed.extend(found);
            }
        }
        removed.iter().for_each(|entry| self.tally.remove(entry));
        removed.sort_unstable_by_key(Entry::position);
        removed
    }

    /// Removes the messages with these arrivals, in any state. All of them must have these priorities.
    pub fn remove_arrivals(
        &mut self,
        arrivals: RangeInclusive<Time>,
        priorities: RangeInclusive<u64>,
    ) -> Vec<Entry> {
        let first = (*priorities.start(), *arrivals.start());
        let last = (*priorities.end(), *arrivals.end());
        let mut removed =
            self.backlog.remove_within(first, last, |entry| arrivals.contains(&entry.arrived));
        for hidden in self.hidden_sets.iter_mut().flat_map(|hidden_sets| hidden_sets.sets_mut()) {
            removed.extend(std::iter::from_fn(|| hidden.pop_within(arrivals.clone())));
        }
        removed.iter().for_each(|entry| self.tally.remove(entry));
        removed
    }

    /// Empties the queue at once, and returns a queue with all that it held.
    pub fn take_all(&mut self) -> Self {
        let mut empty = Self { last_tick: self.last_tick, ..Self::default() };
        empty.tally.set_hashing(self.tally.hashing(), 0);
        empty.set_ordered(self.tally.groups.is_some());
        std::mem::replace(self, empty)
    }

    /// Removes a message in any state, unless all are in runs.
    pub fn pop_any(&mut self) -> Option<Entry> {
        let hidden = || {
            self.hidden_sets
                .as_mut()?
                .sets_mut()
                .into_iter()
                .find_map(|set| set.pop_within(Time(0)..=Time::NEVER))
        };
        self.backlog.pop_front().or_else(hidden).inspect(|entry| self.tally.remove(entry))
    }

    /// Copies the front message, which stays with `left` visits.
    fn visit(&mut self, left: Visits) -> Option<Delivery> {
        let mut entry = self.backlog.pop_front()?;
        self.tally.remove(&entry);
        entry.message.set_visits(left);
        entry.message.history_mut().close_lease();
        self.insert(entry.clone());
        Some(Delivery { entry, custody: Custody::Visited })
    }

    /// Undoes a visit whose copy never arrived, if the message is still at the front.
    pub fn undo_visit(&mut self, arrived: Time) -> Option<Entry> {
        let visits = match self.front().filter(|front| front.arrived == arrived)?.message.visits() {
            Visits::AtMost(visits) => Visits::AtMost(visits.saturating_add(1)),
            Visits::AtLeast(visits) => Visits::AtLeast(visits.saturating_add(1)),
            Visits::Unlimited => return None,
        };
        self.visit(visits).map(|delivery| delivery.entry)
    }

    /// Removes messages whose time has run out, until it has looked at about `most`.
    pub fn expire(&mut self, now: Time, most: usize) -> Vec<Entry> {
        let mut expired = self.backlog.remove_expired(now, most);
        if let Some(hidden_sets) = &mut self.hidden_sets {
            expired.extend(std::iter::from_fn(|| hidden_sets.parked.pop_due(now)).take(most));
        }
        expired.iter().for_each(|entry| self.tally.remove(entry));
        expired
    }

    /// The time, made later than any that was returned before.
    #[inline]
    pub fn tick(&mut self, now: Time) -> Time {
        self.last_tick = now.max(Time(self.last_tick.0.saturating_add(1)));
        self.last_tick
    }

    fn hidden_sets(&mut self) -> &mut HiddenSets {
        self.hidden_sets.get_or_insert_default()
    }
}

/// What is left of a message's visits after one more, or `None` if that one removes it.
#[inline]
fn visits_left(entry: &Entry, now: Time) -> Option<Visits> {
    let time_is_up = || entry.message.ttl().is_some_and(|ttl| entry.arrived + ttl <= now);
    match entry.message.visits() {
        Visits::AtMost(0 | 1) => None,
        Visits::AtLeast(0 | 1) if time_is_up() => None,
        Visits::AtLeast(0 | 1) | Visits::Unlimited => Some(Visits::Unlimited),
        Visits::AtMost(visits) => Some(Visits::AtMost(visits - 1)),
        Visits::AtLeast(visits) => Some(Visits::AtLeast(visits - 1)),
    }
}
