//! Finding out who owns a slot.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Member;
use super::epoch::Epoch;
use crate::model::{Name, Refusal, ReplicaId, Slot};
use crate::runtime::keys::KeyTable;
use crate::storage::nats::Error;
use crate::storage::{Changes, Journal, Ownership, Request};

/// The pause after a failure to find a slot's owner.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Where a queue runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    Here,
    There(ReplicaId),
}

#[derive(Clone, Default)]
pub enum SlotState {
    #[default]
    Unknown,
    /// A task is finding the owner, or is claiming or releasing the slot.
    Changing,
    Here(Arc<Epoch>),
    There(ReplicaId),
    /// This replica has found records missing, and waits for them or for a salvage.
    Damaged,
}

pub struct Slots {
    states: Vec<watch::Sender<SlotState>>,
    /// The replica is leaving, and claims nothing.
    pub leaving: CancellationToken,
}

impl Slots {
    pub fn new() -> Self {
        Self {
            states: (0..Slot::COUNT).map(|_| watch::Sender::default()).collect(),
            leaving: CancellationToken::new(),
        }
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.is_cancelled()
    }

    pub fn state(&self, slot: Slot) -> &watch::Sender<SlotState> {
        &self.states[usize::from(slot.0)]
    }

    pub fn epoch(&self, slot: Slot) -> Option<Arc<Epoch>> {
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

    pub fn damaged(&self) -> Vec<Slot> {
        Slot::all()
            .filter(|&slot| matches!(*self.state(slot).borrow(), SlotState::Damaged))
            .collect()
    }

    /// The owned slots, each with how much a new owner would have to read.
    pub fn replay_sizes(&self) -> Vec<(Slot, usize)> {
        Slot::all()
            .filter_map(|slot| Some((slot, self.epoch(slot)?.unconfirmed.replay_size())))
            .collect()
    }

    /// Has the requests that wait for a paused slot look again.
    pub fn wake_requests(&self) {
        self.states.iter().for_each(|state| state.send_modify(|_| ()));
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

    /// Finds the slot's owner, and claims it if there is none. It keeps trying while NATS does
    /// not answer, so the caller needs a timeout.
    pub async fn locate(self: &Arc<Self>, slot: Slot) -> Result<Location, Refusal> {
        let mut state = self.slots.state(slot).subscribe();
        while self.link.liveness.holds() {
            let is_unknown = match &*state.borrow_and_update() {
                SlotState::Here(epoch) if epoch.ownership() == Ownership::Serving => {
                    return Ok(Location::Here);
                }
                SlotState::Damaged => return Err(Refusal::SlotDamaged),
                SlotState::Unknown | SlotState::There(_)
                    if self.link.is_said_to_be_damaged(slot) =>
                {
                    return Err(Refusal::SlotDamaged);
                }
                &SlotState::There(owner) if self.link.knows(owner) => {
                    return Ok(Location::There(owner));
                }
                SlotState::Unknown | SlotState::There(_) => true,
                SlotState::Changing | SlotState::Here(_) => false,
            };
            if is_unknown && self.slots.is_leaving() {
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
        while self.link.liveness.holds() && !self.slots.is_leaving() {
            let is_elsewhere = match &*state.borrow_and_update() {
                SlotState::Here(epoch) if epoch.ownership() == Ownership::Serving => return true,
                SlotState::Damaged => return false,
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

    /// Forgets `owner`, which has said that it does not have the slot.
    pub fn invalidate_owner(&self, slot: Slot, owner: ReplicaId) {
        self.slots.state(slot).send_if_modified(|state| {
            let is_stale = matches!(*state, SlotState::There(known) if known == owner);
            is_stale.then(|| *state = SlotState::Unknown).is_some()
        });
    }

    /// Claims its share of these slots. Messages must expire even in queues that no client is using.
    pub(super) fn find_owners(self: &Arc<Self>, unowned: Vec<Slot>) {
        // The script must be loaded first, to see what has expired.
        if !self.cluster.claims_unowned.load(Relaxed) || self.slots.is_leaving() {
            return;
        }
        let peers = self.link.ready_peers();
        for slot in unowned {
            let replicas = peers.iter().map(|&(replica, _)| replica).chain([self.link.me]);
            self.resolve_owner(slot, slot.heir(replicas) == Some(self.link.me));
        }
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
                match state {
                    Ok(_) => {}
                    Err(Error::Damaged(damage)) => member.await_repair(slot, damage).await,
                    Err(_) => sleep(RETRY_PAUSE).await,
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
            _ if self.slots.is_leaving() => {}
            // A claim or a release was stored, and its answer was lost.
            Some(owner) if owner == self.link.me => self.own(slot, chain).await?,
            Some(owner) if self.link.knows(owner) => return Ok(SlotState::There(owner)),
            Some(owner) if !self.is_gone(owner).await => {
                return Err(Error::passing("the owner has yet to be heard"));
            }
            _ if claims => self.own(slot, chain).await?,
            _ => {}
        }
        Ok(SlotState::Unknown)
    }
}
