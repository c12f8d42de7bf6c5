//! Admitting blocks, and giving them their offsets.
//!
//! A stream is sent what a queue is, [`Op::Reserve`] and [`Op::SendAll`], so that routes, keys and
//! forwarding treat both alike. But the body of each message that it is sent is a packed block.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::oneshot;

use super::state::State;
use crate::actors::queue::{Batch, Commit, Executed, Halt};
use crate::model::queue::Demand;
use crate::model::rules::WhenFull;
use crate::model::stream::Block;
use crate::model::{Body, DropReason, Message, Op, Outcome, Refusal, SendMode, Space, Spender};
use crate::storage::{Changes, ItemChange, Ownership, Receipt, Transaction, block, ready_after};

/// How long capacity stays reserved for a sender that never comes back.
const RESERVATION: Duration = Duration::from_secs(30);

/// Senders wait while the loose blocks would make more than this many full ones.
const MOST_UNMERGED: usize = 8;
const MERGE_PAUSE: Duration = Duration::from_millis(1);

fn cost_of(blocks: Space) -> u64 {
    (blocks.bytes + blocks.messages * Block::SUMMARY_SIZE) as u64
}

impl State {
    pub(super) fn run(&mut self, Batch { mut ops, transaction, .. }: Batch) -> Executed {
        let has_begun = transaction.as_ref().is_some_and(Transaction::has_begun);
        match self.journal.as_ref().map_or(Ownership::Serving, |journal| journal.ownership()) {
            Ownership::Serving => {}
            // A slot that is about to move waits for the transactions that have begun.
            Ownership::Paused if has_begun => {}
            _ => return Executed::moved(ops),
        }
        let is_new = !has_begun && ops.iter().any(Op::needs_capacity);
        if let Some(busy) = is_new.then(|| self.hold_back()).flatten() {
            return Executed { rest: ops, halt: Some(Halt::Busy(busy)), ..Executed::default() };
        }
        let mut executed = Executed::default();
        while let Some(op) = ops.front_mut() {
            let result = match op {
                Op::Reserve(id, demand, mode) => self.reserve(*id, demand, *mode).map(|()| None),
                Op::SendAll(blocks, mode, id) => {
                    self.append(blocks, *mode, *id, transaction.as_ref()).map(Some)
                }
                _ => Err(Refusal::Malformed("a stream only takes blocks")),
            };
            match result {
                Ok(commit) => executed.replies.push(Outcome::Done, 1, Vec::from_iter(commit)),
                Err(refusal) => {
                    executed.replies.push(Outcome::Refused(refusal), 1, Vec::new());
                    executed.halt = Some(Halt::Blocked);
                    break;
                }
            }
            ops.pop_front();
        }
        self.publish_changes();
        Executed { rest: ops, ..executed }
    }

    /// Present if senders must wait: for a survey of the journal, or for merging to catch up.
    fn hold_back(&self) -> Option<Receipt> {
        if self.merge.is_some() && self.stream.loose_weight() > MOST_UNMERGED * self.full_weight() {
            return Some(ready_after(MERGE_PAUSE));
        }
        self.journal.as_ref()?.throttle()?.hold_back_sends()
    }

    fn reserve(&mut self, id: u64, demand: &Demand, mode: SendMode) -> Result<(), Refusal> {
        let cost = cost_of(demand.total);
        self.admit(cost, mode)?;
        self.appends.reservations.push((id, cost, self.now() + RESERVATION));
        Ok(())
    }

    /// Decides whether blocks of this cost fit. A refusal drops nothing.
    fn admit(&self, cost: u64, mode: SendMode) -> Result<(), Refusal> {
        let reserved = self.appends.reserved();
        let staying = self.stream.needed_size() + self.appends.cost + reserved;
        let refuses = self.retention.unwrap_or_default().when_full == WhenFull::Refuse;
        if cost > self.limit() {
            return Err(Refusal::TooLarge);
        } else if refuses && staying + cost > self.limit() && mode != SendMode::Stopping {
            return Err(Refusal::QueueFull);
        }
        let spender = if mode == SendMode::Move { Spender::Mover } else { Spender::Sender };
        match &self.journal {
            Some(journal) if cost > journal.capacity() as u64 => Err(Refusal::TooLarge),
            Some(journal) if cost + reserved > journal.available(spender)? as u64 => {
                Err(Refusal::DiskFull)
            }
            _ if cost > self.runtime.memory.available(spender) as u64 => Err(Refusal::Memory),
            _ => Ok(()),
        }
    }

