//! The memory budget.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use enum_map::{Enum, EnumMap};
use tokio::sync::Notify;

use crate::config::Limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Pool {
    /// Queued messages, and the bookkeeping for them, for names, rights and connections.
    Messages,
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
}

impl Memory {
    pub fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self {
            limit: limits.max_memory,
            buffer_limit: limits.max_buffers,
            used: EnumMap::default(),
            congestion: Notify::new(),
            relief: Notify::new(),
        })
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.used.values().map(|used| used.load(Relaxed)).sum()
    }

    /// How many more bytes senders may bring.
    pub fn room(&self) -> usize {
        self.limit.saturating_sub(self.used())
    }

    /// Consumers may go a little past the limit, since they are what brings the broker back under it.
    pub fn room_for_consumers(&self) -> usize {
        self.limit
            .saturating_add(self.limit / 16)
            .saturating_sub(self.used[Pool::Messages].load(Relaxed))
    }

    /// By how much connections, with their subscriptions, hold more than they should.
    pub fn excess(&self) -> usize {
        let held = self.used[Pool::Buffers].load(Relaxed) + self.used[Pool::Feeds].load(Relaxed);
        held.saturating_sub(self.buffer_limit)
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

    /// Counts `bytes` as used for as long as the charge lives. It is for the caller to ask first
    /// whether there is room.
    pub fn charge(self: &Arc<Self>, pool: Pool, bytes: usize) -> Charge {
        let mut charge = Charge { memory: Arc::clone(self), pool, bytes: 0 };
        charge.set(bytes);
        charge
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
        } else if bytes > before {
            used.fetch_add(bytes - before, Relaxed);
            if self.pool != Pool::Messages && self.memory.is_congested() {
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
