//! Calls between this replica and the others.
//!
//! A call has no timeout. It ends with its answer, with a lost frame, or when its peer falls silent.

mod inbound;
mod replica;

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
pub use inbound::Incoming;
use parking_lot::Mutex;
use replica::Replica;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::liveness::Liveness;
use super::wire::{Answer, Call, CallId, Note, encode};
use crate::actors::queue::{Lender, Replies};
use crate::model::{Name, Outcome, Refusal, ReplicaId, Slot};
use crate::runtime::memory::Memory;
use crate::telemetry::ClusterMetrics;

/// How many KiB of large calls may be unanswered. NATS cuts off a receiver that is 64 MiB behind.
const WINDOW: usize = 8 * 1024;

/// Smaller calls do not count against the window. Waits are among them, and can stay unanswered for
/// long.
const LARGE_CALL: usize = 4096;

/// Why a call has no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broken {
    /// The call was not run.
    Unheard,
    /// The call may have been run.
    Unknown,
}

pub struct PeerAnswer {
    pub answer: Answer<'static>,
    /// Present if there are messages in the answer.
    pub loan: Option<Loan>,
}

/// Messages that their owner keeps until it hears how many were delivered. Dropping the loan tells it.
pub struct Loan {
    link: Arc<Link>,
    owner: ReplicaId,
    call: CallId,
    delivered: usize,
}

impl Lender for Loan {
    fn mark_delivered(&mut self, count: usize) {
        self.delivered = count;
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.link.tell(self.owner, &Note::Delivered(self.call, self.delivered));
    }
}

/// While this lives, other replicas send the room's messages here.
pub struct Listening(Arc<Link>, Name);

impl Drop for Listening {
    fn drop(&mut self) {
        let Self(link, room) = self;
        let mut state = link.state.lock();
        let Entry::Occupied(mut subscribers) = state.rooms.entry(room.clone()) else { return };
        *subscribers.get_mut() -= 1;
        if *subscribers.get() == 0 {
            subscribers.remove();
            link.post_to_all(&mut state, &Note::Unlisten(room.clone()));
        }
    }
}

/// An encoded note on its way to NATS.
pub struct Outgoing {
    pub to: ReplicaId,
    pub first_frame: u64,
    pub note: Vec<u8>,
}

pub struct Link {
    pub me: ReplicaId,
    pub liveness: Liveness,
    pub part_size: usize,
    pub metrics: ClusterMetrics,
    memory: Arc<Memory>,
    state: Mutex<State>,
    outbox: mpsc::UnboundedSender<Outgoing>,
    window: Semaphore,
    next_call: AtomicU64,
}

/// Loans take this lock when they are dropped, so none may be dropped under it.
#[derive(Default)]
struct State {
    peers: HashMap<ReplicaId, Replica>,
    /// The replicas that have said goodbye.
    left: VecDeque<ReplicaId>,
    /// The replicas that have fallen silent. They may come back.
    silent: VecDeque<ReplicaId>,
    /// How many subscribers each room has here.
    rooms: HashMap<Name, usize>,
}

impl Link {
    pub fn new(
        part_size: usize,
        memory: Arc<Memory>,
        metrics: ClusterMetrics,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<Outgoing>) {
        let (outbox, outgoing) = mpsc::unbounded_channel();
        let link = Self {
            me: ReplicaId(rand::random()),
            liveness: Liveness::start(),
            part_size,
            metrics,
            memory,
            state: Mutex::default(),
            outbox,
            window: Semaphore::new(WINDOW),
            next_call: AtomicU64::new(0),
        };
        (Arc::new(link), outgoing)
    }

    pub fn peers(&self) -> Vec<ReplicaId> {
        self.state.lock().peers.keys().copied().collect()
    }

    pub fn peers_listening_to(&self, room: &Name) -> Vec<ReplicaId> {
        let state = self.state.lock();
        state.peers.iter().filter(|(_, peer)| peer.listens_to(room)).map(|(&id, _)| id).collect()
    }

    /// The slots that live peers say they own.
    pub fn slots_of_peers(&self) -> Vec<Slot> {
        self.state.lock().peers.values().flat_map(|peer| peer.slots.iter().copied()).collect()
    }

    pub fn knows(&self, replica: ReplicaId) -> bool {
        self.state.lock().peers.contains_key(&replica)
    }

    /// A replica that has never been heard gets the usual time to send a heartbeat.
    pub fn is_gone(&self, replica: ReplicaId) -> bool {
        let state = self.state.lock();
        !state.peers.contains_key(&replica)
            && (state.left.contains(&replica)
                || state.silent.contains(&replica)
                || self.liveness.has_outlived(self.liveness.started))
    }

