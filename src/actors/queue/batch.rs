//! Running a batch of operations.

use std::collections::VecDeque;
use std::time::Duration;

use super::commit::Commit;
use super::execution::{Execution, Flow};
use super::reader::{Lookup, ReadNeed};
use super::replies::Replies;
use super::state::State;
use super::{background, checkouts, enqueue, reading, take};
use crate::model::{
    Counts, DropReason, Envelope, Op, Outcome, Refusal, SendMode, Settlement, Spender, Stamper,
};
use crate::runtime::clock::Clock;
use crate::storage::{Ownership, Receipt, Transaction, ready, ready_after};

/// A batch ends early once it has fetched this many bytes. Otherwise a consumer that does not read
/// could draw a whole queue out.
const FETCH_BUDGET: usize = 256 * 1024;

const SPACE_PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Batch {
    pub ops: VecDeque<Op>,
    /// Ties its writes to those of other batches.
    pub transaction: Option<Transaction>,
    pub lookup: Lookup,
}

impl Batch {
    pub fn within(transaction: Option<Transaction>, op: Op) -> Self {
        Self { transaction, ..op.into() }
    }
}

impl From<VecDeque<Op>> for Batch {
    fn from(ops: VecDeque<Op>) -> Self {
        Self { ops, ..Self::default() }
    }
}

impl From<Op> for Batch {
    fn from(op: Op) -> Self {
        VecDeque::from([op]).into()
    }
}

#[derive(Default)]
pub struct Executed {
    pub replies: Replies,
    /// The operations that were not run.
    pub rest: VecDeque<Op>,
    /// Present if the first of them cannot simply be run next.
    pub halt: Option<Halt>,
    /// How many messages the queue accepted, duplicates included.
    pub received: u64,
}

/// Why a batch has not gone on.
pub enum Halt {
    /// The operation must wait: for a message if it fetches, for capacity if it sends.
    Blocked,
    /// Nothing was run, because the queue has other work to finish first. Run the batch again once
    /// this succeeds.
    Busy(Receipt),
    /// Nothing was run, because the queue's journal is not serving.
    Moved,
}

impl Executed {
    /// Outcomes that were decided without a queue.
    pub fn answered(outcomes: Vec<Outcome>, rest: VecDeque<Op>) -> Self {
        Self { replies: outcomes.into(), rest, ..Self::default() }
    }

    pub fn moved(ops: VecDeque<Op>) -> Self {
        Self { rest: ops, halt: Some(Halt::Moved), ..Self::default() }
    }

    /// Answers for a queue that is out of reach, or that could not be started and is therefore empty.
    pub fn without_queue(mut ops: VecDeque<Op>, refusal: &Refusal) -> Self {
        let mut outcomes = Vec::new();
        while let Some(op) = ops.front() {
            match op {
                Op::Send(_, SendMode::Blocking) if refusal.is_passing() => break,
                Op::Send(_, SendMode::Counted) if refusal.is_full() => break,
                Op::Fetch(_, wait) if !wait.is_zero() => break,
                Op::SendAll(..) => {
                    outcomes.push(Outcome::Refused(refusal.clone()));
                    break;
                }
                Op::GatherMore(..) => {}
                _ if refusal.is_outage() => outcomes.push(Outcome::Refused(refusal.clone())),
                Op::Send(..) | Op::Reserve(..) => outcomes.push(Outcome::Refused(refusal.clone())),
                Op::Fetch(..) => outcomes.push(Outcome::Empty),
                Op::Has(_) => outcomes.push(Outcome::Has(false)),
                Op::Count => outcomes.push(Outcome::Counts(Counts::default())),
                Op::Settle(..) | Op::Purge | Op::Seek(_) => outcomes.push(Outcome::Affected(0)),
                Op::Gather(..)
                | Op::CheckOut(_)
                | Op::Peek(_)
                | Op::PeekHidden(..)
                | Op::Arrivals => {}
            }
            ops.pop_front();
        }
        let halt = (!ops.is_empty()).then_some(Halt::Blocked);
        Self { halt, ..Self::answered(outcomes, ops) }
    }

    pub fn has_moved(&self) -> bool {
        matches!(self.halt, Some(Halt::Moved))
    }

    pub fn is_blocked(&self) -> bool {
        matches!(self.halt, Some(Halt::Blocked))
    }

    /// The first refusal, if there is one.
    pub fn result(&self) -> Result<(), Refusal> {
        self.replies.refusal().cloned().map_or(Ok(()), Err)
    }
}

