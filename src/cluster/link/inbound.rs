//! Handling the other replicas' notes.

use std::sync::Arc;
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::channel::{Frame, Received};
use super::{Broken, Link, Loan, PeerAnswer, has_messages};
use crate::cluster::wire;
use crate::cluster::wire::{Answer, Call, CallId, Note, NoteHead};
use crate::model::ReplicaId;
use crate::model::stream::StreamRequest;

/// A peer's call, for this replica to [answer](Link::answer).
pub struct Incoming {
    pub from: ReplicaId,
    pub id: CallId,
    pub call: Call<'static>,
    /// Cancelled when the peer gives up its wait, move or watch, or leaves the cluster.
    pub cancelled: CancellationToken,
}

impl Link {
    /// Takes in a frame, and hands `carry_out` the calls that it completes.
    pub fn receive(self: &Arc<Self>, bytes: &[u8], mut carry_out: impl FnMut(Incoming)) {
        let Some(frame) = Frame::parse(bytes) else { return self.metrics.errors.inc() };
        let received = self
            .hear(&mut self.state.lock(), frame.from)
            .map(|peer| peer.channel.receive(&frame, self.memory.limit(), Instant::now()));
        let Some(Received { notes, shows_loss }) = received else { return };
        self.has_frames.notify_one();
        self.metrics.errors.inc_by(shows_loss.into());
        for bytes in notes {
            match wire::decode(&bytes) {
                Some(note) => self.heed(frame.from, note).into_iter().for_each(&mut carry_out),
                None => self.turn_down(frame.from, wire::decode(&bytes)),
            }
        }
    }

    fn turn_down(&self, from: ReplicaId, head: Option<NoteHead>) {
        self.metrics.errors.inc();
        tracing::warn!(replica = %from, "a message from a replica is unreadable, or larger than --max-memory");
        match head {
            Some(NoteHead::Call(id)) => self.answer(from, id, Answer::Declined),
            Some(NoteHead::Answer(id)) => {
                self.tell(from, &Note::Delivered(id, 0));
                self.with_peer(from, |peer| peer.in_flight.calls.remove(&id));
            }
            None => {}
        }
    }

    fn heed(self: &Arc<Self>, from: ReplicaId, note: Note<'static>) -> Option<Incoming> {
        match note {
            Note::Call(id, call) => {
                let cancelled = CancellationToken::new();
                self.with_peer(from, |peer| match &call {
                    Call::Wait { .. }
                    | Call::Move(_)
                    | Call::Stream(_, StreamRequest::Watch(_)) => {
                        _ = peer.in_flight.waits.insert(id, cancelled.clone())
                    }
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
            Note::Goodbye => {
                tracing::info!(replica = %from, "a replica has left");
                let last = self.with_peer(from, |peer| peer.channel.acknowledgement())?;
                self.state.lock().last_frames.push((from, last));
                self.forget(from, Broken::Unheard);
            }
        }
        None
    }
}
