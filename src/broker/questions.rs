//! Questions that await a reply.
//!
//! A reply address carries one message and is then gone, so it is a row in a table instead of a
//! queue with an actor.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Broker;
use crate::actors::queue::{Batch, Executed, Lender, Replies};
use crate::model::{
    Custody, Delivery, DropReason, Entry, Message, Name, Op, Outcome, Refusal, ReplyKey, SendMode,
};
use crate::runtime::Runtime;
use crate::runtime::clock::Clock;

#[derive(Default)]
pub struct PendingReplies(Mutex<HashMap<ReplyKey, oneshot::Sender<Message>>>);

/// A reply address. It works until this is dropped.
pub struct Question<'a> {
    broker: &'a Broker,
    key: ReplyKey,
    reply: oneshot::Receiver<Message>,
}

impl Broker {
    /// Makes a fresh reply address.
    pub fn open_question(&self) -> Result<Question<'_>, Refusal> {
        let replica = self.member()?.map(|member| member.link.me);
        let key = ReplyKey { secret: rand::random(), replica };
        let (sender, reply) = oneshot::channel();
        self.pending_replies.0.lock().insert(key, sender);
        Ok(Question { broker: self, key, reply })
    }

    /// Whether somebody awaits a reply at `address`. Once that is false, it stays false.
    pub async fn is_awaited(&self, address: &Name) -> Result<bool, Refusal> {
        // A reply address grants a reservation only while its question is open.
        let asked =
            self.execute_one(address, Op::Reserve(0, Box::default(), SendMode::Plain)).await;
        asked.result().map(|()| asked.replies.outcomes() == [Outcome::Done])
    }

    /// Runs a batch for a reply address whose question was asked in this process.
    pub(super) fn answer(&self, address: &Name, batch: Batch) -> Executed {
        let key = ReplyKey::of(address);
        let mut received = 0;
        let is_awaited = || key.is_some_and(|key| self.pending_replies.0.lock().contains_key(&key));
        let mut answer = |reply| {
            received += 1;
            let asker = key.and_then(|key| self.pending_replies.0.lock().remove(&key));
            if asker.is_none_or(|asker| asker.send(reply).is_err()) {
                self.runtime.metrics.drop_messages(DropReason::LateReply, 1);
            }
        };
        let outcomes = batch.ops.into_iter().map(|op| {
            match op {
                Op::Send(reply, _) => answer(reply),
                Op::SendAll(replies, ..) => replies.into_iter().for_each(&mut answer),
                Op::Reserve(..) if is_awaited() => {}
                Op::Reserve(..) => return Outcome::Empty,
                _ => return Outcome::Refused(Refusal::Permission),
            }
            Outcome::Done
        });
        let answered = Executed::answered(outcomes.collect(), VecDeque::new());
        Executed { received, ..answered }
    }
}

impl Question<'_> {
    pub fn address(&self) -> Name {
        self.key.address()
    }

    /// Waits for the reply, at most for `wait` or until `cancel`.
    pub async fn reply(mut self, wait: Duration, cancel: &CancellationToken) -> Replies {
        let reply = tokio::select! {
            biased;
            reply = &mut self.reply => reply.ok(),
            _ = cancel.run_until_cancelled(sleep(wait)) => {
                // A reply that won the race still counts.
                self.reply.close();
                self.reply.try_recv().ok()
            }
        };
        let Some(mut message) = reply else { return Outcome::Empty.into() };
        message.set_id(message.id().unwrap_or_else(Clock::new_id));
        let runtime = &self.broker.runtime;
        let delivery = Delivery {
            entry: Entry { arrived: runtime.clock.now(), message },
            custody: Custody::Removed,
        };
        let lender = Box::new(ReplyInTransit { runtime: Arc::clone(runtime), is_delivered: false });
        Replies::borrowed(vec![delivery.into()], self.address(), lender, runtime)
    }
}

impl Drop for Question<'_> {
    fn drop(&mut self) {
        self.broker.pending_replies.0.lock().remove(&self.key);
    }
}

/// A reply has no queue to go back to, so one that misses its asker is dropped.
struct ReplyInTransit {
    runtime: Arc<Runtime>,
    is_delivered: bool,
}

impl Lender for ReplyInTransit {
    fn mark_delivered(&mut self, count: usize) {
        self.is_delivered = count > 0;
    }
}

impl Drop for ReplyInTransit {
    fn drop(&mut self) {
        self.runtime.metrics.drop_messages(DropReason::LateReply, usize::from(!self.is_delivered));
    }
}
