//! The idempotency keys of a single node, or of one slot.
//!
//! They are kept apart from the queues, because they outlast them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntGauge;

use super::Runtime;
use super::clock::Clock;
use super::memory::{Pool, Reservation};
use super::slices::{SLICE, Slicer};
use crate::model::{Key, KeyId, Name, Time};

/// Roughly what the two trees take for each key, besides its answer.
const ROW_SIZE: usize = 224;

/// Expired keys are freed at most this often.
const SWEEP_PERIOD: Duration = Duration::from_millis(100);

pub struct KeyTable {
    rows: Mutex<Rows>,
    clock: Arc<Clock>,
    window: Duration,
}

struct Rows {
    keys: BTreeMap<KeyId, Key>,
    expiries: BTreeSet<(Time, KeyId)>,
    memory: Reservation,
    count: IntGauge,
    has_sweeper: bool,
}

impl KeyTable {
    pub fn new(runtime: &Runtime) -> Arc<Self> {
        let rows = Rows {
            keys: BTreeMap::new(),
            expiries: BTreeSet::new(),
            memory: runtime.memory.reserve(Pool::Messages, 0),
            count: runtime.metrics.idempotency_keys.clone(),
            has_sweeper: false,
        };
        let clock = Arc::clone(&runtime.clock);
        let window = runtime.limits.idempotency_window;
        Arc::new(Self { rows: Mutex::new(rows), clock, window })
    }

    pub fn memory_size_of(key: &Key) -> usize {
        ROW_SIZE + key.answer.as_deref().map_or(0, str::len)
    }

    pub fn is_empty(&self) -> bool {
        self.rows.lock().keys.is_empty()
    }

    pub fn get(&self, id: KeyId) -> Option<Key> {
        self.rows.lock().keys.get(&id).filter(|key| key.expires > self.clock.now()).cloned()
    }

    /// Replaces any key with the same id. One that has expired only removes that.
    pub fn insert(self: &Arc<Self>, key: Key) {
        let mut rows = self.rows.lock();
        rows.remove(key.id);
        if key.expires > self.clock.now() {
            rows.insert(key);
            if !std::mem::replace(&mut rows.has_sweeper, true) {
                tokio::spawn(sweep(Arc::downgrade(self)));
            }
        }
    }

    /// Takes in the keys that a journal held. The window may have been longer then.
    pub async fn restore(self: &Arc<Self>, keys: Vec<(Name, Key)>) {
        let latest = self.clock.now() + self.window;
        let mut slicer = Slicer::default();
        for (_, key) in keys {
            self.insert(Key { expires: key.expires.min(latest), ..key });
            slicer.count(1).await;
        }
    }

    /// Frees a slice of the expired keys. Returns how long until the next is due, if any is left.
    fn expire(&self) -> Option<Duration> {
        let mut rows = self.rows.lock();
        let now = self.clock.now();
        for _ in 0..SLICE {
            match rows.expiries.first() {
                Some(&(expiry, id)) if expiry <= now => rows.remove(id),
                Some(&(expiry, _)) => return Some(expiry.since(now).max(SWEEP_PERIOD)),
                None => break,
            }
        }
        rows.has_sweeper = !rows.keys.is_empty();
        rows.has_sweeper.then_some(Duration::ZERO)
    }
}

impl Rows {
    fn insert(&mut self, key: Key) {
        self.memory.set(self.memory.bytes() + KeyTable::memory_size_of(&key));
        self.count.inc();
        self.expiries.insert((key.expires, key.id));
        self.keys.insert(key.id, key);
    }

    fn remove(&mut self, id: KeyId) {
        let Some(key) = self.keys.remove(&id) else { return };
        self.memory.set(self.memory.bytes() - KeyTable::memory_size_of(&key));
        self.count.dec();
        self.expiries.remove(&(key.expires, id));
    }
}

impl Drop for Rows {
    fn drop(&mut self) {
        self.count.sub(self.keys.len() as i64);
    }
}

async fn sweep(table: Weak<KeyTable>) {
    while let Some(pause) = table.upgrade().and_then(|table| table.expire()) {
        tokio::task::yield_now().await;
        tokio::time::sleep(pause).await;
    }
}
