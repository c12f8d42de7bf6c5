//! Work that grows with the backlog: purges and hashing. The actor does it a slice at a time.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::oneshot;

use super::progress::{HashJob, Stage};
use super::state::State;
use crate::model::queue::{Cursor, Queue};
use crate::model::{Digest, DropReason, Hashing, Op, Refusal, SendMode, Time};
use crate::runtime::slices::SLICE;
use crate::storage;
use crate::storage::{Digests, Done, Receipt, Request};

/// How many bytes of bodies are hashed in one slice.
const HASH_SLICE: usize = 512 * 1024;

/// Empties the queue at once. Returns how many messages it held, and a receipt for when they have
/// been freed and their removal stored.
pub(super) fn purge(state: &mut State) -> (usize, Receipt) {
    let purged = state.queue.take_all();
    let (done, receipt) = oneshot::channel();
    let count = purged.held();
    state.overflowing = None;
    state.runtime.metrics.drop_messages(DropReason::Purged, count);
    state.background.get_or_insert_default().purges.push_back((purged, done));
    (count, receipt)
}

/// Readies the queue for those of `ops` that compare bodies. Returns whether there are any, or else
/// a receipt for when they can run.
#[inline]
pub(super) fn prepare_hashing(
    state: &mut State,
    ops: &VecDeque<Op>,
    now: Time,
) -> Result<bool, Receipt> {
    let wanted = ops.iter().filter_map(|op| match op {
        Op::Has(_) => Some(Hashing::Sha256),
        Op::Send(_, SendMode::Unique) | Op::SendAll(_, SendMode::Unique, _)
            if !state.runtime.allow_duplicates =>
        {
            Some(Hashing::Keyed)
        }
        _ => None,
    });
    let Some(wanted) = wanted.max().filter(|_| state.can_afford_hashing()) else {
        return Ok(false);
    };
    state.queue.start_hashing(wanted);
    if let Some(thawed) = state.queue.has_runs().then(|| state.await_thaw(now)).flatten() {
        return Err(thawed);
    }
    if !state.queue.has_unhashed() {
        return Ok(true);
    }
    let (done, receipt) = oneshot::channel();
    let job = &mut state.background.get_or_insert_default().hashing;
    let waiting = job.take_if(|job| job.hashing != state.queue.hashing()).map(|job| job.waiting);
    let job = job.get_or_insert_with(|| HashJob {
        hashing: state.queue.hashing(),
        stage: Stage::InMemory(Cursor::START),
        stored: Vec::new(),
        waiting: waiting.unwrap_or_default(),
    });
    job.waiting.push(done);
    Err(receipt)
}

/// Does one slice. Returns whether the next can follow at once.
pub(super) fn work_in_background(state: &mut State, cx: &mut Context<'_>) -> bool {
    let Some(mut work) = state.background.take() else { return false };
    let mut has_more = false;
    if let Some((purged, done)) = work.purges.pop_front() {
        free_purged(state, purged, done).into_iter().for_each(|rest| work.purges.push_front(rest));
        has_more = !work.purges.is_empty();
    }
    if let Some(job) = &mut work.hashing {
        match hash_slice(state, job, cx) {
            Poll::Ready(None) => has_more = true,
            Poll::Ready(Some(result)) => {
                job.waiting.drain(..).for_each(|done| _ = done.send(result.clone()));
                work.hashing = None;
            }
            Poll::Pending => {}
        }
    }
    state.background = Some(work).filter(|work| work.hashing.is_some() || !work.purges.is_empty());
    has_more
}

/// Frees one slice of a purge. Returns what is left of it, if anything.
fn free_purged(state: &mut State, mut purged: Queue, done: Done) -> Option<(Queue, Done)> {
    let entries = Vec::from_iter(std::iter::from_fn(|| purged.pop_any()).take(SLICE));
    state.trace_drops(&entries, DropReason::Purged);
    state.record_removal(&entries);
    state.record_end(&Vec::from_iter(std::iter::from_fn(|| purged.pop_run()).take(SLICE)));
    if purged.held() > 0 {
        return Some((purged, done));
    }
    drop((entries, purged));
    state.update_reservation();
    match state.paging.as_mut().and_then(|paging| paging.thaw.as_mut()) {
        Some(thaw) => thaw.purges.push(done),
        None => state.submit_changes_for(done),
    }
    None
}

/// Gives the job's result once it has one. Is pending while the journal reads.
fn hash_slice(
    state: &mut State,
    job: &mut HashJob,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<(), Refusal>>> {
    let Some(hashing) = job.hashing.filter(|_| state.queue.has_unhashed()) else {
        return Poll::Ready(Some(Ok(())));
    };
    let read_from = |state: &mut State, from| {
        state.submit_changes();
        let journal = state.journal.as_deref()?;
        let queue = state.stats.name.clone();
        Some(Stage::Reading(storage::ask(journal, |done| Request::Hash {
            queue,
            hashing,
            from,
            done,
        })))
    };
    let next = match &mut job.stage {
        Stage::InMemory(cursor) => match state.queue.hash_some(*cursor, HASH_SLICE, |_| None) {
            Some(cursor) => Some(Stage::InMemory(cursor)),
            None if state.queue.has_unhashed() => read_from(state, Time(0)),
            None => None,
        },
        Stage::Reading(receipt) => {
            match std::task::ready!(Pin::new(receipt).poll(cx)).unwrap_or(Err(Refusal::Storage)) {
                Ok(digests) => digests.last().copied().and_then(|(last, _)| {
                    job.stored.push(digests);
                    read_from(state, Time(last.0.saturating_add(1)))
                }),
                Err(refusal) => return Poll::Ready(Some(Err(refusal))),
            }
        }
        Stage::FillingIn(cursor) => {
            let stored = |arrived| Some(find_digest(&job.stored, arrived));
            state.queue.hash_some(*cursor, HASH_SLICE, stored).map(Stage::FillingIn)
        }
    };
    job.stage = next.unwrap_or(Stage::FillingIn(Cursor::START));
    Poll::Ready(None)
}

/// A body that the journal gave no hash for is damaged, and gets one that matches nothing.
fn find_digest(stored: &[Digests], arrived: Time) -> Digest {
    let run = stored
        .get(stored.partition_point(|run| run.last().is_some_and(|&(last, _)| last < arrived)));
    let found = run.and_then(|run| {
        Some(run[run.binary_search_by_key(&arrived, |&(arrived, _)| arrived).ok()?].1)
    });
    found.unwrap_or(Digest([0; 32]))
}
