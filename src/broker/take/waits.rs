//! Waiting for a message on one queue or several.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::actors::queue::{Join, Leave, Lookup, QueueActor, Replies, Waiter};
use crate::actors::{Handle, Purpose};
use crate::broker::Broker;
use crate::broker::remote::forwarding;
use crate::broker::remote::owner::OwnerSearch;
use crate::cluster::wire::{Answer, Call};
use crate::cluster::{Cluster, Location, Member};
use crate::model::{Fetch, Name, Op, Outcome, Refusal};

/// How often a waiting consumer checks whether the cluster is back.
const OUTAGE_PAUSE: Duration = Duration::from_millis(250);

/// How long the end of a wait is held up by a replica that does not confirm it.
const LEAVING_TIMEOUT: Duration = Duration::from_secs(1);

/// The end of a wait.
pub enum Waited {
    /// The answer was there from the start.
    NotAtAll(Replies),
    /// It came later, so the consumer may have gone meanwhile.
    AWhile(Replies),
}

/// A waiter and the queues that it waits on. Dropping this leaves them all.
struct Waiting {
    waiter: Waiter,
    queues: Vec<Handle<QueueActor>>,
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.waiter.claim();
        for queue in &self.queues {
            queue.tell(Leave(self.waiter.id));
        }
    }
}

impl Broker {
    /// Fetches one message from the first of these queues to have one. It waits at most for `wait`,
    /// or until `cancel`.
    pub async fn wait(
        &self,
        names: &[Name],
        fetch: Fetch,
        wait: Duration,
        cancel: &CancellationToken,
    ) -> Result<Waited, Refusal> {
        if let Some(cluster) = self.cluster() {
            return Ok(Box::pin(self.wait_in_cluster(cluster, names, fetch, wait, cancel)).await);
        }
        let until = (!wait.is_zero()).then(|| cancel.run_until_cancelled(sleep(wait)));
        self.wait_here(names, fetch, until).await
    }

    /// Waits on queues in this process. Without `until`, it only takes what is there.
    pub async fn wait_here(
        &self,
        names: &[Name],
        fetch: Fetch,
        until: Option<impl Future>,
    ) -> Result<Waited, Refusal> {
        let (waiter, mut delivery) = Waiter::new(fetch);
        let mut waiting = Waiting { waiter, queues: Vec::with_capacity(names.len()) };
        let mut unavailable = None;
        // A waiter on one reader is served as soon as the stream has been read, so it need not wait for that.
        let first_lookup =
            if until.is_some() && names.len() == 1 { Lookup::Known } else { Lookup::Fresh };

        // One queue at a time, so that an earlier name has the first chance.
        for name in names {
            if waiting.waiter.is_claimed() {
                break;
            }
            if let Some(queue) = QueueActor::join_nearby(name, &waiting.waiter, first_lookup) {
                waiting.queues.push(queue);
                continue;
            }
            match self.directory.queue(name, Purpose::Receive).await {
                Ok(queue) => {
                    waiting.queues.push(queue.clone());
                    let mut lookup = first_lookup;
                    while let Some(busy) =
                        queue.ask(|done| Join(waiting.waiter.clone(), lookup, done)).await?
                    {
                        lookup = Lookup::Known;
                        if let Ok(Err(refusal)) = busy.await {
                            unavailable = Some(refusal);
                            break;
                        }
                        tokio::task::yield_now().await;
                    }
                }
                Err(refusal) if until.is_some() => unavailable = Some(refusal),
                Err(_) => {}
            }
        }

        let until = until.filter(|_| !waiting.waiter.is_claimed() && unavailable.is_none());
        let has_waited = until.is_some();
        let mut replies = None;
        if let Some(until) = until {
            tokio::select! {
                biased;
                delivered = &mut delivery => replies = Some(delivered),
                _ = until => {}
            }
        }
        let replies = match replies {
            Some(replies) => replies,
            None if waiting.waiter.claim().is_some() => {
                return unavailable.map_or(Ok(Waited::NotAtAll(Outcome::Empty.into())), Err);
            }
            None => delivery.await,
        };
        let mut replies = replies.map_err(|_| Refusal::Draining)?;
        waiting.queues.retain(|queue| Some(queue.name()) != replies.address());
        drop(waiting);
        replies.confirm().await;
        Ok(if has_waited { Waited::AWhile(replies) } else { Waited::NotAtAll(replies) })
    }

