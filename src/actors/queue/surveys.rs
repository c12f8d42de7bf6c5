//! A queue's part in a search. The host does the reading and the matching, a slice at a time.

use std::sync::Arc;

use super::consumers::serve_waiters;
use super::replies::Replies;
use super::state::State;
use crate::model::queue::{Need, Shelf};
use crate::model::{
    Custody, Delivery, DropReason, MessageState, Outcome, Position, Refusal, Run, Spender, Time,
};

/// A slice ends at this many messages, or once they take this much when they are loaded.
const MOST_MESSAGES: usize = 1024;
const MOST_MEMORY: usize = 1 << 20;
/// Even a full broker spares this much, since a purge may be what empties it.
const LEAST_MEMORY: usize = 64 << 10;

pub struct Inventory {
    pub runs: Vec<Arc<Run>>,
    /// Every later message arrives after this.
    pub latest: Time,
}

/// Copies of the next messages on a shelf.
pub struct Slice {
    pub places: Vec<Position>,
    pub copies: Replies,
}

/// Messages that are to leave the queue.
#[derive(Clone)]
pub struct Extraction {
    /// In order.
    pub positions: Vec<Position>,
    /// One that is in another state by now stays.
    pub states: Vec<MessageState>,
    /// The run in which they were seen.
    pub run: Option<Arc<Run>>,
    /// They are dropped. Otherwise they are handed out, up to the first that is missing.
    pub purges: bool,
}

pub enum Extracted {
    /// The run must be loaded first. Nothing goes cold while this token lives.
    Loading(Arc<()>),
    /// How many were still there. The replies have them, or else the commit of their removal.
    Done(usize, Replies),
}

fn begin(state: &mut State) -> Result<Time, Refusal> {
    state.is_serving().then(|| state.catch_up()).ok_or(Refusal::Unavailable)
}

pub(super) fn take_stock(state: &mut State) -> Result<Inventory, Refusal> {
    let now = begin(state)?;
    let runs = state.queue.runs_for(Need::All).cloned().collect();
    let latest = state.queue.tick(now);
    state.publish_changes(now);
    Ok(Inventory { runs, latest })
}

/// Copies the next messages on a shelf. It is refused if there is no memory for `spender`.
pub(super) fn survey(
    state: &mut State,
    shelf: Shelf,
    after: Position,
    most: usize,
    spender: Option<Spender>,
) -> Result<Slice, Refusal> {
    let now = begin(state)?;
    if spender.is_some_and(|spender| state.runtime.memory.available(spender) == 0) {
        state.publish_changes(now);
        return Err(Refusal::Memory);
    }
    let budget = state.gather_budget().clamp(LEAST_MEMORY, MOST_MEMORY);
    let mut places = Vec::new();
    let mut outcomes = Vec::new();
    let mut size = 0;
    for (place, entry) in shelf.survey(&mut state.queue, after).take(most.min(MOST_MESSAGES)) {
        size += entry.message.loaded_size();
        places.push(place);
        outcomes.push(Delivery { entry: entry.clone(), custody: Custody::Peeked }.into());
        if size >= budget {
            break;
        }
    }
    state.publish_changes(now);
    Ok(Slice { places, copies: state.replies(outcomes, size) })
}

pub(super) fn extract(state: &mut State, wanted: &Extraction) -> Result<Extracted, Refusal> {
    let now = begin(state)?;
    if let Some((run, paging)) = wanted.run.as_ref().zip(state.paging.as_mut())
        && state.queue.want_run(run)
    {
        let token = paging.hold_freezing();
        state.publish_changes(now);
        return Ok(Extracted::Loading(token));
    }
    let mut entries = state.queue.extract(&wanted.positions, &wanted.states);
    if !wanted.purges {
        // One that is missing may only have gone cold, and the others must not overtake it.
        let in_step =
            entries.iter().zip(&wanted.positions).take_while(|&(it, &at)| it.position() == at);
        entries.split_off(in_step.count()).into_iter().for_each(|entry| state.queue.insert(entry));
    }
    let count = entries.len();
    let mut replies = Replies::default();
    if wanted.purges {
        state.drop_entries(entries, DropReason::Purged);
        replies.push(Outcome::Done, 1, vec![state.await_commit().into()]);
    } else if let Some(own) = state.handle().cloned() {
        state.submit_changes();
        replies = Replies::removed_from(own, entries);
    }
    serve_waiters(state, now);
    state.publish_changes(now);
    Ok(Extracted::Done(count, replies))
}
