//! What a queue tells the journal, if there is one.

use std::ops::RangeInclusive;

use super::state::State;
use crate::model::{
    Body, Custody, Delivery, Digest, DropReason, Entry, Hashing, Op, Outcome, Refusal, SendMode,
    Time,
};
use crate::storage::{self, Changes, Digests, MESSAGE_OVERHEAD, Receipt, Request};

/// Bodies stay in memory as well until this share of `--max-memory` is in use. The rest of it is for
/// the bookkeeping of messages whose bodies are on disk only.
const RESIDENT_SHARE: usize = 3;

/// What a batch may still store.
pub struct DiskBudget {
    pub room: Result<usize, Refusal>,
    /// The most that the journal could take at once if it were empty.
    pub largest: usize,
    /// The weight of the queue from which on bodies stay on disk only.
    page_out_from: usize,
    pub added: Option<Added>,
}

/// The messages that a batch has added.
pub struct Added {
    arrivals: RangeInclusive<Time>,
    count: usize,
}

impl State {
    pub(super) fn disk_budget(&self) -> Option<DiskBudget> {
        let (journal, memory) = (self.journal.as_deref()?, &self.core.memory);
        let page_out_from =
            self.charge.bytes() + (memory.limit() / RESIDENT_SHARE).saturating_sub(memory.used());
        Some(DiskBudget {
            room: journal.room(),
            largest: journal.capacity(),
            page_out_from,
            added: None,
        })
    }

    /// Where changes collect until they are submitted. `None` without a journal.
    #[inline]
    pub(super) fn changes(&mut self) -> Option<&mut Changes> {
        self.journal.as_ref().map(|_| &mut **self.changes.get_or_insert_default())
    }

