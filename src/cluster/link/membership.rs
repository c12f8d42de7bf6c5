//! Meeting the other replicas, and parting from them.

use std::cmp::Reverse;
use std::time::Instant;

use super::channel::Channel;
use super::{Broken, Link, Remedy, Replica, State};
use crate::cluster::wire::{Heartbeat, Note, Presence, encode};
use crate::model::{ReplicaId, Slot};
use crate::runtime::memory::Pool;

impl Link {
    /// Notes a sign of life from `id`. `None` if it has gone.
    pub(super) fn hear<'a>(&self, state: &'a mut State, id: ReplicaId) -> Option<&'a mut Replica> {
        state.roster.hear(id, Instant::now()).then(|| self.meet(state, id))
    }

    /// A new peer is sent this replica's rooms, which also introduces this one.
    fn meet<'a>(&self, state: &'a mut State, id: ReplicaId) -> &'a mut Replica {
        state.peers.entry(id).or_insert_with(|| {
            let channel = Channel::new(self.me, self.part_size);
            let mut peer = Replica::new(channel, self.memory.reserve(Pool::Messages, 0));
            self.post(&mut peer, encode(&Note::Rooms(state.rooms.keys().cloned().collect())));
            peer
        })
    }

    pub fn heed_heartbeat(&self, Heartbeat { from, slots, damaged, format, .. }: Heartbeat) {
        if let Some(peer) = self.hear(&mut self.state.lock(), from) {
            peer.slots = slots;
            peer.damaged = damaged;
            peer.format = Some(format);
        }
    }

    pub fn heed_presence(&self, presence: Presence) {
        if presence.from == self.me {
            return;
        }
        if presence.gone.contains(&self.me) {
            return self.liveness.end("the other replicas have given this one up");
        }
        presence.gone.iter().for_each(|&id| self.forget(id, Broken::Unknown));
        let replica = presence.from;
        let release = presence.release.clone();
        if self.state.lock().roster.sight(presence, Instant::now()) {
            tracing::info!(%replica, release, "met a replica");
        }
    }

    /// What this replica should store next.
    pub fn presence(&self, allowance: Option<u64>) -> Presence {
        let roster = &mut self.state.lock().roster;
        Presence {
            from: self.me,
            release: env!("CARGO_PKG_VERSION").to_owned(),
            rank: roster.rank,
            allowance,
            gone: roster.verdicts(Instant::now()),
        }
    }

    pub fn set_joined(&self, revision: u64) {
        self.state.lock().roster.rank.joined = Reverse(revision);
    }

    pub fn set_ready(&self, is_ready: bool) {
        self.state.lock().roster.rank.is_ready = is_ready;
    }

    /// A presence has been stored, and all that came before it has been heeded.
    pub fn end_round(&self, began: Instant) {
        let state = &mut *self.state.lock();
        state.roster.end_round(began);
        // Only a channel shows whether a live replica is out of reach.
        for (id, _) in Vec::from_iter(state.roster.required().filter(|&(_, is_alive)| is_alive)) {
            self.meet(state, id);
        }
    }

    /// Whether this replica and all that matter know each other's rooms.
    pub fn is_introduced(&self) -> bool {
        let State { peers, roster, .. } = &*self.state.lock();
        roster.required().all(|(id, _)| peers.get(&id).is_some_and(|peer| peer.is_introduced))
    }

    /// The presence of the highest replica, unless that is this one.
    pub fn senior(&self) -> Option<Presence> {
        self.state.lock().roster.senior().cloned()
    }

    /// What to do about the live replicas that are out of reach, and one of them.
    pub fn remedy(&self) -> Option<(Remedy, ReplicaId)> {
        let State { peers, roster, .. } = &*self.state.lock();
        let remedies = peers.iter().filter_map(|(&id, peer)| {
            Some((roster.remedy(id, peer.channel.stalled_since()?)?, id))
        });
        remedies.max_by_key(|&(remedy, _)| remedy)
    }

    /// The peers that take clients, each with the number of its slots.
    pub fn ready_peers(&self) -> Vec<(ReplicaId, usize)> {
        let State { peers, roster, .. } = &*self.state.lock();
        roster.ready().filter_map(|id| Some((id, peers.get(&id)?.slots.len()))).collect()
    }

    /// The slots that peers say they own, or have found damaged.
    pub fn slots_of_peers(&self) -> Vec<Slot> {
        let peers = &self.state.lock().peers;
        peers.values().flat_map(|peer| peer.slots.iter().chain(&peer.damaged)).copied().collect()
    }

    pub fn is_said_to_be_damaged(&self, slot: Slot) -> bool {
        self.state.lock().peers.values().any(|peer| peer.damaged.contains(&slot))
    }

    /// Whether any peer has a format that `is_meant`. It is `None` for one that has not been heard.
    pub fn has_peer(&self, is_meant: impl Fn(Option<u32>) -> bool) -> bool {
        self.state.lock().peers.values().any(|peer| is_meant(peer.format))
    }

    pub fn knows(&self, replica: ReplicaId) -> bool {
        self.state.lock().peers.contains_key(&replica)
    }

    /// Whether a replica that had joined by `since` has gone. `None` until a round has begun after that.
    pub fn is_gone(&self, replica: ReplicaId, since: Instant) -> Option<bool> {
        self.state.lock().roster.is_gone(replica, since)
    }

    /// Returns whether there were any.
    pub fn expel_the_silent(&self) -> bool {
        let silent = self.state.lock().roster.silent(self.liveness.echoed());
        for &replica in &silent {
            tracing::warn!(%replica, "a replica has fallen silent");
            self.declare_gone(replica);
        }
        self.metrics.replicas.set(self.peers().len() as i64 + 1);
        !silent.is_empty()
    }

    /// From the next presence on, all replicas take it to have gone. It may be this one.
    pub fn declare_gone(&self, replica: ReplicaId) {
        self.state.lock().roster.declare_gone(replica, Instant::now());
        self.forget(replica, Broken::Unknown);
    }

    pub fn end(&self) {
        self.liveness.end("the replica has left");
        self.window.close();
        self.peers().into_iter().for_each(|id| self.forget(id, Broken::Unknown));
        self.metrics.replicas.set(0);
    }

    pub(super) fn forget(&self, id: ReplicaId, why: Broken) {
        let peer = {
            let mut state = self.state.lock();
            state.roster.forget(id);
            state.peers.remove(&id)
        };
        peer.into_iter().for_each(|peer| peer.in_flight.abandon(why));
    }
}
