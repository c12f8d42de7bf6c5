//! Finding out who owns a slot, and owning it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Member;
use super::holding::Holding;
use crate::actors::memory::Pool;
use crate::actors::recovery::restore_queues;
use crate::actors::registry::EvictDeposed;
use crate::model::{Name, Refusal, ReplicaId, Slot};
use crate::storage::nats::{Chain, Error, Log};
use crate::storage::{self, Changes, Journal, Request, Standing};

/// How long a slot is left alone after its owner could not be settled.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// How long messages that are on their way to clients may hold up a handover.
const SETTLING: Duration = Duration::from_secs(2);

/// Where a queue runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    Here,
    There(ReplicaId),
}

#[derive(Clone, Default)]
enum Place {
    #[default]
    Unknown,
    /// A task is finding the owner, or is claiming or releasing the slot.
    Changing,
    Here(Arc<Holding>),
    There(ReplicaId),
}

pub struct Slots {
    places: Vec<watch::Sender<Place>>,
    /// Roughly the size of the journal's stream.
    stored: Arc<AtomicU64>,
    max_disk: u64,
    /// The replica is leaving, and claims nothing.
    leaving: CancellationToken,
}

impl Slots {
    pub fn new(max_disk: u64) -> Self {
        Self {
            places: (0..Slot::COUNT).map(|_| watch::Sender::default()).collect(),
            stored: Arc::default(),
            max_disk,
            leaving: CancellationToken::new(),
        }
    }

    fn place(&self, slot: Slot) -> &watch::Sender<Place> {
        &self.places[usize::from(slot.0)]
    }

    fn holding(&self, slot: Slot) -> Option<Arc<Holding>> {
        if let Place::Here(holding) = &*self.place(slot).borrow() {
            Some(Arc::clone(holding))
        } else {
            None
        }
    }

    pub fn owned(&self) -> Vec<Slot> {
        Slot::all().filter(|&slot| matches!(*self.place(slot).borrow(), Place::Here(_))).collect()
    }

