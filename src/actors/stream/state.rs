//! What a stream actor holds, and how it answers those who read.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::sync::oneshot;

use super::StreamActor;
use super::pending::{Appends, Garbage, Merge};
use crate::actors::handle::Handle;
use crate::actors::lifecycle::Lifecycle;
use crate::model::rules::Retention;
use crate::model::stream::{Block, Extent, Read, Stream, Stretch};
use crate::model::{Body, Refusal, RunId, Time};
use crate::runtime::Runtime;
use crate::runtime::memory::{Pool, Reservation, Window};
use crate::runtime::slices::wake_after_others;
use crate::storage::{self, Changes, Done, Journal, Ownership, Receipt, Request, Value};
use crate::telemetry::Stats;

/// Roughly the memory for finding the bytes of a block that is in memory.
const RESIDENT_OVERHEAD: usize = 96;

/// How often a stream whose slot is paused looks whether it may go on.
const PAUSED_CHECK: Duration = Duration::from_millis(250);

pub struct State {
    pub(super) runtime: Arc<Runtime>,
    pub(super) stats: Arc<Stats>,
    pub(super) journal: Option<Arc<dyn Journal>>,
    pub(super) lifecycle: Lifecycle<StreamActor>,
    /// The blocks that are stored. Only those can be read, so an offset that was seen never comes again.
    pub(super) stream: Stream,
    /// By first offset, the bytes of the loose blocks, and without a journal those of all.
    resident: BTreeMap<u64, Body>,
    resident_size: usize,
    /// `None` if the room is no longer configured to be a stream. What it has stays until it gives way.
    pub(super) retention: Option<Retention>,
    rules_version: u64,
    pub(super) appends: Appends,
    pub(super) merge: Option<Merge>,
    pub(super) garbage: Garbage,
    /// Those who wait for the extent to differ from `announced`.
    watchers: Vec<oneshot::Sender<()>>,
    announced: Extent,
    /// The damaged blocks that have been logged.
    pub(super) damaged: HashSet<RunId>,
    memory: Reservation,
    spare_memory: Reservation,
    /// Wakes the actor when memory gets short.
    alarm: Option<Window>,
}

/// The answer to a read.
pub enum Fetched {
    /// The receipt brings the bytes of the blocks that lack theirs and are not lost.
    Blocks(Stretch, Option<Receipt<Vec<Option<Body>>>>),
    /// It is to be repeated once this has ended.
    NotYet(Receipt),
}

impl State {
    pub(super) fn new(handle: &Handle<StreamActor>, lifecycle: Lifecycle<StreamActor>) -> Self {
        let runtime = Arc::clone(handle.runtime());
        runtime.note_stream();
        Self {
            stats: Arc::clone(handle.stats()),
            journal: handle.journal().cloned(),
            lifecycle,
            stream: Stream::default(),
            resident: BTreeMap::new(),
            resident_size: 0,
            retention: None,
            rules_version: 0,
            appends: Appends::default(),
            merge: None,
            garbage: Garbage::default(),
            watchers: Vec::new(),
            announced: Extent::default(),
            damaged: HashSet::new(),
            memory: runtime.memory.reserve(Pool::Messages, 0),
            spare_memory: runtime.memory.reserve(Pool::SpareHistory, 0),
            alarm: None,
            runtime,
        }
    }

    /// Runs the background work and the timer. `Ready` means that the stream has retired.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.alarm.get_or_insert_with(|| self.runtime.memory.open_window(cx.waker()));
        self.poll_appends(cx);
        let is_serving = self.check_serving().is_ok();
        let has_more = is_serving && (self.poll_merge(cx) | self.poll_trim(cx));
        self.publish_changes();
        if has_more {
            wake_after_others(cx);
            return Poll::Pending;
        }
        if self.is_unused() {
            return self.lifecycle.poll_retirement(&self.runtime, cx);
        }
        let deadline = match is_serving {
            true => self.next_trim().min(self.next_merge()),
            false => self.now() + PAUSED_CHECK,
        };
        let deadline = deadline.min(self.appends.next_lapse());
        ready!(self.lifecycle.poll_deadline(deadline, &self.runtime, cx));
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// A stream that has had a message stays, since it must remember its offsets.
    fn is_unused(&self) -> bool {
        self.stream.extent().next == 0
            && self.appends.is_empty()
            && self.garbage.is_empty()
            && self.watchers.iter().all(oneshot::Sender::is_closed)
    }

