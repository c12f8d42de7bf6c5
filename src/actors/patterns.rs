//! Subscriptions to every room that a pattern matches.
//!
//! A room works out which of them match its name when they have changed, and not for each publication.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};

use parking_lot::RwLock;

use crate::model::{Name, Wildcard};

/// Bounds the work of a room after a change.
const MOST_IN_ALL: usize = 10_000;

pub struct Patterns<S: ?Sized> {
    /// Rises with each change. It is 0 until there has been one.
    version: AtomicU64,
    by_id: RwLock<BTreeMap<u64, (Wildcard, Arc<S>)>>,
}

impl<S: ?Sized> Default for Patterns<S> {
    fn default() -> Self {
        Self { version: AtomicU64::new(0), by_id: RwLock::default() }
    }
}

impl<S: ?Sized> Patterns<S> {
    /// Returns the subscription's id, unless there are too many.
    pub fn add(&self, pattern: Wildcard, subscriber: Arc<S>) -> Option<u64> {
        let mut by_id = self.by_id.write();
        let id = (by_id.len() < MOST_IN_ALL).then(|| self.version.fetch_add(1, Release))?;
        by_id.insert(id, (pattern, subscriber));
        Some(id)
    }

    /// Rooms hold it only weakly, so they need not look again.
    pub fn remove(&self, id: u64) {
        self.by_id.write().remove(&id);
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.read().is_empty()
    }

    pub fn matching(&self, room: &Name) -> Vec<Weak<S>> {
        let by_id = self.by_id.read();
        let matching = by_id.values().filter(|(pattern, _)| pattern.matches(room));
        matching.map(|(_, subscriber)| Arc::downgrade(subscriber)).collect()
    }
}
