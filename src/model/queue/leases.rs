//! Leases, and the attempts that they count.

use std::time::Duration;

use super::Queue;
use crate::model::{Custody, Delivery, Entry, LeaseId, Time};

impl Queue {
    /// Hides the front message for `span`, and returns a copy.
    pub(super) fn lease(&mut self, span: Duration, now: Time) -> Option<Delivery> {
        let mut entry = self.backlog.pop_front()?;
        self.tally.remove(&entry.message);
        let history = entry.message.history_mut();
        history.attempts = history.attempts.saturating_add(1);
        // Numbered by the clock, so that a lease from before a restart cannot match either.
        history.lease = self.tick(now).0;
        self.tally.add(&mut entry.message);
        self.aside().leased.insert(entry.clone(), now + span);
        Some(Delivery { entry, custody: Custody::Leased })
    }

    /// Removes the message under a lease, if that lease still runs.
    pub fn end_lease(&mut self, id: LeaseId) -> Option<Entry> {
        let leased = &mut self.aside.as_mut()?.leased;
        leased.get(id.message).filter(|entry| entry.lease_id() == id)?;
        leased.remove(id.message).inspect(|entry| self.tally.remove(&entry.message))
    }

    /// Lets a lease run until `until`. Returns whether it was still running.
    pub fn extend_lease(&mut self, id: LeaseId, until: Time) -> bool {
        let Some(mut entry) = self.end_lease(id) else { return false };
        self.tally.add(&mut entry.message);
        self.aside().leased.insert(entry, until);
        true
    }

    /// Removes a message whose lease has run out. It is suspected of having killed its worker.
    pub fn pop_lapsed(&mut self, now: Time) -> Option<Entry> {
        let mut entry = self.aside.as_mut()?.leased.pop_due(now)?;
        self.tally.remove(&entry.message);
        entry.message.history_mut().suspect = true;
        Some(entry)
    }

    /// Removes a message whose delay is over.
    pub fn pop_undelayed(&mut self, now: Time) -> Option<Entry> {
        let mut entry = self.aside.as_mut()?.delayed.pop_due(now)?;
        self.tally.remove(&entry.message);
        entry.message.history_mut().not_before = Time::default();
        Some(entry)
    }
}
