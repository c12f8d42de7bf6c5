//! Finding out who owns a slot, and owning it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Member;
use super::epoch::Epoch;
use crate::model::{Name, Refusal, ReplicaId, Slot};
use crate::runtime::keys::KeyTable;
use crate::runtime::memory::Pool;
use crate::storage;
use crate::storage::nats::{Chain, Error, Log};
use crate::storage::{Changes, Journal, Ownership, Request};

/// The pause after a failure to find a slot's owner.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// How long messages that are on their way to clients may hold up a handover.
const DELIVERY_GRACE: Duration = Duration::from_secs(2);

/// Where a queue runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    Here,
    There(ReplicaId),
}

#[derive(Clone, Default)]
enum SlotState {
    #[default]
    Unknown,
    /// A task is finding the owner, or is claiming or releasing the slot.
    Changing,
    Here(Arc<Epoch>),
    There(ReplicaId),
}

pub struct Slots {
    states: Vec<watch::Sender<SlotState>>,
    /// Roughly the size of the journal's stream.
    stored: Arc<AtomicU64>,
    max_disk: u64,
    /// The replica is leaving, and claims nothing.
    leaving: CancellationToken,
}

impl Slots {
    pub fn new(max_disk: u64) -> Self {
        Self {
            states: (0..Slot::COUNT).map(|_| watch::Sender::default()).collect(),
            stored: Arc::default(),
            max_disk,
            leaving: CancellationToken::new(),
        }
    }

    fn state(&self, slot: Slot) -> &watch::Sender<SlotState> {
        &self.states[usize::from(slot.0)]
    }

    fn epoch(&self, slot: Slot) -> Option<Arc<Epoch>> {
        if let SlotState::Here(epoch) = &*self.state(slot).borrow() {
            Some(Arc::clone(epoch))
        } else {
            None
        }
    }

    pub fn owned(&self) -> Vec<Slot> {
        Slot::all()
            .filter(|&slot| matches!(*self.state(slot).borrow(), SlotState::Here(_)))
            .collect()
    }

    /// Another replica says that it owns these. If this one thinks so too, a write shows who is right.
    pub fn contest(&self, slots: &[Slot]) {
        for epoch in slots.iter().filter_map(|&slot| self.epoch(slot)) {
            epoch.submit(Request::Write {
                queue: Name::default_queue(),
                changes: Changes::default(),
                done: None,
            });
        }
    }
}

impl Member {
    /// The journal of a queue that runs here.
    pub fn journal_of(&self, queue: &Name) -> Option<Arc<dyn Journal>> {
        self.slots.epoch(Slot::of(queue)).map(|epoch| epoch as _)
    }

    /// The same, with the keys of its slot.
    pub fn keys_of(&self, queue: &Name) -> Option<(Arc<KeyTable>, Arc<dyn Journal>)> {
        self.slots.epoch(Slot::of(queue)).map(|epoch| (Arc::clone(&epoch.keys), epoch as _))
    }

    /// Finds the queue's owner, and claims its slot if there is none. It keeps trying while NATS does
    /// not answer, so the caller needs a timeout.
    pub async fn locate(self: &Arc<Self>, queue: &Name) -> Result<Location, Refusal> {
        let slot = Slot::of(queue);
        let mut state = self.slots.state(slot).subscribe();
        while self.link.liveness.holds() {
            let is_unknown = match &*state.borrow_and_update() {
                SlotState::Here(epoch) if epoch.ownership() == Ownership::Serving => {
                    return Ok(Location::Here);
                }
                &SlotState::There(owner) if self.link.knows(owner) => {
                    return Ok(Location::There(owner));
                }
                SlotState::Unknown | SlotState::There(_) => true,
                SlotState::Changing | SlotState::Here(_) => false,
            };
            if is_unknown && self.slots.leaving.is_cancelled() {
                break;
            } else if is_unknown {
                self.resolve_owner(slot, true);
            }
            let _ = state.changed().await;
        }
        Err(Refusal::Unavailable)
    }

