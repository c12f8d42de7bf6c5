//! What becomes of the messages that a queue gives up: a dead-letter queue, or `on_drop`.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::MutexGuard;
use tokio::task::yield_now;
use tokio::time::sleep;

use crate::actors::queue::{Commit, QueueActor, Replies, TakeDeadLetters};
use crate::actors::{Handle, WeakHandle};
use crate::broker::Broker;
use crate::broker::send::{self, Exemption, SendPolicy};
use crate::model::rules::Policy;
use crate::model::{
    Backoff, Destination, DropReason, Entry, Headers, History, Message, Name, Outcome,
    RecentHeaders, Refusal, Time,
};
use crate::runtime::clock::Clock;
use crate::runtime::memory::Reservation;
use crate::runtime::slices::SLICE;
use crate::storage;

/// The pauses before a full dead-letter queue is offered one message again.
const PROBES: Backoff = Backoff::of_millis(10, 1000);

/// How long a queue waits for the lock to make that offer, before it does so anyway.
const LOCK_WAITS: Backoff = Backoff::of_millis(1000, 60_000);

/// How long a message that is too large for its dead-letter queue waits, in case the limit is raised.
const TOO_LARGE_RETRY: Duration = Duration::from_secs(60);

/// How long a message that a sink has given up waits, if its dead-letter queue is full.
const REJECTED_RETRY: Duration = Duration::from_secs(5);

/// The header that names the queue which gave a dead letter up.
pub(super) const HOME: &str = "quintet.dead.queue";

/// The header that tells when a dead letter went back there, and so is dead no more.
pub(super) const REDRIVEN: &str = "quintet.redriven";

/// Why messages are dead.
#[derive(Clone, Copy)]
struct Cause<'a> {
    reason: &'a dyn Fn(&Entry) -> DropReason,
    error: &'a dyn Fn(&Entry) -> Option<&'a str>,
}

/// What became of a portion of dead letters.
#[derive(Default)]
struct Portion {
    moved: usize,
    /// It had messages, and none of them must wait for capacity.
    is_finished: bool,
}

/// Moves messages that a sink has given up to their dead-letter queue, or else drops them. Returns
/// how many have gone. The others go back for a while, because the dead-letter queue is full.
pub async fn reject(
    broker: &Broker,
    mut rejected: Replies,
    reason: DropReason,
    error: &str,
) -> usize {
    let Some(queue) = rejected.queue().cloned() else { return 0 };
    let policy = broker.runtime.access.read().rules().policy(queue.name());
    let to = policy.and_then(|policy| policy.dead_letter.clone()).filter(|to| to != queue.name());
    if let Some(to) = to {
        let cause = Cause { reason: &|_| reason, error: &|_| Some(error) };
        let retry_at = queue.now() + REJECTED_RETRY;
        return move_portion_to(broker, &to, rejected, &queue, cause, retry_at).await.moved;
    }
    rejected.confirm().await;
    let count = rejected.deliveries().count();
    broker.runtime.metrics.drop_messages(reason, count);
    show_and_forget(broker, rejected, queue.name(), reason, None).await;
    count
}

/// `lock` ends once the script has seen the messages.
async fn show_and_forget(
    broker: &Broker,
    dropped: Replies,
    from: &Name,
    reason: DropReason,
    lock: Option<MutexGuard<'_, ()>>,
) {
    let from = Destination::queue(from.clone());
    let entries = dropped.deliveries().map(|delivery| &delivery.entry);
    let unseen = entries.filter(|entry| !entry.message.history().sent_by_on_drop);
    let commits =
        broker.call_for_each(unseen, |script, entry| script.on_drop(&from, entry, reason)).await;
    drop(lock);
    let _ = Commit::confirm_all(commits).await;
    dropped.forget();
}

/// `memory` covers the entries until they are loaded.
pub async fn show_to_on_drop(
    broker: &Broker,
    queue: Handle<QueueActor>,
    entries: Vec<Entry>,
    reason: DropReason,
    mut memory: Reservation,
) {
    for portion in storage::portions(entries) {
        let lock = broker.on_drop_lock.lock().await;
        let _unfinished = broker.runtime.unfinished.token();
        // Whoever loads the journal next finds them there, and drops them again.
        if queue.is_fenced() || (broker.is_durable() && broker.runtime.is_stopping()) {
            return;
        }
        memory.set(
            memory.bytes() - portion.iter().map(|entry| entry.message.memory_size()).sum::<usize>(),
        );
        let mut dropped = Replies::removed_from(queue.clone(), portion);
        dropped.confirm().await;
        show_and_forget(broker, dropped, queue.name(), reason, Some(lock)).await;
    }
}

