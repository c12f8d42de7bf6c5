//! The owner's side of one slot's journal: one commit for all the requests that are waiting.

mod blobs;
mod cleaning;
mod reading;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, timeout, timeout_at};

use super::Error;
use super::chain::Chain;
use super::cold::ColdRuns;
use super::commit::{Appendix, Commit};
use super::index::{Index, OPTIONS_SIZE, Serial};
use super::items::Items;
use super::replay::Replay;
use super::unconfirmed::Unconfirmed;
use crate::allocator;
use crate::model::{Name, Refusal, ReplicaId};
use crate::storage::runs::{RunChange, Runs, Unpacked};
use crate::storage::{Changes, Done, Freeze, Recovered, Request};

/// How long changes that nobody waits for may ride along with a later commit.
const LINGER: Duration = Duration::from_millis(5);

/// A commit takes no further write once its bodies and updates take this much memory.
const FULL_COMMIT: usize = 2 << 20;

/// What is freed by work on this many messages goes back to the system at once.
const MANY_MESSAGES: usize = 10_000;

const TRIM_DELAY: Duration = Duration::from_millis(500);

/// How long a handover waits for the deletion of runs.
const DELETION_TIMEOUT: Duration = Duration::from_millis(250);

/// Roughly the memory of a new message's head, of that as it is encoded, and of its place in the index.
const COMMITTING_SIZE: usize = 176;

pub struct Log {
    chain: Chain,
    index: Index,
    cold: ColdRuns,
    items: Items,
    unconfirmed: Arc<Unconfirmed>,
    /// How much of what `unconfirmed` has reserved is in `writes`.
    reserved_bytes: usize,
    /// The appendix of the commit that was read last, cached because neighbouring reads mostly need
    /// the same one.
    appendix: Option<(Serial, Appendix)>,
    writes: Vec<(Name, Changes)>,
    waiting: Vec<Done>,
    unwritten_bytes: usize,
    commit_due: Option<Instant>,
    trim_due: Option<Instant>,
    /// Present shortly after runs have been packed.
    packing_until: Option<Instant>,
}

impl Log {
    /// Claims the slot that `chain` has just looked at, and returns what it holds.
    pub async fn claim(
        mut chain: Chain,
        me: ReplicaId,
        unconfirmed: Arc<Unconfirmed>,
    ) -> Result<(Self, Recovered), Error> {
        let was_closed = chain.is_released();
        let was_used = chain.latest() > 0;
        chain.claim(me).await?;
        let (index, runs, items, mut recovered) = replay(&chain).await?;
        let cold = ColdRuns::restore(runs, &chain, &mut recovered).await?;
        if was_used {
            cold.delete_orphans(&items, chain.latest());
        }
        recovered.was_closed = was_closed;
        let inward = chain.offset.reversed();
        if !inward.is_zero() {
            recovered.keys.iter_mut().for_each(|(_, key)| key.expires = inward.shift(key.expires));
            recovered.items.iter_mut().for_each(|item| item.shift(|time| inward.shift(time)));
            for (queue, entries) in &mut recovered.messages {
                entries.iter_mut().for_each(|entry| entry.shift(queue, |time| inward.shift(time)));
            }
            recovered
                .runs
                .iter_mut()
                .for_each(|(_, run)| *run = run.shifted(|time| inward.shift(time)).into());
        }
        let log = Self {
            chain,
            index,
            cold,
            items,
            unconfirmed,
            reserved_bytes: 0,
            appendix: None,
            writes: Vec::new(),
            waiting: Vec::new(),
            unwritten_bytes: 0,
            commit_due: None,
            packing_until: None,
            trim_due: Some(Instant::now() + TRIM_DELAY),
        };
        Ok((log, recovered))
    }

