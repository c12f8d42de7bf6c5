//! The account of memory, and the decisions on who may have it and what gives way.
//!
//! Each holder of memory has a [`Reservation`]. A queue reads what is available once for each batch. As
//! use grows, the account wakes the queues that have a window, and its [`Pressure`] tells them what
//! gives way. When connections together hold too much, they stop growing, and the stalled ones that
//! hold most are closed. Large HTTP requests are unpacked within a separate allowance.

mod windows;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::Waker;
use std::time::Duration;

use enum_map::{Enum, EnumMap};
use tokio::sync::Notify;
pub use windows::Window;
use windows::Windows;

use crate::allocator;
use crate::config::Limits;
use crate::model::{Message, Refusal, Spender, size_of_distinct};

/// What a connection may buffer even under congestion, so that small requests always get through.
pub const ALLOWANCE: usize = 4096;

/// The least memory for idle connections, however small the limit is.
const LEAST_FOR_CONNECTIONS: usize = 16 << 20;

/// Smaller amounts are not worth counting as garbage, because the allocator soon uses them again.
const LEAST_GARBAGE: usize = 16 << 10;
/// What the heap holds besides the account: the program's own state and caches.
const BASE_HEAP: usize = 8 << 20;

/// What a replica holds besides: the NATS client's buffers, and the heaps of two more threads.
const REPLICA_HEAP: usize = 12 << 20;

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
    /// What a cluster's journals keep of their last reads.
    Caches,
    /// What connections take even while they are idle.
    Connections,
    /// Input and output that connections hold.
    Buffers,
    /// Published messages that some subscriber has yet to get.
    Feeds,
    /// History that is only in memory, and that every reader has finished with. It gives way to all else.
    SpareHistory,
}

/// How short memory is, and so what gives way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    /// From a third of the limit, new bodies stay on disk only.
    Low,
    /// From half, windows keep to their share, and a queue that is not growing makes small runs.
    Medium,
    /// From three quarters, loading a run waits for others to go cold, and its bodies stay on disk.
    High,
    /// From seven eighths, every queue makes small runs.
    Critical,
}

#[derive(Debug)]
pub struct Memory {
    limit: usize,
    buffer_limit: usize,
    /// The part of the limit that is in use from the start, and never freed.
    overhead: usize,
    used: EnumMap<Pool, AtomicUsize>,
    /// Signalled when connection buffers pass their limit.
    pub congestion: Notify,
    /// Signalled when they are back within it.
    pub relief: Notify,
    /// The highest use since memory was last returned to the system.
    peak: AtomicUsize,
    /// Signalled when use has fallen far below that peak.
    freed: Notify,
    /// The bytes freed since the heap was last checked for garbage.
    garbage: AtomicUsize,
    /// Signalled when that is worth a check.
    littered: Notify,
    /// Signalled when the check has found the heap past the limit.
    pub overgrown: Notify,
    /// Half of the queues and rooms have retired since memory was last returned.
    names_halved: AtomicBool,
    windows: Windows,
    /// When use passes this, the queues are told to let messages go cold.
    next_alarm: AtomicUsize,
}

impl Memory {
    pub fn new(limits: &Limits, is_replica: bool) -> Arc<Self> {
        let overhead = if is_replica { REPLICA_HEAP.min(limits.max_memory / 4) } else { 0 };
        let used = EnumMap::<Pool, AtomicUsize>::default();
        used[Pool::Messages].store(overhead, Relaxed);
        Arc::new(Self {
            limit: limits.max_memory,
            buffer_limit: limits.max_buffers,
            overhead,
            used,
            congestion: Notify::new(),
            relief: Notify::new(),
            peak: AtomicUsize::new(0),
            freed: Notify::new(),
            garbage: AtomicUsize::new(0),
            littered: Notify::new(),
            overgrown: Notify::new(),
            names_halved: AtomicBool::new(false),
            windows: Windows::default(),
            next_alarm: AtomicUsize::new(limits.max_memory / 2),
        })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.used.values().map(|used| used.load(Relaxed)).sum()
    }

    /// Whether history that is only in memory must give way. Replies do not count, or else reading the
    /// history would trim it.
    pub fn needs_spare_history(&self) -> bool {
        self.used().saturating_sub(self.used_by(&[Pool::Replies])) > self.limit / 4 * 3
    }

    fn used_by(&self, pools: &[Pool]) -> usize {
        pools.iter().map(|&pool| self.used[pool].load(Relaxed)).sum()
    }

    /// How many more bytes `spender` may take. All but senders may go a little past the limit, because
    /// they bring the broker back under it.
    #[inline]
    pub fn available(&self, spender: Spender) -> usize {
        let (beyond, used) = match spender {
            // Buffers past their own limit are about to be freed, and stalled clients must not keep
            // senders out. Nor must spare history.
            Spender::Sender => {
                let buffers = self.used_by(&[Pool::Buffers]).saturating_sub(self.buffer_limit);
                (buffers + self.used_by(&[Pool::SpareHistory]), self.used())
            }
            Spender::Consumer => (self.limit / 16, self.used_by(&[Pool::Messages, Pool::Replies])),
            // The messages that are moving count as replies until their copies have replaced them.
            Spender::Mover => (self.limit / 5, self.used_by(&[Pool::Messages])),
            Spender::LastResort | Spender::Settlement => {
                (self.limit / 4, self.used_by(&[Pool::Messages, Pool::Replies]))
            }
        };
        (self.limit + beyond).saturating_sub(used)
    }

