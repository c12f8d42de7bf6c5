//! The figures of one queue, room or stream. Its actor writes them, and scrapes read them without asking it.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use enum_map::EnumMap;
use parking_lot::Mutex;

use crate::model::stream::Status;
use crate::model::{Counts, Kind, Name, Time};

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
    pub leased: Figure,
    pub delayed: Figure,
    pub dead_lettered: Figure,
    /// 1 while a queue is paused.
    pub paused: Figure,
    /// The size of the bodies in a queue.
    pub bytes: Figure,
    /// How many of its messages are in cold runs.
    pub cold: Figure,
    /// The memory that no paging would free.
    pub lasting_memory: Figure,
    /// When a queue's oldest message became ready.
    oldest: AtomicU64,
    /// When a queue last had no space for a send.
    last_full: AtomicU64,
    /// Waiters on a queue, or subscribers to a room.
    pub consumers: Figure,
    /// Present for a stream.
    pub history: Mutex<Option<Box<Status>>>,
    pub(super) reported: Mutex<Reported>,
}

impl Stats {
    pub fn new(name: Name) -> Self {
        Self {
            name,
            received: Figure::default(),
            delivered: Figure::default(),
            depth: Figure::default(),
            leased: Figure::default(),
            delayed: Figure::default(),
            dead_lettered: Figure::default(),
            paused: Figure::default(),
            bytes: Figure::default(),
            cold: Figure::default(),
            lasting_memory: Figure::default(),
            oldest: AtomicU64::new(Time::NEVER.0),
            last_full: AtomicU64::new(0),
            consumers: Figure::default(),
            history: Mutex::default(),
            reported: Mutex::default(),
        }
    }

    pub fn counts(&self) -> Counts {
        let read = |figure: &Figure| figure.get() as usize;
        Counts {
            depth: read(&self.depth),
            leased: read(&self.leased),
            delayed: read(&self.delayed),
            bytes: read(&self.bytes),
        }
    }

    pub fn set_counts(&self, counts: Counts) {
        self.depth.set(counts.depth);
        self.leased.set(counts.leased);
        self.delayed.set(counts.delayed);
        self.bytes.set(counts.bytes);
    }

    /// How many messages a queue holds in any state.
    pub fn held(&self) -> u64 {
        self.depth.get() + self.leased.get() + self.delayed.get()
    }

    pub fn set_oldest(&self, ready: Time) {
        self.oldest.store(ready.0, Relaxed);
    }

    pub fn note_full(&self, now: Time) {
        self.last_full.store(now.0, Relaxed);
    }

    pub fn since_full(&self, now: Time) -> Duration {
        now.since(Time(self.last_full.load(Relaxed)))
    }

    pub fn stream_status(&self) -> Status {
        self.history.lock().as_deref().cloned().unwrap_or_default()
    }

    /// Zero for an empty queue.
    pub fn oldest_age(&self, now: Time) -> Duration {
        now.since(Time(self.oldest.load(Relaxed)))
    }
}

/// All live queues, rooms and streams.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub queues: Vec<Arc<Stats>>,
    pub rooms: Vec<Arc<Stats>>,
    pub streams: Vec<Arc<Stats>>,
    /// Those that have retired and keep their series, the latest first.
    pub retired: EnumMap<Kind, Vec<Arc<Stats>>>,
}

impl Snapshot {
    /// How many messages the queues hold.
    pub fn messages(&self) -> u64 {
        self.queues.iter().map(|queue| queue.held()).sum()
    }
}

/// What earlier scrapes have shown of one name.
#[derive(Debug, Default)]
pub(super) struct Reported {
    /// The number of the scrape since which it has had series of its own.
    pub labelled: Option<NonZeroU64>,
    /// Its counts at the last scrape.
    pub seen: Traffic,
    /// How much of them went to the series for all other names.
    pub as_other: Traffic,
}

/// Messages received, delivered and dead-lettered.
pub(super) type Traffic = [u64; 3];
