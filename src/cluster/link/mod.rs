//! Calls between this replica and the others.
//!
//! A call has no timeout. It ends with its answer, or when one of the two has left the cluster.

mod channel;
mod inbound;
mod membership;
mod replica;
mod roster;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
#[cfg(any(test, fuzzing))]
pub use channel::{Channel, Frame};
use futures_util::future::join_all;
pub use inbound::Incoming;
use parking_lot::Mutex;
use replica::Replica;
pub use roster::Remedy;
use roster::Roster;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::sleep;

use super::liveness::Liveness;
use super::wire::{Answer, Call, CallId, Note, encode};
use crate::actors::queue::{Lender, Replies};
use crate::model::{Name, Outcome, Refusal, ReplicaId, Topic};
use crate::runtime::memory::Memory;
use crate::telemetry::ClusterMetrics;

/// How many KiB of large calls may be unanswered. Their receiver holds them in memory.
const WINDOW: usize = 8 * 1024;

/// Smaller calls do not count against the window. Waits are among them, and can stay unanswered for
/// long.
const LARGE_CALL: usize = 4096;

/// How often a batch that waits for a congested channel looks again.
const CONGESTION_PAUSE: Duration = Duration::from_millis(2);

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
pub struct Listening(Arc<Link>, Topic);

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

pub struct Link {
    pub me: ReplicaId,
    pub liveness: Liveness,
    part_size: usize,
    pub metrics: ClusterMetrics,
    memory: Arc<Memory>,
    state: Mutex<State>,
    /// Signalled when there may be frames to send.
    pub(super) has_frames: Notify,
    window: Semaphore,
    next_call: AtomicU64,
}

/// Loans take this lock when they are dropped, so none may be dropped under it.
#[derive(Default)]
struct State {
    peers: HashMap<ReplicaId, Replica>,
    roster: Roster,
    /// The acknowledgements of goodbyes.
    last_frames: Vec<(ReplicaId, Bytes)>,
    /// How many subscribers each room has here.
    rooms: HashMap<Topic, usize>,
}

impl Link {
    pub fn new(part_size: usize, memory: Arc<Memory>, metrics: ClusterMetrics) -> Arc<Self> {
        Arc::new(Self {
            me: ReplicaId(rand::random()),
            liveness: Liveness::start(),
            part_size,
            metrics,
            memory,
            state: Mutex::default(),
            has_frames: Notify::new(),
            window: Semaphore::new(WINDOW),
            next_call: AtomicU64::new(0),
        })
    }

    pub fn peers(&self) -> Vec<ReplicaId> {
        self.state.lock().peers.keys().copied().collect()
    }

    pub fn peers_listening_to(&self, room: &Name) -> Vec<ReplicaId> {
        let mut state = self.state.lock();
        state
            .peers
            .iter_mut()
            .filter_map(|(&id, peer)| peer.listens_to(room).then_some(id))
            .collect()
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
        self.post(peer, note);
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
    pub async fn listen(self: &Arc<Self>, room: &Topic) -> Result<Listening, Refusal> {
        *self.state.lock().rooms.entry(room.clone()).or_default() += 1;
        let listening = Listening(Arc::clone(self), room.clone());
        self.call_all(|| Call::Listen(room.clone())).await;
        self.liveness.holds().then_some(listening).ok_or(Refusal::Unavailable)
    }

    pub fn answer(&self, to: ReplicaId, id: CallId, answer: Answer<'_>) {
        self.finish(to, id, encode(&Note::Answer(id, answer)), None);
    }

    /// Waits until a batch of messages for the peer would soon be sent. Their leases would otherwise run
    /// out behind other batches.
    pub async fn permit_to_lend(&self, to: ReplicaId) -> Option<OwnedSemaphorePermit> {
        let permits = self.with_peer(to, |peer| Arc::clone(&peer.lending_permits))?;
        let permit = permits.acquire_owned().await.ok();
        while self.with_peer(to, |peer| peer.channel.is_congested())? {
            sleep(CONGESTION_PAUSE).await;
        }
        permit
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
        self.post(peer, note);
    }

    fn tell(&self, to: ReplicaId, note: &Note) {
        if let Some(peer) = self.state.lock().peers.get_mut(&to) {
            self.post(peer, encode(note));
        }
    }

    pub fn tell_all(&self, note: &Note) {
        self.post_to_all(&mut self.state.lock(), note);
    }

    fn post_to_all(&self, state: &mut State, note: &Note) {
        state.peers.values_mut().for_each(|peer| self.post(peer, encode(note)));
    }

    fn post(&self, peer: &mut Replica, note: Vec<u8>) {
        peer.channel.post(note);
        self.has_frames.notify_one();
    }

    /// Gives each idle channel something to acknowledge, so that a broken one is noticed.
    pub fn ping(&self) {
        for peer in self.state.lock().peers.values_mut().filter(|peer| peer.channel.is_idle()) {
            self.post(peer, encode(&Note::Ping));
        }
    }

    /// At most one frame for each peer. If there is none, the error says when to ask again.
    pub fn next_frames(&self) -> Result<Vec<(ReplicaId, Bytes)>, Option<Instant>> {
        let State { peers, last_frames, .. } = &mut *self.state.lock();
        let now = Instant::now();
        let mut frames = std::mem::take(last_frames);
        frames.extend(
            peers.iter_mut().filter_map(|(&to, peer)| Some((to, peer.channel.next_frame(now)?))),
        );
        match frames.is_empty() {
            true => Err(peers.values().filter_map(|peer| peer.channel.next_due()).min()),
            false => Ok(frames),
        }
    }

    /// Whether each peer has all that was sent to it, or has acknowledged nothing for `timeout`.
    pub fn is_drained(&self, timeout: Duration) -> bool {
        self.state.lock().peers.values().all(|Replica { channel, .. }| {
            channel.is_idle()
                || channel.stalled_since().is_some_and(|since| since.elapsed() > timeout)
        })
    }

    fn with_peer<R>(&self, id: ReplicaId, act: impl FnOnce(&mut Replica) -> R) -> Option<R> {
        self.state.lock().peers.get_mut(&id).map(act)
    }
}

fn has_messages(outcomes: &[Outcome]) -> bool {
    outcomes.iter().any(|outcome| outcome.delivery().is_some())
}
