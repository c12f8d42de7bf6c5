//! What a slot's queues have done that JetStream has yet to confirm.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::JournalBudget;
use crate::storage::{Receipt, Throttle};

/// How many messages a slot hands out before a commit must show that it is still this replica's. An
/// owner that has been cut off does not know it yet, and the next one hands the same messages out.
const MOST_TAKES: u64 = 2000;

pub struct Unconfirmed {
    space: Arc<JournalBudget>,
    bytes: AtomicU64,
    /// All the takes so far, and those that came before a commit that has succeeded.
    takes: AtomicU64,
    confirmed_takes: AtomicU64,
    /// The replies whose messages are on their way to consumers.
    deliveries: AtomicUsize,
    /// Roughly how much a new owner would have to read.
    replay_size: AtomicUsize,
}

impl Unconfirmed {
    pub fn new(space: Arc<JournalBudget>) -> Self {
        Self {
            space,
            bytes: AtomicU64::new(0),
            takes: AtomicU64::new(0),
            confirmed_takes: AtomicU64::new(0),
            deliveries: AtomicUsize::new(0),
            replay_size: AtomicUsize::new(0),
        }
    }

    pub fn space(&self) -> &JournalBudget {
        &self.space
    }

    pub fn reserve_bytes(&self, bytes: usize) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
        self.space.reserve_bytes(bytes as u64);
    }

    pub(super) fn takes(&self) -> u64 {
        self.takes.load(Relaxed)
    }

    /// A commit has stored `bytes` of what was reserved. It began after this many `takes`.
    pub(super) fn confirm(&self, bytes: usize, takes: u64) {
        self.bytes.fetch_sub(bytes as u64, Relaxed);
        self.space.release_bytes(bytes as u64);
        self.confirmed_takes.store(takes, Relaxed);
    }

    pub fn has_deliveries(&self) -> bool {
        self.deliveries.load(Relaxed) > 0
    }

    pub fn replay_size(&self) -> usize {
        self.replay_size.load(Relaxed)
    }

    pub(super) fn set_replay_size(&self, bytes: usize) {
        self.replay_size.store(bytes, Relaxed);
    }
}

impl Throttle for Unconfirmed {
    fn hold_back_sends(&self) -> Option<Receipt> {
        self.space.hold_back()
    }

    fn takes_left(&self) -> usize {
        let confirmed = self.confirmed_takes.load(Relaxed);
        (confirmed + MOST_TAKES).saturating_sub(self.takes()) as usize
    }

    fn note_takes(&self, count: usize) {
        self.takes.fetch_add(count as u64, Relaxed);
    }

    fn begin_delivery(&self) {
        self.deliveries.fetch_add(1, Relaxed);
    }

    fn end_delivery(&self) {
        self.deliveries.fetch_sub(1, Relaxed);
    }
}

impl Drop for Unconfirmed {
    fn drop(&mut self) {
        self.space.release_bytes(*self.bytes.get_mut());
    }
}
