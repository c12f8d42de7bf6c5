//! Outcomes on their way out of a queue.

use std::ops::Range;
use std::sync::Arc;

use super::commit::Commit;
use super::{Damaged, PutBack, QueueActor};
use crate::actors::handle::Handle;
use crate::model::{Content, Custody, Delivery, Entry, Name, Outcome, Refusal, Time};
use crate::runtime::Runtime;
use crate::runtime::memory::{Pool, Reservation};
use crate::storage;
use crate::storage::{Changes, Receipt, Request, Throttle};

/// Outcomes in request order.
///
/// Dropping this puts back every message that has not been [marked as delivered](Replies::mark_delivered),
/// so no failure on the way to the consumer can lose one.
#[derive(Default)]
pub struct Replies {
    outcomes: Vec<Outcome>,
    /// Present if there are messages among the outcomes.
    source: Option<(Source, Reservation)>,
    pending: Option<Box<Pending>>,
}

/// What the journal must do before the outcomes are final.
#[derive(Default)]
struct Pending {
    /// Each with the outcomes that depend on it.
    commits: Vec<(Commit, Range<usize>)>,
    bodies: Option<Receipt<Vec<Option<Content>>>>,
}

enum Source {
    Queue(Handle<QueueActor>),
    Lender(Name, Box<dyn Lender>),
}

/// A source of messages other than a queue in this process. When it is dropped, it deals with the
/// messages that were not delivered.
pub trait Lender: Send {
    /// The first `count` outcomes have reached the consumer.
    fn mark_delivered(&mut self, count: usize);
}

impl Replies {
    /// `size` is the memory of the messages in `outcomes`. It is reserved until they are delivered.
    pub(super) fn from_queue(
        queue: Handle<QueueActor>,
        outcomes: Vec<Outcome>,
        size: usize,
    ) -> Self {
        let memory = queue.runtime().memory.reserve(Pool::Replies, size);
        throttle(&queue).into_iter().for_each(Throttle::begin_delivery);
        let bodies = queue
            .journal()
            .and_then(|journal| storage::read_paged_out(&**journal, queue.name(), &outcomes));
        let pending =
            bodies.map(|bodies| Box::new(Pending { commits: Vec::new(), bodies: Some(bodies) }));
        Self { outcomes, source: Some((Source::Queue(queue), memory)), pending }
    }

    /// Entries that have left `queue` for another reason than a take.
    pub fn removed_from(queue: Handle<QueueActor>, entries: Vec<Entry>) -> Self {
        let size = entries.iter().map(|entry| entry.message.loaded_size()).sum();
        let outcomes =
            entries.into_iter().map(|entry| Delivery { entry, custody: Custody::Removed }.into());
        Self::from_queue(queue, outcomes.collect(), size)
    }

    /// Outcomes whose messages were sent to `address`, and still belong to `lender`.
    pub fn borrowed(
        outcomes: Vec<Outcome>,
        address: Name,
        lender: Box<dyn Lender>,
        runtime: &Runtime,
    ) -> Self {
        let size = deliveries(&outcomes).map(|delivery| delivery.entry.message.loaded_size()).sum();
        let memory = runtime.memory.reserve(Pool::Replies, size);
        Self { outcomes, source: Some((Source::Lender(address, lender), memory)), pending: None }
    }

    pub fn outcomes(&self) -> &[Outcome] {
        &self.outcomes
    }

    pub fn deliveries(&self) -> impl Iterator<Item = &Delivery> {
        deliveries(&self.outcomes)
    }

