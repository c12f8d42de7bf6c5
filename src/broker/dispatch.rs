//! Running a batch of operations on one queue or stream, wherever that is.

use std::collections::VecDeque;

use actix::Handler;
use tokio::task::yield_now;

use super::Broker;
use crate::actors::queue::{Batch, Commit, Execute, Executed, Halt, Lookup, QueueActor};
use crate::actors::{ActorMessage, Handle, Purpose};
use crate::broker::remote::forwarding;
use crate::broker::streams::space;
use crate::model::access::Right;
use crate::model::queue::Demand;
use crate::model::{Counts, FrontEnd, Name, Op, Outcome, Refusal, SendMode, Spender};
use crate::runtime::slices::SLICE;
use crate::runtime::timer::Driven;

impl Broker {
    /// Runs `batch` on one queue. No route applies.
    ///
    /// It has taken effect when this returns, but its replies have yet to be
    /// [confirmed](crate::actors::queue::Replies::confirm). Its messages count as received from `sender`.
    pub async fn execute(&self, name: &Name, batch: Batch, sender: Option<FrontEnd>) -> Executed {
        match self.cluster() {
            Some(cluster) => {
                Box::pin(forwarding::execute(self, cluster, name, batch, sender)).await
            }
            None => self.execute_here(name, batch, sender).await,
        }
    }

    /// The same for a single operation.
    pub(super) async fn execute_one(&self, name: &Name, op: Op) -> Executed {
        self.execute(name, op.into(), None).await
    }

    /// They are all 0 if the queue cannot be asked.
    pub async fn counts(&self, queue: &Name) -> Counts {
        self.try_counts(queue).await.unwrap_or_default()
    }

    pub async fn try_counts(&self, queue: &Name) -> Result<Counts, Refusal> {
        match self.execute_one(queue, Op::Count).await.replies.outcomes() {
            [Outcome::Counts(counts)] => Ok(*counts),
            [Outcome::Refused(refusal)] => Err(refusal.clone()),
            _ => Ok(Counts::default()),
        }
    }

    /// Runs `batch` if that takes no waiting. Otherwise it gives the batch back.
    #[inline]
    pub fn try_execute(
        &self,
        name: &Name,
        batch: Batch,
        sender: Option<FrontEnd>,
    ) -> Result<Executed, Batch> {
        let executed = match batch {
            _ if self.is_durable() => return Err(batch),
            _ if name.is_reply_address() => self.answer(name, batch),
            _ => QueueActor::run_nearby(name, batch)?,
        };
        if let Some(Halt::Busy(_)) = executed.halt {
            return Err(executed.rest.into());
        }
        self.count_received(sender, executed.received);
        Ok(executed)
    }

    /// Runs `batch` in this process.
    pub(super) async fn execute_here(
        &self,
        name: &Name,
        batch: Batch,
        sender: Option<FrontEnd>,
    ) -> Executed {
        if self.runtime.has_streams() && self.is_durable() {
            space::make_for(self, name, &batch).await;
        }
        let executed = match batch.ops.front() {
            _ if name.is_reply_address() => self.answer(name, batch),
            // Comparing bodies may wait for the journal, which a transaction must not.
            Some(Op::SendAll(messages, mode, _))
                if messages.len() > SLICE && *mode != SendMode::Unique && batch.ops.len() == 1 =>
            {
                Box::pin(self.send_in_slices(name, batch)).await
            }
            _ => self.run_when_ready(name, batch).await,
        };
        self.count_received(sender, executed.received);
        executed
    }

