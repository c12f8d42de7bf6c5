//! The journal that the queues of one slot write to, for one spell of owning it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::Link;
use crate::model::Refusal;
use crate::storage::{Journal, Request, Standing};

pub struct Holding {
    requests: UnboundedSender<Request>,
    link: Arc<Link>,
    is_loaded: AtomicBool,
    is_deposed: AtomicBool,
    /// The size of the whole stream at the last survey, and what this replica has added since.
    stored: Arc<AtomicU64>,
    max_disk: u64,
}

impl Holding {
    pub fn new(
        link: Arc<Link>,
        stored: Arc<AtomicU64>,
        max_disk: u64,
    ) -> (Arc<Self>, UnboundedReceiver<Request>) {
        let (requests, receiver) = unbounded_channel();
        let (is_loaded, is_deposed) = Default::default();
        (Arc::new(Self { requests, link, is_loaded, is_deposed, stored, max_disk }), receiver)
    }

    pub fn set_loaded(&self, is_loaded: bool) {
        self.is_loaded.store(is_loaded, Relaxed);
    }

    /// Returns whether that is news.
    pub fn depose(&self) -> bool {
        !self.is_deposed.swap(true, Relaxed)
    }
}

impl Journal for Holding {
    fn room(&self) -> Result<usize, Refusal> {
        Ok(self.max_disk.saturating_sub(self.stored.load(Relaxed)).try_into().unwrap_or(usize::MAX))
    }

    fn capacity(&self) -> usize {
        self.max_disk.try_into().unwrap_or(usize::MAX)
    }

    fn submit(&self, request: Request) {
        if let Request::Write { changes, .. } = &request {
            self.stored.fetch_add(changes.weight() as u64, Relaxed);
        }
        let _ = self.requests.send(request);
    }

    fn standing(&self) -> Standing {
        if self.is_deposed.load(Relaxed) {
            Standing::Deposed
        } else if self.is_loaded.load(Relaxed) && self.link.lease.holds() {
            Standing::Serving
        } else {
            Standing::Paused
        }
    }
}
