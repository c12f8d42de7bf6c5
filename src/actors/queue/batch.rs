//! Carrying out a run of operations.

use std::collections::VecDeque;
use std::time::Duration;

use super::journaling::DiskBudget;
use super::line::Claimed;
use super::state::State;
use crate::actors::replies::Replies;
use crate::model::{
    DropReason, Fetch, FrontEnd, Message, Op, Outcome, Refusal, SendMode, Space, Time, Visits,
};
use crate::storage::{Digests, MESSAGE_OVERHEAD, Receipt};

/// A batch ends early once it has fetched this many bytes, so that a client that does not read
/// cannot draw a whole queue into its connection.
const FETCH_BUDGET: usize = 256 * 1024;

pub struct Batch {
    pub ops: VecDeque<Op>,
    /// Under which the messages are counted as received, unless the sender counts them.
    pub sender: Option<FrontEnd>,
}

#[derive(Default)]
pub struct Executed {
    pub replies: Replies,
    /// The operations that were not carried out.
    pub rest: VecDeque<Op>,
    /// Whether the first of them must wait: for a message if it fetches, for room if it sends.
    pub blocked: bool,
    /// If present, nothing was carried out: the queue must first [learn](super::Learn) these hashes.
    pub lesson: Option<Receipt<Digests>>,
    /// Nothing was carried out, because the queue is not this replica's.
    pub moved: bool,
}

impl Executed {
    pub fn moved(ops: VecDeque<Op>) -> Self {
        Self { rest: ops, moved: true, ..Self::default() }
    }

    /// For a batch of one operation that brings no message back.
    pub fn result(&self) -> Result<(), Refusal> {
        match self.replies.outcomes() {
            [Outcome::Refused(refusal)] => Err(refusal.clone()),
            _ => Ok(()),
        }
    }
}

/// One batch as it is being carried out.
pub(super) struct Run {
    pub now: Time,
    pub outcomes: Vec<Outcome>,
    /// The weight that the queue may reach, together with what this batch has fetched.
    ceiling: usize,
    pub fetched: usize,
    received: u64,
    duplicates: usize,
    /// Some operation in the batch compares bodies that may be paged out.
    compares: bool,
    /// Present if there is a journal.
    disk: Option<DiskBudget>,
    /// The client is about to be told of a change that a crash must not undo.
    pub must_store: bool,
}

impl State {
    pub(super) fn run(&mut self, Batch { mut ops, sender }: Batch) -> Executed {
        if !self.is_serving() {
            return Executed::moved(ops);
        }
        let (compares, lesson) = self.prepare_hashing(ops.iter());
        if lesson.is_some() {
            return Executed { rest: ops, lesson, ..Executed::default() };
        }
        let now = self.catch_up();
        self.reserve_changes(ops.iter());
        let ceiling =
            (self.queue.weight() + self.reserved().weight).saturating_add(self.core.memory.room());
        let outcomes = Vec::with_capacity(ops.len());
        let mut run = Run {
            now,
            outcomes,
            ceiling,
            fetched: 0,
            received: 0,
            duplicates: 0,
            compares,
            disk: self.disk_budget(),
            must_store: false,
        };
        let mut blocked = false;

        // Operations are judged where they lie, and a message moves once: into the queue.
        while !blocked
            && run.fetched < FETCH_BUDGET
            && let Some(op) = ops.front_mut()
        {
            blocked = !self.apply(op, &mut run);
            if !blocked {
                ops.pop_front();
            }
        }

        if run.received > 0 {
            self.stats.received.add(run.received);
            sender.inspect(|&sender| self.core.metrics.received[sender].inc_by(run.received));
            self.core.metrics.drop_messages(DropReason::Duplicate, run.duplicates);
            self.trim();
        }
        let stored = run
            .disk
            .filter(|_| run.must_store || run.received > 0)
            .and_then(|disk| Some((self.store_changes()?, disk.added)));
        self.conclude(now);
        let mut replies = self.replies(run.outcomes, run.fetched);
        if let Some(((receipt, added), own)) = stored.zip(self.handle()) {
            replies.await_storage(own.clone(), receipt, added);
        }
        Executed { replies, rest: ops, blocked, lesson: None, moved: false }
    }

