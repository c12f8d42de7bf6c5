//! Moving messages between queues, as they are. No route or hook applies, since they have passed those.
//!
//! It runs on the owner of their queue. A message is let go only once its new queue has stored it, so a
//! crash can leave a portion in both queues, and never in neither.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::dead_letters::{HOME, REDRIVEN};
use crate::actors::queue::{Batch, Lookup, Replies};
use crate::broker::Broker;
use crate::broker::remote::owner::OwnerSearch;
use crate::cluster::wire::{Answer, Call};
use crate::cluster::{Broken, Location, Member, PeerAnswer};
use crate::model::access::Right;
use crate::model::{
    Arrivals, Entry, Fetch, Headers, History, Kind, Message, Move, MoveReport, Name, Op, Outcome,
    RecentHeaders, Refusal, SendMode, Time,
};
use crate::runtime::clock::Clock;

const PORTION: usize = 1000;

/// How long a move that finds no space waits for compression to make some, and how often it tries.
const COMPRESSION_WAIT: Duration = Duration::from_secs(5);
const COMPRESSION_PAUSE: Duration = Duration::from_millis(10);

/// What a move has done so far.
struct MoveState<'a> {
    request: &'a Move,
    /// Messages that arrived after this stay.
    cutoff: Time,
    report: MoveReport,
    /// The messages that stay are kept out of the way until the end.
    passed: Vec<Replies>,
    passed_size: usize,
}

/// A move never reads on in a stream.
fn on_window(op: Op) -> Batch {
    Batch { lookup: Lookup::Window, ..op.into() }
}

/// It fails if there was a refusal and no message.
async fn gather_here(broker: &Broker, queue: &Name, op: Op) -> Result<Replies, Refusal> {
    let executed = broker.execute_here(queue, on_window(op), None).await;
    let moved = executed.has_moved();
    let mut replies = executed.replies;
    replies.confirm().await;
    let refusal = moved.then_some(Refusal::Unavailable).or(replies.refusal().cloned());
    replies.keep_deliveries();
    refusal.filter(|_| replies.outcomes().is_empty()).map_or(Ok(replies), Err)
}

/// `cancel` ends it after the portion that is under way.
pub async fn run(broker: &Broker, request: &Move, cancel: &CancellationToken) -> MoveReport {
    let Some(cluster) = broker.cluster() else { return run_here(broker, request, cancel).await };
    let search = OwnerSearch::new(cluster, &request.from);
    let mut rest = request.clone();
    let attempt = async |member: Arc<Member>, location| {
        let report = match location {
            Location::Here => run_here(broker, &rest, cancel).await,
            Location::There(owner) => {
                let call = Call::Move(Cow::Borrowed(&rest));
                match member.link.call_until(owner, call, cancel.cancelled()).await {
                    Ok(PeerAnswer { answer: Answer::Report(report), .. }) => report,
                    Err(Broken::Unknown) => refused(Refusal::Unknown),
                    _ => refused(Refusal::Unavailable),
                }
            }
        };
        rest.most -= report.moved.min(rest.most);
        if report.moved > 0 {
            search.restart();
        }
        // If the queue has changed hands, its new owner moves the rest.
        (report.refusal != Some(Refusal::Unavailable) || cancel.is_cancelled()).then_some(report)
    };
    let last = search.on_owner(attempt).await.unwrap_or_else(refused);
    MoveReport { moved: request.most - rest.most, ..last }
}

pub async fn run_here(broker: &Broker, request: &Move, cancel: &CancellationToken) -> MoveReport {
    // A stop in the middle of a portion would leave it in both queues.
    let _unfinished = broker.runtime.unfinished.token();
    let mut progress = MoveState {
        request,
        cutoff: Time::NEVER,
        report: MoveReport::default(),
        passed: Vec::new(),
        passed_size: 0,
    };
    let refusal = loop {
        match move_next(broker, &mut progress).await {
            Ok(true) if !cancel.is_cancelled() => tokio::task::yield_now().await,
            ended => break ended.err(),
        }
    };
    for passed in progress.passed {
        drop(passed);
        tokio::task::yield_now().await;
    }
    MoveReport { refusal, ..progress.report }
}

/// Returns whether there may be more to move.
async fn move_next(broker: &Broker, progress: &mut MoveState<'_>) -> Result<bool, Refusal> {
    let from = &progress.request.from;
    let wanted = progress.request.most - progress.report.moved;
    let asked = broker.execute_here(from, on_window(Op::Arrivals), None).await;
    if asked.has_moved() {
        return Err(Refusal::Unavailable);
    }
    asked.result()?;
    let &[Outcome::Arrivals(Arrivals { oldest, latest, now })] = asked.replies.outcomes() else {
        return Ok(false);
    };
    progress.cutoff = progress.cutoff.min(latest);
    if oldest > progress.cutoff || wanted == 0 {
        return Ok(false);
    } else if broker.runtime.is_draining() {
        return Err(Refusal::Draining);
    } else if progress.passed_size > broker.runtime.limits.max_memory / 16 {
        return Err(Refusal::Memory);
    }
    let mut taken = gather_here(broker, from, Op::Gather(Fetch::Take, wanted.min(PORTION))).await?;
    let has_any = !taken.outcomes().is_empty();
    let result =
        carry(broker, progress.request, &mut taken, progress.cutoff, now, &mut progress.report)
            .await;
    if !taken.outcomes().is_empty() {
        progress.passed_size += taken.memory_size();
        progress.passed.push(taken);
    }
    result.map(|()| has_any)
}

