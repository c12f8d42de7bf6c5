//! A queue's limits, and what becomes of the messages that it gives up.

use std::time::Duration;

use super::state::State;
use crate::actors::session::{Fate, Session};
use crate::hooks::Hook;
use crate::model::rules::WhenFull;
use crate::model::{DropReason, Entry, Kind, Refusal, Space, Time};
use crate::telemetry::traces::{self, Subject};

impl State {
    /// Whether the queue's own limits let `space` in.
    #[inline(always)]
    pub(super) fn check_policy(&self, space: Space) -> Result<(), Refusal> {
        let Some(policy) =
            self.policy.as_ref().filter(|policy| policy.when_full == WhenFull::Refuse)
        else {
            return Ok(());
        };
        let fits = |space: Space| {
            policy.max_length.is_none_or(|most| space.messages <= most)
                && policy.max_bytes.is_none_or(|most| space.bytes <= most)
        };
        let held =
            Space { messages: self.queue.held(), bytes: self.queue.counts().bytes, weight: 0 };
        match (fits(held + self.reserved() + space), fits(space)) {
            (true, _) => Ok(()),
            (false, true) => Err(Refusal::QueueFull),
            (false, false) => Err(Refusal::TooLarge),
        }
    }

    /// Brings a queue that drops its oldest messages back within its limits.
    pub(super) fn trim(&mut self) {
        let Some(policy) =
            self.policy.as_ref().filter(|policy| policy.when_full == WhenFull::DropOldest)
        else {
            return;
        };
        let mut dropped = Vec::new();
        while (policy.max_length.is_some_and(|most| self.queue.held() > most)
            || policy.max_bytes.is_some_and(|most| self.queue.counts().bytes > most))
            && let Some(entry) = self.queue.pop_oldest()
        {
            dropped.push(entry);
        }
        self.drop_entries(dropped, DropReason::Overflow);
    }

    /// Queues entries again, except those that have had their last attempt. With a `delay`, even of
    /// zero, their terms have changed.
    pub(super) fn retry(&mut self, entries: Vec<Entry>, delay: Option<Duration>, now: Time) {
        let (most, dead_letter) = match self.policy.as_deref() {
            // A dead-letter queue that matches its own rule keeps what it gets.
            Some(policy) if policy.dead_letter.as_ref() != Some(&self.stats.name) => {
                (policy.max_attempts, policy.dead_letter.clone())
            }
            _ => (None, None),
        };
        let mut exhausted = Vec::new();
        for mut entry in entries {
            if most.is_some_and(|most| entry.message.history().attempts >= most) {
                exhausted.push(entry);
                continue;
            }
            if let Some(delay) = delay {
                entry.message.history_mut().not_before =
                    if delay.is_zero() { Time::default() } else { now + delay };
                self.record_update(&entry);
            }
            self.queue.insert(entry);
        }
        match dead_letter {
            Some(to) if !exhausted.is_empty() => self.release(exhausted, Fate::DeadLetter(to)),
            _ => self.drop_entries(exhausted, DropReason::MaxAttempts),
        }
    }

    pub(super) fn drop_entries(&mut self, entries: Vec<Entry>, reason: DropReason) {
        if entries.is_empty() {
            return;
        }
        self.core.metrics.drop_messages(reason, entries.len());
        for Entry { message, .. } in &entries {
            if let Some(trace) = message.trace() {
                traces::dropped(
                    trace,
                    Subject {
                        kind: Kind::Queue,
                        name: &self.stats.name,
                        size: message.body.size(),
                    },
                    reason,
                );
            }
        }
        let is_salvageable =
            matches!(reason, DropReason::Expired | DropReason::Overflow | DropReason::MaxAttempts);
        if is_salvageable && self.core.hooks.has(Hook::Drop) {
            self.release(entries, Fate::Salvage(reason));
        } else {
            self.record_removal(&entries);
        }
    }

    /// Has a task deal with entries that have left the queue.
    fn release(&mut self, entries: Vec<Entry>, fate: Fate) {
        let Some(own) = self.handle().cloned() else { return };
        self.submit_changes();
        actix::spawn(Session::internal(&self.core).dispose(own, entries, fate));
    }
}
