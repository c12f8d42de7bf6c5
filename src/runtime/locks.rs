//! A lock for each of many names, which takes memory only while it is in use.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

pub struct Locks<K>(Mutex<BTreeMap<K, Arc<tokio::sync::Mutex<()>>>>);

pub struct Locked<'a, K: Copy + Ord> {
    locks: &'a Locks<K>,
    name: K,
    /// Absent while it waits.
    guard: Option<OwnedMutexGuard<()>>,
}

impl<K> Default for Locks<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Copy + Ord> Locks<K> {
    pub async fn lock(&self, name: K) -> Locked<'_, K> {
        let mut locked = Locked { locks: self, name, guard: None };
        let lock = Arc::clone(self.0.lock().entry(name).or_default());
        locked.guard = Some(lock.lock_owned().await);
        locked
    }
}

impl<K: Copy + Ord> Drop for Locked<'_, K> {
    fn drop(&mut self) {
        let mut locks = self.locks.0.lock();
        self.guard = None;
        if locks.get(&self.name).is_some_and(|lock| Arc::strong_count(lock) == 1) {
            locks.remove(&self.name);
        }
    }
}
