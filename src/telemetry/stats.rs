//! The figures of one queue or room. Its actor writes them, and scrapes read them without asking it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::exposition::Reported;
use crate::model::Name;

#[derive(Debug, Default)]
pub struct Figure(AtomicU64);

impl Figure {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: usize) {
        self.0.store(value as u64, Relaxed);
    }

    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }
}

#[derive(Debug)]
pub struct Stats {
    pub name: Name,
    pub received: Figure,
    pub delivered: Figure,
    pub depth: Figure,
    /// Waiters on a queue, or subscribers to a room.
    pub consumers: Figure,
    pub(super) reported: Mutex<Reported>,
}

impl Stats {
    pub fn new(name: Name) -> Self {
        Self {
            name,
            received: Figure::default(),
            delivered: Figure::default(),
            depth: Figure::default(),
            consumers: Figure::default(),
            reported: Mutex::default(),
        }
    }
}

/// All live queues and rooms.
#[derive(Debug, Default)]
pub struct Census {
    pub queues: Vec<Arc<Stats>>,
    pub rooms: Vec<Arc<Stats>>,
}