    pub async fn call(&self, to: ReplicaId, call: Call<'_>) -> Result<PeerAnswer, Broken> {
        let id = self.next_call.fetch_add(1, Relaxed);
        let note = encode(&Note::Call(id, call));
        let share = if note.len() < LARGE_CALL { 0 } else { (note.len() / 1024).min(WINDOW) };
        let _permits = self.window.acquire_many(share as u32).await;
        self.begin(to, id, note)?.await.unwrap_or(Err(Broken::Unknown))
    }

    /// A call that `cancel` ends early. It is still answered, perhaps with a message.
    pub async fn call_until(
        &self,
        to: ReplicaId,
        call: Call<'_>,
        cancel: impl Future,
    ) -> Result<PeerAnswer, Broken> {
        struct Cancel<'a>(&'a Link, ReplicaId, CallId);
        impl Drop for Cancel<'_> {
            fn drop(&mut self) {
                self.0.tell(self.1, &Note::Cancel(self.2));
            }
        }
        let id = self.next_call.fetch_add(1, Relaxed);
        let mut response = self.begin(to, id, encode(&Note::Call(id, call)))?;
        let unanswered = Cancel(self, to, id);
        let response = tokio::select! {
            biased;
            response = &mut response => {
                std::mem::forget(unanswered);
                response
            }
            _ = cancel => {
                drop(unanswered);
                response.await
            }
        };
        response.unwrap_or(Err(Broken::Unknown))
    }

    fn begin(
        &self,
        to: ReplicaId,
        id: CallId,
        note: Vec<u8>,
    ) -> Result<oneshot::Receiver<Result<PeerAnswer, Broken>>, Broken> {
        let mut state = self.state.lock();
        let peer = state.peers.get_mut(&to).ok_or(Broken::Unheard)?;
        let (done, response) = oneshot::channel();
        peer.in_flight.calls.insert(id, done);
        self.post(to, peer, note);
        self.metrics.forwarded.inc();
        Ok(response)
    }

    pub async fn call_all<'a>(
        &self,
        call: impl Fn() -> Call<'a>,
    ) -> Vec<Result<PeerAnswer, Broken>> {
        join_all(self.peers().into_iter().map(|peer| self.call(peer, call()))).await
    }

    /// Completes once every peer sends the room's messages here.
    pub async fn listen(self: &Arc<Self>, room: &Name) -> Result<Listening, Refusal> {
        *self.state.lock().rooms.entry(room.clone()).or_default() += 1;
        let listening = Listening(Arc::clone(self), room.clone());
        // A peer whose call breaks is told all the rooms anyway.
        self.call_all(|| Call::Listen(room.clone())).await;
        self.liveness.holds().then_some(listening).ok_or(Refusal::Unavailable)
    }

    pub fn answer(&self, to: ReplicaId, id: CallId, answer: Answer<'_>) {
        self.finish(to, id, encode(&Note::Answer(id, answer)), None);
    }

    /// Answers with `replies`, and keeps their messages until the peer says which were delivered.
    pub fn lend(&self, to: ReplicaId, id: CallId, replies: Replies, left: usize, blocked: bool) {
        let answer = Answer::Ran { outcomes: replies.outcomes().into(), left, blocked };
        let note = encode(&Note::Answer(id, answer));
        self.finish(to, id, note, has_messages(replies.outcomes()).then_some(replies));
    }

    fn finish(&self, to: ReplicaId, id: CallId, note: Vec<u8>, loan: Option<Replies>) {
        let mut state = self.state.lock();
        let Some(peer) = state.peers.get_mut(&to) else { return };
        peer.in_flight.waits.remove(&id);
        peer.in_flight.loans.extend(loan.map(|replies| (id, replies)));
        self.post(to, peer, note);
    }

    fn tell(&self, to: ReplicaId, note: &Note) {
        if let Some(peer) = self.state.lock().peers.get_mut(&to) {
            self.post(to, peer, encode(note));
        }
    }

    pub fn tell_all(&self, note: &Note) {
        self.post_to_all(&mut self.state.lock(), note);
    }

    fn post_to_all(&self, state: &mut State, note: &Note) {
        state.peers.iter_mut().for_each(|(&to, peer)| self.post(to, peer, encode(note)));
    }

    fn post(&self, to: ReplicaId, peer: &mut Replica, note: Vec<u8>) {
        let first_frame = peer.frames_sent;
        peer.frames_sent += note.len().div_ceil(self.part_size) as u64;
        let _ = self.outbox.send(Outgoing { to, first_frame, note });
    }
}

fn has_messages(outcomes: &[Outcome]) -> bool {
    outcomes.iter().any(|outcome| outcome.delivery().is_some())
}
