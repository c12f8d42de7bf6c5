//! The thread that does all disk work, one commit for all the requests that are waiting.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use rusqlite::ErrorCode;

use super::Shared;
use super::clock::StoredClock;
use super::database::is_damage;
use super::directory::{CommitCounts, DataDir};
use super::fills::{Fills, Released};
use super::space::Space;
use super::store::Store;
use crate::allocator;
use crate::config::{Storage, Sync};
use crate::model::{Body, Content, Entry, Name, Refusal, RunId, Spender, Time};
use crate::storage::runs::Unpacked;
use crate::storage::{Changes, Done, Request, runs};
use crate::telemetry::DiskMetrics;

/// How long changes that nobody waits for may ride along with a later commit.
const LINGER: Duration = Duration::from_millis(20);

/// The pause after a failure, and between rounds of tidying up.
const CHORE_PERIOD: Duration = Duration::from_millis(500);

/// How soon a step of the system's clock is recorded while nothing is written.
const CLOCK_CHECK: Duration = Duration::from_secs(1);

/// After a commit of this size, the memory of its pages goes back to the system at once.
const HUGE_COMMIT: usize = 2 << 20;

/// Free space in the database is given back once there is this much, and more than is in use.
const LEAST_SLACK: u64 = 1 << 20;

/// How much is given back at a time, so that no request waits long.
const SHRINK_STEP: u64 = 4 << 20;

pub struct Writer {
    directory: DataDir,
    store: Store,
    fills: Fills,
    /// The requests that the next commit answers.
    waiting: Vec<Done>,
    settings: Storage,
    shared: Arc<Shared>,
    metrics: DiskMetrics,
    clock: StoredClock,
    space: Space,
    synced: u64,
    pusher: SyncSender<()>,
    unpushed: u64,
    /// The log has said that the disk is nearly full.
    is_nearly_full: bool,
    /// When the runs that wait to be packed get their turn.
    packing_due: Option<Instant>,
    /// Bytes that have been taken from the inbox and are not stored.
    uncommitted: usize,
    commit_due: Option<Instant>,
    sync_due: Option<Instant>,
    chores_due: Option<Instant>,
}

impl Writer {
    pub fn new(
        directory: DataDir,
        space: Space,
        store: Store,
        settings: Storage,
        shared: Arc<Shared>,
        metrics: DiskMetrics,
        clock: StoredClock,
    ) -> rusqlite::Result<Self> {
        let (pusher, pushes) = sync_channel(1);
        let log = directory.log();
        if settings.sync != Sync::Always {
            let push = move |()| drop(std::fs::File::open(&log).and_then(|log| log.sync_data()));
            let _ = std::thread::Builder::new()
                .name("disk-sync".to_owned())
                .spawn(move || pushes.iter().for_each(push));
        }
        shared.capacity.store(space.largest_commit().try_into().unwrap_or(usize::MAX), Relaxed);
        store.database.prepare(settings.sync == Sync::Always, space.log_size)?;
        // What a killed broker wrote last may still be in the page cache only.
        let synced = directory.progress().synced.min(store.summary.commits);
        let sync_due = (synced < store.summary.commits).then(Instant::now);
        let mut writer = Self {
            directory,
            store,
            fills: Fills::default(),
            waiting: Vec::new(),
            settings,
            shared,
            metrics,
            clock,
            space,
            synced,
            is_nearly_full: false,
            pusher,
            unpushed: 0,
            uncommitted: 0,
            packing_due: None,
            commit_due: None,
            sync_due,
            chores_due: Some(Instant::now()),
        };
        writer.record_progress();
        writer.measure_capacity();
        Ok(writer)
    }

