//! Runs of operations on one queue.

use std::borrow::Cow;
use std::collections::VecDeque;

use enum_map::EnumMap;

use super::{Progress, Session};
use crate::actors::cluster::Response;
use crate::actors::queue::{Batch, Executed, Learn, QueueActor, Run};
use crate::actors::registry::{Purpose, resolve};
use crate::model::access::Right;
use crate::model::{
    Command, Counts, Destination, DropReason, FrontEnd, Kind, Name, Op, Outcome, Refusal, SendMode,
};
use crate::protocol::peer::{Answer, Call, Listed, Listing};
use crate::storage::{self, Digests, Receipt};

impl Session {
    /// Runs operations that need nothing but a queue on this thread, or else gives them back.
    #[inline]
    pub(super) fn run_on_nearby_queue(
        &self,
        name: Name,
        ops: VecDeque<Op>,
    ) -> Result<Progress, Command> {
        if self.core.is_durable()
            || self.core.is_draining()
            || self.is_watched()
            || !self.may_use_freely(&name)
        {
            return Err(Command::Queue { name, ops });
        }
        if name.is_reply_address() {
            let answered = self.answer(&name, Batch { ops, sender: Some(self.front_end()) });
            return Ok(progress(name, answered));
        }
        match QueueActor::run_nearby(&name, Batch { ops, sender: Some(self.front_end()) }) {
            Ok(executed) => Ok(progress(name, executed)),
            Err(Batch { ops, .. }) => Err(Command::Queue { name, ops }),
        }
    }

    /// An operation that must wait for a message comes back as a command of its own.
    pub(super) async fn run_on_queue(&self, name: Name, mut ops: VecDeque<Op>) -> Progress {
        let mut later = match self.admit(&name, &mut ops) {
            Ok(later) => later,
            Err(refusal) => return progress(name, finished(vec![Outcome::Refused(refusal)], ops)),
        };
        let mut executed = match ops.front() {
            _ if self.is_plain(Kind::Queue, &name) => {
                self.execute(&name, ops, Some(self.front_end())).await
            }
            Some(&Op::Send(_, mode)) => {
                let sends = std::iter::from_fn(|| {
                    match ops.pop_front_if(|op| matches!(op, Op::Send(..)))? {
                        Op::Send(message, _) => Some(message),
                        _ => None,
                    }
                });
                let outcomes = Box::pin(self.send_each(
                    Destination::queue(name.clone()),
                    sends.collect(),
                    mode,
                ))
                .await;
                finished(outcomes, ops)
            }
            _ => {
                let mut sends = ops.split_off(
                    ops.iter().position(|op| matches!(op, Op::Send(..))).unwrap_or(ops.len()),
                );
                sends.append(&mut later);
                later = sends;
                self.execute(&name, ops, None).await
            }
        };
        executed.rest.append(&mut later);
        progress(name, executed)
    }

    /// The first `limit` queues, by name, that the client has some right on.
    pub async fn list_queues(
        &self,
        after: String,
        prefix: String,
        limit: usize,
    ) -> Result<Vec<Listed>, Refusal> {
        let listing = Listing { who: self.who(), after, prefix, limit };
        let mut queues = self.core.list_queues(&listing).await?;
        if let Some(member) = self.member()? {
            for response in member.link.call_all(|| Call::List(Cow::Borrowed(&listing))).await {
                if let Ok(Response { answer: Answer::Listed(more), .. }) = response {
                    queues.extend(more);
                }
            }
        }
        queues.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        queues.dedup_by(|a, b| a.0 == b.0);
        queues.truncate(limit);
        Ok(queues)
    }

    /// Whether the client has both rights that the wire protocols can use, and no route applies.
    fn may_use_freely(&self, queue: &Name) -> bool {
        let (access, who) = (self.core.access.read(), self.who.borrow());
        let may = |right| access.allows(&who, right, Kind::Queue, queue);
        may(Right::Send) && may(Right::Receive) && !access.is_routed(Kind::Queue, queue)
    }

