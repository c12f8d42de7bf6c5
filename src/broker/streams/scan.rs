//! Reading through a stream's messages. Searches, readers and the S3 sink all do it this way.
//!
//! The stream hands out blocks as they are stored. They are expanded and matched on the replica that
//! asks, and not on a worker's thread.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::requests::ask;
use crate::actors::queue::Advance;
use crate::broker::Broker;
use crate::model::rules::Source;
use crate::model::stream::{
    Backlog, Block, Extent, Order, Read, StreamAnswer, StreamRequest, Stretch,
};
use crate::model::{Body, Name, Refusal, Selection, Time};
use crate::runtime::memory::Pool;
use crate::runtime::pools::{self, PACKERS, SEARCHERS};
use crate::storage::block::{Expanded, Record};
use crate::storage::nats::ELECTION_TIMEOUT;

/// How much is read at a time, before compression.
const STEP: usize = 2 << 20;

/// [`Scan::run`] returns once it has examined this much, so that its caller can answer, or notice a stop.
const MOST_EXAMINED: usize = 32 << 20;

/// Less than this is examined faster than it is handed to another thread.
const SMALL_STEP: usize = 16 << 10;

/// What is made of the messages that a scan finds.
pub trait Collector: Send + 'static {
    fn add(&mut self, offset: u64, record: Record<'_>);

    /// Whether it must be given no more.
    fn is_full(&self) -> bool;

    /// Roughly how many more bytes of messages it wants. With 0, no further block is read for it.
    fn appetite(&self) -> usize;
}

/// Bounds the searches that run at once, and so their memory.
pub struct SearchPermits(Arc<Semaphore>);

impl Default for SearchPermits {
    fn default() -> Self {
        // Some wait for their blocks while others have a thread.
        Self(Semaphore::new(2 * pools::cpus().max(2)).into())
    }
}

pub struct Scan {
    broker: Arc<Broker>,
    stream: Name,
    /// Present if it is a search, and has its turn.
    permit: Option<OwnedSemaphorePermit>,
    /// How long it looks for the stream's owner.
    pub timeout: Duration,
    /// A reader, and the first offset that it still needs.
    pub hold: Option<(Name, u64)>,
    /// At the end of the stream, it waits for the appends that are being stored.
    pub awaits_appends: bool,
    pub progress: Progress,
}

/// What a scan looks for, and how far it has got.
#[derive(Clone)]
pub struct Progress {
    pub order: Order,
    pub times: Range<Time>,
    pub selection: Option<Selection>,
    /// It reads no message from this offset on.
    pub bound: u64,
    /// It lies between two messages, and is the offset of the later. `None` stands for the end at which
    /// `order` starts.
    pub cursor: Option<u64>,
    /// The stream as it was last seen, and what was then ahead.
    pub extent: Extent,
    pub backlog: Backlog,
    /// How many of the messages on its way had been trimmed, and how many were damaged.
    pub missed: u64,
    pub damaged: u64,
    /// The time of the last message that it has passed.
    pub time: Time,
    has_begun: bool,
}

impl Scan {
    /// It starts at the oldest message, and finds every one.
    pub fn new(broker: &Arc<Broker>, room: &Name) -> Self {
        Self {
            broker: Arc::clone(broker),
            stream: room.to_stream(),
            permit: None,
            timeout: ELECTION_TIMEOUT,
            hold: None,
            awaits_appends: false,
            progress: Progress {
                order: Order::Oldest,
                times: Time(0)..Time::NEVER,
                selection: None,
                bound: u64::MAX,
                cursor: None,
                extent: Extent::default(),
                backlog: Backlog::default(),
                missed: 0,
                damaged: 0,
                time: Time(0),
                has_begun: false,
            },
        }
    }

    /// It finds what a reader of `source` would, from `offset` on.
    pub fn of_reader(broker: &Arc<Broker>, source: &Source, offset: Option<u64>) -> Self {
        let mut scan = Self::new(broker, &source.room);
        scan.progress.cursor = offset;
        scan.progress.selection = source.filter.clone().map(|it| broker.runtime.selection(it));
        scan
    }

    /// How far it has brought a reader.
    pub fn advance(&self) -> Advance {
        let progress = &self.progress;
        Advance {
            offset: progress.cursor.unwrap_or_default(),
            missed: progress.missed,
            damaged: progress.damaged,
            time: progress.time,
        }
    }

    /// Runs as a search: after those that came first, and at a low priority.
    pub async fn search<C: Collector>(
        &mut self,
        collector: C,
        is_wanted: impl Fn() -> bool,
    ) -> Result<C, Refusal> {
        self.permit = Arc::clone(&self.broker.search_permits.0).acquire_owned().await.ok();
        let result = self.run(collector, is_wanted).await;
        self.permit = None;
        result
    }

    /// Reads on until `collector` has enough, the stream has no more, or a bounded amount of work is
    /// done. It asks the stream at least once, and after that only while it `is_wanted`.
    pub async fn run<C: Collector>(
        &mut self,
        mut collector: C,
        is_wanted: impl Fn() -> bool,
    ) -> Result<C, Refusal> {
        let memory = Arc::clone(&self.broker.runtime.memory);
        let step = STEP.min(memory.limit() / 32).max(1);
        let mut examined = 0;
        loop {
            let weight = match collector.appetite() {
                _ if collector.is_full() => 0,
                1.. if self.progress.selection.is_some() && examined > 0 => step,
                appetite => appetite.min(step),
            };
            let mut reservation = memory.reserve(Pool::Replies, weight);
            let stretch = self.fetch(weight).await?;
            let weights = || stretch.blocks.iter().map(|(block, _)| block.weight as usize);
            let sizes = stretch.blocks.iter().map(|(block, _)| block.size as usize);
            reservation.set(sizes.sum::<usize>() + weights().max().unwrap_or(0));
            let weight = weights().sum::<usize>();
            examined += weight.max(SMALL_STEP);
            if weight < SMALL_STEP {
                self.progress.examine(stretch, &mut collector);
            } else {
                let mut progress = self.progress.clone();
                let examine = move || {
                    progress.examine(stretch, &mut collector);
                    (progress, collector, reservation)
                };
                let pool = if self.permit.is_some() { &SEARCHERS } else { &PACKERS };
                (self.progress, collector, _) = pool.run(examine).await?;
            }
            let has_enough = collector.is_full() || collector.appetite() == 0;
            if has_enough || self.progress.is_at_end() || examined >= MOST_EXAMINED || !is_wanted()
            {
                return Ok(collector);
            }
        }
    }

