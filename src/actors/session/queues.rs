//! Runs of operations on one queue.

use std::collections::VecDeque;

use super::{Progress, Session};
use crate::actors::queue::{Batch, Executed, QueueActor, Run};
use crate::actors::registry::{Purpose, resolve};
use crate::model::access::Right;
use crate::model::{Command, DropReason, Kind, Name, Op, Outcome, Refusal, SendMode};

impl Session {
    /// Runs operations that need nothing but a queue on this thread, or else gives them back.
    #[inline]
    pub(super) fn run_on_nearby_queue(
        &self,
        name: Name,
        ops: VecDeque<Op>,
    ) -> Result<Progress, Command> {
        if self.core.sampler.is_some() || self.core.is_draining() || !self.may_use_freely(&name) {
            return Err(Command::Queue { name, ops });
        }
        match QueueActor::run_nearby(&name, Batch { ops, sender: self.front_end }) {
            Ok(executed) => Ok(progress(name, executed)),
            Err(Batch { ops, .. }) => Err(Command::Queue { name, ops }),
        }
    }

    /// Never waits. An operation that must wait comes back as a command of its own.
    pub(super) async fn run_on_queue(&self, name: Name, mut ops: VecDeque<Op>) -> Progress {
        let executed = match self.admit(&name, &mut ops) {
            Err(refusal) => {
                Executed { replies: Outcome::Refused(refusal).into(), rest: ops, blocked: false }
            }
            Ok(mut later) => {
                let spans = self.trace_sends(&name, &mut ops);
                let mut executed = self.execute(&name, ops).await;
                spans.end(executed.replies.outcomes());
                executed.rest.append(&mut later);
                executed
            }
        };
        progress(name, executed)
    }

    fn may_use_freely(&self, queue: &Name) -> bool {
        let (access, who) = (self.core.access.read(), self.who.borrow());
        [Right::Send, Right::Receive]
            .into_iter()
            .all(|right| access.allows(&who, right, Kind::Queue, queue))
    }

    /// Leaves in `ops` those that may run now, and returns the others. If the very first may not,
    /// it is removed and refused.
    fn admit(&self, name: &Name, ops: &mut VecDeque<Op>) -> Result<VecDeque<Op>, Refusal> {
        let (send, receive) =
            (self.check_queue(Right::Send, name), self.check_queue(Right::Receive, name));
        let draining = self.core.is_draining();
        let refusal = |op: &Op| match op {
            Op::Send(_, SendMode::Plain | SendMode::Unique)
                if draining && !name.is_reply_address() =>
            {
                Some(Refusal::Draining)
            }
            _ if op.right() == Right::Send => send.clone().err(),
            _ => receive.clone().err(),
        };
        match ops.iter().enumerate().find_map(|(at, op)| Some((at, refusal(op)?))) {
            Some((0, refusal)) => {
                ops.pop_front();
                Err(refusal)
            }
            Some((at, _)) => Ok(ops.split_off(at)),
            None => Ok(VecDeque::new()),
        }
    }

    /// Whoever knows a reply address may answer to it, and nobody may read from it.
    pub(super) fn check_queue(&self, right: Right, name: &Name) -> Result<(), Refusal> {
        match (name.is_reply_address(), right) {
            (true, Right::Send) => Ok(()),
            (true, _) => Err(Refusal::Permission),
            (false, _) => self.check(right, Kind::Queue, name),
        }
    }

    /// Carries out operations that have been admitted.
    pub(super) async fn execute(&self, name: &Name, ops: VecDeque<Op>) -> Executed {
        if name.is_reply_address() {
            return self.answer(name, ops);
        }
        let batch = match QueueActor::run_nearby(name, Batch { ops, sender: self.front_end }) {
            Ok(executed) => return executed,
            Err(batch) => batch,
        };
        let purpose = if matches!(batch.ops.front(), Some(Op::Send(..))) {
            Purpose::Send
        } else {
            Purpose::Receive
        };
        let queue = match resolve::<QueueActor>(&self.core, name, purpose).await {
            Ok(queue) => queue,
            Err(refusal) => return without_queue(batch.ops, &refusal),
        };
        let count = batch.ops.len();
        let executed = queue.ask(|done| Run(batch, done)).await;
        executed.unwrap_or_else(|refusal| finished(vec![Outcome::Refused(refusal); count]))
    }

    fn answer(&self, address: &Name, ops: VecDeque<Op>) -> Executed {
        let metrics = &self.core.metrics;
        let outcomes = ops.into_iter().map(|op| {
            let Op::Send(reply, _) = op else { return Outcome::Refused(Refusal::Permission) };
            metrics.received[self.front_end].inc();
            if !self.core.askers.answer(address, reply) {
                metrics.drop_messages(DropReason::LateReply, 1);
            }
            Outcome::Done
        });
        finished(outcomes.collect())
    }
}

#[inline]
fn progress(name: Name, Executed { replies, mut rest, blocked }: Executed) -> Progress {
    let mut progress = Progress::from(replies);
    if blocked {
        progress.rest.extend(rest.pop_front().and_then(|op| match op {
            Op::Fetch(fetch, wait) => {
                Some(Command::Wait { names: vec![name.clone()], fetch, wait })
            }
            Op::Send(message, _) => Some(Command::Hold { name: name.clone(), message }),
            Op::Has(_) | Op::Count => None,
        }));
    }
    if !rest.is_empty() {
        progress.rest.push(Command::Queue { name, ops: rest });
    }
    progress
}

/// Answers for a queue that could not be started, and is therefore empty.
fn without_queue(mut ops: VecDeque<Op>, refusal: &Refusal) -> Executed {
    let mut outcomes = Vec::new();
    while let Some(op) = ops.front() {
        outcomes.push(match op {
            Op::Send(_, SendMode::Patient) if *refusal == Refusal::Memory => break,
            Op::Fetch(_, wait) if !wait.is_zero() => break,
            Op::Send(..) => Outcome::Refused(refusal.clone()),
            Op::Fetch(..) => Outcome::Empty,
            Op::Has(_) => Outcome::Has(false),
            Op::Count => Outcome::Count(0),
        });
        ops.pop_front();
    }
    Executed { replies: outcomes.into(), blocked: !ops.is_empty(), rest: ops }
}

fn finished(outcomes: Vec<Outcome>) -> Executed {
    Executed { replies: outcomes.into(), rest: VecDeque::new(), blocked: false }
}
