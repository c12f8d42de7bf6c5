//! Carrying out a run of operations.

use std::collections::VecDeque;
use std::time::Duration;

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

/// One batch as it is being carried out.
struct Run {
    now: Time,
    outcomes: Vec<Outcome>,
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
        let outcomes = Vec::with_capacity(ops.len());
        let mut run = Run { now, outcomes, ceiling, fetched: 0, received: 0, duplicates: 0 };
        let mut blocked = false;

        // Operations are judged where they lie, and a message moves once: into the queue.
        while !blocked
            && run.fetched < FETCH_BUDGET
            && let Some(op) = ops.front_mut()
        {
            match op {
                Op::Send(message, mode) => blocked = !self.send(message, *mode, &mut run),
                Op::Fetch(fetch, wait) => blocked = !self.fetch(*fetch, *wait, &mut run),
                Op::Has(digest) => run.outcomes.push(Outcome::Has(self.queue.has(digest))),
                Op::Count => run.outcomes.push(Outcome::Count(self.queue.depth())),
            }
            if !blocked {
                ops.pop_front();
            }
        }

        if run.received > 0 {
            self.stats.received.add(run.received);
            self.core.metrics.received[sender].inc_by(run.received);
            self.core.metrics.drop_messages(DropReason::Duplicate, run.duplicates);
        }
        self.conclude(now);
        let replies = match (run.fetched > 0).then(|| self.origin()).flatten() {
            Some(origin) => Replies::carrying(run.outcomes, run.fetched, origin, &self.core),
            None => run.outcomes.into(),
        };
        Executed { replies, rest: ops, blocked }
    }

    /// Returns false if the consumer must wait for a message.
    #[inline]
    fn fetch(&mut self, fetch: Fetch, wait: Duration, run: &mut Run) -> bool {
        let Some(front) = self.queue.front() else {
            run.outcomes.extend(wait.is_zero().then_some(Outcome::Empty));
            return wait.is_zero();
        };
        run.fetched += front.message.weight();
        if let Some(delivery) = self.queue.fetch(fetch, run.now) {
            run.outcomes.push(Outcome::Delivered(delivery));
        }
        true
    }

    /// Returns false, and leaves the message alone, if the sender must wait for room.
    #[inline]
    fn send(&mut self, message: &mut Message, mode: SendMode, run: &mut Run) -> bool {
        if mode != SendMode::Unique || self.core.allow_duplicates {
            self.queue.rest();
        } else if self.queue.has_same_body(message) {
            run.received += 1;
            run.duplicates += 1;
            run.outcomes.push(Outcome::Done);
            return true;
        }

        let mut taker = None;
        if self.queue.weight() + run.fetched + message.weight() > run.ceiling {
            // A message that a waiting consumer removes at once needs no room.
            taker = self
                .line
                .claim_first(|fetch| fetch == Fetch::Take || message.visits() == Visits::AtMost(1));
            if taker.is_none() {
                let refused = mode != SendMode::Patient;
                run.outcomes.extend(refused.then_some(Outcome::Refused(Refusal::Memory)));
                return refused;
            }
        }
        self.queue.push(std::mem::take(message), run.now);
        run.received += 1;
        run.outcomes.push(Outcome::Done);
        if let Some(taker) = taker {
            self.hand_over(taker, run.now);
        }
        self.serve_line(run.now);
        true
    }
}
