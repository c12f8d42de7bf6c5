//! The memory budget.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use enum_map::{Enum, EnumMap};
use tokio::sync::Notify;

use crate::config::Limits;
use crate::model::{Message, Refusal, size_of_distinct};

/// What a connection may buffer even under congestion, so that small requests always get through.
pub const ALLOWANCE: usize = 4096;

/// The least memory for idle connections, however small the limit is.
const LEAST_FOR_CONNECTIONS: usize = 16 << 20;

const LEAST_FREED: usize = 4 << 20;
const FREED_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Pool {
    /// Queued messages, and the bookkeeping for them, for names and for rights.
    Messages,
    /// Messages on their way from a queue to a client.
    Replies,
    /// The vectors of entries that queues have handed to the journal to be packed into cold runs.
    /// `Memory::may_freeze` bounds them.
    Freezing,
    /// What connections take even while they are idle.
    Connections,
    /// Input and output that connections hold.
    Buffers,
    /// Published messages that some subscriber has yet to get.
    Feeds,
}

#[derive(Debug)]
pub struct Memory {
    limit: usize,
    buffer_limit: usize,
    used: EnumMap<Pool, AtomicUsize>,
    /// Signalled when connection buffers pass their limit.
    pub congestion: Notify,
    /// Signalled when they are back within it.
    pub relief: Notify,
    /// The highest use since memory was last returned to the system.
    peak: AtomicUsize,
    /// Signalled when use has fallen far below that peak.
    freed: Notify,
    /// Half of the queues and rooms have retired since memory was last returned.
    names_halved: AtomicBool,
}

impl Memory {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self {
            limit: limits.max_memory,
            buffer_limit: limits.max_buffers,
            used: EnumMap::default(),
            congestion: Notify::new(),
            relief: Notify::new(),
            peak: AtomicUsize::new(0),
            freed: Notify::new(),
            names_halved: AtomicBool::new(false),
        })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.used.values().map(|used| used.load(Relaxed)).sum()
    }

    /// How many more bytes senders may bring. Buffers past their own limit do not count, because they
    /// are about to be freed, and stalled clients must not keep senders out.
    pub fn available(&self) -> usize {
        let doomed = self.used[Pool::Buffers].load(Relaxed).saturating_sub(self.buffer_limit);
        (self.limit + doomed).saturating_sub(self.used())
    }

    /// The most memory that one send can ever have. Even an empty broker needs some for names and
    /// connections.
    pub fn largest_send(&self) -> usize {
        self.limit - (self.limit / 16).min(1 << 20)
    }

    /// Fails with `Memory` if `bytes` do not fit now, and with `TooLarge` if they never will.
    pub fn check_available(&self, bytes: usize) -> Result<(), Refusal> {
        match bytes {
            _ if bytes <= self.available() => Ok(()),
            _ if bytes <= self.largest_send() => Err(Refusal::Memory),
            _ => Err(Refusal::TooLarge),
        }
    }

    /// Consumers may go a little past the limit, because they bring the broker back under it.
    pub fn available_to_consumers(&self) -> usize {
        let used = self.used[Pool::Messages].load(Relaxed) + self.used[Pool::Replies].load(Relaxed);
        self.limit.saturating_add(self.limit / 16).saturating_sub(used)
    }

    /// Whether another queue may hand messages over to be packed.
    pub fn may_freeze(&self) -> bool {
        self.used[Pool::Freezing].load(Relaxed) <= self.limit / 16
    }

    /// Connections have a share of their own, so that a full broker still admits its consumers.
    pub fn available_to_connections(&self) -> usize {
        self.connection_share().saturating_sub(self.used[Pool::Connections].load(Relaxed))
    }

    /// Whether over half of the connections' share is in use.
    pub fn is_crowded(&self) -> bool {
        self.available_to_connections() < self.connection_share() / 2
    }

    fn connection_share(&self) -> usize {
        (self.limit / 4).max(LEAST_FOR_CONNECTIONS)
    }

    /// The memory of connection buffers, and of messages that wait for subscribers.
    pub fn buffered(&self) -> usize {
        self.used[Pool::Buffers].load(Relaxed) + self.used[Pool::Feeds].load(Relaxed)
    }

    /// How far that is over its limit.
    pub fn excess(&self) -> usize {
        self.buffered().saturating_sub(self.buffer_limit)
    }

    /// How far buffers are over half of their limit, plus how far replies are over a quarter of memory.
    /// Replies that wait for buffers can each hold a copy of one large message.
    pub fn surplus(&self) -> usize {
        let replies = self.used[Pool::Replies].load(Relaxed).saturating_sub(self.limit / 4);
        self.buffered().saturating_sub(self.buffer_limit / 2) + replies
    }

    pub fn is_congested(&self) -> bool {
        self.excess() > 0
    }

    pub async fn uncongested(self: Arc<Self>) {
        loop {
            let relief = self.relief.notified();
            if !self.is_congested() {
                return;
            }
            self.congestion.notify_one();
            relief.await;
        }
    }

    /// Waits until enough has been freed, and has stayed free, to be worth handing back.
    pub async fn await_freed(&self) {
        loop {
            self.freed.notified().await;
            tokio::time::sleep(FREED_DELAY).await;
            if self.names_halved.swap(false, Relaxed) || self.has_freed_much() {
                return self.peak.store(self.used(), Relaxed);
            }
        }
    }

    /// Has freed memory returned to the system, even if the reserved bytes have hardly fallen. A
    /// backlog that was on disk leaves more garbage in the heap than it had reserved.
    pub fn note_names_halved(&self) {
        self.names_halved.store(true, Relaxed);
        self.freed.notify_one();
    }

    fn has_freed_much(&self) -> bool {
        let peak = self.peak.load(Relaxed);
        peak.saturating_sub(self.used()) > LEAST_FREED.max(peak / 8)
    }

    /// Counts `bytes` as used until the reservation is dropped. The caller checks first whether they
    /// are available.
    pub fn reserve(self: &Arc<Self>, pool: Pool, bytes: usize) -> Reservation {
        let mut reservation = Reservation { memory: Arc::clone(self), pool, bytes: 0 };
        reservation.set(bytes);
        reservation
    }

    pub fn reserve_messages<'a>(
        self: &Arc<Self>,
        messages: impl IntoIterator<Item = &'a Message>,
    ) -> Reservation {
        let mut own = 0;
        let counted = messages.into_iter().inspect(|message| own += message.memory_size());
        let headers = size_of_distinct(counted.filter_map(Message::headers));
        self.reserve(Pool::Messages, own + headers)
    }
}

#[derive(Debug)]
pub struct Reservation {
    memory: Arc<Memory>,
    pool: Pool,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        let used = &self.memory.used[self.pool];
        if bytes < before {
            used.fetch_sub(before - bytes, Relaxed);
            if self.memory.has_freed_much() {
                self.memory.freed.notify_one();
            }
        } else if bytes > before {
            used.fetch_add(bytes - before, Relaxed);
            let total = self.memory.used();
            if total > self.memory.peak.load(Relaxed) {
                self.memory.peak.store(total, Relaxed);
            }
            if matches!(self.pool, Pool::Buffers | Pool::Feeds) && self.memory.is_congested() {
                self.memory.congestion.notify_one();
            }
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
    }
}
