//! Keeping logins, rights and forwards the same on every replica.

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::sleep;

use super::Member;
use super::wire::Call;
use crate::model::Refusal;
use crate::model::access::Change;
use crate::runtime::workers::run_on;
use crate::storage::nats::{Error, Revision, Rights};

/// How soon a replica learns of a change that was stored by one that then died.
const POLL_PERIOD: Duration = Duration::from_secs(2);

pub struct SharedRights {
    stream: Rights,
    /// `None` until everything has been read once.
    seen: Mutex<Option<Revision>>,
}

impl SharedRights {
    pub fn new(stream: Rights) -> Self {
        Self { stream, seen: Mutex::default() }
    }
}

impl Member {
    /// Stores `changes`, and completes once they are in force on every live replica.
    pub async fn change_rights(self: &Arc<Self>, changes: Vec<Change>) -> Result<(), Refusal> {
        let member = Arc::clone(self);
        let changing = run_on(&self.thread, async move || {
            let mut revision = 0;
            for change in &changes {
                revision = member.rights.stream.put(change).await?;
            }
            // A replica that does not answer catches up by itself, or leaves the cluster.
            tokio::join!(
                member.catch_up(revision),
                member.link.call_all(|| Call::CatchUp(revision))
            )
            .0
        });
        changing.await.and_then(Result::ok).ok_or(Refusal::Unavailable)
    }

    /// Reads all rights. Those that were revoked while this replica was away are revoked here too.
    pub(super) async fn load_rights(&self) -> Result<(), Error> {
        let mut seen = self.rights.seen.lock().await;
        let (mut revision, mut stale) =
            (0, self.runtime.access.read().granted().collect::<HashSet<_>>());
        let apply = |changes: Vec<Change>| {
            changes.iter().for_each(|change| _ = stale.remove(change));
            self.runtime.apply_access(&changes);
        };
        self.rights.stream.read(&mut revision, self.rights.stream.mark().await?, apply).await?;
        self.runtime
            .apply_access(&stale.iter().map(|change| change.turned(false)).collect::<Vec<_>>());
        *seen = Some(revision);
        Ok(())
    }

    pub async fn catch_up(&self, wanted: Revision) -> Result<(), Error> {
        match &mut *self.rights.seen.lock().await {
            Some(seen) if wanted == 0 || *seen < wanted => {
                self.rights
                    .stream
                    .read(seen, wanted, |changes| self.runtime.apply_access(&changes))
                    .await
            }
            _ => Ok(()),
        }
    }

    /// Fails once revocations can no longer reach this replica.
    pub(super) async fn follow_rights(&self) -> Result<Infallible, Error> {
        loop {
            sleep(POLL_PERIOD).await;
            self.catch_up(0).await?;
        }
    }
}