/// Moves the dead letters of `from` until it has none. While the dead-letter queue is full they
/// stay where they are, and their queues take turns to offer it one message.
pub async fn keep_moving(broker: &Broker, from: WeakHandle<QueueActor>) -> Option<()> {
    let mut most = SLICE;
    let mut pause = PROBES.first;
    let mut lock = None;
    let mut timeout = LOCK_WAITS.first;
    loop {
        // A stop in the middle of a move would leave the messages in both queues.
        let unfinished = broker.runtime.unfinished.token();
        let queue = from.upgrade().filter(|_| !broker.runtime.is_stopping())?;
        let (to, letters, errors) = queue.ask(|done| TakeDeadLetters(most, done)).await.ok()??;
        let error = |letter: &Entry| errors.get(&letter.arrived).map(|error| &*error.text);
        let policy = broker.runtime.access.read().rules().policy(queue.name());
        let now = queue.now();
        let reason = |letter: &Entry| {
            Policy::why_exhausted(policy.as_deref(), letter, now).unwrap_or(DropReason::MaxAttempts)
        };
        let cause = Cause { reason: &reason, error: &error };
        let portion = move_portion_to(broker, &to, letters, &queue, cause, Time::default()).await;
        // A handover waits for every handle.
        drop((queue, unfinished));
        if portion.is_finished {
            most = SLICE.min(2 * most);
            pause = PROBES.first;
            lock = None;
            timeout = LOCK_WAITS.first;
            yield_now().await;
            continue;
        }
        if lock.is_none() {
            let shared = Arc::clone(broker.dead_letter_locks.lock().entry(to).or_default());
            // The wait is bounded, since this queue's messages may fit although the holder's do not, and
            // a reload may redirect them.
            lock = tokio::time::timeout(timeout, shared.lock_owned()).await.ok();
            timeout = LOCK_WAITS.next(timeout);
        }
        sleep(pause).await;
        most = 1;
        pause = PROBES.next(pause);
    }
}

/// Those that must wait for capacity go back, hidden until `retry_at`.
async fn move_portion_to(
    broker: &Broker,
    to: &Name,
    mut letters: Replies,
    from: &Handle<QueueActor>,
    cause: Cause<'_>,
    retry_at: Time,
) -> Portion {
    letters.confirm().await;
    let mut recent = RecentHeaders::default();
    let time = Clock::time_of_day().display().to_string();
    let copies = Vec::from_iter(
        letters
            .deliveries()
            .map(|letter| dead_letter(&letter.entry, from.name(), cause, &time, &mut recent)),
    );
    if copies.is_empty() {
        return Portion::default();
    }
    let to = Destination::queue(to.clone());
    let policy = SendPolicy { exemption: Some(Exemption::Move), ..SendPolicy::default() };
    let mut sent = send::each(broker, vec![(to, copies)], policy).await;
    sent.confirm().await;
    let moved = sent.outcomes().iter().filter(|outcome| **outcome == Outcome::Done).count();
    broker.runtime.metrics.dead_lettered.inc_by(moved as u64);
    from.stats().dead_lettered.add(moved as u64);

    let later = from.now() + TOO_LARGE_RETRY;
    let refusals = || sent.outcomes().iter().map(Outcome::refusal);
    letters.forget_or_return(refusals().map(|refusal| {
        refusal.map(|refusal| if *refusal == Refusal::TooLarge { later } else { retry_at })
    }));
    let is_finished = refusals().flatten().all(|refusal| *refusal == Refusal::TooLarge);
    Portion { moved, is_finished }
}

/// The message without its time to live and its attempts, and with headers that say why it is dead,
/// and since when.
fn dead_letter(
    entry: &Entry,
    from: &Name,
    cause: Cause,
    time: &str,
    recent: &mut RecentHeaders,
) -> Message {
    let mut letter = entry.to_message(from);
    let history = entry.message.history();
    let attempts = history.attempts.to_string();
    let added = [
        (HOME, &**from),
        ("quintet.dead.reason", (cause.reason)(entry).into()),
        ("quintet.dead.time", time),
        ("quintet.dead.attempts", &attempts),
    ];
    let error = (cause.error)(entry).map(|error| ("quintet.dead.error", error));
    let headers = Headers::replacing(
        entry.message.headers(),
        |name| name.starts_with("quintet.dead.") || name == REDRIVEN,
        added.into_iter().chain(error),
    );
    letter.set_headers(headers.map(|headers| recent.share(headers).0));
    letter.set_ttl(None);
    *letter.history_mut() =
        History { sent_by_on_drop: history.sent_by_on_drop, ..History::default() };
    letter
}
