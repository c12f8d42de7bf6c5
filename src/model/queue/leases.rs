//! Leases, and the attempts that they count.

use std::time::Duration;

use super::Queue;
use crate::model::{Custody, Delivery, Entry, LeaseId, LeaseState, Time};

impl Queue {
    /// Hides the front message for `span`, and returns a copy.
    pub(super) fn lease(&mut self, span: Duration, now: Time) -> Option<Delivery> {
        let mut entry = self.backlog.pop_front()?;
        self.tally.remove(&entry);
        let history = entry.message.history_mut();
        history.attempts = history.attempts.saturating_add(1);
        // Numbered by the clock, so that a lease from before a restart cannot match either.
        let hidden_sets = self.hidden_sets();
        hidden_sets.last_lease = now.0.max(hidden_sets.last_lease.saturating_add(1));
        history.lease = LeaseId { message: entry.arrived, number: hidden_sets.last_lease };
        Some(Delivery { entry: self.run_lease(entry, now + span), custody: Custody::Leased })
    }

    /// Lets an open lease run until `until`, even if it had ended. Returns a copy of its message.
    pub fn extend_lease(&mut self, id: LeaseId, until: Time) -> Option<Entry> {
        self.remove_leased(id).map(|entry| self.run_lease(entry, until))
    }

    fn run_lease(&mut self, mut entry: Entry, until: Time) -> Entry {
        let history = entry.message.history_mut();
        history.lease_state = LeaseState::Running;
        history.not_before = until;
        self.insert(entry.clone());
        entry
    }

    /// Removes the message of an open lease. The lease counts as an attempt, whoever had ended it.
    pub fn remove_leased(&mut self, id: LeaseId) -> Option<Entry> {
        let place @ (_, arrived) = self.tally.find_lease(id)?;
        let hidden = (self.hidden_sets.iter_mut().flat_map(|hidden_sets| hidden_sets.sets_mut()))
            .find_map(|set| set.remove(arrived));
        let mut entry = hidden.or_else(|| self.backlog.remove(place))?;
        self.tally.remove(&entry);
        if entry.message.history().lease_state == LeaseState::Interrupted {
            let history = entry.message.history_mut();
            history.attempts = history.attempts.saturating_add(1);
        }
        Some(entry)
    }

    /// Removes a message whose lease has run out. It is suspected of having killed its worker.
    pub fn pop_lapsed(&mut self, now: Time) -> Option<Entry> {
        let mut entry = self.hidden_sets.as_mut()?.leased.pop_due(now)?;
        self.tally.remove(&entry);
        let history = entry.message.history_mut();
        history.lease_state = LeaseState::Lapsed;
        history.not_before = Time::default();
        history.suspect = true;
        Some(entry)
    }

    /// Keeps a message that has had its last attempt, until it can move to a dead-letter queue.
    pub fn set_exhausted(&mut self, mut entry: Entry) {
        self.tally.add(&mut entry);
        self.hidden_sets().exhausted.insert(entry, Time::NEVER);
    }

    pub fn exhausted(&self) -> usize {
        self.hidden_sets.as_ref().map_or(0, |hidden_sets| hidden_sets.exhausted.len())
    }

    /// Removes the oldest of those.
    pub fn pop_exhausted(&mut self) -> Option<Entry> {
        let entry = self.hidden_sets.as_mut()?.exhausted.pop_within(Time(0)..=Time::NEVER)?;
        self.tally.remove(&entry);
        Some(entry)
    }

    /// Removes a message whose delay is over.
    pub fn pop_undelayed(&mut self, now: Time) -> Option<Entry> {
        let mut entry = self.hidden_sets.as_mut()?.delayed.pop_due(now)?;
        self.tally.remove(&entry);
        let history = entry.message.history_mut();
        history.unhide(history.not_before);
        Some(entry)
    }

    /// Hides the front message, and returns a copy.
    pub fn check_out(&mut self) -> Option<Delivery> {
        let entry = self.backlog.pop_front()?;
        let hidden_sets = self.hidden_sets.get_or_insert_default();
        hidden_sets.leased.insert(entry.clone(), Time::NEVER);
        if let Some(groups) = &mut self.tally.groups {
            hidden_sets.last_lease += 1;
            groups.remove(&entry);
            groups.hold(&entry, hidden_sets.last_lease);
        }
        Some(Delivery { entry, custody: Custody::CheckedOut })
    }

    /// False once a purge, or the holder of an earlier lease, has removed the message.
    pub fn is_checked_out(&self, arrived: Time) -> bool {
        let entry =
            self.hidden_sets.as_ref().and_then(|hidden_sets| hidden_sets.leased.get(arrived));
        entry.is_some_and(|entry| !entry.message.history().is_leased())
    }

    /// Removes a message that is checked out.
    pub fn check_in(&mut self, arrived: Time) -> Option<Entry> {
        let leased = &mut self.hidden_sets.as_mut()?.leased;
        let entry = leased.remove_if(arrived, |entry| !entry.message.history().is_leased())?;
        self.tally.remove(&entry);
        Some(entry)
    }
}
