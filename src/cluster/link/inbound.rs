//! Handling the other replicas' heartbeats and notes, and their silence.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::{Broken, Link, Loan, PeerAnswer, Replica, State, has_messages};
use crate::cluster::wire;
use crate::cluster::wire::{Answer, Call, CallId, Frame, Heartbeat, Note, Received};
use crate::model::{Name, ReplicaId};
use crate::runtime::memory::Pool;

/// How many departed replicas are remembered, so that their slots can be claimed at once.
const REMEMBERED: usize = 64;

/// A peer's call, for this replica to [answer](Link::answer).
pub struct Incoming {
    pub from: ReplicaId,
    pub id: CallId,
    pub call: Call<'static>,
    /// Ends a wait.
    pub cancelled: CancellationToken,
}

impl Link {
    /// Notes that `id` is alive. A new replica is sent this one's rooms, which also introduces this
    /// one.
    fn meet<'a>(&self, state: &'a mut State, id: ReplicaId) -> &'a mut Replica {
        let peer = state.peers.entry(id).or_insert_with(|| {
            tracing::info!(replica = %id, "met a replica");
            let mut peer = Replica::new(self.memory.reserve(Pool::Messages, 0));
            self.post(id, &mut peer, rooms_note(&state.rooms));
            peer
        });
        peer.heard = Instant::now();
        peer
    }

    pub fn hear(&self, Heartbeat { from, slots, .. }: Heartbeat) {
        let mut state = self.state.lock();
        // Heartbeats have a subscription of their own, so a goodbye can overtake one.
        if !state.left.contains(&from) {
            self.meet(&mut state, from).slots = slots;
        }
    }

    /// Takes in a frame, and returns the call that it completes, if there is one.
    pub fn receive(self: &Arc<Self>, bytes: &[u8]) -> Option<Incoming> {
        let frame = Frame::parse(bytes)?;
        let from = Some(frame.from).filter(|from| !self.state.lock().left.contains(from))?;
        let Received { lost, note } =
            self.meet(&mut self.state.lock(), from).inbound.add(&frame, self.memory.limit());
        let note = note.map(|bytes| wire::decode::<Note>(&bytes));
        if lost || note == Some(None) {
            self.metrics.errors.inc();
            tracing::warn!(replica = %from, "lost a message from a replica; requests between the two start over");
            self.tell(from, &Note::Reset);
            self.reset(from);
        }
        match note?? {
            Note::Call(id, call) => {
                let cancelled = CancellationToken::new();
                self.with_peer(from, |peer| match &call {
                    Call::Wait { .. } => _ = peer.in_flight.waits.insert(id, cancelled.clone()),
                    Call::Listen(room) => peer.listen(room.clone()),
                    _ => {}
                });
                return Some(Incoming { from, id, call, cancelled });
            }
            Note::Answer(id, answer) => {
                let is_loan =
                    matches!(&answer, Answer::Ran { outcomes, .. } if has_messages(outcomes));
                let loan = is_loan.then(|| Loan {
                    link: Arc::clone(self),
                    owner: from,
                    call: id,
                    delivered: 0,
                });
                let _ = self
                    .with_peer(from, |peer| peer.in_flight.calls.remove(&id))??
                    .send(Ok(PeerAnswer { answer, loan }));
            }
            Note::Cancel(id) => {
                self.with_peer(from, |peer| peer.in_flight.waits.remove(&id))??.cancel()
            }
            Note::Delivered(id, count) => self
                .with_peer(from, |peer| peer.in_flight.loans.remove(&id))??
                .mark_delivered(count),
            Note::Rooms(rooms) => self.with_peer(from, |peer| peer.listen_only(rooms))?,
            Note::Unlisten(room) => self.with_peer(from, |peer| peer.unlisten(&room))?,
            Note::Ping => {}
            Note::Reset => self.reset(from),
            Note::Goodbye => {
                tracing::info!(replica = %from, "a replica has left");
                self.forget(from, Broken::Unheard);
            }
        }
        None
    }

    fn with_peer<R>(&self, id: ReplicaId, act: impl FnOnce(&mut Replica) -> R) -> Option<R> {
        self.state.lock().peers.get_mut(&id).map(act)
    }

    fn reset(&self, id: ReplicaId) {
        let in_flight = {
            let State { peers, rooms, .. } = &mut *self.state.lock();
            let Some(peer) = peers.get_mut(&id) else { return };
            self.post(id, peer, rooms_note(rooms));
            std::mem::take(&mut peer.in_flight)
        };
        in_flight.abandon(Broken::Unknown);
    }

    /// Gives up on the peers that have been silent for too long.
    pub fn forget_the_silent(&self) {
        for id in self.peers() {
            if self.with_peer(id, |peer| self.liveness.has_outlived(peer.heard)) == Some(true) {
                tracing::warn!(replica = %id, "a replica has fallen silent");
                self.forget(id, Broken::Unknown);
            }
        }
        self.metrics.replicas.set(self.peers().len() as i64 + 1);
    }

    pub fn end(&self) {
        self.liveness.end();
        self.window.close();
        self.peers().into_iter().for_each(|id| self.forget(id, Broken::Unknown));
        self.metrics.replicas.set(0);
    }

    fn forget(&self, id: ReplicaId, why: Broken) {
        let peer = {
            let mut state = self.state.lock();
            let gone = if why == Broken::Unheard { &mut state.left } else { &mut state.silent };
            gone.push_front(id);
            gone.truncate(REMEMBERED);
            state.peers.remove(&id)
        };
        peer.into_iter().for_each(|peer| peer.in_flight.abandon(why));
    }
}

fn rooms_note(rooms: &HashMap<Name, usize>) -> Vec<u8> {
    wire::encode(&Note::Rooms(rooms.keys().cloned().collect()))
}