    /// Returns false if the consumer must wait for a message.
    #[inline(always)]
    pub(super) fn fetch(&mut self, fetch: Fetch, wait: Duration, run: &mut Run) -> bool {
        if run.received > 0 {
            self.trim();
        }
        let Some(front) = self.queue.front() else {
            run.outcomes.extend(wait.is_zero().then_some(Outcome::Empty));
            return wait.is_zero();
        };
        run.fetched += front.message.loaded_weight();
        if let Some(delivery) = self.queue.fetch(fetch, run.now) {
            self.record_delivery(&delivery);
            run.outcomes.push(Outcome::Delivered(delivery));
        }
        true
    }

    /// Returns false, and leaves the message alone, if the sender must wait for room.
    #[inline]
    pub(super) fn send(&mut self, message: &mut Message, mode: SendMode, run: &mut Run) -> bool {
        if let Err(refusal) = self.check_hashing(mode) {
            run.outcomes.push(Outcome::Refused(refusal));
            return true;
        }
        if !self.is_duplicate(message, mode, run) {
            let space = Space::of_one(message);
            match self
                .check_room(space, run)
                .map(|()| None)
                .or_else(|refusal| self.taker_for(message).map(Some).ok_or(refusal))
            {
                Ok(taker) => self.admit(message, taker, run),
                Err(refusal) if mode == SendMode::Patient && refusal.is_full() => return false,
                Err(refusal) => {
                    run.outcomes.push(Outcome::Refused(refusal));
                    return true;
                }
            }
        }
        run.outcomes.push(Outcome::Done);
        true
    }

    /// Starting to hash adds to every message that the queue holds.
    pub(super) fn can_afford_hashing(&self) -> bool {
        let cost = self.queue.cost_of_hashing();
        cost == 0 || cost <= self.core.memory.room_for_consumers()
    }

    #[inline]
    pub(super) fn check_hashing(&self, mode: SendMode) -> Result<(), Refusal> {
        let is_fine =
            mode != SendMode::Unique || self.core.allow_duplicates || self.can_afford_hashing();
        if is_fine { Ok(()) } else { Err(Refusal::Memory) }
    }

    /// Counts the message as received and dropped if it is one.
    #[inline(always)]
    pub(super) fn is_duplicate(
        &mut self,
        message: &mut Message,
        mode: SendMode,
        run: &mut Run,
    ) -> bool {
        if mode != SendMode::Unique || self.core.allow_duplicates {
            if !run.compares {
                self.queue.rest();
            }
            return false;
        }
        let duplicate = self.queue.has_same_body(message);
        run.received += u64::from(duplicate);
        run.duplicates += usize::from(duplicate);
        duplicate
    }

    #[inline(always)]
    pub(super) fn check_room(&self, mut space: Space, run: &Run) -> Result<(), Refusal> {
        self.check_policy(space)?;
        if let Some(disk) = &run.disk {
            let wanted = space + self.reserved();
            if space.bytes + space.messages * MESSAGE_OVERHEAD > disk.largest {
                return Err(Refusal::TooLarge);
            }
            if wanted.bytes + wanted.messages * MESSAGE_OVERHEAD > disk.room.clone()? {
                return Err(Refusal::DiskFull);
            }
            // The bodies need no memory.
            space.weight -= space.bytes;
        }
        if self.queue.weight() + self.reserved().weight + run.fetched + space.weight <= run.ceiling
        {
            Ok(())
        } else if space.messages > 1 && space.weight > self.core.memory.largest_send() {
            Err(Refusal::TooLarge)
        } else {
            Err(Refusal::Memory)
        }
    }

    /// A message that a waiting consumer removes at once needs no room.
    pub(super) fn taker_for(&mut self, message: &Message) -> Option<Claimed> {
        let removes = |fetch| {
            fetch == Fetch::Take || (fetch == Fetch::Read && message.visits() == Visits::AtMost(1))
        };
        message.delay().is_zero().then(|| self.line.claim_first(removes))?
    }

    #[inline(always)]
    pub(super) fn admit(&mut self, message: &mut Message, taker: Option<Claimed>, run: &mut Run) {
        if let Some(policy) = &self.policy
            && message.ttl().is_none()
        {
            message.set_ttl(policy.ttl);
        }
        let mut entry = self.queue.receive(message, run.now);
        if let Some(disk) = &mut run.disk {
            self.record_arrival(&mut entry, disk);
        }
        self.queue.insert(entry);
        run.received += 1;
        if let Some(taker) = taker {
            self.hand_over(taker, run.now);
        }
        self.serve_line(run.now);
    }
}
