//! Replies and deliveries that are still to be written.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use super::buffer::Buffer;
use super::socket::Socket;
use crate::actors::core::Core;
use crate::actors::feed::Feed;
use crate::actors::replies::Replies;
use crate::actors::session::Session;
use crate::model::{DropReason, Outcome, Refusal};
use crate::protocol::{Encoded, Protocol, Reply};

#[derive(Default)]
pub struct Output {
    pub buffer: Buffer,
    /// Bytes written since the connection opened.
    written: u64,
    /// Replies that hold messages, each with the offsets at which its outcomes end.
    unsettled: VecDeque<(Replies, Vec<u64>)>,
    pub feed: Feed,
    /// The socket's own buffer may hold bytes that it has not sent.
    unflushed: bool,
    broken: bool,
}

impl Output {
    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.feed.is_empty() && !self.unflushed
    }

    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// The memory that is kept alive here and charged elsewhere.
    pub fn shared_weight(&self) -> usize {
        self.feed.weight()
            + self.unsettled.iter().map(|(replies, _)| replies.weight()).sum::<usize>()
    }

    /// Encodes `replies`, to a step that `sent` messages or none. Returns the refusal, if any, with which the protocol ends the connection.
    pub fn push<P: Protocol>(
        &mut self,
        replies: Replies,
        sent: bool,
        protocol: &mut P,
        core: &Core,
    ) -> Option<Refusal> {
        let unread = self.buffer.len();
        let out = self.buffer.widen();
        let (start, offset) = (out.len(), self.written + unread as u64);
        let address = replies.address().map(|name| &**name);
        let mut ends =
            Vec::with_capacity(if address.is_some() { replies.outcomes().len() } else { 0 });
        let mut fatal = None;

        for outcome in replies.outcomes() {
            let encoded =
                protocol.encode(Reply::Outcome(outcome, address.unwrap_or_default()), out);
            if address.is_some() {
                ends.push(offset + (out.len() - start) as u64);
            }
            if let Outcome::Refused(refusal) = outcome {
                core.metrics.refuse(P::FRONT_END, refusal);
                if !P::CONFIRMS_SENDS
                    && (encoded == Encoded::Unfit || (sent && refusal.is_passing()))
                {
                    core.metrics.discard(P::FRONT_END, DropReason::of(refusal), 1);
                }
                if encoded == Encoded::Last {
                    fatal = Some(refusal.clone());
                    break;
                }
            }
        }
        if self.broken {
            self.buffer.consume(self.buffer.len());
        } else if address.is_some() {
            self.unsettled.push_back((replies, ends));
        }
        fatal
    }

    /// Encodes published messages until the buffer holds `target` bytes.
    pub fn encode_feed<P: Protocol>(&mut self, target: usize, protocol: &mut P) {
        let budget = target.saturating_sub(self.buffer.len());
        if budget > 0 && !self.feed.is_empty() {
            let encode = |tag: &[u8], body: &[u8], out: &mut Vec<u8>| {
                protocol.encode(Reply::Published { tag, body }, out)
            };
            self.feed.encode(self.buffer.widen(), budget, P::FRONT_END, encode);
        }
    }

    /// Writes once. Is ready if that got anywhere, and pending if there is nothing to write.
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
            self.settle_written(session);
            return Poll::Ready(Ok(()));
        }
        let count = ready!(Pin::new(&mut *socket).poll_write(cx, self.buffer.unread()))?;
        if count == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.buffer.consume(count);
        self.written += count as u64;
        session.core().metrics.bytes_out[session.front_end()].inc_by(count as u64);
        self.unflushed = Pin::new(socket).poll_flush(cx)?.is_pending();
        if !self.unflushed {
            self.settle_written(session);
        }
        Poll::Ready(Ok(()))
    }

    fn settle_written(&mut self, session: &Rc<Session>) {
        let is_written = |(_, ends): &mut (Replies, Vec<u64>)| {
            ends.last().is_none_or(|&end| end <= self.written)
        };
        while let Some((replies, ends)) = self.unsettled.pop_front_if(is_written) {
            replies.settle(ends.len(), session);
        }
    }

    /// Gives up on the client. Messages that were not written whole go back to their queues.
    pub fn abandon(&mut self, session: &Rc<Session>) {
        for (replies, ends) in std::mem::take(&mut self.unsettled) {
            let written =
                if self.unflushed { 0 } else { ends.partition_point(|&end| end <= self.written) };
            replies.settle(written, session);
        }
        *self = Self { broken: true, ..Self::default() };
    }

    pub fn narrow(&mut self) {
        self.buffer.narrow();
        if self.is_empty() {
            self.unsettled.shrink_to(4);
        }
    }
}
