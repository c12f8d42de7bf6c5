//! Checking messages out to a sink, and in again.

use super::consumers::serve_waiters;
use super::execution::{Execution, Flow};
use super::replies::Replies;
use super::state::State;
use super::take;
use crate::model::queue::{Checkout, Gate, SetAside};
use crate::model::rules::WhenFull;
use crate::model::{Fetch, Headers, Outcome, Refusal, Time};
use crate::runtime::slices::SLICE;

/// What a sink makes of checked-out messages.
#[derive(Clone, Copy, Debug)]
pub enum Disposal {
    /// They stay checked out.
    Keep,
    /// They go back to their places, as they were.
    Return,
    Delivered,
    SetAside(SetAside),
    /// They have had their last attempt. They leave the queue, and the sink sees to what becomes of them.
    GiveUp {
        refused_since: Time,
    },
}

/// The queue's answer.
#[derive(Default)]
pub struct CheckedIn {
    /// How many of the messages were still checked out.
    pub found: usize,
    /// The messages that were given up, or the commit that removes the delivered ones.
    pub replies: Replies,
}

pub(super) fn check_out(
    state: &mut State,
    mut wanted: Checkout,
    execution: &mut Execution,
) -> Flow {
    let take = state.queue.take_start();
    match take::gate(state, Fetch::Notice, take, execution) {
        Gate::Open => {}
        Gate::Busy => return Flow::Again,
        Gate::Shut => {
            execution.outcomes.push(Outcome::Done);
            return Flow::Next;
        }
    }
    let budget = state.gather_budget().min(wanted.memory).max(usize::from(wanted.kind.is_none()));
    wanted.messages = wanted.messages.min(spare_for_checkout(state));
    if wanted.messages == 0 {
        let is_first = wanted.kind.is_none() && state.queue.depth() > 0;
        execution.outcomes.push(if is_first {
            Outcome::Refused(Refusal::QueueFull)
        } else {
            Outcome::Done
        });
        return Flow::Next;
    }
    let most = wanted.messages.min(SLICE);
    if state.must_thaw(most, budget.min(wanted.bytes), execution.now) {
        return Flow::Cold;
    }
    if execution.takes_left == 0 {
        return Flow::AwaitCommit;
    }
    let mut is_complete = budget == 0;
    let mut last_headers = None;
    for _ in 0..SLICE.min(execution.takes_left) {
        let is_open = take::gate(state, Fetch::Notice, take, execution) == Gate::Open;
        if execution.fetched >= budget || (is_open && state.queue.is_front_cold()) {
            break;
        }
        let admitted = is_open && state.queue.front().is_some_and(|front| wanted.admit(front));
        let Some(delivery) = admitted.then(|| state.queue.check_out()).flatten() else {
            is_complete = true;
            break;
        };
        execution.takes_left -= 1;
        let message = &delivery.entry.message;
        let headers = message.headers();
        let shared = headers.map_or(0, |it| it.size() - it.size_beyond(last_headers.as_ref()));
        execution.fetched += message.loaded_size() - shared;
        if headers.map(Headers::address) != last_headers.as_ref().map(Headers::address) {
            last_headers = headers.cloned();
        }
        execution.outcomes.push(delivery.into());
    }
    execution.outcomes.extend(is_complete.then_some(Outcome::Done));
    Flow::Next
}

/// How many more messages may be out at once. `drop-oldest` cannot drop them, so a sink whose
/// requests hang leaves half of such a queue to its senders.
fn spare_for_checkout(state: &State) -> usize {
    let policy = state.policy.as_ref().filter(|it| it.when_full == WhenFull::DropOldest);
    let Some(policy) = policy else { return usize::MAX };
    let counts = state.queue.counts();
    let mean_size = (counts.bytes / state.queue.held().max(1)).max(1);
    let limits = [policy.max_length, policy.max_bytes.map(|bytes| bytes / mean_size)];
    let limit = limits.into_iter().flatten().min().unwrap_or(usize::MAX);
    (limit / 2).max(1).saturating_sub(counts.leased)
}

/// Disposes of checked-out messages. It does so even during a handover, which waits for them.
pub(super) fn check_in(state: &mut State, arrivals: &[Time], disposal: Disposal) -> CheckedIn {
    let now = state.catch_up();
    let mut entries = Vec::new();
    let found = if let Disposal::Keep = disposal {
        arrivals.iter().filter(|&&arrived| state.queue.is_checked_out(arrived)).count()
    } else {
        entries.reserve_exact(arrivals.len());
        entries.extend(arrivals.iter().filter_map(|&arrived| state.queue.check_in(arrived)));
        entries.len()
    };
    let mut replies = Replies::default();
    match disposal {
        Disposal::Keep | Disposal::Return => {
            entries.into_iter().rev().for_each(|entry| state.queue.insert(entry));
        }
        Disposal::Delivered => {
            state.record_removal(&entries);
            replies.push(Outcome::Done, 1, vec![state.await_commit().into()]);
        }
        Disposal::SetAside(SetAside { refused_since, until, uses_attempt }) => {
            for mut entry in entries {
                let history = entry.message.history_mut();
                history.set_refused_since(refused_since);
                history.not_before = until;
                history.attempts = history.attempts.saturating_add(uses_attempt.into());
                state.record_update(&entry);
                state.spare_memory(&mut entry);
                state.queue.insert(entry);
            }
        }
        Disposal::GiveUp { refused_since } => {
            for entry in &mut entries {
                let history = entry.message.history_mut();
                history.attempts = history.attempts.saturating_add(1);
                // It comes back if its dead-letter queue is full.
                history.set_refused_since(refused_since);
            }
            if let Some(own) = state.handle() {
                replies = Replies::removed_from(own.clone(), entries);
            }
        }
    }
    serve_waiters(state, now);
    state.publish_changes(now);
    CheckedIn { found, replies }
}