    /// `None` if the queue is not on this replica, or leaves it meanwhile.
    pub async fn wait_if_owner(
        &self,
        member: &Arc<Member>,
        name: &Name,
        fetch: Fetch,
        until: impl Future,
    ) -> Option<Replies> {
        member.owns(name).await.then_some(())?;
        match self.wait_here(std::slice::from_ref(name), fetch, Some(until)).await {
            Ok(Waited::NotAtAll(replies) | Waited::AWhile(replies)) => Some(replies),
            Err(Refusal::Unavailable) => None,
            Err(refusal) => Some(Outcome::Refused(refusal).into()),
        }
    }

    /// The queues may be on several replicas, which share no claim. So each may offer a message, and
    /// all but the first go back.
    async fn wait_in_cluster(
        &self,
        cluster: &Cluster,
        names: &[Name],
        fetch: Fetch,
        wait: Duration,
        cancel: &CancellationToken,
    ) -> Waited {
        let mut timeout_passes = std::pin::pin!(sleep(wait));
        // One queue at a time, so that an earlier name has the first chance.
        for name in names {
            let mut replies =
                self.execute_one(name, Op::Fetch(fetch, Duration::ZERO)).await.replies;
            replies.confirm().await;
            match replies.outcomes() {
                [Outcome::Empty] => {}
                [Outcome::Refused(Refusal::Unavailable)] if !wait.is_zero() => {}
                _ => return Waited::NotAtAll(replies),
            }
        }
        if wait.is_zero() || cancel.is_cancelled() {
            return Waited::NotAtAll(Outcome::Empty.into());
        }

        let leave = CancellationToken::new();
        let distinct = names.iter().enumerate().filter(|&(at, name)| !names[..at].contains(name));
        let mut waits: FuturesUnordered<_> =
            distinct.map(|(_, name)| self.wait_anywhere(cluster, name, fetch, &leave)).collect();
        let mut offer = tokio::select! {
            biased;
            offer = waits.next() => offer.flatten(),
            () = cancel.cancelled() => None,
            () = &mut timeout_passes => None,
        };
        leave.cancel();
        // The consumer's next request must not miss a message that is still on its way here.
        let leaving = async {
            while let Some(late) = waits.next().await {
                offer = offer.take().or(late);
            }
        };
        let _ = timeout(LEAVING_TIMEOUT, leaving).await;
        offer.map_or_else(|| Waited::NotAtAll(Outcome::Empty.into()), Waited::AWhile)
    }

    /// Follows the queue from owner to owner, until it gives a message or a refusal, or until `leave`.
    async fn wait_anywhere(
        &self,
        cluster: &Cluster,
        name: &Name,
        fetch: Fetch,
        leave: &CancellationToken,
    ) -> Option<Replies> {
        let mut search = OwnerSearch::new(cluster, name);
        search.cancel = Some(leave);
        let attempt = async |member: Arc<Member>, location| {
            let replies = match location {
                Location::Here => self.wait_if_owner(&member, name, fetch, leave.cancelled()).await,
                Location::There(owner) => {
                    let call = Call::Wait { queue: name.clone(), fetch };
                    let answer = member.link.call_until(owner, call, leave.cancelled()).await.ok();
                    let answer = answer.filter(|answer| answer.answer != Answer::Moved);
                    answer.map(|it| {
                        forwarding::executed_by_peer(self, name, VecDeque::new(), it).replies
                    })
                }
            };
            search.restart();
            match replies.as_ref()?.outcomes() {
                [Outcome::Empty | Outcome::Refused(Refusal::Unavailable)] => {
                    leave.is_cancelled().then_some(None)
                }
                _ => Some(replies),
            }
        };
        loop {
            if let Ok(replies) = search.on_owner(&attempt).await {
                return replies;
            }
            leave.run_until_cancelled(sleep(OUTAGE_PAUSE)).await?;
            search.restart();
        }
    }
}
