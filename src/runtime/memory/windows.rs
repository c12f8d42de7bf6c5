//! The queues that keep messages in memory which could go cold.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::task::Waker;

use parking_lot::Mutex;

#[derive(Debug, Default)]
pub struct Windows(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    wakers: Mutex<HashMap<u64, Waker>>,
    next_id: AtomicU64,
    /// How many of the queues have a consumer.
    active: AtomicUsize,
    alarms: AtomicU64,
}

/// One queue's entry. Dropping it removes that.
pub struct Window {
    shared: Arc<Shared>,
    id: u64,
    is_active: bool,
    alarms_seen: u64,
}

impl Windows {
    pub fn open(&self, waker: &Waker) -> Window {
        let id = self.0.next_id.fetch_add(1, Relaxed);
        self.0.wakers.lock().insert(id, waker.clone());
        let alarms_seen = self.0.alarms.load(Relaxed);
        Window { shared: Arc::clone(&self.0), id, is_active: false, alarms_seen }
    }

    pub fn active(&self) -> usize {
        self.0.active.load(Relaxed)
    }

    pub fn alarm(&self) {
        self.0.alarms.fetch_add(1, Relaxed);
        self.0.wakers.lock().values().for_each(Waker::wake_by_ref);
    }
}

impl Window {
    pub fn set_active(&mut self, is_active: bool) {
        match (std::mem::replace(&mut self.is_active, is_active), is_active) {
            (false, true) => _ = self.shared.active.fetch_add(1, Relaxed),
            (true, false) => _ = self.shared.active.fetch_sub(1, Relaxed),
            _ => {}
        }
    }

    /// Whether memory has been asked for since the last call.
    pub fn take_alarm(&mut self) -> bool {
        let alarms = self.shared.alarms.load(Relaxed);
        std::mem::replace(&mut self.alarms_seen, alarms) != alarms
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.set_active(false);
        let mut wakers = self.shared.wakers.lock();
        wakers.remove(&self.id);
        if wakers.is_empty() {
            wakers.shrink_to(16);
        }
    }
}
