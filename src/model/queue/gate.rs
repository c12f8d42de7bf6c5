//! What keeps a queue from handing out its front: a pause, a cap on leases, or the order of a group.
//!
//! A message whose group must wait is *parked*, so that those behind it can go. It still counts as
//! ready. When the group is free again, only its first parked message returns to the line. The next
//! follows once that has left.

use super::Queue;
use super::groups::{Groups, TakeStart};
use crate::model::rules::Policy;
use crate::model::{Entry, Fetch, Time};

/// How many messages may be parked, and so how far the queue looks past the groups that wait.
const MOST_PARKED: usize = 128_000;

/// The same while memory is short. Parked messages do not go cold, so more would crowd out other queues.
const ALWAYS_PARKED: usize = 1000;

/// The most messages that are parked or unparked at one turn.
const STEP: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    /// The front may be handed out, if there is one.
    Open,
    Shut,
    /// There is more to park than one turn allows.
    Busy,
}

/// How the broker's memory stands.
#[derive(Clone, Copy)]
pub struct Parking {
    pub is_short: bool,
    pub has_journal: bool,
    /// Even the first few leave their bodies to the journal.
    pub pages_out: bool,
}

impl Queue {
    pub fn set_ordered(&mut self, is_ordered: bool) {
        if !is_ordered {
            self.unpark(usize::MAX);
            self.tally.groups = None;
        } else if self.tally.groups.is_none() {
            let mut groups = Box::<Groups>::default();
            if let Some(hidden_sets) = &self.hidden_sets {
                hidden_sets.leased.iter().for_each(|entry| groups.hold(entry, 0));
                hidden_sets
                    .leased
                    .iter()
                    .chain(hidden_sets.delayed.iter())
                    .for_each(|it| groups.add(it));
            }
            self.tally.groups = Some(groups);
        }
    }

    pub fn take_start(&self) -> TakeStart {
        TakeStart(self.hidden_sets.as_ref().map_or(0, |hidden_sets| hidden_sets.last_lease))
    }

    /// Whether the policy lets a consumer fetch in this way now.
    pub fn may_fetch(&self, policy: &Policy, fetch: Fetch) -> bool {
        let is_capped = matches!(fetch, Fetch::Lease(_) | Fetch::Notice)
            && policy.max_leased.is_some_and(|most| self.counts().leased >= most);
        !policy.is_paused && !is_capped
    }

    /// Brings the next message whose group need not wait to the front.
    pub fn gate(&mut self, take: TakeStart, parking: Parking) -> Gate {
        let most = if parking.is_short { ALWAYS_PARKED } else { MOST_PARKED };
        for _ in 0..STEP {
            let Some(groups) = self.tally.groups.as_deref_mut() else { return Gate::Open };
            if let Some(freed) = groups.next_change(take) {
                freed.into_iter().for_each(|arrived| self.unpark_one(arrived));
            } else if !self.is_front_held_back(take) {
                return Gate::Open;
            } else if self.parked() >= most {
                return Gate::Shut;
            } else {
                self.park_front(
                    parking.pages_out || (parking.has_journal && self.parked() >= ALWAYS_PARKED),
                );
            }
        }
        Gate::Busy
    }

    fn is_front_held_back(&self, take: TakeStart) -> bool {
        self.tally
            .groups
            .as_ref()
            .zip(self.front())
            .is_some_and(|(it, front)| it.holds_back(front, take))
    }

    fn park_front(&mut self, pages_out: bool) {
        let Some(mut entry) = self.backlog.pop_front() else { return };
        if pages_out && !entry.message.body.is_stored() {
            // To its group, nothing has changed.
            let groups = self.tally.groups.take();
            self.tally.remove(&entry);
            entry.message.page_out();
            self.tally.add(&mut entry);
            self.tally.groups = groups;
        }
        self.tally.groups.iter_mut().for_each(|groups| groups.note_parked(&entry));
        let deadline = entry.deadline();
        self.hidden_sets().parked.insert(entry, deadline);
    }

    fn unpark_one(&mut self, arrived: Time) {
        if let Some(entry) = self.hidden_sets().parked.remove(arrived) {
            self.tally.groups.iter_mut().for_each(|groups| groups.note_unparked(&entry));
            self.backlog.insert(entry);
        }
    }

    /// Puts up to `most` parked messages back in line, the oldest first.
    pub fn unpark(&mut self, most: usize) {
        for _ in 0..most.min(self.parked()) {
            self.unpark_one(self.oldest_parked());
        }
    }

    #[inline]
    pub(super) fn parked(&self) -> usize {
        self.hidden_sets.as_ref().map_or(0, |hidden_sets| hidden_sets.parked.len())
    }

    pub(super) fn parked_entries(&self) -> impl Iterator<Item = &Entry> {
        self.hidden_sets.iter().flat_map(|hidden_sets| hidden_sets.parked.iter())
    }

    pub(super) fn oldest_parked(&self) -> Time {
        self.parked_entries().next().map_or(Time::NEVER, |entry| entry.arrived)
    }

    /// The ready messages that are not known to wait for their group.
    pub fn in_line(&self) -> usize {
        self.depth() - self.parked()
    }
}
