//! Consumers that wait on a queue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::actors::replies::Replies;
use crate::model::{Fetch, Outcome, Refusal};

/// Orders waits by when they began, across all queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// One wait, which may stand in several lines. Only whoever wins its claim may end it, so it gets
/// one message at most, and no queue gives up a message for nothing.
#[derive(Clone)]
pub struct Waiter {
    pub ticket: Ticket,
    fetch: Fetch,
    claim: Arc<Mutex<Option<oneshot::Sender<Replies>>>>,
}

impl Waiter {
    pub fn new(fetch: Fetch) -> (Self, oneshot::Receiver<Replies>) {
        static TICKETS: AtomicU64 = AtomicU64::new(0);
        let (claim, delivery) = oneshot::channel();
        let ticket = Ticket(TICKETS.fetch_add(1, Relaxed));
        (Self { ticket, fetch, claim: Arc::new(Mutex::new(Some(claim))) }, delivery)
    }

    pub fn claim(&self) -> Option<oneshot::Sender<Replies>> {
        self.claim.lock().take()
    }

    /// Ends the wait, because the queue is not this replica's.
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
pub struct Line(BTreeMap<Ticket, Waiter>);

impl Line {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn join(&mut self, waiter: Waiter) {
        self.0.insert(waiter.ticket, waiter);
    }

    pub fn leave(&mut self, ticket: Ticket) {
        self.0.remove(&ticket);
    }

    pub fn turn_all_away(&mut self) {
        std::mem::take(&mut self.0).values().for_each(Waiter::turn_away);
    }

    /// Claims the first waiter that still waits, if its way of fetching `suits`.
    pub fn claim_first(&mut self, suits: impl Fn(Fetch) -> bool) -> Option<Claimed> {
        loop {
            let first = self.0.first_entry()?;
            if !suits(first.get().fetch) && !first.get().is_claimed() {
                return None;
            }
            let waiter = first.remove();
            if let Some(delivery) = waiter.claim() {
                return Some(Claimed { fetch: waiter.fetch, delivery });
            }
        }
    }
}