    /// The first refusal among the outcomes.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.outcomes.iter().find_map(Outcome::refusal)
    }

    /// The address that the messages were sent to, if there are any.
    pub fn address(&self) -> Option<&Name> {
        self.source.as_ref().map(|(source, _)| match source {
            Source::Queue(queue) => queue.name(),
            Source::Lender(address, _) => address,
        })
    }

    pub fn memory_size(&self) -> usize {
        self.source.as_ref().map_or(0, |(_, memory)| memory.bytes())
    }

    /// Adds `count` copies of an outcome without a message. They hold only if all of `commits` succeed.
    pub fn push(&mut self, outcome: Outcome, count: usize, commits: Vec<Commit>) {
        let start = self.outcomes.len();
        self.outcomes.resize(start + count, outcome);
        commits.into_iter().for_each(|commit| self.depend_on(commit, start..start + count));
    }

    /// Has each plain confirmation carry the next of `numbers`.
    pub fn count_done(&mut self, numbers: impl IntoIterator<Item = usize>) {
        let done = self.outcomes.iter_mut().filter(|outcome| matches!(outcome, Outcome::Done));
        done.zip(numbers).for_each(|(outcome, number)| *outcome = Outcome::Affected(number));
    }

    /// Adds outcomes without messages.
    pub fn append(&mut self, mut other: Self) {
        let start = self.outcomes.len();
        for (commit, range) in other.pending.take().into_iter().flat_map(|pending| pending.commits)
        {
            self.depend_on(commit, start + range.start..start + range.end);
        }
        self.outcomes.append(&mut other.outcomes);
    }

    /// Inserts outcomes without messages, each at its position in the result. Those that would leave
    /// a gap before them are left out.
    pub fn interleave(&mut self, others: Vec<(usize, Outcome)>) {
        if others.is_empty() {
            return;
        }
        let mut own = std::mem::take(&mut self.outcomes).into_iter();
        let mut others = others.into_iter().peekable();
        let mut moved_to = Vec::new();
        loop {
            let at = self.outcomes.len();
            let other = others.next_if(|&(position, _)| position == at).map(|(_, other)| other);
            let Some(next) = other.or_else(|| own.next().inspect(|_| moved_to.push(at))) else {
                break;
            };
            self.outcomes.push(next);
        }
        for (_, range) in self.pending.iter_mut().flat_map(|pending| &mut pending.commits) {
            if range.start < range.end {
                *range = moved_to[range.start]..moved_to[range.end - 1] + 1;
            }
        }
    }

    /// The queue in this process that the messages are from.
    pub fn queue(&self) -> Option<&Handle<QueueActor>> {
        if let Some((Source::Queue(queue), _)) = &self.source { Some(queue) } else { None }
    }

    /// Leaves out the outcomes without a message. These must be confirmed.
    pub fn keep_deliveries(&mut self) {
        self.outcomes.retain(|outcome| outcome.delivery().is_some());
    }

    /// Moves the outcomes from `at` on into replies of their own. These must be confirmed, and from a
    /// queue in this process.
    pub fn split_off(&mut self, at: usize) -> Self {
        let mut places = 0..;
        self.extract(|| places.next() >= Some(at))
    }

    /// As [`Replies::split_off`], for the outcomes that `is_chosen` picks. It is called once for
    /// each outcome, in order.
    pub fn extract(&mut self, mut is_chosen: impl FnMut() -> bool) -> Self {
        let Some((Source::Queue(queue), memory)) = &mut self.source else { return Self::default() };
        let outcomes = Vec::from_iter(self.outcomes.extract_if(.., |_| is_chosen()));
        let size = deliveries(&outcomes).map(|delivery| delivery.entry.message.loaded_size()).sum();
        memory.set(memory.bytes().saturating_sub(size));
        Self::from_queue(queue.clone(), outcomes, size)
    }

    /// Appends the outcomes of `later`. If they are from another actor, their messages go back to
    /// it instead.
    pub fn join(&mut self, mut later: Self) {
        if let (Some((Source::Queue(queue), memory)), Some(other)) =
            (&mut self.source, later.queue())
            && Arc::ptr_eq(queue.stats(), other.stats())
        {
            memory.set(memory.bytes() + later.memory_size());
            self.outcomes.append(&mut later.outcomes);
        }
    }

    pub(super) fn depend_on(&mut self, commit: Commit, outcomes: Range<usize>) {
        self.pending.get_or_insert_default().commits.push((commit, outcomes));
    }

    /// Leaves it to the caller to confirm the commits.
    pub fn take_commits(&mut self) -> Vec<Commit> {
        let commits = self.pending.iter_mut().flat_map(|pending| pending.commits.drain(..));
        commits.map(|(commit, _)| commit).collect()
    }

    /// Whether the outcomes are final, so that [`Replies::confirm`] would do nothing.
    #[inline]
    pub fn is_confirmed(&self) -> bool {
        self.pending.is_none()
    }

    /// Waits for the journal. The outcomes that it fails become refusals.
    pub async fn confirm(&mut self) {
        let Some(pending) = self.pending.take() else { return };
        for (commit, range) in pending.commits {
            if let Err(refusal) = commit.confirm().await {
                replace(&mut self.outcomes[range], promises_storage, &refusal);
            }
        }
        let (Some(receipt), Some((Source::Queue(queue), _))) = (pending.bodies, &self.source)
        else {
            return;
        };
        match storage::answer(receipt).await {
            Ok(bodies) => fill_in(&mut self.outcomes, bodies, queue),
            Err(refusal) => {
                let unread = replace(&mut self.outcomes, is_paged_out, &refusal);
                put_back(queue, unread);
            }
        }
    }

    /// Puts the messages back, and refuses the requests that they answered.
    pub fn withheld(self, refusal: &Refusal) -> Self {
        let outcomes = self.outcomes.iter().map(|outcome| match outcome {
            Outcome::Delivered(_) => Outcome::Refused(refusal.clone()),
            other => other.clone(),
        });
        outcomes.collect::<Vec<_>>().into()
    }

    /// Records that the first `count` outcomes have reached the consumer. The other messages go back.
    #[inline]
    pub fn mark_delivered(mut self, count: usize) {
        let count = count.min(self.outcomes.len());
        match &mut self.source {
            Some((Source::Queue(queue), _)) => {
                let delivered = || {
                    deliveries(&self.outcomes[..count])
                        .filter(|delivery| delivery.custody != Custody::Peeked)
                };
                let Runtime { clock, metrics, .. } = &**queue.runtime();
                let now = clock.now();
                queue.stats().delivered.add(delivered().count() as u64);
                metrics
                    .queued_times
                    .observe(delivered().map(|delivery| now.since(delivery.entry.arrived)));
                record_removal(queue, delivered());
            }
            Some((Source::Lender(_, lender), _)) => lender.mark_delivered(count),
            None => {}
        }
        self.outcomes.drain(..count);
    }

    /// Lets go of checked-out messages that their queue has taken in again.
    pub fn discard(mut self) {
        self.outcomes.clear();
    }

    /// Removes all the messages for good, although no consumer got them.
    pub fn forget(self) {
        self.forget_or_return(std::iter::repeat(None));
    }

    /// `returns` has an item for each message. `None` removes it for good, and a time puts it back,
    /// hidden until then.
    pub fn forget_or_return(mut self, mut returns: impl Iterator<Item = Option<Time>>) {
        let gone: Vec<_> = (self.outcomes)
            .extract_if(.., |outcome| {
                let Outcome::Delivered(delivery) = outcome else { return true };
                let Some(until) = returns.next().flatten() else { return true };
                delivery.entry.message.history_mut().not_before = until;
                false
            })
            .collect();
        if let Some((Source::Queue(queue), _)) = &self.source {
            record_removal(queue, deliveries(&gone));
        }
    }
}

