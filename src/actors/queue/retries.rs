//! What follows a failed attempt: another one, or the dead-letter queue.

use std::sync::Arc;
use std::time::Duration;

use super::last_errors::{LastError, LastErrors};
use super::replies::Replies;
use super::state::State;
use crate::model::rules::Policy;
use crate::model::{DropReason, Entry, Name, Spender, Time};
use crate::runtime::memory::Pool;

/// Roughly how many bytes of dead letters move at a time.
const DEAD_LETTER_PORTION: usize = 256 * 1024;

impl State {
    /// Queues entries again, and gives up those that have had their last attempt. With a `delay`,
    /// even of zero, the journal records their new state.
    pub(super) fn retry(&mut self, entries: Vec<Entry>, delay: Option<Duration>, now: Time) {
        let (mut given_up, mut used_up) = (Vec::new(), Vec::new());
        for mut entry in entries {
            let reason = self.why_exhausted(&entry, now);
            if let Some(reason) = reason.filter(|_| self.dead_letter().is_none()) {
                if reason == DropReason::Rejected { &mut given_up } else { &mut used_up }
                    .push(entry);
                continue;
            }
            let is_exhausted = reason.is_some();
            if let Some(delay) = delay {
                let history = entry.message.history_mut();
                if delay.is_zero() || is_exhausted {
                    history.unhide(now);
                } else {
                    history.not_before = now + delay;
                }
                self.record_update(&entry);
            }
            if is_exhausted { self.set_exhausted(entry) } else { self.queue.insert(entry) }
        }
        self.drop_entries(given_up, DropReason::Rejected);
        self.drop_entries(used_up, DropReason::MaxAttempts);
    }

    /// The same after a failed attempt, with the delays of the queue's policy.
    pub(super) fn retry_by_policy(&mut self, entries: Vec<Entry>, now: Time) {
        let Some(backoff) = self.policy.as_ref().and_then(|policy| policy.backoff) else {
            return self.retry(entries, Some(Duration::ZERO), now);
        };
        for entry in entries {
            let delay = backoff.after(entry.message.history().attempts, rand::random());
            self.retry(vec![entry], Some(delay), now);
        }
    }

    /// Keeps `text` for those of the entries that are to become dead letters.
    pub(super) fn note_error(&mut self, entries: &[Entry], text: &str) {
        let dead =
            entries.iter().filter(|entry| self.dead_letter().is_some() && self.is_exhausted(entry));
        let arrivals = Vec::from_iter(dead.map(|entry| entry.arrived));
        let size = text.len() + arrivals.len() * size_of::<LastError>();
        if !arrivals.is_empty() && size <= self.runtime.memory.available(Spender::Consumer) {
            let error = Arc::new(LastError {
                text: text.into(),
                _memory: self.runtime.memory.reserve(Pool::Messages, size),
            });
            let noted = arrivals.into_iter().map(|arrived| (arrived, Arc::clone(&error)));
            self.last_errors.get_or_insert_default().extend(noted);
        }
    }

    /// The errors of `letters`. Letters leave oldest first, so the errors before theirs are not needed again.
    fn errors_of(&mut self, letters: &[Entry]) -> LastErrors {
        let Some(first) = letters.first() else {
            // Letters that cannot leave just now count as delayed.
            self.last_errors.take_if(|_| self.queue.counts().delayed == 0);
            return LastErrors::new();
        };
        let Some(mut errors) = self.last_errors.take() else { return LastErrors::new() };
        let errors = self.last_errors.insert(errors.split_off(&first.arrived).into());
        let own = letters
            .iter()
            .filter_map(|letter| Some((letter.arrived, Arc::clone(errors.get(&letter.arrived)?))));
        own.collect()
    }

    /// Takes back an entry that was on its way to a consumer, or to the dead-letter queue.
    pub(super) fn requeue(&mut self, entry: Entry) {
        let is_due = entry.message.history().not_before == Time::default();
        if is_due && self.is_exhausted(&entry) && self.dead_letter().is_some() {
            self.set_exhausted(entry);
        } else {
            self.queue.insert(entry);
        }
    }

    /// Hands out up to `most` exhausted messages, with the queue that they are to move to. `None` ends the move.
    pub fn take_dead_letters(&mut self, most: usize) -> Option<(Name, Replies, LastErrors)> {
        let now = self.catch_up();
        let mut size = 0;
        let is_serving = self.is_serving();
        let mut next = || {
            let entry = (size < DEAD_LETTER_PORTION).then(|| self.queue.pop_exhausted())??;
            size += entry.message.loaded_size();
            Some(entry)
        };
        let entries =
            Vec::from_iter(std::iter::from_fn(&mut next).take(if is_serving { most } else { 0 }));
        self.is_moving_letters = !entries.is_empty() || (!is_serving && !self.is_evicted());
        // A reload may have changed what becomes of them.
        let (letters, others): (Vec<_>, _) = entries
            .into_iter()
            .partition(|entry| self.dead_letter().is_some() && self.is_exhausted(entry));
        let errors = self.errors_of(&letters);
        self.retry(others, Some(Duration::ZERO), now);
        self.pass_time(now);
        self.publish_changes(now);
        let to = self.dead_letter().unwrap_or(&self.stats.name).clone();
        self.handle()
            .filter(|_| self.is_moving_letters)
            .map(|own| (to, Replies::removed_from(own.clone(), letters), errors))
    }

    fn set_exhausted(&mut self, mut entry: Entry) {
        entry.message.history_mut().not_before = Time::default();
        self.queue.set_exhausted(entry);
        if !std::mem::replace(&mut self.is_moving_letters, true)
            && let Some(own) = self.handle()
        {
            Arc::clone(&self.host).move_dead_letters(own.downgrade());
        }
    }

    fn is_exhausted(&self, entry: &Entry) -> bool {
        self.why_exhausted(entry, self.runtime.clock.now()).is_some()
    }

    /// A queue that is its own dead-letter queue keeps what it gets.
    fn why_exhausted(&self, entry: &Entry, now: Time) -> Option<DropReason> {
        let reason = Policy::why_exhausted(self.policy.as_deref(), entry, now)?;
        (self.dead_letter() != Some(&self.stats.name)).then_some(reason)
    }

    /// Whether the messages that expire become dead letters.
    pub(super) fn keeps_expired(&self) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.keeps_expired)
            && self.dead_letter() != Some(&self.stats.name)
    }

    fn dead_letter(&self) -> Option<&Name> {
        self.policy.as_ref()?.dead_letter.as_ref()
    }
}
