//! The journal that the queues of one slot write to, for one epoch of this replica's ownership.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio_util::sync::CancellationToken;

use super::Link;
use crate::model::{Refusal, ReplicaId, RunId, Spender};
use crate::runtime::keys::KeyTable;
use crate::storage::nats::{Items, Unconfirmed};
use crate::storage::{Gate, Journal, Ownership, Request, Throttle};

pub struct Epoch {
    pub keys: Arc<KeyTable>,
    pub unconfirmed: Arc<Unconfirmed>,
    /// Has the slot released although it is in use.
    pub ending: CancellationToken,
    /// The replica that is then asked to claim it.
    pub successor: OnceLock<ReplicaId>,
    gate: Gate,
    requests: UnboundedSender<Vec<Request>>,
    link: Arc<Link>,
    is_paused: AtomicBool,
    is_fenced: AtomicBool,
}

impl Epoch {
    /// It starts paused.
    pub fn new(
        link: Arc<Link>,
        unconfirmed: Arc<Unconfirmed>,
        keys: Arc<KeyTable>,
        ending: CancellationToken,
    ) -> (Arc<Self>, UnboundedReceiver<Vec<Request>>) {
        let (requests, receiver) = unbounded_channel();
        let epoch = Self {
            keys,
            unconfirmed,
            ending,
            successor: OnceLock::new(),
            gate: Gate::default(),
            requests,
            link,
            is_paused: AtomicBool::new(true),
            is_fenced: AtomicBool::new(false),
        };
        (Arc::new(epoch), receiver)
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.is_paused.store(is_paused, Relaxed);
    }

    /// Whether no message is on its way to a consumer, and no send is half done.
    pub fn is_quiet(&self) -> bool {
        !self.unconfirmed.has_deliveries() && !self.gate.has_transactions()
    }

    /// Returns false if it was already fenced.
    pub fn fence(&self) -> bool {
        !self.is_fenced.swap(true, Relaxed)
    }
}

impl Journal for Epoch {
    fn available(&self, spender: Spender) -> Result<usize, Refusal> {
        Ok(self.unconfirmed.space().available(spender).try_into().unwrap_or(usize::MAX))
    }

    /// Only a survey shows what has been freed, so it asks for one if there is a shortfall.
    fn shortfall(&self, bytes: usize) -> usize {
        let shortfall = (bytes as u64).saturating_sub(self.space_left());
        if shortfall > 0 {
            self.unconfirmed.space().want_survey();
        }
        shortfall as usize
    }

    fn space_left(&self) -> u64 {
        self.unconfirmed.space().available(Spender::Sender)
    }

    /// Blobs are not fenced, so an owner that has been replaced must not pick the same id.
    fn new_item_id(&self) -> RunId {
        RunId::random()
    }

    fn item_memory(&self) -> usize {
        Items::ITEM_SIZE
    }

    fn capacity(&self) -> usize {
        self.unconfirmed.space().limit().try_into().unwrap_or(usize::MAX)
    }

    /// The four runs of a request have to fit in the margin, or a full journal would stay uncompressed.
    fn largest_run(&self) -> usize {
        (self.unconfirmed.space().margin() / 5).try_into().unwrap_or(usize::MAX)
    }

    fn reserve_bytes(&self, bytes: usize) {
        self.unconfirmed.reserve_bytes(bytes);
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
        } else if !self.is_paused.load(Relaxed) && self.link.liveness.is_fresh() {
            Ownership::Serving
        } else {
            Ownership::Paused
        }
    }

    fn throttle(&self) -> Option<&dyn Throttle> {
        Some(&*self.unconfirmed)
    }
}