    /// Whether this replica owns the queue. It waits while the slot is loading, and claims nothing.
    pub async fn owns(self: &Arc<Self>, queue: &Name) -> bool {
        let slot = Slot::of(queue);
        let mut state = self.slots.state(slot).subscribe();
        while self.link.liveness.holds() && !self.slots.leaving.is_cancelled() {
            let is_elsewhere = match &*state.borrow_and_update() {
                SlotState::Here(epoch) if epoch.ownership() == Ownership::Serving => return true,
                SlotState::Unknown | SlotState::There(_) => true,
                SlotState::Changing | SlotState::Here(_) => false,
            };
            if is_elsewhere {
                // The journal may name this replica as the owner, after a claim whose answer was lost.
                self.resolve_owner(slot, false);
                break;
            }
            self.slots.leaving.run_until_cancelled(state.changed()).await;
        }
        false
    }

    /// Forgets `owner`, which has said that it does not have the queue.
    pub fn doubt(&self, queue: &Name, owner: ReplicaId) {
        self.slots.state(Slot::of(queue)).send_if_modified(|state| {
            let is_stale = matches!(*state, SlotState::There(known) if known == owner);
            is_stale.then(|| *state = SlotState::Unknown).is_some()
        });
    }

    /// Reads the size of the journal, and finds an owner for every slot that has records. Messages must
    /// expire even in queues that no client is using.
    pub(super) async fn survey(self: &Arc<Self>) -> Result<(), Error> {
        let usage = self.streams.usage().await?;
        self.slots.stored.store(usage.bytes, Relaxed);
        let (own, of_peers) = (self.slots.owned(), self.link.slots_of_peers());
        let unowned: Vec<_> = usage
            .slots
            .into_iter()
            .filter(|slot| !own.contains(slot) && !of_peers.contains(slot))
            .collect();
        let metrics = &self.link.metrics;
        metrics.stored_bytes.set(usage.bytes.try_into().unwrap_or(i64::MAX));
        metrics.space.set(self.slots.max_disk, self.slots.max_disk.saturating_sub(usage.bytes));
        metrics.unowned_slots.set(unowned.len() as i64);

        // Queues can start only once this member is admitted, and the script must see what has expired.
        let is_admitted = self.cluster.member().is_ok();
        if is_admitted
            && self.cluster.claims_unowned.load(Relaxed)
            && !self.slots.leaving.is_cancelled()
        {
            let replicas = [self.link.peers(), vec![self.link.me]].concat();
            for slot in unowned {
                self.resolve_owner(slot, slot.heir(replicas.iter().copied()) == Some(self.link.me));
            }
        }
        Ok(())
    }

    /// Starts finding the slot's owner, unless that is under way. With `claims`, an unowned slot is
    /// claimed.
    fn resolve_owner(self: &Arc<Self>, slot: Slot, claims: bool) {
        let begins = self.slots.state(slot).send_if_modified(|state| {
            matches!(state, SlotState::Unknown | SlotState::There(_))
                .then(|| *state = SlotState::Changing)
                .is_some()
        });
        if !begins {
            return;
        }
        let member = Arc::clone(self);
        self.thread.spawn_fn(move || {
            actix::spawn(async move {
                let state = member.find_owner(slot, claims).await;
                if state.is_err() {
                    sleep(RETRY_PAUSE).await;
                }
                member.slots.state(slot).send_replace(state.unwrap_or_default());
            });
        });
    }

    /// If this replica is or becomes the owner, this returns only when it gives the slot up.
    async fn find_owner(&self, slot: Slot, claims: bool) -> Result<SlotState, Error> {
        let mut chain = self.streams.chain(slot, self.runtime.clock.clone());
        let owner = chain.look().await.inspect_err(|_| self.link.metrics.errors.inc())?.owner;
        match owner {
            _ if self.slots.leaving.is_cancelled() => {}
            // A claim or a release was stored, and its answer was lost.
            Some(owner) if owner == self.link.me => self.own(slot, chain).await?,
            Some(owner) if self.link.knows(owner) => return Ok(SlotState::There(owner)),
            Some(owner) if !self.link.is_gone(owner) => {
                return Err(Error::passing("the owner has yet to be heard"));
            }
            _ if claims => self.own(slot, chain).await?,
            _ => {}
        }
        Ok(SlotState::Unknown)
    }

