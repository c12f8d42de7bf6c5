//! Finding the replica that owns a queue, and following the queue when it changes hands.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::cluster::{Cluster, Location, Member};
use crate::model::{Name, Refusal, Slot};
use crate::storage::nats::ELECTION_TIMEOUT;

/// How long a request waits before it looks again for a queue that is changing hands.
pub const PAUSE: Duration = Duration::from_millis(20);

/// One request's search for the owner of its queue.
pub struct OwnerSearch<'a> {
    cluster: &'a Cluster,
    queue: &'a Name,
    pub deadline: Cell<Instant>,
    /// Ends the search, but never an attempt that has begun.
    pub cancel: Option<&'a CancellationToken>,
}

impl<'a> OwnerSearch<'a> {
    /// It lasts as long as an election may.
    pub fn new(cluster: &'a Cluster, queue: &'a Name) -> Self {
        Self {
            cluster,
            queue,
            deadline: Cell::new(Instant::now() + ELECTION_TIMEOUT),
            cancel: None,
        }
    }

    pub fn restart(&self) {
        self.deadline.set(Instant::now() + ELECTION_TIMEOUT);
    }

    pub fn has_time(&self) -> bool {
        Instant::now() < self.deadline.get()
    }

    /// Runs `attempt` wherever the queue is. `None` from it means that the queue was not there after
    /// all, and that another attempt is safe.
    pub async fn on_owner<T>(
        &self,
        mut attempt: impl AsyncFnMut(Arc<Member>, Location) -> Option<T>,
    ) -> Result<T, Refusal> {
        loop {
            let locating = locate(self.cluster, self.queue, self.deadline.get());
            let (member, location) = self.unless_cancelled(locating).await??;
            if let Some(result) = attempt(Arc::clone(&member), location).await {
                return Ok(result);
            }
            if let Location::There(owner) = location {
                member.invalidate_owner(Slot::of(self.queue), owner);
            }
            self.unless_cancelled(sleep(PAUSE)).await?;
        }
    }

    async fn unless_cancelled<T>(&self, work: impl Future<Output = T>) -> Result<T, Refusal> {
        match self.cancel {
            Some(cancel) => cancel.run_until_cancelled(work).await.ok_or(Refusal::Unavailable),
            None => Ok(work.await),
        }
    }
}

pub async fn locate(
    cluster: &Cluster,
    name: &Name,
    deadline: Instant,
) -> Result<(Arc<Member>, Location), Refusal> {
    let member =
        cluster.member().ok().filter(|_| Instant::now() < deadline).ok_or(Refusal::Unavailable)?;
    if name.is_stream() && !member.is_upgraded() {
        return Err(Refusal::Upgrading);
    }
    let location = timeout_at(deadline, member.locate(Slot::of(name)))
        .await
        .map_err(|_| Refusal::Unavailable)??;
    Ok((member, location))
}