    /// Runs a batch that is one large `SendAll`. It is admitted whole, and then enters its queue a
    /// slice at a time, within one transaction.
    async fn send_in_slices(
        &self,
        name: &Name,
        Batch { mut ops, transaction, .. }: Batch,
    ) -> Executed {
        let Some(Op::SendAll(messages, mode, reservation)) = ops.front_mut() else {
            return refused(1, Refusal::Storage);
        };
        let mode = *mode;
        let id = reservation.unwrap_or_else(rand::random);
        if reservation.is_none() {
            let reserved = self
                .run_when_ready(name, Op::Reserve(id, Demand::of(messages).into(), mode).into())
                .await;
            if reserved.has_moved() || reserved.result().is_err() {
                let halt = reserved.halt.or(Some(Halt::Blocked));
                return Executed { rest: ops, halt, ..reserved };
            }
        }
        let mut messages = std::mem::take(messages).into_iter();
        let transaction = Some(transaction.unwrap_or_default());
        let count = messages.len();
        let mut outcome = Outcome::Affected(count);
        let mut commits = Vec::new();
        let mut received = 0;
        while messages.len() > 0 && outcome.refusal().is_none() {
            let op = Op::SendAll(messages.by_ref().take(SLICE).collect(), mode, Some(id));
            let mut sent = self.run_when_ready(name, Batch::within(transaction.clone(), op)).await;
            if sent.has_moved()
                && let Some(Op::SendAll(first, ..)) = sent.rest.front_mut()
                && first.len() + messages.len() == count
            {
                // None has entered the queue, so its next owner can have them all.
                first.extend(messages);
                return sent;
            }
            if sent.has_moved() || sent.result().is_err() {
                outcome = Outcome::Refused(sent.result().err().unwrap_or(Refusal::Unavailable));
            }
            commits.append(&mut sent.replies.take_commits());
            received += sent.received;
            yield_now().await;
        }
        if outcome.refusal().is_some() {
            // A handover has come between two slices. The transaction is still open, so no crash can
            // keep the earlier ones.
            Commit::retract_all(std::mem::take(&mut commits)).await;
        }
        let mut executed = Executed { received, ..Executed::default() };
        executed.replies.push(outcome, 1, commits);
        executed
    }

    /// Tries again for as long as the queue is busy.
    async fn run_when_ready(&self, name: &Name, mut batch: Batch) -> Executed {
        loop {
            let transaction = batch.transaction.clone();
            let lookup =
                if batch.lookup == Lookup::Window { Lookup::Window } else { Lookup::Known };
            let executed = self.run_on_actor(name, batch).await;
            let Some(Halt::Busy(busy)) = executed.halt else { return executed };
            match busy.await {
                Ok(Err(Refusal::Unavailable)) => return Executed::moved(executed.rest),
                Ok(Err(refusal)) => return refuse_first(executed.rest, refusal),
                _ => {}
            }
            batch = Batch { ops: executed.rest, transaction, lookup };
            yield_now().await;
        }
    }

    #[inline]
    pub(super) fn count_received(&self, sender: Option<FrontEnd>, messages: u64) {
        if let Some(sender) = sender.filter(|_| messages > 0) {
            self.runtime.metrics.received[sender].inc_by(messages);
        }
    }

    async fn run_on_actor(&self, name: &Name, batch: Batch) -> Executed {
        let batch = match QueueActor::run_nearby(name, batch) {
            Ok(executed) => return executed,
            Err(batch) => batch,
        };
        let purpose = match batch.ops.front() {
            Some(op) if op.spender() == Spender::Mover => Purpose::Move,
            Some(op) if op.right() == Right::Send => Purpose::Send,
            Some(Op::Fetch(..)) => Purpose::Receive,
            _ if batch.ops.len() > 1 => Purpose::Receive,
            _ if self.runtime.access.read().rules().is_standing(name) => Purpose::Receive,
            _ => Purpose::Look,
        };
        match name.is_stream() {
            true => run_on(self.directory.stream(name, purpose).await, batch).await,
            false => run_on(self.directory.queue(name, purpose).await, batch).await,
        }
    }
}

async fn run_on<A>(actor: Result<Handle<A>, Refusal>, batch: Batch) -> Executed
where
    A: Driven + Handler<ActorMessage<A, Execute>>,
{
    let actor = match actor {
        Ok(actor) => actor,
        Err(Refusal::Unavailable) => return Executed::moved(batch.ops),
        Err(refusal) => return Executed::without_queue(batch.ops, &refusal),
    };
    let count = batch.ops.len();
    actor.ask(|done| Execute(batch, done)).await.unwrap_or_else(|refusal| refused(count, refusal))
}

fn refused(count: usize, refusal: Refusal) -> Executed {
    Executed::answered(vec![Outcome::Refused(refusal); count], VecDeque::new())
}

/// Answers when the work that the first operation waited for has failed. Sends stand or fall together.
fn refuse_first(mut ops: VecDeque<Op>, refusal: Refusal) -> Executed {
    match ops.pop_front_if(|op| op.right() != Right::Send) {
        Some(Op::GatherMore(..)) => Executed::answered(Vec::new(), ops),
        Some(_) => Executed::answered(vec![Outcome::Refused(refusal)], ops),
        None => refused(ops.len(), refusal),
    }
}