/// Moves those of the `taken` messages that arrived by `cutoff`. The ones that do not go stay in `taken`.
pub(super) async fn carry(
    broker: &Broker,
    request: &Move,
    taken: &mut Replies,
    cutoff: Time,
    now: Time,
    report: &mut MoveReport,
) -> Result<(), Refusal> {
    let entries = Vec::from_iter(taken.deliveries().map(|delivery| &delivery.entry));
    let mut places = BTreeMap::<Name, Vec<usize>>::new();
    for (at, entry) in entries.iter().enumerate().filter(|(_, it)| it.arrived <= cutoff) {
        match destination(request, entry) {
            Some(to) => places.entry(to).or_default().push(at),
            None => report.homeless += 1,
        }
    }
    let time = Clock::time_of_day().display().to_string();
    let mut recent = RecentHeaders::default();
    let mut has_moved = vec![false; entries.len()];
    let mut result = Ok(());
    for (to, places) in places {
        let mut copies =
            Vec::from_iter(places.iter().map(|&at| fresh_copy(entries[at], &request.from, now)));
        for copy in copies.iter_mut().filter(|copy| home_of(copy) == Some(&to)) {
            let headers = Headers::replacing(copy.headers(), |_| false, [(REDRIVEN, &*time)]);
            copy.set_headers(headers.map(|headers| recent.share(headers).0));
        }
        let (count, refusal) = send_prefix(broker, request, &to, &copies).await;
        places[..count].iter().for_each(|&at| has_moved[at] = true);
        report.moved += count;
        if let Some(refusal) = refusal {
            result = Err(refusal);
            break;
        }
    }
    let mut has_moved = has_moved.into_iter();
    taken.extract(|| has_moved.next() == Some(true)).forget();
    result
}

/// Stores as many of the first `copies` as the queue takes. Returns their number, and why the next did not go.
async fn send_prefix(
    broker: &Broker,
    request: &Move,
    to: &Name,
    copies: &[Message],
) -> (usize, Option<Refusal>) {
    if !broker.runtime.access.read().allows(&request.who, Right::Send, Kind::Queue, to) {
        return (0, Some(Refusal::Permission));
    }
    let mut sent = 0;
    let mut step = copies.len();
    let mut last_progress = Instant::now();
    while sent < copies.len() {
        let part = &copies[sent..copies.len().min(sent + step)];
        let op = Op::SendAll(part.to_vec(), SendMode::Move, None);
        let mut executed = broker.execute_one(to, op).await;
        executed.replies.confirm().await;
        let Err(refusal) = executed.result() else {
            sent += part.len();
            last_progress = Instant::now();
            step = copies.len().min(2 * step);
            continue;
        };
        // The messages that have moved take their full size until they have been compressed.
        let may_pass = matches!(refusal, Refusal::DiskFull | Refusal::Memory)
            && broker.is_durable()
            && !broker.runtime.is_draining()
            && last_progress.elapsed() < COMPRESSION_WAIT;
        if may_pass {
            sleep(COMPRESSION_PAUSE).await;
        } else if step == 1 || !(refusal.is_full() || refusal == Refusal::TooLarge) {
            return (sent, Some(refusal));
        }
        step = step.div_ceil(2);
    }
    (sent, None)
}

fn refused(refusal: Refusal) -> MoveReport {
    MoveReport { refusal: Some(refusal), ..MoveReport::default() }
}

/// `None` if the message stays, because it has no queue to go back to.
pub(super) fn destination(request: &Move, entry: &Entry) -> Option<Name> {
    let home = || home_of(&entry.message)?.parse().ok().filter(|home| *home != request.from);
    request.to.clone().or_else(home)
}

/// `None` unless it is a dead letter.
fn home_of(message: &Message) -> Option<&str> {
    message.headers().filter(|headers| headers.get(REDRIVEN).is_none())?.get(HOME)
}

/// The message without its attempts, and with what is left of its time to live. A dead letter has that
/// from its dead-letter queue, and so leaves it there.
fn fresh_copy(entry: &Entry, from: &Name, now: Time) -> Message {
    let mut copy = entry.to_message(from);
    let has = |name| entry.message.headers().is_some_and(|headers| headers.get(name).is_some());
    let ttl = copy.ttl().filter(|_| !has(HOME) || has(REDRIVEN));
    copy.set_ttl(ttl.map(|ttl| ttl.saturating_sub(now.since(entry.arrived))));
    *copy.history_mut() =
        History { sent_by_on_drop: copy.history().sent_by_on_drop, ..History::default() };
    copy
}
