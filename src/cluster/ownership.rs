//! Owning a slot: from the claim to the release, or to the finding that it is damaged.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::Member;
use super::epoch::Epoch;
use super::slots::SlotState;
use super::wire::Call;
use crate::model::{ReplicaId, Slot};
use crate::runtime::keys::KeyTable;
use crate::runtime::memory::{Memory, Pool, Pressure};
use crate::storage;
use crate::storage::nats::{Chain, Damage, Error, Log, Unconfirmed};
use crate::storage::{Journal, Ownership, Request};

/// How long messages that are on their way to clients may hold up a handover.
const DELIVERY_GRACE: Duration = Duration::from_secs(2);

/// The same for a slot that need not move. After this it stays.
const QUIET_TIMEOUT: Duration = Duration::from_millis(250);

/// How long the next slot waits for one that has been loaded to go cold.
const FREEZING_TIMEOUT: Duration = Duration::from_secs(1);

/// Once nothing has been going cold for this long, no more is expected to.
const FREEZING_GAP: Duration = Duration::from_millis(40);

const HANDOVER_POLL: Duration = Duration::from_millis(5);

/// How long the former owner keeps its own requests from claiming the slot again.
const ADOPTION_TIMEOUT: Duration = Duration::from_secs(2);

/// How often a damaged slot looks for a salvage, and at how many of those looks for the missing records.
const REPAIR_POLL: Duration = Duration::from_secs(1);
const LOOKS_FOR_EACH_SEARCH: u64 = 10;

