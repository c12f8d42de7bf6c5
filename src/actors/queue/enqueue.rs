//! The one way into a queue.

use std::time::Duration;

use super::consumers::serve_waiters;
use super::execution::Execution;
use super::state::State;
use crate::model::queue::{Admission, Capacity, Demand, Waiver};
use crate::model::{Message, Refusal, SendMode, Space};
use crate::runtime::slices::SLICE;

/// How long capacity stays reserved for a sender that never comes back.
const RESERVATION: Duration = Duration::from_secs(30);

/// Takes all of `messages`, or refuses them and leaves them as they are. Returns how many were
/// not duplicates.
#[inline(always)]
pub(super) fn all(
    state: &mut State,
    messages: &mut [Message],
    mode: SendMode,
    reservation: Option<u64>,
    execution: &mut Execution,
) -> Result<usize, Refusal> {
    let demand = Demand::of(messages);
    let is_reserved = reservation.is_some_and(|id| use_reservation(state, id, demand.total));
    let waiver = if is_reserved { Waiver::Reserved } else { waiver_of(mode) };
    let is_unique = mode == SendMode::Unique && !state.runtime.allow_duplicates;
    if is_unique && !execution.compares {
        return Err(Refusal::Memory);
    }
    if !execution.compares {
        state.queue.stop_hashing_if_empty();
    }
    let admission = match (admit(state, &demand, waiver, execution), &mut *messages) {
        (Ok(admission), _) => admission,
        // A duplicate needs no capacity.
        (Err(refusal), [only]) if is_unique && refusal.is_full() => {
            return if drop_duplicate(state, only, execution) { Ok(0) } else { Err(refusal) };
        }
        (Err(refusal), _) => return Err(refusal),
    };
    let mut kept = 0;
    for message in messages {
        if !(is_unique && drop_duplicate(state, message, execution)) {
            insert(state, message, admission, execution);
            kept += 1;
        }
    }
    Ok(kept)
}

/// Promises to take a batch that has yet to come.
pub(super) fn reserve(
    state: &mut State,
    id: u64,
    demand: &Demand,
    mode: SendMode,
    execution: &Execution,
) -> Result<(), Refusal> {
    admit(state, demand, waiver_of(mode), execution)?;
    state.reservations.push((id, demand.total, execution.now + RESERVATION));
    Ok(())
}

/// Takes `used` off a reservation, and ends that once nothing is left or nothing is sent. Returns
/// whether there was such a reservation.
fn use_reservation(state: &mut State, id: u64, used: Space) -> bool {
    let Some(at) = state.reservations.iter().position(|&(known, ..)| known == id) else {
        return false;
    };
    let (_, left, _) = &mut state.reservations[at];
    *left = *left - used;
    if left.messages == 0 || used.messages == 0 {
        state.reservations.swap_remove(at);
    }
    true
}

#[inline(always)]
fn admit(
    state: &mut State,
    demand: &Demand,
    waiver: Waiver,
    execution: &Execution,
) -> Result<Admission, Refusal> {
    if let Some(policy) = &state.policy {
        state.queue.recall_set_aside(demand, policy, execution.now);
    }
    let reserved = state.reserved();
    let in_use = state.queue.memory_size() + reserved.memory_size + execution.fetched;
    let capacity = Capacity {
        memory: execution.ceiling.saturating_sub(in_use),
        most_memory: state.runtime.memory.largest_send(),
        journal: execution.disk.as_ref().map(|disk| &disk.capacity),
        reserved,
        // Reserved messages will be served to the waiters first.
        waiter: (state.waiters.len() > reserved.messages && !state.has_gate())
            .then(|| state.waiters.first_fetch())
            .flatten(),
    };
    let admission = state.queue.admit(demand, state.policy.as_deref(), &capacity, waiver);
    if matches!(admission, Err(Refusal::QueueFull)) {
        state.stats.note_full(execution.now);
    }
    admission
}

/// Counts the message as received and dropped, if the queue holds the same body.
#[inline(always)]
fn drop_duplicate(state: &mut State, message: &mut Message, execution: &mut Execution) -> bool {
    let is_duplicate = state.queue.has_same_body(message);
    execution.received += u64::from(is_duplicate);
    execution.duplicates += usize::from(is_duplicate);
    is_duplicate
}

#[inline(always)]
fn insert(
    state: &mut State,
    message: &mut Message,
    admission: Admission,
    execution: &mut Execution,
) {
    if let Some(policy) = &state.policy
        && message.ttl().is_none()
    {
        message.set_ttl(policy.ttl);
    }
    if let Some(stamper) = &mut execution.stamper {
        stamper.stamp(message);
    }
    let mut entry = state.queue.receive(message, execution.now);
    execution.taps.iter().for_each(|tap| tap.offer(&entry));
    if let Some(disk) = &mut execution.disk {
        state.record_arrival(&mut entry, disk);
    }
    state.queue.insert(entry);
    execution.received += 1;
    serve_waiters(state, execution.now);
    while let Some(oldest) = admission.next_overflow(&mut state.queue) {
        execution.overflow.push(oldest);
        // One large message, or a lowered limit, can push out millions. The rest go in slices.
        if execution.overflow.len() > 4 * SLICE {
            state.overflowing = Some(Box::new(admission));
            state.is_behind = true;
            return;
        }
    }
    if state.queue.has_runs() && state.overflowing.is_none() && admission.is_exceeded(&state.queue)
    {
        // The oldest message is in a run. Sends go on while that is dropped or loaded.
        state.overflowing = Some(Box::new(admission));
    }
}

#[inline(always)]
fn waiver_of(mode: SendMode) -> Waiver {
    match mode {
        SendMode::Stopping => Waiver::Policy,
        SendMode::Move => Waiver::FirstMove,
        _ => Waiver::None,
    }
}