    async fn own(&self, slot: Slot, chain: Chain) -> Result<(), Error> {
        let (log, mut recovered) = Log::claim(chain, self.link.me).await.inspect_err(|error| {
            // Losing the race to another replica is no fault.
            if !matches!(error, Error::Fenced) {
                tracing::warn!(slot = slot.0, %error, "cannot claim a slot");
            }
        })?;
        let Slots { stored, max_disk, .. } = &self.slots;
        let keys = KeyTable::new(&self.runtime);
        let (epoch, requests) =
            Epoch::new(Arc::clone(&self.link), Arc::clone(stored), *max_disk, keys);
        let (state, metrics) = (self.slots.state(slot), &self.link.metrics);
        metrics.claims.inc();
        metrics.owned_slots.inc();
        let count = recovered.message_count();
        if count > 0 {
            tracing::info!(slot = slot.0, messages = count, "took over a slot");
        }

        let serving = async {
            state.send_replace(SlotState::Here(Arc::clone(&epoch)));
            epoch.keys.restore(std::mem::take(&mut recovered.keys)).await;
            let is_loaded = self.cluster.directory.restore(&self.runtime.workers, recovered).await;
            state.send_modify(|_| epoch.set_loaded(is_loaded));
            if !(is_loaded && self.keep_while_used(state, &epoch).await) {
                self.evict(state, &epoch).await;
            }
            let _ = storage::ask(&*epoch, |done| Request::Close { done }).await;
            std::future::pending::<()>().await
        };
        let mut reservation = self.runtime.memory.reserve(Pool::Messages, 0);
        let result = tokio::select! {
            result = log.run(requests, |memory_size| reservation.set(memory_size)) => result,
            () = serving => Ok(()),
        };
        metrics.owned_slots.dec();
        if let Err(error) = &result {
            metrics.lost_slots.inc();
            tracing::warn!(slot = slot.0, %error, "lost a slot");
            epoch.fence();
            state.send_replace(SlotState::Changing);
            self.cluster.directory.evict_fenced();
        }
        result
    }

    /// Returns true once no queue or key is left in the slot, and false once the replica is leaving.
    async fn keep_while_used(&self, state: &watch::Sender<SlotState>, epoch: &Arc<Epoch>) -> bool {
        let unused = async {
            sleep(self.runtime.limits.retire_after).await;
            await_unused(state, epoch, self.runtime.limits.retire_after, || epoch.keys.is_empty())
                .await;
        };
        self.slots.leaving.run_until_cancelled(unused).await.is_some()
    }

    /// Stops the slot's queues, and lets the takes that are under way be recorded.
    async fn evict(&self, state: &watch::Sender<SlotState>, epoch: &Arc<Epoch>) {
        if epoch.fence() {
            self.cluster.directory.evict_fenced();
        }
        let _ =
            timeout(DELIVERY_GRACE, await_unused(state, epoch, Duration::from_millis(10), || true))
                .await;
    }

    /// Completes once no slot is this replica's, and it will claim none.
    pub(super) async fn release_all(&self) {
        self.fence_all();
        self.slots.leaving.cancel();
        for state in &self.slots.states {
            let is_free =
                |state: &SlotState| matches!(state, SlotState::Unknown | SlotState::There(_));
            let _ = state.subscribe().wait_for(is_free).await;
        }
    }

    pub(super) fn lose_all(&self) {
        self.link.metrics.lost_slots.inc_by(self.slots.owned().len() as u64);
        self.link.metrics.owned_slots.set(0);
        self.fence_all();
        self.slots.states.iter().for_each(|state| _ = state.send_replace(SlotState::Unknown));
    }

    fn fence_all(&self) {
        Slot::all().filter_map(|slot| self.slots.epoch(slot)).for_each(|epoch| _ = epoch.fence());
        self.cluster.directory.evict_fenced();
    }
}

/// Takes `epoch` out of `state` once no queue uses it and it `may_go`, so that no new queue can.
async fn await_unused(
    state: &watch::Sender<SlotState>,
    epoch: &Arc<Epoch>,
    period: Duration,
    may_go: impl Fn() -> bool,
) {
    // Each of the slot's queues has a reference, besides the caller's and the one in `state`.
    let take = |state: &mut SlotState| {
        (Arc::strong_count(epoch) == 2 && may_go()).then(|| *state = SlotState::Changing).is_some()
    };
    while !state.send_if_modified(take) {
        sleep(period).await;
    }
}
