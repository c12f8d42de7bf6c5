//! Carrying out a run of operations.

use std::collections::VecDeque;

use super::state::State;
use crate::actors::replies::Replies;
use crate::model::{
    DropReason, Fetch, FrontEnd, Message, Op, Outcome, Refusal, SendMode, Time, Visits,
};

/// A batch ends early once it has fetched this many bytes, so that a client that does not read
/// cannot draw a whole queue into its connection.
const FETCH_BUDGET: usize = 256 * 1024;

pub struct Batch {
    pub ops: VecDeque<Op>,
    pub sender: FrontEnd,
}

pub struct Executed {
    pub replies: Replies,
    /// The operations that were not carried out.
    pub rest: VecDeque<Op>,
    /// Whether the first of them must wait: for a message if it fetches, for room if it sends.
    pub blocked: bool,
}

/// The running totals of one batch.
struct Totals {
    now: Time,
    /// The weight that the queue may reach, together with what this batch has fetched.
    ceiling: usize,
    fetched: usize,
    received: u64,
    duplicates: usize,
}

impl State {
    pub(super) fn run(&mut self, Batch { mut ops, sender }: Batch) -> Executed {
        let now = self.catch_up();
        let ceiling = self.charge.bytes().saturating_add(self.core.memory.room());
        let mut run = Totals { now, ceiling, fetched: 0, received: 0, duplicates: 0 };
        let mut outcomes = Vec::with_capacity(ops.len());
        let mut blocked = false;

        while run.fetched < FETCH_BUDGET
            && let Some(op) = ops.pop_front()
        {
            match self.apply(op, &mut run) {
                Ok(outcome) => outcomes.push(outcome),
                Err(op) => {
                    ops.push_front(op);
                    blocked = true;
                    break;
                }
            }
        }

        if run.received > 0 {
            self.stats.received.add(run.received);
            self.core.metrics.received[sender].inc_by(run.received);
            self.core.metrics.drop_messages(DropReason::Duplicate, run.duplicates);
        }
        self.conclude();
        let replies = match (run.fetched > 0).then(|| self.origin()).flatten() {
            Some(origin) => Replies::carrying(outcomes, run.fetched, origin, &self.core),
            None => outcomes.into(),
        };
        Executed { replies, rest: ops, blocked }
    }

    /// Gives the operation back if it must wait.
    #[inline]
    fn apply(&mut self, op: Op, run: &mut Totals) -> Result<Outcome, Op> {
        match op {
            Op::Send(message, mode) => self.send(message, mode, run),
            Op::Fetch(fetch, wait) => match self.queue.fetch(fetch, run.now) {
                Some(delivery) => {
                    run.fetched += delivery.entry.message.weight();
                    Ok(Outcome::Delivered(delivery))
                }
                None if wait.is_zero() => Ok(Outcome::Empty),
                None => Err(op),
            },
            Op::Has(digest) => Ok(Outcome::Has(self.queue.has(&digest))),
            Op::Count => Ok(Outcome::Count(self.queue.depth())),
        }
    }

    #[inline]
    fn send(
        &mut self,
        mut message: Message,
        mode: SendMode,
        run: &mut Totals,
    ) -> Result<Outcome, Op> {
        if mode != SendMode::Unique || self.core.allow_duplicates {
            self.queue.rest();
        } else if self.queue.has_same_body(&mut message) {
            run.received += 1;
            run.duplicates += 1;
            return Ok(Outcome::Done);
        }

        let mut taker = None;
        if self.queue.weight() + run.fetched + message.weight() > run.ceiling {
            // A message that a waiting consumer removes at once needs no room.
            taker = self
                .line
                .claim_first(|fetch| fetch == Fetch::Take || message.visits() == Visits::AtMost(1));
            if taker.is_none() {
                return match mode {
                    SendMode::Patient => Err(Op::Send(message, mode)),
                    SendMode::Plain | SendMode::Unique => Ok(Outcome::Refused(Refusal::Memory)),
                };
            }
        }
        self.queue.push(message, run.now);
        run.received += 1;
        if let Some(taker) = taker {
            self.hand_over(taker, run.now);
        }
        self.serve_line(run.now);
        Ok(Outcome::Done)
    }
}