    pub fn run(mut self, mut report_memory: impl FnMut(usize)) {
        loop {
            report_memory(self.store.cold.runs.memory_size() + self.fills.size());
            let clock_due = self.store.has_deadlines().then(|| Instant::now() + CLOCK_CHECK);
            let due =
                [self.commit_due, self.sync_due, self.chores_due, self.packing_due, clock_due]
                    .into_iter()
                    .flatten()
                    .chain(self.fills.next_due())
                    .min();
            let mut blob_reads = Vec::new();
            let mut closing = None;
            for request in self.shared.take_requests(due) {
                self.chores_due.get_or_insert_with(|| Instant::now() + CHORE_PERIOD);
                if let Request::Read { queue, .. }
                | Request::Hash { queue, .. }
                | Request::Freeze { queue, .. } = &request
                {
                    self.release_fills(queue);
                }
                match request {
                    Request::Write { queue, changes, done } => self.take_in(queue, changes, done),
                    Request::Access { changes, done } => {
                        self.store.apply_access(&changes);
                        self.waiting.push(done);
                    }
                    Request::Read { queue, messages, done } => {
                        drop(done.send(self.read(&queue, &messages)))
                    }
                    Request::Hash { queue, hashing, from, done } => drop(done.send(
                        self.store.hash(&queue, hashing, from).map_err(|error| self.report(&error)),
                    )),
                    Request::Freeze { queue, runs, done } => {
                        self.store
                            .cold
                            .runs
                            .unpacked
                            .extend(Unpacked { queue, runs, done }.in_steps());
                        self.packing_due.get_or_insert_with(Instant::now);
                    }
                    Request::Thaw { queue, runs, done } => {
                        drop(done.send(self.thaw(&queue, &runs)))
                    }
                    Request::Inspect { queue, run, done } => {
                        drop(done.send(self.inspect(&queue, run)))
                    }
                    Request::Blobs { items, done } => blob_reads.push((items, done)),
                    Request::Close { done } => closing = Some(done),
                }
            }
            self.clock.record_any_step(&self.directory);
            self.store.keys.set_time(self.clock.now());
            let now = Instant::now();
            let passed = |due: &mut Option<Instant>| due.take_if(|due| *due <= now).is_some();
            for queue in self.fills.queues_due(closing.is_none().then_some(now)) {
                self.release_fills(&queue);
            }
            let written = self.uncommitted;
            if !self.waiting.is_empty() || closing.is_some() || passed(&mut self.commit_due) {
                self.commit();
            }
            // These come after the commit, so that a search keeps no sender waiting.
            for (items, done) in blob_reads {
                let _ = done.send(self.read_blobs(&items));
            }
            if let Some(done) = closing {
                let result = self.close();
                return drop(done.send(result));
            }
            if passed(&mut self.packing_due) {
                self.pack(written);
            }
            if passed(&mut self.sync_due) {
                self.sync(false);
            }
            if passed(&mut self.chores_due) {
                self.do_chores();
            }
            if self.store.is_dirty() {
                self.commit_due.get_or_insert(now + LINGER);
            }
        }
    }

    fn take_in(&mut self, queue: Name, mut changes: Changes, done: Option<Done>) {
        if self.fills.may_defer(&queue, &changes) {
            return self.fills.defer(queue, changes, done);
        }
        let released = self.fills.release_for(&queue, &mut changes);
        self.apply_released(&queue, released);
        self.uncommitted += changes.stored_size();
        self.store.apply(queue, changes);
        self.waiting.extend(done);
    }

    fn release_fills(&mut self, queue: &Name) {
        let released = self.fills.release_all(queue);
        self.apply_released(queue, released);
    }

    fn apply_released(&mut self, queue: &Name, Released { changes, waiting, reserved }: Released) {
        for changes in changes {
            self.uncommitted += changes.stored_size();
            self.shared.queued_bytes.fetch_add(changes.stored_size(), Relaxed);
            self.store.apply(queue.clone(), changes);
        }
        self.shared.queued_bytes.fetch_sub(reserved, Relaxed);
        self.waiting.extend(waiting);
    }

    fn read(&mut self, queue: &Name, messages: &[Time]) -> Result<Vec<Option<Content>>, Refusal> {
        let bodies = self.store.read(queue, messages).map_err(|error| self.report(&error))?;
        self.report_damage(queue, bodies.iter().filter(|body| body.is_none()).count());
        Ok(bodies)
    }

    fn thaw(&mut self, queue: &Name, runs: &[RunId]) -> Result<Vec<Vec<Entry>>, Refusal> {
        let (entries, damaged) = self.store.thaw(runs).map_err(|error| self.report(&error))?;
        self.report_damage(queue, damaged);
        Ok(entries)
    }

    fn inspect(&mut self, queue: &Name, run: RunId) -> Result<Option<Vec<Entry>>, Refusal> {
        if let Some(entries) = self.store.cold.runs.copy_unpacked(run) {
            let contents = self.read(queue, &runs::paged_out(&entries))?;
            return Ok(Some(runs::loaded(entries, contents)));
        }
        let Store { database, cold, .. } = &self.store;
        let stored = cold.load(database, run).map_err(|error| self.report(&error))?;
        Ok(cold.runs.current(run, stored))
    }

