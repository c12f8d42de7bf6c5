//! Taking batches for a consumer that runs inside the broker, on the replica that owns the queue.

use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::forwarding::locate;
use super::{Broker, Waited};
use crate::actors::queue::Replies;
use crate::cluster::Location;
use crate::model::{Fetch, Name, Op, Refusal, Settlement};

const LOCATING_PATIENCE: Duration = Duration::from_secs(1);

impl Broker {
    /// Whether the queue runs in this process. In a cluster, it claims one that has no owner.
    pub async fn runs_here(&self, queue: &Name) -> bool {
        let Some(cluster) = self.cluster() else { return true };
        let found = locate(cluster, queue, Instant::now() + LOCATING_PATIENCE).await;
        matches!(found, Ok((_, Location::Here)))
    }

    /// Up to `most` messages, and no other outcome. With `until`, it waits for the first.
    ///
    /// The earlier takes are stored by the time it returns, so a crash repeats one batch at most.
    pub async fn take_here(
        &self,
        queue: &Name,
        most: usize,
        until: Option<&CancellationToken>,
    ) -> Result<Replies, Refusal> {
        let mut earlier =
            self.execute_here(queue, Op::Settle(Vec::new(), Settlement::Ack).into(), None).await;
        let ready = self.gather_here(queue, Op::Gather(Fetch::Take, most)).await;
        // A journal that is failing must not keep its queues from being emptied.
        earlier.replies.confirm().await;
        let Some(until) = until.filter(|_| ready.as_ref().is_ok_and(|it| it.outcomes().is_empty()))
        else {
            return ready;
        };
        let waiting =
            self.wait_here(std::slice::from_ref(queue), Fetch::Take, Some(until.cancelled()));
        let (Waited::NotAtAll(first) | Waited::AWhile(first)) = waiting.await?;
        let mut batch = only_deliveries(first)?;
        if most > 1 && !batch.outcomes().is_empty() {
            let more = self.gather_here(queue, Op::GatherMore(Fetch::Take, most - 1)).await;
            batch.join(more.unwrap_or_default());
        }
        Ok(batch)
    }

    pub(super) async fn gather_here(&self, queue: &Name, op: Op) -> Result<Replies, Refusal> {
        let mut executed = self.execute_here(queue, op.into(), None).await;
        executed.replies.confirm().await;
        if executed.moved { Err(Refusal::Unavailable) } else { only_deliveries(executed.replies) }
    }
}

/// It fails if there was a refusal and no message.
fn only_deliveries(mut replies: Replies) -> Result<Replies, Refusal> {
    let refusal = replies.refusal().cloned();
    replies.keep_deliveries();
    refusal.filter(|_| replies.outcomes().is_empty()).map_or(Ok(replies), Err)
}
