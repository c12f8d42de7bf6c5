//! Replies and deliveries that are still to be written.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;

use super::buffer::Buffer;
use crate::actors::queue::Replies;
use crate::frontend::probation::Probation;
use crate::frontend::socket::Socket;
use crate::model::{DropReason, Outcome, Refusal};
use crate::protocol::{Protocol, Reply};
use crate::runtime::Runtime;
use crate::session::{Feed, LARGE_BODY, Session, mark_delivered};

#[derive(Default)]
pub struct Output {
    pub buffer: Buffer,
    /// Bytes written since the connection opened.
    written: u64,
    /// Replies that hold messages, each with the offsets at which its outcomes end.
    undelivered: VecDeque<(Replies, Vec<u64>)>,
    /// Present once the client has been seen to send no more.
    pub probation: Option<Box<Probation>>,
    pub feed: Feed,
    /// The socket's own buffer may hold bytes that it has not sent.
    unflushed: bool,
    broken: bool,
    /// No later reply may be written, or the client would take it for the missing one.
    has_skipped_reply: bool,
    /// What follows the feed's next body, once that has begun to go out in pieces.
    body_ending: Option<&'static [u8]>,
}

impl Output {
    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.feed.is_empty() && !self.unflushed
    }

    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// Whether the next write would hand over messages without a probation.
    pub fn is_about_to_deliver(&self) -> bool {
        !self.undelivered.is_empty() && self.probation.is_none()
    }

    pub fn awaits_reset(&self) -> bool {
        self.probation.as_ref().is_some_and(|probation| !probation.is_empty())
    }

    /// The memory that is kept alive here and reserved elsewhere.
    pub fn shared_size(&self) -> usize {
        self.feed.memory_size()
            + self.undelivered.iter().map(|(replies, _)| replies.memory_size()).sum::<usize>()
    }

    /// Encodes `replies`. `sent` says whether their command brought messages. Returns the refusal that
    /// ends the connection, if there is one.
    pub fn push<P: Protocol>(
        &mut self,
        replies: Replies,
        sent: bool,
        protocol: &mut P,
        runtime: &Runtime,
    ) -> Option<Refusal> {
        if P::HANGS_UP_WHEN_STOPPING {
            let is_stop = |outcome: &&Outcome| outcome.refusal() == Some(&Refusal::Draining);
            for _ in replies.outcomes().iter().filter(is_stop) {
                runtime.metrics.refuse(P::FRONT_END, &Refusal::Draining);
                self.has_skipped_reply = true;
            }
            if self.has_skipped_reply {
                return Some(Refusal::Draining);
            }
        }
        let unread = self.buffer.len();
        let out = self.buffer.widen();
        let start = out.len();
        let offset = self.written + unread as u64;
        let address = replies.address().map(|name| &**name);
        let mut ends =
            Vec::with_capacity(if address.is_some() { replies.outcomes().len() } else { 0 });
        let mut fatal = None;

        let from = address.unwrap_or_default();
        let is_encoded = protocol.encode_together(replies.outcomes(), from, out);
        for outcome in replies.outcomes() {
            let encoded = if is_encoded {
                Ok(())
            } else {
                protocol.encode(Reply::Outcome(outcome, from), out)
            };
            if encoded.is_err() && outcome.delivery().is_some() {
                // This message gets no entry in `ends`, so it goes back to its queue, with all that
                // follow it.
                let refusal = fatal.insert(Refusal::TooLarge);
                runtime.metrics.refuse(P::FRONT_END, refusal);
                let _ =
                    protocol.encode(Reply::Outcome(&Outcome::Refused(refusal.clone()), from), out);
                break;
            }
            if address.is_some() {
                ends.push(offset + (out.len() - start) as u64);
            }
            if let Outcome::Refused(refusal) = outcome {
                runtime.metrics.refuse(P::FRONT_END, refusal);
                if !P::CONFIRMS_SENDS && (encoded.is_err() || (sent && refusal.is_passing())) {
                    runtime.metrics.discard(P::FRONT_END, DropReason::of(refusal), 1);
                }
                if P::CLOSES_ON_REFUSAL {
                    fatal = Some(refusal.clone());
                    break;
                }
            }
        }
        if self.broken {
            self.buffer.clear();
        } else if address.is_some() {
            self.undelivered.push_back((replies, ends));
        }
        fatal
    }

    /// Encodes published messages until the buffer holds `target` bytes.
    pub fn encode_feed<P: Protocol>(&mut self, target: usize, protocol: &mut P, session: &Session) {
        while self.buffer.len() < target && !self.feed.is_empty() && !protocol.is_inside_reply() {
            let budget = target - self.buffer.len();
            if !self.encode_piece(budget, protocol, session) {
                let encode = |tag: &[u8], room: &str, body: &[u8], out: &mut BytesMut| {
                    protocol.encode(Reply::Published { tag, room, body }, out)
                };
                self.feed.encode(self.buffer.widen(), budget, session, encode);
            }
        }
    }

    /// Encodes the rest of a body that is going out in pieces, so that the last frame is whole.
    pub fn finish_large_body<P: Protocol>(&mut self, protocol: &P, session: &Session) {
        if self.body_ending.is_some() {
            self.encode_piece(usize::MAX, protocol, session);
        }
    }

    /// Encodes up to `budget` bytes of the next published body, if that is large. Returns whether it did.
    fn encode_piece<P: Protocol>(
        &mut self,
        budget: usize,
        protocol: &P,
        session: &Session,
    ) -> bool {
        let feed = &mut self.feed;
        let out = self.buffer.widen();
        let Some(body) = feed.next_body().filter(|body| body.len() >= LARGE_BODY) else {
            return false;
        };
        let begin =
            || protocol.begin_published(feed.next_tag()?, feed.next_room()?, body.len(), out);
        let Some(ending) = self.body_ending.take().or_else(begin) else { return false };
        let done = feed.encoded.get();
        if body.len() - done > budget {
            out.extend_from_slice(&body[done..done + budget]);
            feed.encoded.set(done + budget);
            self.body_ending = Some(ending);
        } else {
            feed.encode(out, 1, session, |_, _, body, out| {
                out.extend_from_slice(&body[done..]);
                out.extend_from_slice(ending);
                Ok(())
            });
        }
        true
    }

    /// Writes once. `Ready` means progress, and it is pending if there is nothing to write.
    pub fn poll_write(
        &mut self,
        socket: &mut dyn Socket,
        session: &Rc<Session>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        if self.buffer.is_empty() {
            if !self.unflushed {
                return Poll::Pending;
            }
            ready!(Pin::new(socket).poll_flush(cx))?;
            self.unflushed = false;
            self.mark_written(session);
            return Poll::Ready(Ok(()));
        }
        let count = ready!(Pin::new(&mut *socket).poll_write(cx, self.buffer.unread()))?;
        if count == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.buffer.consume(count);
        self.written += count as u64;
        session.runtime().metrics.bytes_out[session.front_end()].inc_by(count as u64);
        self.unflushed = Pin::new(socket).poll_flush(cx)?.is_pending();
        if !self.unflushed {
            self.mark_written(session);
        }
        Poll::Ready(Ok(()))
    }

    fn mark_written(&mut self, session: &Rc<Session>) {
        let is_written = |(_, ends): &mut (Replies, Vec<u64>)| {
            ends.last().is_none_or(|&end| end <= self.written)
        };
        while let Some((replies, ends)) = self.undelivered.pop_front_if(is_written) {
            match &mut self.probation {
                Some(probation) if ends.len() == replies.outcomes().len() => {
                    probation.add(replies, session)
                }
                _ => mark_delivered(session, replies, ends.len()),
            }
        }
    }

    /// Gives up on the client. Messages that were not written whole go back to their queues, and so
    /// do those on probation.
    pub fn abandon(&mut self, session: &Rc<Session>) {
        for (replies, ends) in std::mem::take(&mut self.undelivered) {
            let is_in_doubt = self.unflushed || self.probation.is_some();
            let written =
                if is_in_doubt { 0 } else { ends.partition_point(|&end| end <= self.written) };
            mark_delivered(session, replies, written);
        }
        *self = Self { broken: true, ..Self::default() };
    }

    pub fn narrow(&mut self) {
        self.buffer.narrow();
        if self.is_empty() {
            self.undelivered.shrink_to(4);
        }
    }
}
