//! Reaching a queue in a cluster, where another replica may own it, and its owner may change.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::queues::{finished, without_queue};
use super::{Progress, Session};
use crate::actors::cluster::{Broken, Cluster, Location, Member, Response};
use crate::actors::queue::{Batch, Executed};
use crate::actors::replies::{Origin, Replies};
use crate::model::{Fetch, Name, Op, Outcome, Refusal, ReplyKey};
use crate::protocol::peer::{Answer, Call};
use crate::storage::nats::ELECTION_PATIENCE;

/// How long a request waits before it looks again for a queue that is changing hands.
const PAUSE: Duration = Duration::from_millis(20);

/// Longer than a request takes without a fault, and shorter than clients tend to wait.
const HOLD_UP: Duration = Duration::from_millis(750);

/// How often a waiting consumer looks whether the cluster is back.
const OUTAGE_PAUSE: Duration = Duration::from_millis(250);

/// How long the end of a wait is held up by a replica that does not confirm it.
const LEAVING_PATIENCE: Duration = Duration::from_secs(1);

impl Session {
    /// `None` for a single node. Fails for a replica that is cut off.
    #[inline]
    pub(super) fn member(&self) -> Result<Option<Arc<Member>>, Refusal> {
        self.core.cluster().map(Cluster::member).transpose()
    }

    /// Carries out `batch` wherever the queue is.
    pub(super) async fn reach_in_cluster(
        &self,
        cluster: &Cluster,
        name: &Name,
        batch: Batch,
    ) -> Executed {
        self.timed(self.pursue(cluster, name, batch)).await
    }

    pub(super) async fn timed<T>(&self, work: impl Future<Output = T>) -> T {
        let (started, result) = (Instant::now(), work.await);
        self.held_up.update(|held_up| held_up || started.elapsed() > HOLD_UP);
        result
    }

    async fn pursue(&self, cluster: &Cluster, name: &Name, mut batch: Batch) -> Executed {
        // A consumer that has a message already must not hold it through a handover, which waits for it.
        let is_optional = matches!(batch.ops.front(), Some(Op::GatherMore(..)));
        let patience = if is_optional { 5 * PAUSE } else { ELECTION_PATIENCE };
        let (deadline, sender) = (Instant::now() + patience, batch.sender);
        while let Ok((member, location)) = locate(cluster, name, deadline).await {
            match location {
                Location::Here => match self.reach_here(name, batch).await {
                    Executed { moved: true, rest, .. } => batch = Batch { ops: rest, sender },
                    executed => return executed,
                },
                Location::There(owner) => {
                    match member.link.call(owner, call_to_run(name, &batch)).await {
                        Ok(response) if response.answer != Answer::Moved => {
                            return self.executed(name, batch.ops, response);
                        }
                        Err(Broken::Unknown) if !batch.ops.iter().all(Op::is_repeatable) => break,
                        _ => member.doubt(name, owner),
                    }
                }
            }
            sleep(PAUSE).await;
        }
        without_queue(batch.ops, &Refusal::Unavailable)
    }

    /// Takes replies to the replica whose client has asked. Gives them back if that is this one, or
    /// one that has gone.
    pub(super) async fn forward_replies(
        &self,
        cluster: &Cluster,
        address: &Name,
        batch: Batch,
    ) -> Result<Executed, Batch> {
        let Ok(member) = cluster.member() else {
            return Ok(without_queue(batch.ops, &Refusal::Unavailable));
        };
        let Some(asker) = ReplyKey::of(address)
            .and_then(|key| key.replica)
            .filter(|&asker| asker != member.link.me)
        else {
            return Err(batch);
        };
        match member.link.call(asker, call_to_run(address, &batch)).await {
            Ok(response) => Ok(self.executed(address, batch.ops, response)),
            Err(_) => Err(batch),
        }
    }

    fn executed(
        &self,
        name: &Name,
        mut ops: VecDeque<Op>,
        Response { answer, loan }: Response,
    ) -> Executed {
        let Answer::Ran { outcomes, left, blocked } = answer else {
            return without_queue(ops, &Refusal::Unavailable);
        };
        ops.drain(..ops.len().saturating_sub(left));
        let outcomes = outcomes.into_owned();
        let Some(loan) = loan else { return Executed { blocked, ..finished(outcomes, ops) } };
        let weight = outcomes
            .iter()
            .filter_map(Outcome::delivery)
            .map(|delivery| delivery.entry.message.weight())
            .sum();
        let origin = Origin::Peer(name.clone(), Box::new(loan), Arc::clone(&self.core));
        Executed {
            replies: Replies::carrying(outcomes, weight, origin),
            blocked,
            ..finished(Vec::new(), ops)
        }
    }

