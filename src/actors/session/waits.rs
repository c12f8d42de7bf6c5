//! Commands that wait: for a message, for room, or for a reply.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Progress, Session};
use crate::actors::handle::Handle;
use crate::actors::queue::{Join, Leave, QueueActor, Waiter};
use crate::actors::registry::{Purpose, resolve};
use crate::actors::replies::{Origin, Replies};
use crate::model::access::Right;
use crate::model::{
    Delivery, DropReason, Entry, Fetch, Message, Name, Op, Outcome, Refusal, SendMode,
};

/// Room can come from any queue on any thread, so a held sender looks for it, ever less often,
/// instead of costing every take a wake-up.
const RETRY_FIRST: Duration = Duration::from_millis(1);
const RETRY_MOST: Duration = Duration::from_millis(200);

/// The lines that a waiter stands in. It leaves them all when this is dropped.
struct Lines {
    waiter: Waiter,
    queues: Vec<Handle<QueueActor>>,
}

impl Drop for Lines {
    fn drop(&mut self) {
        self.waiter.claim();
        for queue in &self.queues {
            queue.tell(Leave(self.waiter.ticket));
        }
    }
}

impl Session {
    pub(super) async fn wait(
        &self,
        names: &[Name],
        fetch: Fetch,
        wait: Duration,
    ) -> Result<Progress, Refusal> {
        names.iter().try_for_each(|name| self.check_queue(Right::Receive, name))?;
        let timeout = sleep(wait);
        let (waiter, mut delivery) = Waiter::new(fetch);
        let mut lines = Lines { waiter, queues: Vec::with_capacity(names.len()) };
        let mut unavailable = None;

        // One line at a time, so that an earlier address has its say first.
        for name in names {
            if lines.waiter.is_claimed() {
                break;
            }
            match resolve::<QueueActor>(&self.core, name, Purpose::Receive).await {
                Ok(queue) => {
                    let joined = queue.ask(|done| Join(lines.waiter.clone(), done));
                    lines.queues.push(queue);
                    joined.await?;
                }
                Err(refusal) => unavailable = Some(refusal).filter(|_| !wait.is_zero()),
            }
        }

        let waited = !lines.waiter.is_claimed() && !wait.is_zero() && unavailable.is_none();
        let mut replies = None;
        if waited {
            tokio::select! {
                biased;
                delivered = &mut delivery => replies = Some(delivered),
                () = self.hung_up.cancelled() => {}
                () = timeout => {}
            }
        }
        let replies = match replies {
            Some(replies) => replies,
            None if lines.waiter.claim().is_some() => {
                return unavailable.map_or(Ok(Outcome::Empty.into()), Err);
            }
            None => delivery.await,
        };
        let replies = replies.map_err(|_| Refusal::Draining)?;
        lines.queues.retain(|queue| Some(queue.name()) != replies.address());
        Ok(Progress { replies, rest: Vec::new(), waited })
    }

    /// Sends a message whose sender cannot be told of a refusal, except by being disconnected.
    pub(super) async fn hold(&self, name: Name, message: Message) -> Result<(), Refusal> {
        self.send_patiently(&name, [Op::Send(message, SendMode::Patient)].into()).await
    }

    async fn send_patiently(&self, name: &Name, mut ops: VecDeque<Op>) -> Result<(), Refusal> {
        let started = Instant::now();
        let mut pause = RETRY_FIRST;
        loop {
            let executed = self.execute(name, ops).await;
            match executed.replies.outcomes().first() {
                Some(Outcome::Refused(refusal)) => return Err(refusal.clone()),
                Some(_) => return Ok(()),
                None => ops = executed.rest,
            }
            let patience = self.core.limits.stall_timeout.saturating_sub(started.elapsed());
            if patience.is_zero() || self.closed.is_cancelled() {
                self.core.metrics.discard(self.front_end, DropReason::Full, 1);
                return Err(Refusal::Memory);
            }
            self.closed.run_until_cancelled(sleep(pause.min(patience))).await;
            pause = RETRY_MOST.min(pause * 2);
        }
    }

    pub(super) async fn ask(
        &self,
        name: Name,
        mut message: Message,
        wait: Duration,
    ) -> Result<Progress, Refusal> {
        self.check_queue(Right::Send, &name)?;
        if self.core.is_draining() {
            return Err(Refusal::Draining);
        }
        let mut question = self.core.askers.ask();
        let address = question.address();
        message.set_reply_to(address.clone());
        let mut ops = [Op::Send(message, SendMode::Patient)].into();
        let spans = self.trace_sends(&name, &mut ops);
        self.send_patiently(&name, ops).await?;
        drop(spans);

        let reply = tokio::select! {
            biased;
            reply = &mut question.reply => reply.ok(),
            () = self.deaf.cancelled() => question.give_up(),
            () = sleep(wait) => question.give_up(),
        };
        let Some(message) = reply else { return Ok(Outcome::Empty.into()) };
        let delivery =
            Delivery { entry: Entry { arrived: self.core.clock.now(), message }, removed: true };
        Ok(Replies::delivery(delivery, Origin::Reply(address, self.core.clone()), &self.core)
            .into())
    }
}
