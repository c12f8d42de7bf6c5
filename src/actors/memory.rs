//! The memory budget.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use enum_map::{Enum, EnumMap};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::config::Limits;
use crate::model::{Message, Refusal};

/// What a connection may buffer even under congestion, so that small requests always get through.
pub const ALLOWANCE: usize = 4096;

/// What the connections themselves may take, however small the limit is.
const LEAST_FOR_CONNECTIONS: usize = 16 << 20;

const LEAST_EBB: usize = 4 << 20;
const EBB_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Pool {
    /// Queued messages, and the bookkeeping for them, for names and for rights.
    Messages,
    /// Messages on their way from a queue to a client.
    Replies,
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
    /// Signalled when connections come to hold too much.
    pub(super) congestion: Notify,
    /// Signalled when that has passed.
    pub(super) relief: Notify,
    /// The most that was in use since memory was last handed back to the system.
    peak: AtomicUsize,
    /// Signalled when use has fallen far below that.
    ebb: Notify,
    /// Half of the queues and rooms have retired since then.
    is_deserted: AtomicBool,
    /// In KiB. See [`Memory::workspace`].
    workspace: Arc<Semaphore>,
    workspace_size: u32,
}

impl Memory {
    pub fn new(limits: &Limits) -> Arc<Self> {
        let workspace_size =
            u32::try_from(limits.max_request.div_ceil(1024)).unwrap_or(u32::MAX).min(1 << 28);
        Arc::new(Self {
            workspace: Arc::new(Semaphore::new(workspace_size as usize)),
            workspace_size,
            limit: limits.max_memory,
            buffer_limit: limits.max_buffers,
            used: EnumMap::default(),
            congestion: Notify::new(),
            relief: Notify::new(),
            peak: AtomicUsize::new(0),
            ebb: Notify::new(),
            is_deserted: AtomicBool::new(false),
        })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.used.values().map(|used| used.load(Relaxed)).sum()
    }

    /// How many more bytes senders may bring. Buffers past their own limit are about to be freed, and
    /// must not let a stalled crowd fill the broker meanwhile.
    pub fn room(&self) -> usize {
        let doomed = self.used[Pool::Buffers].load(Relaxed).saturating_sub(self.buffer_limit);
        (self.limit + doomed).saturating_sub(self.used())
    }

    /// The most that one send can ever take, since even an empty broker has names and connections.
    pub fn largest_send(&self) -> usize {
        self.limit - (self.limit / 16).min(1 << 20)
    }

    /// Tells what does not fit now from what never will.
    pub fn check_room(&self, bytes: usize) -> Result<(), Refusal> {
        match bytes {
            _ if bytes <= self.room() => Ok(()),
            _ if bytes <= self.largest_send() => Err(Refusal::Memory),
            _ => Err(Refusal::TooLarge),
        }
    }

    /// Consumers may go a little past the limit, since they are what brings the broker back under it.
    pub fn room_for_consumers(&self) -> usize {
        let used = self.used[Pool::Messages].load(Relaxed) + self.used[Pool::Replies].load(Relaxed);
        self.limit.saturating_add(self.limit / 16).saturating_sub(used)
    }

    /// Connections have a share of their own, so that a full broker still admits its consumers.
    pub fn room_for_connections(&self) -> usize {
        self.connection_share().saturating_sub(self.used[Pool::Connections].load(Relaxed))
    }

    /// Whether the connections that there are should leave the rest of their share to new ones.
    pub fn is_crowded(&self) -> bool {
        self.room_for_connections() < self.connection_share() / 2
    }

    fn connection_share(&self) -> usize {
        (self.limit / 4).max(LEAST_FOR_CONNECTIONS)
    }

    /// What connections hold, with their subscriptions.
    pub fn buffered(&self) -> usize {
        self.used[Pool::Buffers].load(Relaxed) + self.used[Pool::Feeds].load(Relaxed)
    }

    /// By how much that is too much.
    pub fn excess(&self) -> usize {
        self.buffered().saturating_sub(self.buffer_limit)
    }

    /// By how much it is more than leaves ample room for a large request. Replies count too, since
    /// those that wait for buffers can each hold a copy of one message, and so keep senders out.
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

    /// Waits for a turn to hold `bytes` that are neither buffers nor queued yet, such as a request
    /// that is being unpacked. Charging them would count them twice as they go into their queue, so
    /// they share the room of one largest request instead.
    pub async fn workspace(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let wanted =
            u32::try_from(bytes.div_ceil(1024)).unwrap_or(u32::MAX).min(self.workspace_size);
        Arc::clone(&self.workspace).acquire_many_owned(wanted).await.ok()
    }

    /// Waits until enough has been freed, and has stayed free, to be worth handing back.
    pub async fn ebbed(&self) {
        loop {
            self.ebb.notified().await;
            tokio::time::sleep(EBB_DELAY).await;
            if self.is_deserted.swap(false, Relaxed) || self.has_ebbed() {
                return self.peak.store(self.used(), Relaxed);
            }
        }
    }

    /// Counts as an ebb, since a backlog that was on disk leaves more behind than it was charged.
    pub(super) fn note_desertion(&self) {
        self.is_deserted.store(true, Relaxed);
        self.ebb.notify_one();
    }

    fn has_ebbed(&self) -> bool {
        let peak = self.peak.load(Relaxed);
        peak.saturating_sub(self.used()) > LEAST_EBB.max(peak / 8)
    }

    /// Counts `bytes` as used for as long as the charge lives. It is for the caller to ask first
    /// whether there is room.
    pub fn charge(self: &Arc<Self>, pool: Pool, bytes: usize) -> Charge {
        let mut charge = Charge { memory: Arc::clone(self), pool, bytes: 0 };
        charge.set(bytes);
        charge
    }

    pub fn charge_messages<'a>(
        self: &Arc<Self>,
        messages: impl IntoIterator<Item = &'a Message>,
    ) -> Charge {
        self.charge(Pool::Messages, messages.into_iter().map(Message::weight).sum())
    }
}

#[derive(Debug)]
pub struct Charge {
    memory: Arc<Memory>,
    pool: Pool,
    bytes: usize,
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        let used = &self.memory.used[self.pool];
        if bytes < before {
            used.fetch_sub(before - bytes, Relaxed);
            if self.memory.has_ebbed() {
                self.memory.ebb.notify_one();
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

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
