//! Taking, peeking at and settling messages.

use std::time::Duration;

use super::consumers::serve_waiters;
use super::execution::{Execution, Flow};
use super::reader::{Lookup, ReadNeed};
use super::state::State;
use crate::model::queue::{Gate, TakeStart};
use crate::model::{
    Custody, Delivery, Entry, Fetch, Hiding, LeaseId, Outcome, Refusal, Settlement, Spender, Time,
};

/// A batch of up to this many messages waits for a commit instead of being cut short.
const WHOLE_BATCH: usize = 1000;

const LONGEST_SPACE_WAIT: Duration = Duration::from_secs(3);

#[inline(always)]
pub(super) fn one(
    state: &mut State,
    fetch: Fetch,
    wait: Duration,
    execution: &mut Execution,
) -> Flow {
    let gate = gate(state, fetch, state.queue.take_start(), execution);
    if gate == Gate::Busy {
        return Flow::Again;
    } else if gate == Gate::Open && state.must_thaw(1, 0, execution.now) {
        return Flow::Cold;
    } else if gate == Gate::Shut || state.queue.front().is_none() {
        execution.outcomes.extend(wait.is_zero().then_some(Outcome::Empty));
        return if wait.is_zero() { Flow::Next } else { Flow::Blocked };
    }
    front(state, fetch, execution)
}

/// Whether the front may be handed out. A move, which has `Lookup::Window`, passes every policy.
#[inline(always)]
pub(super) fn gate(
    state: &mut State,
    fetch: Fetch,
    take: TakeStart,
    execution: &Execution,
) -> Gate {
    if !state.has_gate() {
        return Gate::Open;
    } else if execution.lookup == Lookup::Window {
        state.queue.unpark(1);
        return Gate::Open;
    }
    match state.gate(fetch, take) {
        // All of a reader's window may have been parked just now.
        Gate::Open if state.must_read(ReadNeed::Messages(1), Lookup::Known) => Gate::Busy,
        gate => gate,
    }
}

#[inline(always)]
fn front(state: &mut State, fetch: Fetch, execution: &mut Execution) -> Flow {
    let Some(front) = state.queue.front() else { return Flow::Next };
    let Some(takes_left) = execution.takes_left.checked_sub(1) else { return Flow::AwaitCommit };
    execution.takes_left = takes_left;
    execution.fetched += front.message.loaded_size();
    if let Some(delivery) = state.queue.fetch(fetch, execution.now) {
        state.record_delivery(&delivery);
        execution.outcomes.push(Outcome::Delivered(delivery));
    }
    Flow::Next
}

pub(super) fn peek(
    state: &mut State,
    hiding: Option<Hiding>,
    most: usize,
    execution: &mut Execution,
) -> Flow {
    let budget = state.gather_budget();
    if budget == 0 {
        execution.outcomes.push(Outcome::Refused(Refusal::Memory));
        return Flow::Next;
    }
    match hiding {
        Some(hiding) => show(state.queue.peek_hidden(hiding).take(most), budget, execution),
        None if state.must_thaw(most, budget, execution.now) => return Flow::Cold,
        None => show(state.queue.peek().take(most), budget, execution),
    }
    Flow::Next
}

/// How many of `most` messages may be fetched. A lease takes memory and disk until it is settled,
/// but a queue that has none out may have a batch, so that its workers can empty it.
fn affordable(state: &State, fetch: Fetch, most: usize) -> Result<usize, Refusal> {
    if !matches!(fetch, Fetch::Lease(_)) || state.queue.depth() == 0 {
        return Ok(most);
    }
    let has_none_out = state.queue.counts().leased == 0;
    let spender = if has_none_out { Spender::LastResort } else { Spender::Consumer };
    if state.runtime.memory.available(spender) == 0 {
        return Err(Refusal::Memory);
    }
    // Messages that wait to become dead letters still take the disk that their leases took.
    let spender = if state.is_moving_letters { Spender::Consumer } else { spender };
    match state.affordable_updates(spender) {
        0 => Err(Refusal::DiskFull),
        affordable => Ok(most.min(affordable)),
    }
}