    /// Heeds a reload and the commits that have ended, before any request.
    pub(super) fn catch_up(&mut self) {
        self.lifecycle.touch(self.runtime.clock.now());
        let version = self.runtime.rules_version();
        if std::mem::replace(&mut self.rules_version, version) != version {
            self.adopt_rules();
        }
        self.poll_appends(&mut Context::from_waker(std::task::Waker::noop()));
    }

    fn adopt_rules(&mut self) {
        let access = self.runtime.access.read();
        let room = self.stats.name.unmarked();
        self.retention = access.rules().retention(room);
        self.stream.set_readers(access.rules().readers_of(room).map(|(queue, _)| queue));
        // A reader that is new here says what it needs when it asks again.
        self.watchers.clear();
    }

    pub(super) fn check_serving(&self) -> Result<(), Refusal> {
        let is_serving =
            self.journal.as_ref().is_none_or(|it| it.ownership() == Ownership::Serving);
        if is_serving { Ok(()) } else { Err(Refusal::Unavailable) }
    }

    pub(super) fn fetch(&mut self, read: &Read) -> Result<Fetched, Refusal> {
        self.check_serving()?;
        read.hold.iter().for_each(|(reader, offset)| self.stream.hold(reader, *offset));
        self.publish_changes();
        let mut stretch = self.stream.stretch(read, self.reachable_limit());
        let tells_end = read.weight == 0 || stretch.cursor == stretch.extent.next;
        if read.awaits_appends
            && tells_end
            && let Some(stored) = self.appends.await_stored()
        {
            return Ok(Fetched::NotYet(stored));
        }
        let mut items = Vec::new();
        for (block, bytes) in stretch.blocks.iter_mut().filter(|(block, _)| !block.is_lost()) {
            *bytes = self.resident.get(&block.first).cloned();
            items.extend(bytes.is_none().then_some(block.id));
        }
        let journal = self.journal.as_deref().filter(|_| !items.is_empty());
        let blobs = journal.map(|it| storage::ask(it, |done| Request::Blobs { items, done }));
        Ok(Fetched::Blocks(stretch, blobs))
    }

    pub(super) fn watch(&mut self, extent: Extent, done: oneshot::Sender<()>) {
        self.publish_changes();
        if self.watchers.len() == self.watchers.capacity() {
            self.watchers.retain(|watcher| !watcher.is_closed());
        }
        if extent == self.announced && self.check_serving().is_ok() {
            self.watchers.push(done);
        }
    }

    pub(super) fn report_damage(&mut self, block: &Block) -> bool {
        let is_there = self.stream.contains(block);
        if is_there && self.damaged.insert(block.id) {
            tracing::error!(
                stream = self.stats.name.public(),
                first_offset = block.first,
                messages = block.count,
                "a block of history is damaged, and is passed over"
            );
        }
        is_there
    }

    /// Keeps the bytes of a block, unless the journal can give them.
    pub(super) fn keep(&mut self, block: &Block, bytes: Body) {
        if block.is_loose || self.journal.is_none() {
            self.resident_size += bytes.len() + RESIDENT_OVERHEAD;
            self.resident.insert(block.first, bytes);
        }
    }

    pub(super) fn resident(&self, block: &Block) -> Option<Body> {
        self.resident.get(&block.first).cloned()
    }

    pub(super) fn release(&mut self, block: &Block) {
        let freed = self.resident.remove(&block.first);
        self.resident_size -= freed.map_or(0, |bytes| bytes.len() + RESIDENT_OVERHEAD);
        self.damaged.remove(&block.id);
    }

