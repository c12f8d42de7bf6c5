//! Replies and deliveries that are still to be written.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::buffer::Buffer;
use super::socket::Socket;
use crate::actors::core::Core;
use crate::actors::replies::Replies;
use crate::actors::room::Parcel;
use crate::model::{DropReason, FrontEnd, Outcome, Refusal};
use crate::protocol::{Encoded, Protocol, Reply};

#[derive(Default)]
pub struct Output {
    pub buffer: Buffer,
    /// Bytes written since the connection opened.
    written: u64,
    /// Replies that hold messages, each with the offsets at which its outcomes end.
    unsettled: VecDeque<(Replies, Vec<u64>)>,
    /// Published messages. They stay shared until the socket is about to take them.
    feed: VecDeque<Parcel>,
    feed_weight: usize,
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

    pub fn feed_weight(&self) -> usize {
        self.feed_weight
    }

    /// The memory that is kept alive here and charged elsewhere.
    pub fn shared_weight(&self) -> usize {
        self.feed_weight + self.unsettled.iter().map(|(replies, _)| replies.weight()).sum::<usize>()
    }

    /// Encodes `replies`. Returns the refusal, if any, with which the protocol ends the connection.
    pub fn push<P: Protocol>(
        &mut self,
        replies: Replies,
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

    pub fn push_parcel(&mut self, parcel: Parcel) {
        if !self.broken {
            self.feed_weight += parcel.weight();
            self.feed.push_back(parcel);
        }
    }

    /// Encodes published messages until the buffer holds `target` bytes.
    pub fn encode_feed<P: Protocol>(&mut self, target: usize, protocol: &mut P) {
        while self.buffer.len() < target
            && let Some(parcel) = self.feed.front_mut()
        {
            let room = target - self.buffer.len();
            let out = self.buffer.widen();
            let full = out.len() + room;
            let (mut delivered, mut unfit) = (0, 0);
            for body in parcel.bodies() {
                match protocol.encode(Reply::Published { tag: &parcel.tag, body }, out) {
                    Encoded::Unfit => unfit += 1,
                    Encoded::Written | Encoded::Last => delivered += 1,
                }
                if out.len() >= full {
                    break;
                }
            }
            parcel.advance(delivered, unfit, P::FRONT_END);
            if parcel.bodies().is_empty() {
                self.feed_weight -= parcel.weight();
                self.feed.pop_front();
            }
        }
    }

    pub fn discard_feed(&mut self, reason: DropReason) {
        self.feed_weight = 0;
        for mut parcel in std::mem::take(&mut self.feed) {
            parcel.discard(reason);
        }
    }

    /// Writes once. Is ready if that got anywhere, and pending if there is nothing to write.
    pub fn poll_write(
        &mut self,
        socket: &mut dyn Socket,
        by: FrontEnd,
        core: &Core,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        if self.buffer.is_empty() {
            if !self.unflushed {
                return Poll::Pending;
            }
            ready!(Pin::new(socket).poll_flush(cx))?;
            self.unflushed = false;
            self.settle_written(by, core);
            return Poll::Ready(Ok(()));
        }
        let count = ready!(Pin::new(&mut *socket).poll_write(cx, self.buffer.unread()))?;
        if count == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.buffer.consume(count);
        self.written += count as u64;
        core.metrics.bytes_out[by].inc_by(count as u64);
        self.unflushed = Pin::new(socket).poll_flush(cx)?.is_pending();
        if !self.unflushed {
            self.settle_written(by, core);
        }
        Poll::Ready(Ok(()))
    }

    fn settle_written(&mut self, by: FrontEnd, core: &Core) {
        let is_written = |(_, ends): &mut (Replies, Vec<u64>)| {
            ends.last().is_none_or(|&end| end <= self.written)
        };
        while let Some((replies, ends)) = self.unsettled.pop_front_if(is_written) {
            replies.settle(ends.len(), by, core);
        }
    }

    /// Gives up on the client. Messages that were not written whole go back to their queues.
    pub fn abandon(&mut self, by: FrontEnd, core: &Core) {
        for (replies, ends) in std::mem::take(&mut self.unsettled) {
            let written =
                if self.unflushed { 0 } else { ends.partition_point(|&end| end <= self.written) };
            replies.settle(written, by, core);
        }
        *self = Self { broken: true, ..Self::default() };
    }

    pub fn narrow(&mut self) {
        self.buffer.narrow();
        if self.is_empty() {
            self.feed.shrink_to(4);
            self.unsettled.shrink_to(4);
        }
    }
}