    fn read_blobs(&self, items: &[RunId]) -> Result<Vec<Option<Body>>, Refusal> {
        let Store { database, items: rows, .. } = &self.store;
        items
            .iter()
            .map(|&id| rows.blob(database, id).map_err(|error| self.report(&error)))
            .collect()
    }

    /// Packs waiting runs, until it has done over twice the bytes that senders have just `written`.
    /// That keeps senders from outpacing the packing.
    fn pack(&mut self, written: usize) {
        let mut packed = 0;
        let mut pause = Duration::ZERO;
        while !self.store.cold.runs.unpacked.is_empty() && packed <= 2 * written && pause.is_zero()
        {
            let may_pack = self.space.may_pack() && self.shared.failure.lock().is_none();
            match may_pack.then(|| self.store.pack_next().map_err(|error| self.report(&error))) {
                Some(Ok(weight)) => packed += weight,
                _ => pause = CHORE_PERIOD,
            }
            if pause.is_zero() && self.store.cold.unstored_size() as u64 >= self.space.log_size / 4
            {
                self.commit();
            }
        }
        self.packing_due =
            (!self.store.cold.runs.unpacked.is_empty()).then(|| Instant::now() + pause);
    }

    fn report_damage(&self, queue: &Name, damaged: usize) {
        if damaged > 0 {
            self.metrics.errors.inc();
            tracing::error!(
                file = &*self.directory.database().to_string_lossy(),
                queue = &**queue,
                messages = damaged,
                "dropping messages that are damaged"
            );
        }
    }

    fn commit(&mut self) {
        self.commit_due = None;
        let was_failing = self.shared.failure.lock().is_some();
        let result =
            if self.store.is_dirty() || was_failing { self.write(was_failing) } else { Ok(()) };
        if result.is_ok() {
            self.measure_capacity();
            if self.uncommitted >= HUGE_COMMIT {
                allocator::return_freed_memory();
            }
            self.shared.queued_bytes.fetch_sub(std::mem::take(&mut self.uncommitted), Relaxed);
        }
        self.note_health(&result);
        self.waiting.drain(..).for_each(|done| drop(done.send(result.clone())));
    }

    fn write(&mut self, was_failing: bool) -> Result<(), Refusal> {
        if was_failing {
            // This lets the log start over in space that it already has, if the disk is full.
            let checkpoint = self.store.database.checkpoint(false);
            if self.is_log_overgrown() {
                checkpoint.map_err(|error| self.report(&error))?;
            }
        }
        if self.space.spare() < 8 * self.space.log_size {
            self.store.compact();
        }
        let started = Instant::now();
        self.store.commit().map_err(|error| self.report(&error))?;
        match self.settings.sync {
            Sync::Always => {
                self.metrics.sync_seconds.observe(started.elapsed().as_secs_f64());
                self.synced = self.store.summary.commits;
            }
            Sync::Every(_) if was_failing => self.checkpoint(false)?,
            // The sync starts early enough to have a chance of ending within the interval.
            Sync::Every(interval) => {
                self.write_behind();
                let interval = interval.min(Duration::from_secs(86_400));
                self.sync_due.get_or_insert(started + interval.mul_f32(0.9));
            }
        }
        self.record_progress();
        Ok(())
    }

    /// SQLite says nothing when its own checkpoints fail, and lets the log grow.
    fn is_log_overgrown(&self) -> bool {
        std::fs::metadata(self.directory.log()).is_ok_and(|log| log.len() > 2 * self.space.log_size)
    }

    /// Has another thread push the log towards the disk, so that the next checkpoint, which holds up
    /// all writes, finds little left to sync. Nothing relies on it.
    fn write_behind(&mut self) {
        self.unpushed += self.uncommitted as u64;
        if self.unpushed > self.space.log_size / 16 {
            self.unpushed = 0;
            let _ = self.pusher.try_send(());
        }
    }

    fn sync(&mut self, truncate: bool) {
        if let failure @ Err(_) = self.checkpoint(truncate) {
            self.note_health(&failure);
        }
    }

    fn checkpoint(&mut self, truncate: bool) -> Result<(), Refusal> {
        let started = Instant::now();
        self.store.database.checkpoint(truncate).map_err(|error| self.report(&error))?;
        if std::mem::replace(&mut self.synced, self.store.summary.commits) != self.synced {
            self.metrics.sync_seconds.observe(started.elapsed().as_secs_f64());
        }
        self.record_progress();
        Ok(())
    }