    async fn fetch(&self, weight: usize) -> Result<Stretch, Refusal> {
        let Progress { order, ref times, cursor, .. } = self.progress;
        let start = if order == Order::Oldest { 0 } else { u64::MAX };
        let cursor = cursor.unwrap_or(start);
        let read = Read {
            cursor,
            order,
            times: times.clone(),
            weight,
            hold: self.hold.clone(),
            awaits_appends: self.awaits_appends,
        };
        match ask(&self.broker, &self.stream, StreamRequest::Read(read), self.timeout).await? {
            StreamAnswer::Stretch(stretch) => Ok(stretch),
            _ => Err(Refusal::Unavailable),
        }
    }

    /// Completes once the stream may have changed since it was last seen.
    pub async fn await_change(&self) -> Result<(), Refusal> {
        let watch = StreamRequest::Watch(self.progress.extent);
        ask(&self.broker, &self.stream, watch, self.timeout).await.map(drop)
    }

    /// The offset of the first message at or after `time`, or else the next that the stream will give.
    pub async fn find(mut self, time: Time) -> Result<u64, Refusal> {
        self.progress.times.start = time;
        loop {
            match self.search(First(None), || true).await? {
                First(Some(offset)) => return Ok(offset),
                First(None) if self.progress.is_at_end() => return Ok(self.progress.extent.next),
                First(None) => {}
            }
        }
    }
}

impl Progress {
    /// Whether it has passed all that the stream had when it was last seen.
    pub fn is_at_end(&self) -> bool {
        self.cursor.filter(|_| self.has_begun).is_some_and(|cursor| match self.order {
            Order::Oldest => cursor >= self.extent.next.min(self.bound),
            Order::Newest => cursor <= self.extent.first,
        })
    }

    /// Whether it started at an offset that the stream has not reached, as when that has begun anew.
    pub fn is_past_end(&self) -> bool {
        self.has_begun && self.cursor > Some(self.extent.next)
    }

    fn examine(&mut self, stretch: Stretch, collector: &mut impl Collector) {
        let Stretch { extent, blocks, cursor: through, backlog } = stretch;
        self.has_begun = true;
        self.extent = extent;
        self.backlog = backlog;
        let mut cursor = match (self.order, self.cursor) {
            (Order::Oldest, None) => extent.first,
            (Order::Oldest, Some(cursor)) => {
                let start = cursor.max(extent.first.min(self.bound));
                self.missed += start - cursor;
                start
            }
            (Order::Newest, cursor) => cursor.unwrap_or(u64::MAX).min(extent.next),
        };
        let is_whole = blocks.into_iter().all(|(block, bytes)| {
            cursor = self.examine_block(&block, bytes, cursor, collector);
            !collector.is_full()
        });
        self.cursor = Some(match self.order {
            _ if !is_whole => cursor,
            Order::Oldest => cursor.max(through.min(self.bound)),
            Order::Newest => cursor.min(through),
        });
    }

    /// Returns where the cursor is afterwards.
    fn examine_block(
        &mut self,
        block: &Block,
        bytes: Option<Body>,
        cursor: u64,
        collector: &mut impl Collector,
    ) -> u64 {
        let (offsets, passed) = match self.order {
            Order::Oldest => {
                let end = block.end().min(self.bound).max(cursor);
                (block.first.max(cursor).min(end)..end, end)
            }
            Order::Newest => {
                let start = block.first.max(self.extent.first).min(cursor);
                (start..block.end().min(cursor).max(start), start)
            }
        };
        let expanded = bytes.as_deref().and_then(Expanded::of);
        let filter = self.selection.as_ref().map(|selection| &selection.filter);
        if expanded.as_ref().zip(filter).is_some_and(|(it, by)| !by.may_match_within(it.bytes())) {
            self.time = block.times.last;
            return passed;
        }
        let records = expanded.as_ref().and_then(Expanded::records);
        let Some(records) = records.filter(|records| records.len() == block.count as usize) else {
            self.damaged += offsets.end - offsets.start;
            return passed;
        };
        let order = self.order;
        let mut fills = |offset: &u64| {
            let record = records.get((offset - block.first) as usize);
            self.time = record.id.time;
            let is_found = self.times.contains(&record.id.time)
                && self.selection.as_ref().is_none_or(|it| it.has(record.headers, record.body));
            if is_found {
                collector.add(*offset, record);
            }
            is_found && collector.is_full()
        };
        match order {
            Order::Oldest => offsets.into_iter().find(&mut fills).map_or(passed, |last| last + 1),
            Order::Newest => offsets.rev().find(&mut fills).unwrap_or(passed),
        }
    }
}

/// The offset of the first message that is found.
struct First(Option<u64>);

impl Collector for First {
    fn add(&mut self, offset: u64, _: Record<'_>) {
        self.0 = Some(offset);
    }

    fn is_full(&self) -> bool {
        self.0.is_some()
    }

    fn appetite(&self) -> usize {
        1
    }
}
