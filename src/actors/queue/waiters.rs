//! The line of consumers that wait on a queue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::replies::Replies;
use crate::model::{Fetch, Outcome, Refusal};

/// Orders waits by when they began, across all queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WaiterId(u64);

/// One wait, on one queue or several. A queue must win its claim before it removes a message, so the
/// wait gets one message at most.
#[derive(Clone)]
pub struct Waiter {
    pub id: WaiterId,
    fetch: Fetch,
    claim: Arc<Mutex<Option<oneshot::Sender<Replies>>>>,
}

impl Waiter {
    pub fn new(fetch: Fetch) -> (Self, oneshot::Receiver<Replies>) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (claim, delivery) = oneshot::channel();
        let id = WaiterId(NEXT_ID.fetch_add(1, Relaxed));
        (Self { id, fetch, claim: Arc::new(Mutex::new(Some(claim))) }, delivery)
    }

    pub fn claim(&self) -> Option<oneshot::Sender<Replies>> {
        self.claim.lock().take()
    }

    /// Ends the wait, because the queue's journal is not serving.
    pub fn turn_away(&self) {
        if let Some(delivery) = self.claim() {
            let _ = delivery.send(Outcome::Refused(Refusal::Unavailable).into());
        }
    }

    pub fn is_claimed(&self) -> bool {
        self.claim.lock().is_none()
    }
}

/// A waiter whose claim this queue has won. It must now be given a message.
pub struct Claimed {
    pub fetch: Fetch,
    pub delivery: oneshot::Sender<Replies>,
}

#[derive(Default)]
pub struct Waiters(BTreeMap<WaiterId, Waiter>);

impl Waiters {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn join(&mut self, waiter: Waiter) {
        self.0.insert(waiter.id, waiter);
    }

    pub fn leave(&mut self, id: WaiterId) {
        self.0.remove(&id);
    }

    pub fn turn_all_away(&mut self) {
        std::mem::take(&mut self.0).values().for_each(Waiter::turn_away);
    }

    /// How the first consumer that is still waiting fetches.
    pub fn first_fetch(&self) -> Option<Fetch> {
        self.0.values().find(|waiter| !waiter.is_claimed()).map(|waiter| waiter.fetch)
    }

    /// The first consumer that fetches in a way that `fits`, even if another queue has served it.
    #[inline]
    pub fn find(&self, fits: impl Fn(Fetch) -> bool) -> Option<(WaiterId, Fetch)> {
        self.0.values().map(|waiter| (waiter.id, waiter.fetch)).find(|&(_, fetch)| fits(fetch))
    }

    /// Removes a consumer. `None` if it is not waiting any more.
    pub fn claim(&mut self, id: WaiterId) -> Option<Claimed> {
        let waiter = self.0.remove(&id)?;
        Some(Claimed { fetch: waiter.fetch, delivery: waiter.claim()? })
    }
}