impl State {
    pub(super) fn run(&mut self, Batch { mut ops, transaction, lookup }: Batch) -> Executed {
        if !self.is_serving() && !self.may_finish(transaction.as_ref()) {
            return Executed::moved(ops);
        }
        let now = self.catch_up();
        let prepared = match self.unmet_need(ops.front(), lookup) {
            Some(need) => self.await_read(need),
            None => self.hold_back_sends(&ops),
        };
        let prepared = match prepared {
            Some(busy) => Err(busy),
            None if self.is_behind => Err(ready()),
            None => background::prepare_hashing(self, &ops, now),
        };
        let compares = match prepared {
            Ok(compares) => compares,
            Err(busy) => {
                self.publish_changes(now);
                return Executed { rest: ops, halt: Some(Halt::Busy(busy)), ..Executed::default() };
            }
        };
        if let Some((transaction, journal)) = transaction.as_ref().zip(self.journal.as_ref()) {
            transaction.join(journal);
        }
        self.reserve_changes(ops.iter());
        let in_use = self.queue.memory_size() + self.reserved().memory_size;
        let takes_left = self.takes_left();
        let spender = ops.front().map_or(Spender::Sender, Op::spender);
        let mut execution =
            Execution {
                now,
                outcomes: Vec::with_capacity(ops.len()),
                ceiling: in_use.saturating_add(self.runtime.memory.available(spender)),
                fetched: 0,
                takes_left,
                received: 0,
                duplicates: 0,
                overflow: Vec::new(),
                compares,
                disk: self.disk_budget(spender),
                stamper: self.runtime.clock.is_stepped(now).then(|| {
                    Stamper::new(Envelope { id: Clock::new_id(), headers: None }, ops.len())
                }),
                taps: self.runtime.taps.of(&self.stats.name),
                purges: Vec::new(),
                must_store: false,
                lookup,
            };

        // Operations run in place, so that a message moves only once: into the queue.
        let mut flow = Flow::Next;
        let count = ops.len();
        while flow == Flow::Next
            && execution.fetched < FETCH_BUDGET
            && !self.is_behind
            && (ops.len() == count || self.unmet_need(ops.front(), lookup).is_none())
            && let Some(op) = ops.front_mut()
        {
            flow = self.apply(op, &mut execution);
            if matches!(flow, Flow::Next | Flow::Last) {
                ops.pop_front();
            }
        }
        let busy = match flow {
            Flow::Cold => self.await_thaw(now),
            Flow::AwaitCommit if ops.len() == count => Some(self.await_commit()),
            Flow::Again => Some(ready()),
            Flow::AwaitSpace => Some(ready_after(SPACE_PAUSE)),
            _ => None,
        };
        if execution.fetched > 0 {
            self.note_takes(takes_left - execution.takes_left);
            self.note_consumer(now);
        }
        if let Some(paging) = self.paging.as_mut().filter(|_| !execution.overflow.is_empty()) {
            paging.note_overflow(&[], now);
        }

        if execution.received > 0 {
            self.stats.received.add(execution.received);
            self.runtime.metrics.drop_messages(DropReason::Duplicate, execution.duplicates);
            self.drop_entries(execution.overflow, DropReason::Overflow);
            if self.overflowing.is_some() && !self.is_behind {
                self.pass_time(now);
            }
        }
        let mut commits = Vec::from_iter(execution.purges.into_iter().map(Commit::from));
        if let Some(disk) =
            execution.disk.filter(|_| execution.must_store || execution.received > 0)
        {
            let receipt = self.await_commit();
            let added = disk
                .added
                .zip(self.paging.as_mut())
                .map(|(added, paging)| added.held_back_by(paging));
            commits.push(Commit::new(receipt, self.handle().cloned().zip(added)));
        }
        self.publish_changes(now);
        let mut replies = self.replies(execution.outcomes, execution.fetched);
        for commit in commits {
            replies.depend_on(commit, 0..replies.outcomes().len());
        }
        let halt = match busy {
            Some(busy) if ops.len() == count => Some(Halt::Busy(busy)),
            _ => (flow == Flow::Blocked).then_some(Halt::Blocked),
        };
        Executed { replies, rest: ops, halt, received: execution.received }
    }

    /// Present if the queue reads a stream, and must do so before it can run `op`.
    #[inline]
    fn unmet_need(&self, op: Option<&Op>, lookup: Lookup) -> Option<ReadNeed> {
        self.reader.as_ref()?;
        ReadNeed::of(op?).filter(|&need| self.must_read(need, lookup))
    }

