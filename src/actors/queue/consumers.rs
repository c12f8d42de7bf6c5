//! Consumers that begin or end a wait, are served, or hand messages back.

use super::reader::{Lookup, ReadNeed};
use super::state::State;
use super::waiters::{Claimed, Waiter, WaiterId};
use crate::model::queue::Gate;
use crate::model::{Custody, Delivery, Fetch, Outcome, Time};
use crate::storage::{Receipt, ready};

/// Adds a waiter behind the others, and serves it if there is a message. A queue that has other work
/// to finish first does not add it, and returns a receipt for when to try again.
pub(super) fn join(state: &mut State, waiter: Waiter, lookup: Lookup) -> Option<Receipt> {
    if !state.is_serving() {
        waiter.turn_away();
        return None;
    }
    let now = state.catch_up();
    let busy = if state.must_read(ReadNeed::Messages(1), lookup) {
        state.await_read(ReadNeed::Messages(1))
    } else if state.is_behind {
        Some(ready())
    } else if state.must_thaw(1, 0, now) {
        state.await_thaw(now)
    } else if state.takes_left() == 0 {
        Some(state.await_commit())
    } else {
        state.waiters.join(waiter);
        serve_waiters(state, now);
        state.reader.iter().filter(|_| state.waiters.len() > 0).for_each(|reader| reader.ring());
        None
    };
    state.publish_changes(now);
    busy
}

pub(super) fn leave(state: &mut State, id: WaiterId) {
    let now = state.catch_up();
    state.waiters.leave(id);
    state.publish_changes(now);
}

/// Takes back messages that never reached their consumer.
pub(super) fn put_back(state: &mut State, deliveries: Vec<Delivery>) {
    if state.is_evicted() {
        // The next owner must not wait for a worker that never got the message.
        for Delivery { mut entry, custody } in deliveries {
            if custody == Custody::Leased {
                entry.message.history_mut().undo_lease();
                state.record_update(&entry);
            }
        }
        return state.submit_changes();
    }
    // In reverse, so that a message is back before an earlier visit to it is undone.
    for Delivery { mut entry, custody } in deliveries.into_iter().rev() {
        match custody {
            Custody::Removed => {
                state.spare_memory(&mut entry);
                state.requeue(entry);
            }
            Custody::Leased
                if let Some(mut entry) =
                    state.queue.remove_leased(entry.message.history().lease) =>
            {
                entry.message.history_mut().undo_lease();
                state.record_update(&entry);
                state.queue.insert(entry);
            }
            Custody::CheckedOut if let Some(entry) = state.queue.check_in(entry.arrived) => {
                state.queue.insert(entry)
            }
            Custody::Visited if let Some(entry) = state.queue.undo_visit(entry.arrived) => {
                state.record_update(&entry)
            }
            _ => {}
        }
    }
    let now = state.catch_up();
    serve_waiters(state, now);
    state.publish_changes(now);
}

#[inline]
pub(super) fn serve_waiters(state: &mut State, now: Time) {
    while let Some((id, fetch)) = next_waiter(state)
        && !state.is_behind
        && state.overflowing.is_none()
        && state.gate(fetch, state.queue.take_start()) == Gate::Open
        && state.queue.front().is_some()
    {
        if !state.is_serving() {
            return state.waiters.turn_all_away();
        }
        state.waiters.claim(id).into_iter().for_each(|waiter| hand_over(state, waiter, now));
    }
}

/// While leases are at their cap, a waiter for a lease must not hold up one that only takes.
#[inline]
fn next_waiter(state: &State) -> Option<(WaiterId, Fetch)> {
    let capped = state.policy.as_deref().filter(|it| it.max_leased.is_some() && !it.is_paused);
    state.waiters.find(|fetch| capped.is_none_or(|policy| state.queue.may_fetch(policy, fetch)))
}

fn hand_over(state: &mut State, waiter: Claimed, now: Time) {
    if waiter.fetch == Fetch::Notice {
        let _ = waiter.delivery.send(Outcome::Done.into());
    } else if let Some(delivery) = state.queue.fetch(waiter.fetch, now) {
        let memory_size = delivery.entry.message.loaded_size();
        state.record_delivery(&delivery);
        state.note_takes(1);
        state.note_consumer(now);
        // If the waiter has gone after all, dropping the replies puts the message back.
        let _ = waiter.delivery.send(state.replies(vec![delivery.into()], memory_size));
    }
}