#[inline]
fn throttle(queue: &Handle<QueueActor>) -> Option<&dyn Throttle> {
    queue.journal()?.throttle()
}

/// The journal hears of a take only now, so a crash before this delivers the message again.
fn record_removal<'a>(queue: &Handle<QueueActor>, deliveries: impl Iterator<Item = &'a Delivery>) {
    let Some(journal) = queue.journal() else { return };
    let removed = deliveries.filter(|delivery| delivery.custody == Custody::Removed);
    let changes = Changes {
        removed: removed.map(|delivery| delivery.entry.arrived).collect(),
        ..Changes::default()
    };
    if !changes.is_empty() {
        journal.submit(Request::Write { queue: queue.name().clone(), changes, done: None });
    }
}

/// Gives the paged-out messages their bodies. A message whose body is damaged is dropped, and its
/// outcome becomes a refusal.
fn fill_in(outcomes: &mut [Outcome], bodies: Vec<Option<Content>>, queue: &Handle<QueueActor>) {
    for (outcome, body) in outcomes.iter_mut().filter(|outcome| is_paged_out(outcome)).zip(bodies) {
        if let (Outcome::Delivered(delivery), Some(body)) = (outcome, body) {
            delivery.entry.message.load(body);
        }
    }
    let damaged = replace(outcomes, is_paged_out, &Refusal::Damaged);
    if !damaged.is_empty() {
        queue.tell(Damaged(deliveries(&damaged).cloned().collect()));
    }
}

/// Turns the `failed` outcomes into refusals, and returns what they were.
fn replace(
    outcomes: &mut [Outcome],
    failed: fn(&Outcome) -> bool,
    refusal: &Refusal,
) -> Vec<Outcome> {
    let failed = outcomes.iter_mut().filter(|outcome| failed(outcome));
    failed.map(|outcome| std::mem::replace(outcome, Outcome::Refused(refusal.clone()))).collect()
}

fn deliveries(outcomes: &[Outcome]) -> impl Iterator<Item = &Delivery> {
    outcomes.iter().filter_map(Outcome::delivery)
}

fn promises_storage(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Done | Outcome::Affected(_) | Outcome::Has(true))
}

fn is_paged_out(outcome: &Outcome) -> bool {
    outcome.delivery().is_some_and(|delivery| delivery.entry.message.body.is_stored())
}

fn put_back(queue: &Handle<QueueActor>, outcomes: impl IntoIterator<Item = Outcome>) {
    let undelivered = Vec::from_iter(outcomes.into_iter().filter_map(returnable));
    if !undelivered.is_empty() {
        queue.tell(PutBack(undelivered, queue.runtime().unfinished.token()));
    }
}

/// The delivery, if its queue must be told that it did not happen.
fn returnable(outcome: Outcome) -> Option<Delivery> {
    match outcome {
        Outcome::Delivered(delivery) if delivery.custody != Custody::Peeked => Some(delivery),
        _ => None,
    }
}

/// For outcomes without messages.
impl From<Vec<Outcome>> for Replies {
    fn from(outcomes: Vec<Outcome>) -> Self {
        Self { outcomes, source: None, pending: None }
    }
}

impl From<Outcome> for Replies {
    fn from(outcome: Outcome) -> Self {
        vec![outcome].into()
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        if let Some((Source::Queue(queue), _)) = &self.source {
            put_back(queue, self.outcomes.drain(..));
            throttle(queue).into_iter().for_each(Throttle::end_delivery);
        }
    }
}