    /// A slot that is about to move waits for the transactions that have begun.
    fn may_finish(&self, transaction: Option<&Transaction>) -> bool {
        transaction.is_some_and(Transaction::has_begun)
            && self.journal.as_ref().is_some_and(|journal| journal.ownership() == Ownership::Paused)
    }

    #[inline(always)]
    fn apply(&mut self, op: &mut Op, execution: &mut Execution) -> Flow {
        let (outcome, flow) = match op {
            Op::Send(message, mode) => {
                match enqueue::all(self, std::slice::from_mut(message), *mode, None, execution) {
                    // A waiting consumer may have taken the message already.
                    Ok(_) if *mode == SendMode::Counted => {
                        (Outcome::Affected(self.queue.depth().max(1)), Flow::Next)
                    }
                    Ok(_) => (Outcome::Done, Flow::Next),
                    Err(refusal) if refusal.is_full() && mode.waits_for_capacity() => {
                        return Flow::Blocked;
                    }
                    Err(refusal) if *mode != SendMode::Blocking => {
                        (Outcome::Refused(refusal), Flow::Next)
                    }
                    // Its sender may take the refusal as the end, and then what follows must not run.
                    Err(refusal) => (Outcome::Refused(refusal), Flow::Last),
                }
            }
            Op::Fetch(fetch, wait) => return take::one(self, *fetch, *wait, execution),
            other => return self.apply_rare(other, execution),
        };
        execution.outcomes.push(outcome);
        flow
    }

    /// The operations that do not come by the thousand.
    #[inline(never)]
    fn apply_rare(&mut self, op: &mut Op, execution: &mut Execution) -> Flow {
        let outcome = match op {
            Op::Send(..) | Op::Fetch(..) => return self.apply(op, execution),
            Op::Gather(fetch, most) => return take::gather(self, *fetch, *most, false, execution),
            Op::GatherMore(fetch, most) => {
                return take::gather(self, *fetch, *most, true, execution);
            }
            Op::CheckOut(wanted) => return checkouts::check_out(self, **wanted, execution),
            Op::Peek(most) => return take::peek(self, None, *most, execution),
            Op::PeekHidden(hiding, most) => {
                return take::peek(self, Some(*hiding), *most, execution);
            }
            Op::Arrivals => {
                let mut arrivals = self.queue.arrivals(execution.now);
                if execution.lookup != Lookup::Window {
                    arrivals.oldest = arrivals.oldest.min(self.unread_since());
                }
                Outcome::Arrivals(arrivals)
            }
            Op::SendAll(messages, mode, reservation) => {
                match enqueue::all(self, messages, *mode, *reservation, execution) {
                    Ok(kept) => Outcome::Affected(kept),
                    Err(refusal) => {
                        execution.outcomes.push(Outcome::Refused(refusal));
                        return Flow::Blocked;
                    }
                }
            }
            Op::Reserve(id, demand, mode) => {
                enqueue::reserve(self, *id, demand, *mode, execution).into()
            }
            Op::Settle(ids, settlement)
                if settlement.returns_messages()
                    && self.affordable_updates(Spender::Settlement) < ids.len() =>
            {
                Outcome::Refused(Refusal::DiskFull)
            }
            Op::Settle(ids, settlement) => {
                execution.must_store |= !matches!(settlement, Settlement::Extend(_));
                Outcome::Affected(take::settle(self, ids, settlement, execution.now))
            }
            Op::Has(_) if !execution.compares => Outcome::Refused(Refusal::Memory),
            Op::Has(digest) => {
                // A sender may skip its own send when the body is there, so `true` waits for a
                // commit.
                let has = self.queue.has(digest);
                execution.must_store |= has;
                Outcome::Has(has)
            }
            Op::Count if self.overflowing.is_some() => return Flow::Cold,
            Op::Count => Outcome::Counts(self.counts()),
            Op::Purge => self.purge(reading::end_of(self), execution),
            Op::Seek(offset) if reading::is_reader(self) => self.purge(Some(*offset), execution),
            Op::Seek(_) => Outcome::Refused(Refusal::NoStream),
        };
        execution.outcomes.push(outcome);
        Flow::Next
    }

    /// Empties the queue, and moves a reader to `offset`.
    fn purge(&mut self, offset: Option<u64>, execution: &mut Execution) -> Outcome {
        let passed = offset.map_or(0, |offset| reading::jump(self, offset)) as usize;
        self.runtime.metrics.drop_messages(DropReason::Purged, passed);
        let (count, receipt) = background::purge(self);
        execution.purges.push(receipt);
        Outcome::Affected(count + passed)
    }
}