impl Member {
    /// Returns once the slot has been released or lost.
    pub(super) async fn own(&self, slot: Slot, chain: Chain) -> Result<(), Error> {
        let unconfirmed = Arc::new(Unconfirmed::new(Arc::clone(&self.streams.space)));
        let memory = &self.runtime.memory;
        // A slot is loaded whole, so while memory is short each must go cold before the next comes.
        let loading = match memory.pressure() >= Pressure::Low {
            true => Some(self.loading.lock().await),
            false => None,
        };
        let claiming = Log::claim(chain, self.link.me, Arc::clone(&unconfirmed));
        let (log, mut recovered) = claiming.await.inspect_err(|error| {
            // Losing the race to another replica is no fault.
            if !matches!(error, Error::Fenced | Error::Damaged(_)) {
                tracing::warn!(slot = slot.0, %error, "cannot claim a slot");
            }
        })?;
        let keys = KeyTable::new(&self.runtime);
        let ending = self.slots.leaving.child_token();
        let (epoch, requests) = Epoch::new(Arc::clone(&self.link), unconfirmed, keys, ending);
        let state = self.slots.state(slot);
        let metrics = &self.link.metrics;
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
            state.send_modify(|_| epoch.set_paused(!is_loaded));
            // A replay leaves garbage, which no reservation has told of.
            if memory.is_heap_past_limit() {
                memory.overgrown.notify_waiters();
            }
            if loading.is_some() && count > 0 {
                let _ = timeout(FREEZING_TIMEOUT, await_freezing(memory)).await;
            }
            drop(loading);
            if !(is_loaded && self.keep_while_used(state, &epoch).await) {
                self.evict(state, &epoch).await;
            }
            let _ = storage::ask(&*epoch, |done| Request::Close { done }).await;
            std::future::pending::<()>().await
        };
        let mut index = memory.reserve(Pool::Messages, 0);
        let mut cache = memory.reserve(Pool::Caches, 0);
        let may_cache = |bytes| {
            cache.set(bytes);
            let may_keep = memory.may_keep(&cache);
            if !may_keep {
                cache.set(0);
            }
            may_keep
        };
        let result = tokio::select! {
            result = log.run(requests, |bytes| index.set(bytes), may_cache) => result,
            () = serving => Ok(()),
        };
        metrics.owned_slots.dec();
        epoch.fence();
        state.send_replace(SlotState::Changing);
        if let Err(error) = &result {
            metrics.lost_slots.inc();
            tracing::warn!(slot = slot.0, %error, "lost a slot");
            self.cluster.directory.evict_fenced();
        } else if let Some(&successor) = epoch.successor.get() {
            metrics.rebalanced_slots.inc();
            let _ = timeout(ADOPTION_TIMEOUT, self.link.call(successor, Call::Adopt(slot))).await;
        }
        result
    }

    /// Returns true once no queue or key is left in the slot, and false once it must go all the same.
    async fn keep_while_used(&self, state: &watch::Sender<SlotState>, epoch: &Arc<Epoch>) -> bool {
        let unused = async {
            sleep(self.runtime.limits.retire_after).await;
            await_unused(state, epoch, self.runtime.limits.retire_after, || epoch.keys.is_empty())
                .await;
        };
        epoch.ending.run_until_cancelled(unused).await.is_some()
    }

    /// Stops the slot's queues, and lets the takes that are under way be recorded.
    async fn evict(&self, state: &watch::Sender<SlotState>, epoch: &Arc<Epoch>) {
        if epoch.fence() {
            self.cluster.directory.evict_fenced();
        }
        let _ = timeout(DELIVERY_GRACE, await_unused(state, epoch, HANDOVER_POLL, || true)).await;
    }

    /// Hands the slot to another replica. Returns false if slow consumers keep it here, since their
    /// messages would be delivered again.
    pub(super) async fn give(&self, slot: Slot, to: ReplicaId) -> bool {
        let epoch = self.slots.epoch(slot).filter(|epoch| epoch.ownership() == Ownership::Serving);
        let Some(epoch) = epoch else { return false };
        let state = self.slots.state(slot);
        epoch.set_paused(true);
        let quiet = async {
            sleep(HANDOVER_POLL).await;
            while !epoch.is_quiet() {
                sleep(HANDOVER_POLL).await;
            }
        };
        if timeout(QUIET_TIMEOUT, quiet).await.is_err() {
            state.send_modify(|_| epoch.set_paused(false));
            return false;
        }
        epoch.successor.get_or_init(|| to);
        epoch.ending.cancel();
        drop(epoch);
        let has_gone = |state: &SlotState| match state {
            SlotState::Here(epoch) => !epoch.ending.is_cancelled(),
            other => !matches!(other, SlotState::Changing),
        };
        state.subscribe().wait_for(has_gone).await.is_ok()
    }

    /// Refuses the slot's requests until it has been written to, or the missing part has turned up.
    pub(super) async fn await_repair(&self, slot: Slot, damage: Damage) {
        tracing::error!(slot = slot.0, %damage, "a slot refuses service; restore NATS, or run quintet salvage");
        self.slots.state(slot).send_replace(SlotState::Damaged);
        self.link.metrics.damaged_slots.inc();
        let mut chain = self.streams.chain(slot, self.runtime.clock.clone());
        let mut first = None;
        let repaired = async {
            for look in 1.. {
                if let Ok(tip) = chain.look().await
                    && (*first.get_or_insert(tip.number) != tip.number
                        || (look % LOOKS_FOR_EACH_SEARCH == 0
                            && chain.is_mended(damage).await.unwrap_or(false)))
                {
                    break;
                }
                sleep(REPAIR_POLL).await;
            }
        };
        self.slots.leaving.run_until_cancelled(repaired).await;
        self.link.metrics.damaged_slots.dec();
    }

    /// Completes once no slot is this replica's, and it will claim none.
    pub(super) async fn release_all(&self) {
        self.fence_all();
        self.slots.leaving.cancel();
        let is_free = |state: &SlotState| matches!(state, SlotState::Unknown | SlotState::There(_));
        for slot in Slot::all() {
            let _ = self.slots.state(slot).subscribe().wait_for(is_free).await;
        }
    }

    pub(super) fn lose_all(&self) {
        self.link.metrics.lost_slots.inc_by(self.slots.owned().len() as u64);
        self.link.metrics.owned_slots.set(0);
        self.link.metrics.damaged_slots.set(0);
        self.fence_all();
        Slot::all().for_each(|slot| _ = self.slots.state(slot).send_replace(SlotState::Unknown));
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

/// Waits while memory is short and messages are going cold.
async fn await_freezing(memory: &Memory) {
    let mut last_seen = Instant::now();
    while memory.pressure() >= Pressure::High && last_seen.elapsed() < FREEZING_GAP {
        memory.ask_for_space();
        sleep(HANDOVER_POLL).await;
        if memory.is_freezing() {
            last_seen = Instant::now();
        }
    }
}
