//! A queue that reads a stream. What it has read and still holds is its *window*.
//!
//! The host runs a *follower* for it, which asks for an [`Errand`], reads the stream, and brings back a
//! [`Fill`]. The messages enter the queue in the commit that moves its bookmark past them. From then on
//! they are ordinary messages, so nothing else in a queue knows where they came from.

use std::sync::Arc;

use tokio::sync::{Notify, oneshot};

use crate::model::queue::{MESSAGE_OVERHEAD, Queue};
use crate::model::rules::{Policy, Source};
use crate::model::stream::{Backlog, Bookmark, Extent};
use crate::model::{Message, Op, Refusal, RunId, Space, Spender, Time};
use crate::runtime::memory::Memory;
use crate::runtime::slices::SLICE;
use crate::storage::{Done, Journal, Receipt};

/// The most that a window is filled with at a time.
const MOST_MESSAGES: usize = 4 * SLICE;
const MOST_MEMORY: usize = 2 << 20;

/// How a request to a reader takes the stream into account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lookup {
    /// It must see all that the stream had confirmed when it came.
    #[default]
    Fresh,
    /// The stream has been asked since it came.
    Known,
    /// It is a move's, and concerns only the window.
    Window,
}

/// What a reader needs to know of its queue.
#[derive(Clone, Copy)]
pub(super) struct Window<'a> {
    pub queue: &'a Queue,
    /// How many messages the queue has ever been given.
    pub received: u64,
    pub policy: Option<&'a Policy>,
    pub memory: &'a Memory,
    pub journal: Option<&'a dyn Journal>,
}

#[derive(Default)]
pub struct Reader {
    /// `None` once the queue has ceased to be a reader. It keeps its bookmark a little longer.
    pub(super) source: Option<Arc<Source>>,
    /// `None` until the follower has first seen the stream.
    pub(super) bookmark: Option<Bookmark>,
    pub(super) item: Option<RunId>,
    /// The offset that the journal is known to have. A crash would go back to it.
    pub(super) stored: Option<u64>,
    /// Rises with each jump of the bookmark, so that a read from before it counts for nothing.
    pub(super) generation: u64,
    /// The stream's next offset, when it was last seen.
    pub(super) end: u64,
    pub(super) backlog: Backlog,
    /// The queue's count of messages after the last fill. Any beyond that were ordinary sends.
    pub(super) received: u64,
    /// The requests that wait for the next errand.
    pub(super) waiting: Vec<Done>,
    pub(super) wants_messages: bool,
    pub(super) wants_exact_counts: bool,
    bell: Arc<Notify>,
}

/// What the follower is to do next.
pub struct Errand {
    pub source: Option<Arc<Source>>,
    pub place: Option<Place>,
    /// The first offset that the reader would still need after a crash.
    pub hold: Option<u64>,
    /// How much to bring. It is nothing unless a consumer asks.
    pub capacity: Space,
    /// The bookmark is to be stored first, so that the stream hears where it is.
    pub must_store: bool,
    pub waiting: Vec<Done>,
}

/// When a bookmark is to be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    AtOnce,
    /// Whenever the journal gets round to the fills that it has deferred.
    WithItsFills,
}

/// Where a reader is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub generation: u64,
    pub offset: u64,
    pub claimed: Option<u64>,
    /// How many messages are ahead.
    pub unread: u64,
    /// How many the queue itself holds. Only [`Locate`](super::Locate) tells that.
    pub held: usize,
    pub backlog: Backlog,
}

/// What has come of reading on from a place.
#[derive(Default)]
pub struct Advance {
    pub offset: u64,
    /// The messages on the way that had left the stream, and those that were damaged.
    pub missed: u64,
    pub damaged: u64,
    /// The time of the last message on the way.
    pub time: Time,
}

pub struct Fill {
    pub extent: Extent,
    pub backlog: Backlog,
    pub advance: Advance,
    pub messages: Vec<Message>,
    /// That of each message.
    pub offsets: Vec<u64>,
}

impl Reader {
    /// How many messages it has yet to read, at most.
    pub fn unread(&self) -> u64 {
        self.offset().map_or(0, |offset| self.end.saturating_sub(offset))
    }

    /// Since when the first of those has waited.
    pub fn unread_since(&self) -> Time {
        if self.unread() > 0 { self.backlog.since } else { Time::NEVER }
    }

    pub(super) fn offset(&self) -> Option<u64> {
        let source = self.source.as_ref()?;
        self.bookmark.as_ref().filter(|it| it.room == source.room).map(|it| it.offset)
    }