/// Dead letters that are on their way out free space, so a lease that finds none waits a little. So does
/// one that even the last resort has no disk for, since a journal may free space only at its next trim.
fn may_await_space(state: &mut State, refusal: &Refusal, now: Time) -> bool {
    let is_last_resort = *refusal == Refusal::DiskFull && state.queue.counts().leased == 0;
    (state.is_moving_letters || is_last_resort)
        && now < *state.short_since.get_or_insert(now) + LONGEST_SPACE_WAIT
}

pub(super) fn gather(
    state: &mut State,
    fetch: Fetch,
    most: usize,
    has_one: bool,
    execution: &mut Execution,
) -> Flow {
    let take = state.queue.take_start();
    match gate(state, fetch, take, execution) {
        Gate::Open => {}
        Gate::Shut => return Flow::Next,
        Gate::Busy => return Flow::Again,
    }
    let most = match affordable(state, fetch, most) {
        Ok(most) => {
            state.short_since = None;
            most
        }
        Err(refusal) if !has_one && may_await_space(state, &refusal, execution.now) => {
            return Flow::AwaitSpace;
        }
        Err(refusal) => {
            execution.outcomes.extend((!has_one).then_some(Outcome::Refused(refusal)));
            return Flow::Next;
        }
    };
    let first = execution.outcomes.len();
    let budget = state.gather_budget().max(1);
    if state.must_thaw(most, budget, execution.now) {
        return Flow::Cold;
    }
    if !has_one && execution.takes_left < most.min(state.queue.depth()).min(WHOLE_BATCH) {
        return Flow::AwaitCommit;
    }
    let most = most.min(execution.takes_left);
    while execution.outcomes.len() - first < most
        && execution.fetched < budget
        && (execution.outcomes.len() == first || gate(state, fetch, take, execution) == Gate::Open)
        && let Some(next) = state.queue.front()
    {
        // A message that may kill its worker is leased alone, so that other messages lose no
        // attempts to it.
        let alone = matches!(fetch, Fetch::Lease(_)) && next.message.history().suspect;
        if alone && (has_one || execution.outcomes.len() > first) {
            break;
        }
        front(state, fetch, execution);
        if alone {
            break;
        }
    }
    Flow::Next
}

pub(super) fn settle(
    state: &mut State,
    ids: &[LeaseId],
    settlement: &Settlement,
    now: Time,
) -> usize {
    if let &Settlement::Extend(span) = settlement {
        let mut extend =
            |id| state.queue.extend_lease(id, now + span).map(|entry| state.record_update(&entry));
        return ids.iter().filter_map(|&id| extend(id)).count();
    }
    let mut entries: Vec<_> = ids.iter().filter_map(|&id| state.queue.remove_leased(id)).collect();
    let count = entries.len();
    match settlement {
        Settlement::Nack(nack) => {
            entries.iter_mut().for_each(|entry| entry.message.history_mut().close_lease());
            nack.error.iter().for_each(|error| state.note_error(&entries, error));
            match nack.delay {
                None => state.retry_by_policy(entries, now),
                delay => state.retry(entries, delay, now),
            }
        }
        Settlement::GiveUp(error) => {
            entries.iter_mut().for_each(|entry| entry.message.history_mut().give_up());
            error.iter().for_each(|error| state.note_error(&entries, error));
            state.retry(entries, Some(Duration::ZERO), now);
        }
        Settlement::Release | Settlement::Postpone(_) => {
            let delay =
                if let Settlement::Postpone(delay) = settlement { *delay } else { Duration::ZERO };
            entries.iter_mut().for_each(|entry| entry.message.history_mut().undo_lease());
            state.retry(entries, Some(delay), now);
        }
        Settlement::Ack | Settlement::Extend(_) => {
            state.record_removal(&entries);
            state.runtime.metrics.consumed.inc_by(count as u64);
            serve_waiters(state, now);
            return count;
        }
    }
    state.pass_time(now);
    count
}

/// Copies entries until they have `budget` bytes.
fn show<'a>(entries: impl Iterator<Item = &'a Entry>, budget: usize, execution: &mut Execution) {
    for entry in entries {
        execution.fetched += entry.message.loaded_size();
        execution.outcomes.push(Delivery { entry: entry.clone(), custody: Custody::Peeked }.into());
        if execution.fetched >= budget {
            break;
        }
    }
}
