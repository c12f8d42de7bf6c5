//! Commands that wait: for a message, for room, or for a reply.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Progress, Session};
use crate::actors::handle::Handle;
use crate::actors::queue::{Join, Leave, QueueActor, Waiter};
use crate::actors::registry::{Purpose, resolve};
use crate::actors::replies::{Origin, Replies};
use crate::model::access::Right;
use crate::model::{
    Custody, Delivery, Destination, Entry, Fetch, Kind, Message, Name, Outcome, Refusal, SendMode,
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
        names.iter().try_for_each(|name| self.check(Right::Receive, Kind::Queue, name))?;
        let progress = if let Some(cluster) = self.core.cluster() {
            Box::pin(self.wait_in_cluster(cluster, names, fetch, wait)).await
        } else {
            let until = (!wait.is_zero()).then(|| self.hung_up.run_until_cancelled(sleep(wait)));
            self.stand_in_lines(names, fetch, until).await?
        };
        // A reload may have taken the right away meanwhile.
        if let Some(name) = progress.replies.address() {
            self.check(Right::Receive, Kind::Queue, name)?;
        }
        Ok(progress)
    }

    /// Waits on queues of this process. Without `until`, it only takes what is there.
    pub(super) async fn stand_in_lines(
        &self,
        names: &[Name],
        fetch: Fetch,
        until: Option<impl Future>,
    ) -> Result<Progress, Refusal> {
        let (waiter, mut delivery) = Waiter::new(fetch);
        let mut lines = Lines { waiter, queues: Vec::with_capacity(names.len()) };
        let mut unavailable = None;

        // One line at a time, so that an earlier address has its say first.
        for name in names {
            if lines.waiter.is_claimed() {
                break;
            }
            if let Some(queue) = QueueActor::join_nearby(name, &lines.waiter) {
                lines.queues.push(queue);
                continue;
            }
            match resolve::<QueueActor>(&self.core, name, Purpose::Receive).await {
                Ok(queue) => {
                    let joined = queue.ask(|done| Join(lines.waiter.clone(), done));
                    lines.queues.push(queue);
                    joined.await?;
                }
                Err(refusal) => unavailable = Some(refusal).filter(|_| until.is_some()),
            }
        }

        let until = until.filter(|_| !lines.waiter.is_claimed() && unavailable.is_none());
        let (waited, mut replies) = (until.is_some(), None);
        if let Some(until) = until {
            tokio::select! {
                biased;
                delivered = &mut delivery => replies = Some(delivered),
                _ = until => {}
            }
        }
        let replies = match replies {
            Some(replies) => replies,
            None if lines.waiter.claim().is_some() => {
                return unavailable.map_or(Ok(Outcome::Empty.into()), Err);
            }
            None => delivery.await,
        };
        let mut replies = replies.map_err(|_| Refusal::Draining)?;
        lines.queues.retain(|queue| Some(queue.name()) != replies.address());
        drop(lines);
        replies.confirm().await;
        Ok(Progress { replies, rest: Vec::new(), waited })
    }

    /// Sends a message whose sender cannot be told of a refusal, except by being disconnected.
    pub(super) async fn hold(&self, name: Name, message: Message) -> Result<(), Refusal> {
        let results =
            self.send_group((Destination::queue(name), vec![message]), SendMode::Patient).await;
        results.into_iter().collect()
    }

    /// Repeats `attempt` for as long as its refusal may pass and the client can be held back.
    pub(super) async fn persist(
        &self,
        attempt: impl AsyncFn() -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let patience =
            if self.hears_refusals() { self.core.limits.stall_timeout } else { Duration::MAX };
        let (started, mut pause) = (Instant::now(), RETRY_FIRST);
        loop {
            let left = patience.saturating_sub(started.elapsed());
            match attempt().await {
                Err(refusal)
                    if refusal.is_passing() && !left.is_zero() && !self.closed.is_cancelled() => {}
                result => return result,
            }
            self.closed.run_until_cancelled(sleep(pause.min(left))).await;
            pause = RETRY_MOST.min(pause * 2);
        }
    }

    pub(super) async fn ask(
        &self,
        name: Name,
        mut message: Message,
        mode: SendMode,
        wait: Duration,
    ) -> Result<Progress, Refusal> {
        let to = Destination::queue(name);
        self.check_send(&to)?;
        let mut question = self.core.askers.ask(self.member()?.map(|member| member.link.me));
        let address = question.address();
        message.set_reply_to(Some(address.clone()));
        if let Some(Outcome::Refused(refusal)) = self.send_each(to, vec![message], mode).await.pop()
        {
            return Err(refusal);
        }

        let reply = tokio::select! {
            biased;
            reply = &mut question.reply => reply.ok(),
            () = self.deaf.cancelled() => question.give_up(),
            () = sleep(wait) => question.give_up(),
        };
        let Some(message) = reply else { return Ok(Outcome::Empty.into()) };
        let delivery = Delivery {
            entry: Entry { arrived: self.core.clock.now(), message },
            custody: Custody::Removed,
        };
        Ok(Replies::delivery(delivery, Origin::Reply(address, self.core.clone())).into())
    }
}
