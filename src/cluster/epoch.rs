//! The journal that the queues of one slot write to, for one epoch of this replica's ownership.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::Link;
use crate::model::Refusal;
use crate::runtime::keys::KeyTable;
use crate::storage::{Gate, Journal, Ownership, Request};

pub struct Epoch {
    pub keys: Arc<KeyTable>,
    gate: Gate,
    requests: UnboundedSender<Vec<Request>>,
    link: Arc<Link>,
    is_loaded: AtomicBool,
    is_fenced: AtomicBool,
    /// The size of the whole stream at the last survey, and what this replica has added since.
    stored: Arc<AtomicU64>,
    max_disk: u64,
}

impl Epoch {
    pub fn new(
        link: Arc<Link>,
        stored: Arc<AtomicU64>,
        max_disk: u64,
        keys: Arc<KeyTable>,
    ) -> (Arc<Self>, UnboundedReceiver<Vec<Request>>) {
        let (requests, receiver) = unbounded_channel();
        let (gate, is_loaded, is_fenced) = Default::default();
        (
            Arc::new(Self { keys, gate, requests, link, is_loaded, is_fenced, stored, max_disk }),
            receiver,
        )
    }

    pub fn set_loaded(&self, is_loaded: bool) {
        self.is_loaded.store(is_loaded, Relaxed);
    }

    /// Returns false if it was already fenced.
    pub fn fence(&self) -> bool {
        !self.is_fenced.swap(true, Relaxed)
    }
}

impl Journal for Epoch {
    fn available(&self) -> Result<usize, Refusal> {
        Ok(self.max_disk.saturating_sub(self.stored.load(Relaxed)).try_into().unwrap_or(usize::MAX))
    }

    fn capacity(&self) -> usize {
        self.max_disk.try_into().unwrap_or(usize::MAX)
    }

    fn expect(&self, bytes: usize) {
        self.stored.fetch_add(bytes as u64, Relaxed);
    }

    fn gate(&self) -> &Gate {
        &self.gate
    }

    fn append(&self, requests: Vec<Request>) {
        let _ = self.requests.send(requests);
    }

    fn ownership(&self) -> Ownership {
        if self.is_fenced.load(Relaxed) {
            Ownership::Fenced
        } else if self.is_loaded.load(Relaxed) && self.link.liveness.holds() {
            Ownership::Serving
        } else {
            Ownership::Paused
        }
    }
}