    pub(super) fn new_item_id(&self) -> RunId {
        self.journal.as_ref().map_or_else(RunId::random, |journal| journal.new_item_id())
    }

    /// Adds a block to `changes`.
    pub(super) fn record(&self, block: Block, bytes: &Body, changes: &mut Changes) {
        if block.is_loose {
            changes.put_item(block.id, &self.stats.name, Value::LooseBlock(block, bytes.clone()));
        } else {
            changes.put_item(block.id, &self.stats.name, Value::Block(block));
            changes.blobs.extend((!block.is_lost()).then(|| (block.id, bytes.clone())));
        }
    }

    /// Without a journal, `done` succeeds at once.
    pub(super) fn submit(&self, changes: Changes, done: Option<Done>) {
        let queue = self.stats.name.clone();
        match &self.journal {
            Some(journal) => journal.submit(Request::Write { queue, changes, done }),
            None => done.into_iter().for_each(|done| _ = done.send(Ok(()))),
        }
    }

    /// The most that the stream may cost. Without a journal it must leave memory to everything else.
    pub(super) fn limit(&self) -> u64 {
        let own = self.retention.and_then(|retention| retention.max_disk).unwrap_or(u64::MAX);
        if self.journal.is_some() { own } else { own.min(self.runtime.memory.limit() as u64 / 2) }
    }

    /// The same, unless the journal has less space left than that would take.
    fn reachable_limit(&self) -> u64 {
        let left = self.journal.as_ref().map_or(u64::MAX, |journal| journal.space_left());
        self.limit().min(self.stream.size().saturating_add(left))
    }

    /// Makes the state known: to the budget, the metrics and the watchers.
    pub(super) fn publish_changes(&mut self) {
        let status = self.stream.status(self.reachable_limit());
        let held = self.resident_size + self.stream.memory_size() + self.appends.memory_size();
        let spare = if self.journal.is_some() { 0 } else { held.min(status.spare as usize) };
        self.spare_memory.set(spare);
        self.memory.set(held - spare);
        if std::mem::replace(&mut self.announced, status.extent) != status.extent {
            self.watchers.clear();
        }
        **self.stats.history.lock().get_or_insert_default() = status;
    }

    /// Takes in what the journal held.
    pub(super) fn restore(&mut self, items: Vec<(RunId, Value)>) {
        if self.lifecycle.is_evicted {
            return;
        }
        let mut blocks = Vec::with_capacity(items.len());
        let mut loose = Vec::new();
        let mut extent = Extent::default();
        for (id, value) in items {
            match value {
                Value::Block(block) => blocks.push(block),
                Value::LooseBlock(block, bytes) => {
                    blocks.push(block);
                    loose.push((block, bytes));
                }
                Value::Extent(stored) => {
                    extent.first = extent.first.max(stored.first);
                    extent.next = extent.next.max(stored.next);
                    self.garbage.restore_extent(id, extent.first);
                }
                Value::Bookmark(_) => {}
            }
        }
        let (stream, unneeded) = Stream::restore(blocks, extent, self.runtime.clock.now());
        self.stream = stream;
        self.adopt_rules();
        unneeded.iter().for_each(|block| self.garbage.add(block.id));
        loose.retain(|(block, _)| self.stream.contains(block));
        loose.into_iter().for_each(|(block, bytes)| self.keep(&block, bytes));
        self.publish_changes();
    }

    /// Leaves everything to whoever loads the journal next. Senders still hear of their commits.
    pub(super) fn evict(&mut self) {
        self.lifecycle.is_evicted = true;
        self.garbage = Garbage::default();
        self.watchers.clear();
        self.stream = Stream::default();
        self.resident = BTreeMap::new();
        self.resident_size = 0;
        self.merge = None;
    }

    pub(super) fn now(&self) -> Time {
        self.runtime.clock.now()
    }
}