    fn close(mut self) -> Result<(), Refusal> {
        let failure = self.shared.failure.lock().clone();
        failure.map_or_else(|| self.checkpoint(true), Err)?;
        // Truncating the log has freed its reserve, which the next start may need.
        self.measure_capacity();
        // Without it, the next start takes this stop for a crash, and ends the leases.
        let _ = self.directory.record_close(self.store.summary.commits);
        Ok(())
    }

    /// Frees memory and disk, and stops being called once there is nothing left to free.
    fn do_chores(&mut self) {
        let was_idle = self.store.is_idle();
        self.store.sweep();
        if self.is_log_overgrown() {
            self.sync(false);
        }
        let (used, slack) = self.store.database.usage().unwrap_or_default();
        let is_healthy = self.shared.failure.lock().is_none();
        let has_free_space =
            self.directory.space().is_ok_and(|(free, _)| free > 2 * self.space.log_size);
        let is_cramped = self.measure_capacity() / 2 > self.space.left_to_log();
        let shrinks =
            is_healthy && has_free_space && slack > LEAST_SLACK && (slack > used || is_cramped);
        if shrinks && self.store.database.shrink(SHRINK_STEP.min(self.space.log_size)).is_ok() {
            self.chores_due = Some(Instant::now() + LINGER);
            return;
        }
        // Under a backlog the log keeps its space, which takes will need if others fill the disk.
        if was_idle && is_healthy && has_free_space {
            self.sync(used < LEAST_SLACK && !self.space.has_backlog());
        }
        if was_idle {
            // The allocator hands memory back only in the course of this thread's allocations.
            self.store.database.release_memory();
            allocator::return_freed_memory();
        }
        // Others may free space on a disk that is short of it, and refused sends do not wake this thread.
        if self.measure_capacity() < 8 * self.space.log_size || !was_idle {
            self.chores_due = Some(Instant::now() + CHORE_PERIOD);
        }
        self.metrics
            .used
            .set(self.directory.size().saturating_sub(slack).try_into().unwrap_or(i64::MAX));
    }

    /// Tells the queues how much more fits. Returns what is left for senders.
    fn measure_capacity(&mut self) -> u64 {
        self.space.measure(&self.directory, self.store.database.usage().unwrap_or_default());
        for (spender, at_once) in &self.shared.available {
            at_once.store(self.space.at_once(spender).try_into().unwrap_or(usize::MAX), Relaxed);
        }
        let Space { used, limit, .. } = self.space;
        let available = self.space.left_for(Spender::Sender);
        self.shared.space_left.store(available, Relaxed);
        if available < 2 * self.space.log_size && !std::mem::replace(&mut self.is_nearly_full, true)
        {
            tracing::warn!(
                file = &*self.directory.database().to_string_lossy(),
                used,
                limit,
                "the disk is nearly full; sends that do not fit are refused"
            );
        } else if available > 4 * self.space.log_size && std::mem::take(&mut self.is_nearly_full) {
            tracing::info!(used, limit, "the disk has room again");
        }
        self.metrics.space.set(self.space.capacity(), available);
        self.metrics.limit.set(limit.try_into().unwrap_or(i64::MAX));
        available
    }

    fn record_progress(&self) {
        // Without it, damage to the log is harder to see, and nothing else is lost.
        let _ = self.directory.record_progress(CommitCounts {
            written: self.store.summary.commits,
            synced: self.synced,
        });
    }

    fn report(&self, error: &rusqlite::Error) -> Refusal {
        self.metrics.errors.inc();
        let advice = is_damage(error).then_some("stop the broker and run `quintet salvage`");
        tracing::error!(file = &*self.directory.database().to_string_lossy(), %error, advice, "disk failure");
        if error.sqlite_error_code() == Some(ErrorCode::DiskFull) {
            Refusal::DiskFull
        } else {
            Refusal::Storage
        }
    }

    /// While writes fail, sends are refused and the write is tried again and again.
    fn note_health(&mut self, result: &Result<(), Refusal>) {
        let before = std::mem::replace(&mut *self.shared.failure.lock(), result.clone().err());
        match result {
            Err(_) => self.commit_due = Some(Instant::now() + CHORE_PERIOD),
            Ok(()) if before.is_some() => tracing::info!("the disk takes writes again"),
            Ok(()) => {}
        }
    }
}
