//! What a queue tells the journal, if there is one.

use std::collections::VecDeque;

use tokio::sync::oneshot;

use super::Added;
use super::state::State;
use crate::model::queue::{JournalCapacity, MESSAGE_OVERHEAD};
use crate::model::{Custody, Delivery, DropReason, Entry, Op, Refusal, Spender, Time};
use crate::runtime::memory::Pressure;
use crate::storage::{Changes, Done, Receipt, Request, Throttle};

/// What a batch may still store.
pub struct DiskBudget {
    pub capacity: JournalCapacity,
    /// Once the queue takes this much memory, new bodies stay on disk only.
    page_out_from: usize,
    pub added: Option<Added>,
}

impl State {
    pub(super) fn disk_budget(&self, spender: Spender) -> Option<DiskBudget> {
        let journal = self.journal.as_deref()?;
        let memory = &self.runtime.memory;
        let page_out_from = self.memory.bytes() + memory.available_to_bodies();
        Some(DiskBudget {
            capacity: JournalCapacity {
                available: journal.available(spender),
                most: journal.capacity(),
            },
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
        if self.journal.is_some() && self.runtime.memory.pressure() >= Pressure::Low {
            self.queue.hash(&mut entry.message);
            entry.message.page_out();
        }
    }

    /// Also pages the body out if memory is getting short and no consumer is about to get it.
    pub(super) fn record_arrival(&mut self, entry: &mut Entry, disk: &mut DiskBudget) {
        let name = &self.stats.name;
        self.changes.get_or_insert_default().add(entry, name);
        if let Ok(available) = &mut disk.capacity.available {
            *available = available.saturating_sub(entry.message.body.len() + MESSAGE_OVERHEAD);
        }
        disk.added = Some(Added::including(disk.added.take(), entry));
        if self.queue.memory_size() + entry.message.memory_size() > disk.page_out_from
            && self.waiters.len() == 0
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

    /// Records a visit or a lease. A removal is recorded later, when the message has been delivered.
    #[inline]
    pub(super) fn record_delivery(&mut self, delivery: &Delivery) {
        if delivery.custody != Custody::Removed {
            self.record_update(&delivery.entry);
        }
    }

    /// How many more leases or other updates the journal has space for. One that is failing keeps
    /// them until it works again.
    pub(super) fn affordable_updates(&self, spender: Spender) -> usize {
        match self.journal.as_ref().map(|journal| journal.available(spender)) {
            Some(Ok(bytes)) => bytes / Changes::UPDATE_SIZE,
            Some(Err(Refusal::DiskFull)) if spender == Spender::Consumer => 0,
            _ => usize::MAX,
        }
    }

    #[inline]
    pub(super) fn submit_changes(&mut self) {
        if let Some(mut changes) = self.changes.take().filter(|changes| !changes.is_empty())
            && let Some(journal) = self.journal.as_deref()
        {
            // Nobody was promised these, and a start works them out again: that a lease or a delay
            // has ended, or was extended. They must not take the space that frees the journal.
            if !changes.updated.is_empty() && self.affordable_updates(Spender::LastResort) == 0 {
                changes.updated.clear();
            }
            journal.submit(Request::Write {
                queue: self.stats.name.clone(),
                changes: *changes,
                done: None,
            });
        }
    }

    /// Submits the changes. `done` is told once all that this queue has recorded so far is stored.
    pub(super) fn submit_changes_for(&mut self, done: Done) {
        let queue = self.stats.name.clone();
        let changes = *self.changes.take().unwrap_or_default();
        match &self.journal {
            Some(journal) => journal.submit(Request::Write { queue, changes, done: Some(done) }),
            None => _ = done.send(Ok(())),
        }
    }

    /// Submits the changes. It succeeds once all that this queue has recorded so far is stored.
    pub(super) fn await_commit(&mut self) -> Receipt {
        let (done, receipt) = oneshot::channel();
        self.submit_changes_for(done);
        receipt
    }

    #[inline]
    pub(super) fn throttle(&self) -> Option<&dyn Throttle> {
        self.journal.as_ref()?.throttle()
    }

    /// How many messages it may hand out before it must wait for a commit.
    #[inline]
    pub(super) fn takes_left(&self) -> usize {
        self.throttle().map_or(usize::MAX, Throttle::takes_left)
    }

    #[inline]
    pub(super) fn note_takes(&self, count: usize) {
        self.throttle().into_iter().for_each(|throttle| throttle.note_takes(count));
    }

    /// Present if `ops` must wait until the journal's size is known better.
    #[inline]
    pub(super) fn hold_back_sends(&self, ops: &VecDeque<Op>) -> Option<Receipt> {
        self.throttle().filter(|_| ops.iter().any(Op::needs_capacity))?.hold_back_sends()
    }

    /// Takes in messages that the journal held, in order of arrival.
    ///
    /// Their leases go on only if `was_closed`. After a crash nobody knows whether a worker ever got
    /// the message, and a lease that ran out while the queue was away could not be extended.
    pub fn restore(&mut self, mut entries: Vec<Entry>, was_closed: bool) {
        if self.is_evicted() {
            return;
        }
        let now = self.catch_up();
        entries.last().into_iter().for_each(|last| self.queue.tick_past(last.arrived));
        let forgets_leases = self.must_forget_leases();
        for entry in &mut entries {
            let stored = entry.message.history();
            let mut history = stored;
            if !(was_closed && history.not_before > now) {
                history.interrupt_lease(now);
            }
            if forgets_leases && history.has_ended_lease() {
                history.forget_lease();
            }
            if history != stored {
                *entry.message.history_mut() = history;
                self.record_update(entry);
            }
        }
        self.retry(entries, None, now);
        self.publish_changes(now);
    }

    /// A message stays in memory while its lease can be settled, and a full broker may be taking over
    /// another's queues. Forgetting an ended lease costs at most one more delivery. The answer then
    /// stays yes, since a group's later leases would pass for current without its earlier ones.
    fn must_forget_leases(&mut self) -> bool {
        let Some(paging) = &mut self.paging else { return false };
        paging.was_restored_full |= self.runtime.memory.available(Spender::Consumer) == 0;
        paging.was_restored_full
    }

    /// Drops the messages of a failed write, whose sender was told that they were not stored.
    pub fn retract(&mut self, Added { arrivals, priorities, count, .. }: Added) {
        if self.is_evicted() {
            // One batch's arrivals follow each other without a gap.
            let ids = (arrivals.start().0..=arrivals.end().0).map(Time);
            self.changes().into_iter().for_each(|changes| changes.removed.extend(ids.clone()));
            self.submit_changes();
            return self.runtime.metrics.drop_messages(DropReason::Unstored, count);
        }
        let unstored = self.queue.remove_arrivals(arrivals, priorities);
        self.drop_entries(unstored, DropReason::Unstored);
        self.refresh();
    }

    /// Drops messages whose bodies turned out to be damaged as they were being delivered.
    pub fn drop_damaged(&mut self, deliveries: Vec<Delivery>) {
        let damaged = deliveries.into_iter().flat_map(|Delivery { entry, custody }| {
            let arrived = entry.arrived;
            let priority = entry.message.priority;
            match custody {
                Custody::Removed => vec![entry],
                _ => self.queue.remove_arrivals(arrived..=arrived, priority..=priority),
            }
        });
        let damaged = damaged.collect();
        self.drop_entries(damaged, DropReason::Damaged);
        self.refresh();
    }
}