    pub fn pressure(&self) -> Pressure {
        match self.used() {
            used if used > self.limit / 8 * 7 => Pressure::Critical,
            used if used > self.limit / 4 * 3 => Pressure::High,
            used if used > self.limit / 2 => Pressure::Medium,
            used if used > self.limit / 3 => Pressure::Low,
            _ => Pressure::None,
        }
    }

    /// How many more bytes of bodies may stay in memory although the journal has them.
    pub fn available_to_bodies(&self) -> usize {
        (self.limit / 3).saturating_sub(self.used())
    }

    /// How much of its front each queue with a consumer may keep in memory.
    pub fn window_share(&self) -> usize {
        self.limit / 4 / self.windows.active().max(1)
    }

    /// How much each of the sinks' `batches` may take. It is there three times: in its queue, as a
    /// copy, and encoded.
    pub fn batch_share(&self, batches: usize) -> usize {
        self.limit / 4 / 3 / batches.max(1)
    }

    /// For a queue that has messages which could go cold. `waker` is woken when they should.
    pub fn open_window(&self, waker: &Waker) -> Window {
        self.windows.open(waker)
    }

    /// Tells the queues to let go cold what they need not keep.
    pub fn ask_for_space(&self) {
        self.next_alarm.store(self.alarm_level(), Relaxed);
        self.windows.alarm();
    }

    fn lower_alarm(&self) {
        if self.next_alarm.load(Relaxed) > self.limit / 2 {
            self.next_alarm.fetch_min(self.alarm_level(), Relaxed);
        }
    }

    fn alarm_level(&self) -> usize {
        (self.used() + self.limit / 16).max(self.limit / 2)
    }

    /// The most memory that one send can ever have. Even an empty broker needs some for names and
    /// connections.
    pub fn largest_send(&self) -> usize {
        self.limit - self.overhead - (self.limit / 16).min(1 << 20)
    }

    /// Fails with `Memory` if `bytes` do not fit now, and with `TooLarge` if they never will.
    pub fn check_available(&self, bytes: usize) -> Result<(), Refusal> {
        match bytes {
            _ if bytes <= self.available(Spender::Sender) => Ok(()),
            _ if bytes <= self.largest_send() => Err(Refusal::Memory),
            _ => Err(Refusal::TooLarge),
        }
    }

    /// Whether memory is about to be freed, because runs are being packed.
    pub fn is_freezing(&self) -> bool {
        self.used_by(&[Pool::Freezing]) > 0
    }

    /// Whether another queue may hand messages over to be packed.
    pub fn may_freeze(&self) -> bool {
        self.used[Pool::Freezing].load(Relaxed) <= self.limit / 16
    }

    /// Whether a journal may keep its cache, which `cache` holds. One journal always may.
    pub fn may_keep(&self, cache: &Reservation) -> bool {
        self.used_by(&[Pool::Caches]).saturating_sub(cache.bytes) <= self.limit / 16
    }

    /// Connections have a share of their own, so that a full broker still admits its consumers.
    pub fn available_to_connections(&self) -> usize {
        self.connection_share().saturating_sub(self.used_by(&[Pool::Connections]))
    }

    /// The same for one that takes much and can come again. It leaves some for the other clients.
    pub fn available_to_http2(&self) -> usize {
        self.available_to_connections().saturating_sub(self.connection_share() / 32)
    }

    /// The same for the input of a request that has been let in, which is soon free again.
    pub fn available_to_input(&self) -> usize {
        (self.connection_share() / 4 * 5).saturating_sub(self.used_by(&[Pool::Connections]))
    }

    /// How many bytes quiet connections should give up, so that new clients find space.
    pub fn wanted_from_connections(&self) -> usize {
        (self.connection_share() / 16).saturating_sub(self.available_to_connections())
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

    /// Waits until what has been freed takes the heap past the limit. The allocator keeps that for a
    /// second, which under load is more than a small limit.
    pub async fn await_garbage(&self) {
        loop {
            self.littered.notified().await;
            self.garbage.store(0, Relaxed);
            if self.is_heap_past_limit() {
                return self.overgrown.notify_waiters();
            }
        }
    }

    pub fn is_heap_past_limit(&self) -> bool {
        allocator::resident_heap() > self.limit + BASE_HEAP
    }

    fn note_garbage(&self, bytes: usize) {
        if bytes >= LEAST_GARBAGE && self.garbage.fetch_add(bytes, Relaxed) > self.limit / 16 {
            self.littered.notify_one();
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
            self.memory.lower_alarm();
            self.memory.note_garbage(before - bytes);
            if self.memory.has_freed_much() {
                self.memory.freed.notify_one();
            }
        } else if bytes > before {
            used.fetch_add(bytes - before, Relaxed);
            let total = self.memory.used();
            if total > self.memory.peak.load(Relaxed) {
                self.memory.peak.store(total, Relaxed);
            }
            if total > self.memory.next_alarm.load(Relaxed) {
                self.memory.ask_for_space();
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