    pub fn place(&self) -> Option<Place> {
        Some(Place {
            generation: self.generation,
            offset: self.offset()?,
            claimed: self.bookmark.as_ref()?.claimed,
            unread: self.unread(),
            held: 0,
            backlog: self.backlog,
        })
    }

    pub fn ring(&self) {
        self.bell.notify_one();
    }

    /// What wakes its follower.
    pub fn bell(&self) -> Arc<Notify> {
        Arc::clone(&self.bell)
    }

    /// Heeds what the rules now say that the queue reads.
    pub fn set_source(&mut self, source: Option<Arc<Source>>) {
        if self.source != source {
            self.source = source;
            self.generation += 1;
            self.end = 0;
            self.ring();
        }
    }

    /// Whether the stream must be read before `need` can be met.
    pub(super) fn must_read(&self, need: ReadNeed, lookup: Lookup, window: Window) -> bool {
        let depth = window.queue.in_line();
        match (need, lookup) {
            _ if self.source.is_none() => false,
            (_, Lookup::Window) | (ReadNeed::Counts, Lookup::Known) => false,
            (ReadNeed::Counts, Lookup::Fresh) => true,
            (ReadNeed::Messages(wanted), Lookup::Fresh) => {
                // Ordinary sends could otherwise keep the window from ever running empty.
                let is_displaced = window.received > self.received;
                depth < wanted || (is_displaced && depth < SLICE)
            }
            (ReadNeed::Messages(_), Lookup::Known) => self.is_starving(window),
        }
    }

    /// Whether the window is empty, although it could be filled.
    pub(super) fn is_starving(&self, window: Window) -> bool {
        window.queue.in_line() == 0 && self.unread() > 0 && self.capacity(window).messages > 0
    }

    /// Succeeds once the stream has been read.
    pub(super) fn await_read(&mut self, need: ReadNeed) -> Receipt {
        let (done, receipt) = oneshot::channel();
        self.waiting.push(done);
        match need {
            ReadNeed::Messages(_) => self.wants_messages = true,
            ReadNeed::Counts => self.wants_exact_counts = true,
        }
        self.ring();
        receipt
    }

    /// How much the window may take now. A reader that holds nothing can always get one message, since
    /// only its progress lets a full stream be trimmed.
    pub(super) fn capacity(&self, Window { queue, policy, memory, journal, .. }: Window) -> Space {
        if !self.source.as_ref().is_some_and(|source| source.has_window) {
            return Space::default();
        }
        let held = queue.held();
        let spender = if held == 0 { Spender::LastResort } else { Spender::Consumer };
        let disk = journal.and_then(|journal| journal.available(spender).ok());
        // Half of the queue's limits is left for ordinary sends, such as dead letters that go home.
        let left = |limit: Option<usize>, used| {
            limit.map_or(usize::MAX, |limit| limit.div_ceil(2).saturating_sub(used))
        };
        let mut capacity = Space {
            messages: left(policy.and_then(|it| it.max_length), held).min(MOST_MESSAGES),
            bytes: left(policy.and_then(|it| it.max_bytes), queue.counts().bytes),
            // Half is left for the leases, and for other readers that ask at the same time.
            memory_size: (memory.available(spender).min(disk.unwrap_or(usize::MAX)) / 2)
                .min(memory.window_share().min(memory.limit() / 16))
                .min(MOST_MEMORY),
            headers_size: 0,
        };
        if capacity.bytes == 0 || capacity.memory_size <= MESSAGE_OVERHEAD {
            capacity.messages = usize::from(held == 0);
        }
        capacity
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.waiting.drain(..).for_each(|done| _ = done.send(Err(Refusal::Unavailable)));
        self.ring();
    }
}

/// What an operation needs to know of the stream.
#[derive(Clone, Copy)]
pub(super) enum ReadNeed {
    Messages(usize),
    Counts,
}

impl ReadNeed {
    pub fn of(op: &Op) -> Option<Self> {
        match op {
            Op::Fetch(..) => Some(Self::Messages(1)),
            Op::Gather(_, most) | Op::GatherMore(_, most) | Op::Peek(most) => {
                Some(Self::Messages(*most))
            }
            Op::CheckOut(wanted) => Some(Self::Messages(wanted.messages.min(SLICE))),
            Op::Count | Op::Arrivals | Op::Purge => Some(Self::Counts),
            _ => None,
        }
    }
}