    fn append(
        &mut self,
        packed: &mut Vec<Message>,
        mode: SendMode,
        reservation: Option<u64>,
        transaction: Option<&Transaction>,
    ) -> Result<Commit, Refusal> {
        let promised = self.appends.reservations.extract_if(.., |it| Some(it.0) == reservation);
        if promised.count() == 0 && !packed.is_empty() {
            self.admit(cost_of(Demand::of(packed).total), mode)?;
        }
        let now = self.now();
        let mut next = self.next_offset();
        let mut blocks = Vec::with_capacity(packed.len());
        for message in packed.iter() {
            let block = block::summarize(&message.body, self.new_item_id(), next, now);
            let block = block.ok_or(Refusal::Storage)?;
            next = block.end();
            blocks.push(block);
        }
        let mut changes = Changes::default();
        for (block, message) in blocks.into_iter().zip(packed.drain(..)) {
            self.record(block, &message.body, &mut changes);
            self.appends.cost += block.cost();
            self.appends.unconfirmed.push_back((block, message.body));
        }
        if let Some((transaction, journal)) = transaction.zip(self.journal.as_ref()) {
            transaction.join(journal);
        }
        let (stored, commit) = oneshot::channel();
        let (done, receipt) = oneshot::channel();
        self.submit(changes, Some(stored));
        self.appends.commits.push_back((next, commit, vec![done]));
        if self.journal.is_none() {
            // Its sender waits for no commit, so the blocks must be there when this returns.
            self.catch_up();
        }
        Ok(receipt.into())
    }

    fn next_offset(&self) -> u64 {
        self.appends.unconfirmed.back().map_or(self.stream.extent().next, |(last, _)| last.end())
    }

    /// Makes the blocks readable whose commits have succeeded, and only then tells their senders.
    pub(super) fn poll_appends(&mut self, cx: &mut Context<'_>) {
        let now = self.now();
        self.appends.reservations.retain(|&(.., until)| until > now);
        while let Some((_, commit, _)) = self.appends.commits.front_mut()
            && let Poll::Ready(answer) = Pin::new(commit).poll(cx)
            && let Some((end, _, waiting)) = self.appends.commits.pop_front()
        {
            let result = answer.unwrap_or(Err(Refusal::Storage));
            match result {
                Ok(()) => self.confirm_through(end),
                // A later commit would store these too, and offsets must have no gap.
                Err(_) if !self.appends.commits.is_empty() => {}
                Err(_) => self.withdraw(),
            }
            waiting.into_iter().for_each(|done| _ = done.send(result.clone()));
        }
    }

    fn confirm_through(&mut self, end: u64) {
        let is_stored = |(block, _): &mut (Block, Body)| block.end() <= end;
        while let Some((block, bytes)) = self.appends.unconfirmed.pop_front_if(is_stored) {
            self.appends.cost -= block.cost();
            if !self.lifecycle.is_evicted {
                self.keep(&block, bytes);
                self.stream.push(block);
            }
        }
    }

    /// Gives up the blocks of failed commits, which the journal would otherwise store once it can.
    fn withdraw(&mut self) {
        let blocks = std::mem::take(&mut self.appends.unconfirmed);
        self.appends.cost = 0;
        let count = blocks.iter().map(|(block, _)| block.count as usize).sum();
        self.runtime.metrics.drop_messages(DropReason::Unstored, count);
        let items = blocks.iter().map(|(block, _)| ItemChange::End(block.id)).collect();
        self.submit(Changes { items, ..Changes::default() }, None);
    }
}