    /// `None` if the queue is not here. A request is never forwarded twice.
    pub(in crate::actors) async fn execute_for_peer(
        &self,
        name: &Name,
        batch: Batch,
    ) -> Option<Executed> {
        if name.is_reply_address() {
            return Some(self.answer(name, batch));
        }
        self.confirm_owner(name).await?;
        let mut executed = self.reach_here(name, batch).await;
        executed.replies.confirm().await;
        (!executed.moved).then_some(executed)
    }

    /// `None` if the queue is not here, or leaves meanwhile.
    pub(in crate::actors) async fn wait_if_owner(
        &self,
        name: Name,
        fetch: Fetch,
        until: impl Future,
    ) -> Option<Replies> {
        self.confirm_owner(&name).await?;
        match self.stand_in_lines(&[name], fetch, Some(until)).await {
            Ok(progress) => Some(progress.replies),
            Err(Refusal::Unavailable) => None,
            Err(refusal) => Some(Outcome::Refused(refusal).into()),
        }
    }

    async fn confirm_owner(&self, name: &Name) -> Option<()> {
        self.member().ok()??.owns(name).await.then_some(())
    }

    /// The lines may be on several replicas, which share no claim. So each may offer a message, and
    /// all but the first go back.
    pub(super) async fn wait_in_cluster(
        &self,
        cluster: &Cluster,
        names: &[Name],
        fetch: Fetch,
        wait: Duration,
    ) -> Progress {
        let mut timeout_passes = std::pin::pin!(sleep(wait));
        // One queue at a time, so that an earlier address has its say first.
        for name in names {
            let replies =
                self.execute(name, [Op::Fetch(fetch, Duration::ZERO)].into(), None).await.replies;
            match replies.outcomes() {
                [Outcome::Empty] => {}
                [Outcome::Refused(Refusal::Unavailable)] if !wait.is_zero() => {}
                _ => return replies.into(),
            }
        }
        if wait.is_zero() || self.hung_up.is_cancelled() {
            return Outcome::Empty.into();
        }

        let leave = CancellationToken::new();
        let distinct = names.iter().enumerate().filter(|&(at, name)| !names[..at].contains(name));
        let mut lines: FuturesUnordered<_> =
            distinct.map(|(_, name)| self.stand_anywhere(cluster, name, fetch, &leave)).collect();
        let mut offer = tokio::select! {
            biased;
            offer = lines.next() => offer.flatten(),
            () = self.hung_up.cancelled() => None,
            () = &mut timeout_passes => None,
        };
        leave.cancel();
        // The client's next request must not find a message missing that is still on its way here.
        let leaving = async {
            while let Some(late) = lines.next().await {
                offer = offer.take().or(late);
            }
        };
        let _ = timeout(LEAVING_PATIENCE, leaving).await;
        let Some(replies) = offer else { return Outcome::Empty.into() };
        Progress { replies, rest: Vec::new(), waited: true }
    }

    /// Follows the queue from owner to owner, until it gives a message or a refusal, or until `leave`.
    async fn stand_anywhere(
        &self,
        cluster: &Cluster,
        name: &Name,
        fetch: Fetch,
        leave: &CancellationToken,
    ) -> Option<Replies> {
        loop {
            let found = leave
                .run_until_cancelled(locate(cluster, name, Instant::now() + ELECTION_PATIENCE))
                .await?;
            let replies = match &found {
                Ok((_, Location::Here)) => {
                    self.wait_if_owner(name.clone(), fetch, leave.cancelled()).await
                }
                Ok((member, Location::There(owner))) => {
                    let call = Call::Wait { queue: name.clone(), fetch };
                    let response =
                        member.link.call_until(*owner, call, leave.cancelled()).await.ok();
                    let response = response.filter(|response| response.answer != Answer::Moved);
                    if response.is_none() {
                        member.doubt(name, *owner);
                    }
                    response.map(|response| self.executed(name, VecDeque::new(), response).replies)
                }
                Err(_) => None,
            };
            match replies.as_ref().map(Replies::outcomes) {
                None | Some([Outcome::Empty | Outcome::Refused(Refusal::Unavailable)]) => {}
                Some(_) => return replies,
            }
            leave
                .run_until_cancelled(sleep(if found.is_ok() { PAUSE } else { OUTAGE_PAUSE }))
                .await?;
        }
    }
}

fn call_to_run<'a>(name: &Name, batch: &'a Batch) -> Call<'a> {
    Call::Run { queue: name.clone(), ops: Cow::Borrowed(&batch.ops), sender: batch.sender }
}

async fn locate(
    cluster: &Cluster,
    name: &Name,
    deadline: Instant,
) -> Result<(Arc<Member>, Location), Refusal> {
    let member =
        cluster.member().ok().filter(|_| Instant::now() < deadline).ok_or(Refusal::Unavailable)?;
    let location =
        timeout_at(deadline, member.locate(name)).await.map_err(|_| Refusal::Unavailable)??;
    Ok((member, location))
}