    /// Another replica says that it owns these. If this one thinks so too, a write shows who is right.
    pub fn contest(&self, slots: &[Slot]) {
        for holding in slots.iter().filter_map(|&slot| self.holding(slot)) {
            holding.submit(Request::Write {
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
        self.slots.holding(Slot::of(queue)).map(|holding| holding as _)
    }

    /// Claims the queue's slot if it has no owner. This goes on for as long as NATS fails to answer,
    /// so the caller must limit it.
    pub async fn locate(self: &Arc<Self>, queue: &Name) -> Result<Location, Refusal> {
        let slot = Slot::of(queue);
        let mut place = self.slots.place(slot).subscribe();
        while self.link.lease.holds() {
            let is_unknown = match &*place.borrow_and_update() {
                Place::Here(holding) if holding.standing() == Standing::Serving => {
                    return Ok(Location::Here);
                }
                &Place::There(owner) if self.link.knows(owner) => {
                    return Ok(Location::There(owner));
                }
                Place::Unknown | Place::There(_) => true,
                Place::Changing | Place::Here(_) => false,
            };
            if is_unknown && self.slots.leaving.is_cancelled() {
                break;
            } else if is_unknown {
                self.settle(slot, true);
            }
            let _ = place.changed().await;
        }
        Err(Refusal::Unavailable)
    }

    /// For a request that another replica has sent here, which claims nothing. It waits out a loading.
    pub async fn owns(self: &Arc<Self>, queue: &Name) -> bool {
        let slot = Slot::of(queue);
        let mut place = self.slots.place(slot).subscribe();
        while self.link.lease.holds() && !self.slots.leaving.is_cancelled() {
            let is_elsewhere = match &*place.borrow_and_update() {
                Place::Here(holding) if holding.standing() == Standing::Serving => return true,
                Place::Unknown | Place::There(_) => true,
                Place::Changing | Place::Here(_) => false,
            };
            if is_elsewhere {
                // The journal may name this replica without its knowing.
                self.settle(slot, false);
                break;
            }
            self.slots.leaving.run_until_cancelled(place.changed()).await;
        }
        false
    }

    /// `owner` has said that it does not have the queue.
    pub fn doubt(&self, queue: &Name, owner: ReplicaId) {
        self.slots.place(Slot::of(queue)).send_if_modified(|place| {
            let is_stale = matches!(*place, Place::There(known) if known == owner);
            is_stale.then(|| *place = Place::Unknown).is_some()
        });
    }

    /// Reads the size of the journal, and sees to it that every slot with records has an owner, since
    /// time must pass for queues that no client is using too.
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
        metrics.unowned_slots.set(unowned.len() as i64);

        // Queues can start only once this member is admitted, and the script must see what has expired.
        let is_admitted = self.core.cluster().is_some_and(|cluster| cluster.member().is_ok());
        if is_admitted && self.core.has_started() && !self.slots.leaving.is_cancelled() {
            let replicas = [self.link.peers(), vec![self.link.me]].concat();
            for slot in unowned {
                self.settle(slot, slot.heir(replicas.iter().copied()) == Some(self.link.me));
            }
        }
        Ok(())
    }

    /// Starts finding the slot's owner, unless that is under way. `claims` it if there is none.
    fn settle(self: &Arc<Self>, slot: Slot, claims: bool) {
        let begins = self.slots.place(slot).send_if_modified(|place| {
            matches!(place, Place::Unknown | Place::There(_))
                .then(|| *place = Place::Changing)
                .is_some()
        });
        if !begins {
            return;
        }
        let member = Arc::clone(self);
        self.thread.spawn_fn(move || {
            actix::spawn(async move {
                let place = member.find_owner(slot, claims).await;
                if place.is_err() {
                    sleep(RETRY_PAUSE).await;
                }
                member.slots.place(slot).send_replace(place.unwrap_or_default());
            });
        });
    }

    /// If the owner is this replica, this lasts until it no longer is.
    async fn find_owner(&self, slot: Slot, claims: bool) -> Result<Place, Error> {
        let mut chain = self.streams.chain(slot);
        let owner = chain.look().await.inspect_err(|_| self.link.metrics.errors.inc())?.owner;
        match owner {
            _ if self.slots.leaving.is_cancelled() => {}
            // A claim or a release was stored, and its answer was lost.
            Some(owner) if owner == self.link.me => self.own(slot, chain).await?,
            Some(owner) if self.link.knows(owner) => return Ok(Place::There(owner)),
            Some(owner) if !self.link.is_gone(owner) => {
                return Err(Error::passing("the owner has yet to be heard"));
            }
            _ if claims => self.own(slot, chain).await?,
            _ => {}
        }
        Ok(Place::Unknown)
    }

    async fn own(&self, slot: Slot, chain: Chain) -> Result<(), Error> {
        let (log, messages) = Log::claim(chain, self.link.me).await.inspect_err(|error| {
            // Losing the race to another replica is no fault.
            if !matches!(error, Error::Fenced) {
                tracing::warn!(slot = slot.0, %error, "cannot claim a slot");
            }
        })?;
        let Slots { stored, max_disk, .. } = &self.slots;
        let (holding, requests) =
            Holding::new(Arc::clone(&self.link), Arc::clone(stored), *max_disk);
        let (place, metrics) = (self.slots.place(slot), &self.link.metrics);
        metrics.claims.inc();
        metrics.owned_slots.inc();
        let count = messages.iter().map(|(_, run)| run.len()).sum::<usize>();
        if count > 0 {
            tracing::info!(slot = slot.0, messages = count, "took over a slot");
        }

        let serving = async {
            place.send_replace(Place::Here(Arc::clone(&holding)));
            let is_loaded = restore_queues(&self.core, &self.workers, messages).await;
            place.send_modify(|_| holding.set_loaded(is_loaded));
            if !(is_loaded && self.keep_while_used(place, &holding).await) {
                self.evict(place, &holding).await;
            }
            let _ = storage::ask(&*holding, |done| Request::Close { done }).await;
            std::future::pending::<()>().await
        };
        let mut charge = self.core.memory.charge(Pool::Messages, 0);
        let result = tokio::select! {
            result = log.run(requests, |weight| charge.set(weight)) => result,
            () = serving => Ok(()),
        };
        metrics.owned_slots.dec();
        if let Err(error) = &result {
            metrics.lost_slots.inc();
            tracing::warn!(slot = slot.0, %error, "lost a slot");
            holding.depose();
            place.send_replace(Place::Changing);
            self.core.registry.do_send(EvictDeposed);
        }
        result
    }

    /// Returns true once no queue is left in the slot, and false once the replica is leaving.
    async fn keep_while_used(&self, place: &watch::Sender<Place>, holding: &Arc<Holding>) -> bool {
        let unused = async {
            sleep(self.core.limits.retire_after).await;
            await_unused(place, holding, self.core.limits.retire_after).await;
        };
        self.slots.leaving.run_until_cancelled(unused).await.is_some()
    }

    /// Stops the slot's queues, and lets the takes that are under way be recorded.
    async fn evict(&self, place: &watch::Sender<Place>, holding: &Arc<Holding>) {
        if holding.depose() {
            self.core.registry.do_send(EvictDeposed);
        }
        let _ = timeout(SETTLING, await_unused(place, holding, Duration::from_millis(10))).await;
    }

    /// Completes once no slot is this replica's, and it will claim none.
    pub(super) async fn release_all(&self) {
        self.depose_all();
        self.slots.leaving.cancel();
        for place in &self.slots.places {
            let is_free = |place: &Place| matches!(place, Place::Unknown | Place::There(_));
            let _ = place.subscribe().wait_for(is_free).await;
        }
    }

    pub(super) fn lose_all(&self) {
        self.link.metrics.lost_slots.inc_by(self.slots.owned().len() as u64);
        self.link.metrics.owned_slots.set(0);
        self.depose_all();
        self.slots.places.iter().for_each(|place| _ = place.send_replace(Place::Unknown));
    }

    fn depose_all(&self) {
        Slot::all()
            .filter_map(|slot| self.slots.holding(slot))
            .for_each(|holding| _ = holding.depose());
        self.core.registry.do_send(EvictDeposed);
    }
}

/// Takes `holding` out of `place` once no queue uses it, so that none can start to.
async fn await_unused(place: &watch::Sender<Place>, holding: &Arc<Holding>, period: Duration) {
    // Each of the slot's queues has a reference, besides the caller's and the one in `place`.
    let take = |place: &mut Place| {
        (Arc::strong_count(holding) == 2).then(|| *place = Place::Changing).is_some()
    };
    while !place.send_if_modified(take) {
        sleep(period).await;
    }
}