    /// Leaves in `ops` those that may run now, and returns the others. If the very first may not,
    /// it is removed and refused.
    fn admit(&self, name: &Name, ops: &mut VecDeque<Op>) -> Result<VecDeque<Op>, Refusal> {
        let rights = EnumMap::from_fn(|right| self.check(right, Kind::Queue, name));
        let draining = self.core.is_draining() && !name.is_reply_address();
        let refusal = |op: &Op| match op {
            Op::Send(_, SendMode::Plain | SendMode::Unique) if draining => Some(Refusal::Draining),
            _ => rights[op.right()].clone().err(),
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

    /// Carries out operations that have been admitted. `sender` is as in [`Batch`].
    pub(in crate::actors) async fn execute(
        &self,
        name: &Name,
        ops: VecDeque<Op>,
        sender: Option<FrontEnd>,
    ) -> Executed {
        let mut executed = self.execute_unconfirmed(name, ops, sender).await;
        match self.core.cluster() {
            Some(_) => self.timed(executed.replies.confirm()).await,
            None => executed.replies.confirm().await,
        }
        executed
    }

    /// The same, but the replies have yet to be [confirmed](crate::actors::Replies::confirm).
    pub(super) async fn execute_unconfirmed(
        &self,
        name: &Name,
        ops: VecDeque<Op>,
        sender: Option<FrontEnd>,
    ) -> Executed {
        let batch = Batch { ops, sender };
        match (self.core.cluster(), name.is_reply_address()) {
            (None, true) => self.answer(name, batch),
            (None, false) => self.reach_here(name, batch).await,
            (Some(cluster), true) => {
                let forwarded = Box::pin(self.forward_replies(cluster, name, batch)).await;
                forwarded.unwrap_or_else(|batch| self.answer(name, batch))
            }
            (Some(cluster), false) => Box::pin(self.reach_in_cluster(cluster, name, batch)).await,
        }
    }

    /// Has the queue's actor in this process carry out `batch`.
    pub(super) async fn reach_here(&self, name: &Name, batch: Batch) -> Executed {
        let sender = batch.sender;
        let mut executed = self.reach(name, batch).await;
        while let Some(lesson) = executed.lesson.take() {
            executed = match Box::pin(self.teach(name, lesson)).await {
                Ok(()) => self.reach(name, Batch { ops: executed.rest, sender }).await,
                Err(refusal) => {
                    finished(vec![Outcome::Refused(refusal); executed.rest.len()], VecDeque::new())
                }
            };
        }
        executed
    }

    /// Gives a queue the hashes of the bodies that it has paged out.
    async fn teach(&self, name: &Name, lesson: Receipt<Digests>) -> Result<(), Refusal> {
        let digests = storage::answer(lesson).await?;
        resolve::<QueueActor>(&self.core, name, Purpose::Receive)
            .await?
            .ask(|done| Learn(digests, done))
            .await
    }

    async fn reach(&self, name: &Name, batch: Batch) -> Executed {
        let batch = match QueueActor::run_nearby(name, batch) {
            Ok(executed) => return executed,
            Err(batch) => batch,
        };
        let purpose = match batch.ops.front() {
            Some(op) if op.right() == Right::Send => Purpose::Send,
            Some(Op::Fetch(..)) => Purpose::Receive,
            _ if batch.ops.len() > 1 => Purpose::Receive,
            _ => Purpose::Look,
        };
        let queue = match resolve::<QueueActor>(&self.core, name, purpose).await {
            Ok(queue) => queue,
            Err(Refusal::Unavailable) => return Executed::moved(batch.ops),
            Err(refusal) => return without_queue(batch.ops, &refusal),
        };
        let count = batch.ops.len();
        let executed = queue.ask(|done| Run(batch, done)).await;
        executed.unwrap_or_else(|refusal| {
            finished(vec![Outcome::Refused(refusal); count], VecDeque::new())
        })
    }

    pub(super) fn answer(&self, address: &Name, Batch { ops, sender }: Batch) -> Executed {
        let metrics = &self.core.metrics;
        let answer = |reply| {
            sender.inspect(|&sender| metrics.received[sender].inc());
            if !self.core.askers.answer(address, reply) {
                metrics.drop_messages(DropReason::LateReply, 1);
            }
        };
        let outcomes = ops.into_iter().map(|op| {
            match op {
                Op::Send(reply, _) => answer(reply),
                Op::SendAll(replies, ..) => replies.into_iter().for_each(answer),
                Op::Reserve(..) => {}
                _ => return Outcome::Refused(Refusal::Permission),
            }
            Outcome::Done
        });
        finished(outcomes.collect(), VecDeque::new())
    }
}

#[inline]
fn progress(name: Name, Executed { replies, mut rest, blocked, .. }: Executed) -> Progress {
    let mut progress = Progress::from(replies);
    if blocked {
        progress.rest.extend(rest.pop_front().and_then(|op| match op {
            Op::Fetch(fetch, wait) => {
                Some(Command::Wait { names: vec![name.clone()], fetch, wait })
            }
            Op::Send(message, _) => Some(Command::Hold { name: name.clone(), message }),
            _ => None,
        }));
    }
    if !rest.is_empty() {
        progress.rest.push(Command::Queue { name, ops: rest });
    }
    progress
}

/// Answers for a queue that is out of reach, or that could not be started and is therefore empty.
pub(super) fn without_queue(mut ops: VecDeque<Op>, refusal: &Refusal) -> Executed {
    let mut outcomes = Vec::new();
    while let Some(op) = ops.front() {
        match op {
            Op::Send(_, SendMode::Patient) if refusal.is_passing() => {
                break;
            }
            Op::Fetch(_, wait) if !wait.is_zero() => break,
            Op::SendAll(..) => {
                outcomes.push(Outcome::Refused(refusal.clone()));
                break;
            }
            Op::GatherMore(..) => {}
            _ if *refusal == Refusal::Unavailable => {
                outcomes.push(Outcome::Refused(refusal.clone()))
            }
            Op::Send(..) | Op::Reserve(..) => outcomes.push(Outcome::Refused(refusal.clone())),
            Op::Fetch(..) => outcomes.push(Outcome::Empty),
            Op::Has(_) => outcomes.push(Outcome::Has(false)),
            Op::Count => outcomes.push(Outcome::Counts(Counts::default())),
            Op::Settle(..) | Op::Purge => outcomes.push(Outcome::Affected(0)),
            Op::Gather(..) | Op::Peek(_) => {}
        }
        ops.pop_front();
    }
    Executed { blocked: !ops.is_empty(), ..finished(outcomes, ops) }
}

pub(super) fn finished(outcomes: Vec<Outcome>, rest: VecDeque<Op>) -> Executed {
    Executed { replies: outcomes.into(), rest, ..Executed::default() }
}