    /// Serves until it is told to close, and then releases the slot. It tells `report_size` how much memory
    /// it takes, and asks `may_cache` whether it may keep caches of that size besides. After an error
    /// the slot must be claimed anew, since what is stored is then unknown.
    pub async fn run(
        mut self,
        mut requests: UnboundedReceiver<Vec<Request>>,
        mut report_size: impl FnMut(usize),
        mut may_cache: impl FnMut(usize) -> bool,
    ) -> Result<(), Error> {
        loop {
            report_size(self.memory_size());
            if !may_cache(self.chain.cached_bytes() + self.cold.runs.cached_size()) {
                self.clear_caches();
            }
            self.unconfirmed.set_replay_size(self.index.size());
            let key_expiry = self.index.next_key_expiry().and_then(|expiry| {
                Instant::now().checked_add(expiry.since(self.chain.now()) + TRIM_DELAY)
            });
            // Other slots may free the space that it waits for.
            let is_postponed = !self.cold.runs.unpacked.is_empty() || self.is_wasteful();
            let retry = is_postponed.then(|| Instant::now() + TRIM_DELAY);
            let due = [self.commit_due, self.trim_due, self.packing_until, key_expiry, retry]
                .into_iter()
                .flatten()
                .min();
            let mut next = match due {
                _ if self.may_clean() || self.may_pack() => requests.try_recv().ok(),
                Some(due) => timeout_at(due, requests.recv()).await.ok().flatten(),
                None => Some(requests.recv().await.ok_or(Error::Fenced)?),
            };
            while let Some(mut group) = next {
                // `Hash` and `Close` force a commit, so they go last. A commit must not fall
                // between the writes of a transaction.
                group.sort_by_key(|request| {
                    matches!(request, Request::Hash { .. } | Request::Close { .. })
                });
                for request in group {
                    if self.carry_out(request).await? {
                        return Ok(());
                    }
                }
                next = (self.unwritten_bytes < FULL_COMMIT)
                    .then(|| requests.try_recv().ok())
                    .flatten();
            }
            let now = Instant::now();
            if key_expiry.is_some_and(|due| due <= now) {
                self.expire_keys().await?;
            }
            let written = self.writes.iter().map(|(_, changes)| changes.stored_size()).sum();
            if !self.waiting.is_empty()
                || self.unwritten_bytes >= FULL_COMMIT
                || self.commit_due.is_some_and(|due| due <= now)
            {
                report_size(self.memory_size());
                self.commit().await?;
            }
            self.packing_until.take_if(|until| *until <= now);
            self.pack(written).await?;
            if self.may_clean() {
                self.clean().await?;
            }
            if self.trim_due.take_if(|due| *due <= now).is_some() {
                self.trim().await?;
            }
        }
    }

    /// It includes what the waiting writes will take while they are committed, besides their bodies.
    fn memory_size(&self) -> usize {
        let added = self.writes.iter().map(|(_, changes)| changes.added.len()).sum::<usize>();
        self.index.memory_size()
            + self.cold.runs.memory_size()
            + self.items.memory_size()
            + added * COMMITTING_SIZE
    }

    fn may_pack(&self) -> bool {
        let next = self.cold.runs.unpacked.front();
        next.is_some_and(|next| self.unconfirmed.space().can_spare(next.weight()))
    }

    /// Frees the memory and the records that are not needed.
    async fn trim(&mut self) -> Result<(), Error> {
        self.cold.sweep(&self.chain).await?;
        if self.cold.runs.has_changes() {
            self.commit().await?;
        }
        if self.cold.runs.needs_sweep() {
            self.trim_due.get_or_insert_with(|| Instant::now() + TRIM_DELAY);
        }
        self.clear_caches();
        self.cold.delete_ended(&self.items, &self.chain);
        tokio::spawn(self.chain.trim(self.chain.floor()));
        Ok(())
    }

    fn clear_caches(&mut self) {
        self.chain.clear_cache();
        self.cold.runs.clear_cache();
        self.appendix = None;
    }

    /// Packs waiting runs, until it has done over twice the bytes that senders have just `written`.
    /// That keeps senders from outpacing the packing.
    async fn pack(&mut self, written: usize) -> Result<(), Error> {
        let mut packed = 0;
        while packed <= 2 * written
            && self.may_pack()
            && let Some(mut next) = self.cold.runs.unpacked.pop_front()
        {
            let _permit = self.chain.permit_to_pack().await?;
            packed += next.weight();
            let arrivals = next.paged_out();
            let contents = self.read(&next.queue, &arrivals).await?;
            let removal = next.load(&arrivals, contents);
            self.cold.add(&next.queue, next.runs).await?;
            self.record(next.queue, removal);
            let _ = next.done.send(Ok(()));
            self.packing_until = Some(Instant::now() + TRIM_DELAY);
        }
        Ok(())
    }

    /// Adds changes to the next commit.
    fn record(&mut self, queue: Name, mut changes: Changes) {
        self.cold.runs.absorb(&queue, &mut changes);
        self.unwritten_bytes += changes.bodies.len()
            + changes.envelopes.size()
            + changes.items_size()
            + changes.updated.len() * OPTIONS_SIZE;
        self.writes.push((queue, changes));
        self.commit_due.get_or_insert_with(|| Instant::now() + LINGER);
    }