    pub(super) fn reserve_changes<'a>(&mut self, ops: impl Iterator<Item = &'a Op>) {
        let Some(changes) = self.changes() else { return };
        let sizes = ops.filter_map(|op| {
            if let Op::Send(message, _) = op { Some(message.body.len()) } else { None }
        });
        let (messages, bytes) =
            sizes.fold((0, 0), |(messages, bytes), size| (messages + 1, bytes + size));
        changes.reserve(messages, bytes);
    }

    /// Pages out a body that the journal has, if memory is getting short.
    pub(super) fn spare_memory(&self, entry: &mut Entry) {
        if self.journal.is_some()
            && self.core.memory.used() > self.core.memory.limit() / RESIDENT_SHARE
        {
            entry.message.page_out();
        }
    }

    /// Also pages the body out if memory is getting short and no consumer is about to get it.
    pub(super) fn record_arrival(&mut self, entry: &mut Entry, disk: &mut DiskBudget) {
        self.changes().into_iter().for_each(|changes| changes.add(entry));
        if let Ok(room) = &mut disk.room {
            *room = room.saturating_sub(entry.message.body.len() + MESSAGE_OVERHEAD);
        }
        let (first, count) = disk
            .added
            .as_ref()
            .map_or((entry.arrived, 0), |added| (*added.arrivals.start(), added.count));
        disk.added = Some(Added { arrivals: first..=entry.arrived, count: count + 1 });
        if self.queue.weight() + entry.message.weight() > disk.page_out_from && self.line.len() == 0
        {
            entry.message.page_out();
        }
    }

    pub(super) fn record_update(&mut self, entry: &Entry) {
        self.changes().into_iter().for_each(|changes| changes.update(entry));
    }

    pub(super) fn record_removal(&mut self, entries: &[Entry]) {
        self.changes()
            .into_iter()
            .for_each(|changes| changes.removed.extend(entries.iter().map(|entry| entry.arrived)));
    }

    /// A visit or a lease changes a message that stays. A removal is recorded when it is settled.
    #[inline]
    pub(super) fn record_delivery(&mut self, delivery: &Delivery) {
        if delivery.custody != Custody::Removed {
            self.record_update(&delivery.entry);
        }
    }

    #[inline]
    pub(super) fn submit_changes(&mut self) {
        if let Some(changes) = self.changes.take().filter(|changes| !changes.is_empty())
            && let Some(journal) = self.journal.as_deref()
        {
            journal.submit(Request::Write {
                queue: self.stats.name.clone(),
                changes: *changes,
                done: None,
            });
        }
    }

    /// Tells when all that this queue has recorded so far is safe.
    pub(super) fn store_changes(&mut self) -> Option<Receipt> {
        let (queue, changes) = (self.stats.name.clone(), *self.changes.take().unwrap_or_default());
        Some(storage::ask(self.journal.as_deref()?, |done| Request::Write {
            queue,
            changes,
            done: Some(done),
        }))
    }

    /// Asks for those bodies in `outcomes` that are on disk only. Asking from here puts the read ahead
    /// of any later removal.
    pub(super) fn read_bodies(&self, outcomes: &[Outcome]) -> Option<Receipt<Vec<Option<Body>>>> {
        storage::read_paged_out(self.journal.as_deref()?, &self.stats.name, outcomes)
    }

    /// Readies the queue for operations that compare bodies. Returns whether there are any, and the
    /// hashes that must be [learnt](State::learn_digests) before they can run.
    pub(super) fn prepare_hashing<'a>(
        &mut self,
        ops: impl Iterator<Item = &'a Op>,
    ) -> (bool, Option<Receipt<Digests>>) {
        let Some(journal) = self.journal.as_deref() else { return (false, None) };
        let wanted = ops.filter_map(|op| match op {
            Op::Has(_) => Some(Hashing::Sha256),
            Op::Send(_, SendMode::Unique) | Op::SendAll(_, SendMode::Unique, _)
                if !self.core.allow_duplicates =>
            {
                Some(Hashing::Keyed)
            }
            _ => None,
        });
        let Some(wanted) = wanted.max().filter(|_| self.can_afford_hashing()) else {
            return (false, None);
        };
        let queue = self.stats.name.clone();
        (
            true,
            (!self.queue.start_hashing(wanted))
                .then(|| storage::ask(journal, |done| Request::Hash { queue, done })),
        )
    }

    pub fn learn_digests(&mut self, digests: &[(Time, Digest)]) {
        self.queue.learn_digests(digests);
        self.refresh();
    }

    /// Takes in messages that the journal held, in order of arrival.
    pub fn restore(&mut self, entries: Vec<Entry>) {
        if self.is_evicted() {
            return;
        }
        let now = self.catch_up();
        entries.last().into_iter().for_each(|last| self.queue.follow(last.arrived));
        self.retry(entries, None, now);
        self.conclude(now);
    }

    /// Gives up those of these messages that it still has, because their sender was told that they
    /// were not stored.
    pub fn retract(&mut self, Added { arrivals, count }: &Added) {
        if self.is_evicted() {
            return self.core.metrics.drop_messages(DropReason::Unstored, *count);
        }
        let unstored = self.queue.remove_where(|entry| arrivals.contains(&entry.arrived));
        self.drop_entries(unstored, DropReason::Unstored);
        self.refresh();
    }

    /// Drops messages whose bodies turned out to be damaged as they were being delivered.
    pub fn drop_damaged(&mut self, deliveries: Vec<Delivery>) {
        let (taken, kept): (Vec<_>, Vec<_>) =
            deliveries.into_iter().partition(|delivery| delivery.custody == Custody::Removed);
        let mut damaged: Vec<_> = taken.into_iter().map(|delivery| delivery.entry).collect();
        if !kept.is_empty() {
            damaged.extend(
                self.queue.remove_where(|entry| {
                    kept.iter().any(|copy| copy.entry.arrived == entry.arrived)
                }),
            );
        }
        self.drop_entries(damaged, DropReason::Damaged);
        self.refresh();
    }

    fn refresh(&mut self) {
        let now = self.catch_up();
        self.conclude(now);
    }
}