    /// Returns whether the request has closed the log.
    async fn carry_out(&mut self, request: Request) -> Result<bool, Error> {
        self.trim_due.get_or_insert_with(|| Instant::now() + TRIM_DELAY);
        let outward = self.chain.offset;
        match request {
            Request::Write { queue, mut changes, done } => {
                self.reserved_bytes += changes.stored_size();
                if !outward.is_zero() {
                    changes.shift(&queue, |time| outward.shift(time));
                }
                self.record(queue, changes);
                self.waiting.extend(done);
            }
            Request::Freeze { queue, mut runs, done } => {
                for Freeze { run, entries } in runs.iter_mut().filter(|_| !outward.is_zero()) {
                    *run = run.shifted(|time| outward.shift(time)).into();
                    entries
                        .iter_mut()
                        .for_each(|entry| entry.shift(&queue, |time| outward.shift(time)));
                }
                self.cold.runs.unpacked.push_back(Unpacked { queue, runs, done });
            }
            Request::Thaw { queue, runs, done } => {
                let mut runs = self.cold.thaw(&self.chain, &runs).await?;
                for entry in runs.iter_mut().flatten().filter(|_| !outward.is_zero()) {
                    entry.shift(&queue, |time| outward.reversed().shift(time));
                }
                let _ = done.send(Ok(runs));
            }
            Request::Inspect { queue, run, done } => {
                let mut entries = self.inspect(&queue, run).await?;
                for entry in entries.iter_mut().flatten().filter(|_| !outward.is_zero()) {
                    entry.shift(&queue, |time| outward.reversed().shift(time));
                }
                let _ = done.send(Ok(entries));
            }
            Request::Read { queue, mut messages, done } => {
                messages.iter_mut().for_each(|id| *id = outward.shift(*id));
                let _ = done.send(Ok(self.read(&queue, &messages).await?));
            }
            Request::Hash { queue, hashing, from, done } => {
                let mut digests = self.hash(&queue, hashing, outward.shift(from)).await?;
                digests.iter_mut().for_each(|(id, _)| *id = outward.reversed().shift(*id));
                let _ = done.send(Ok(digests));
            }
            Request::Blobs { items, done } => self.read_blobs(items, done),
            // Rights belong to no slot, and have a stream of their own.
            Request::Access { done, .. } => _ = done.send(Err(Refusal::Storage)),
            Request::Close { done } => {
                self.commit().await?;
                self.cold.delete_ended(&self.items, &self.chain);
                // A slot that keeps a record gets another owner, which deletes what is left.
                let is_tidy = timeout(DELETION_TIMEOUT, self.cold.deletions_done()).await.is_ok();
                self.index.expire_keys(self.chain.now());
                self.chain.release(is_tidy && self.index.is_empty()).await?;
                let _ = done.send(Ok(()));
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Only a record can raise the floor, so this writes an empty one if that frees any.
    async fn expire_keys(&mut self) -> Result<(), Error> {
        let floor = self.index.floor();
        self.index.expire_keys(self.chain.now());
        if self.index.floor() == floor { Ok(()) } else { self.write(Vec::new(), Vec::new()).await }
    }

    /// Stores the waiting writes as one commit. A write with no changes is stored too, because its
    /// success proves that this replica still owns the slot.
    async fn commit(&mut self) -> Result<(), Error> {
        self.commit_due = None;
        self.unwritten_bytes = 0;
        self.write_blobs().await?;
        let writes = std::mem::take(&mut self.writes);
        let runs = self.cold.runs.take_changes();
        let messages = writes
            .iter()
            .map(|(_, changes)| changes.added.len() + changes.updated.len() + changes.removed.len())
            .sum::<usize>();
        if !writes.is_empty() || !runs.is_empty() {
            let takes = self.unconfirmed.takes();
            self.write(writes, runs).await?;
            self.unconfirmed.confirm(std::mem::take(&mut self.reserved_bytes), takes);
        }
        if messages >= MANY_MESSAGES {
            allocator::return_freed_memory();
        }
        self.waiting.drain(..).for_each(|done| _ = done.send(Ok(())));
        Ok(())
    }

    async fn write(
        &mut self,
        writes: Vec<(Name, Changes)>,
        runs: Vec<RunChange>,
    ) -> Result<(), Error> {
        let (commit, bytes) = Commit::encode(writes, runs);
        let serial = self.index.apply(&commit);
        let floor = self.chain.floor();
        let parts = self.chain.write(&bytes, self.index.floor()).await?;
        self.index.place(serial, parts);
        let ended = commit.appendix.items.into_iter().filter_map(|change| self.items.apply(change));
        self.cold.runs.ended.extend(ended);
        if self.chain.floor() > floor && self.unconfirmed.space().is_tight() {
            self.chain.trim(self.chain.floor()).await;
        }
        self.trim_due.get_or_insert_with(|| Instant::now() + TRIM_DELAY);
        Ok(())
    }
}

/// The new owner may be full already, and a replay frees about as much memory as it keeps.
async fn replay(chain: &Chain) -> Result<(Index, Runs, Items, Recovered), Error> {
    let mut replay = Replay::default();
    let mut messages = 0;
    let apply = |commit: Commit, parts| {
        messages +=
            commit.sections.iter().map(|it| it.added.len() + it.updated.len()).sum::<usize>();
        replay.apply(commit, parts);
        if messages >= MANY_MESSAGES {
            messages = 0;
            allocator::return_freed_memory();
        }
    };
    chain.replay(apply).await?;
    let (index, runs, items, recovered) = replay.finish();
    if recovered.message_count() >= MANY_MESSAGES {
        allocator::return_freed_memory();
    }
    Ok((index, runs, items, recovered))
}
