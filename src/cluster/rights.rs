//! Keeping logins, rights, forwards and policies the same on every replica.

use std::collections::HashSet;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::Member;
use super::wire::{Call, decode};
use crate::model::Refusal;
use crate::model::access::Change;
use crate::runtime::workers::run_on;
use crate::storage::nats::{Error, News, Revision, Rights};

pub struct SharedRights {
    pub stream: Rights,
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
            member.spread(revision).await
        });
        changing.await.and_then(Result::ok).ok_or(Refusal::Unavailable)
    }

    /// The latest change with the same subject, which no replica may have heard of yet.
    pub async fn latest_change(
        self: &Arc<Self>,
        like: Change,
    ) -> Result<(Option<Change>, Revision), Refusal> {
        let member = Arc::clone(self);
        let reading = run_on(&self.thread, async move || member.rights.stream.latest(&like).await);
        reading.await.and_then(Result::ok).ok_or(Refusal::Unavailable)
    }

    /// Stores a change in place of that one. Returns false if another replica has come first.
    pub async fn replace_change(
        self: &Arc<Self>,
        change: Change,
        previous: Revision,
    ) -> Result<bool, Refusal> {
        let member = Arc::clone(self);
        let changing = run_on(&self.thread, async move || {
            let Some(revision) = member.rights.stream.replace(&change, previous).await? else {
                return Ok(false);
            };
            member.spread(revision).await.map(|()| true)
        });
        changing.await.and_then(Result::ok).ok_or(Refusal::Unknown)
    }

    /// A replica that does not answer catches up by itself, or leaves the cluster.
    async fn spread(&self, revision: Revision) -> Result<(), Error> {
        tokio::join!(self.catch_up(revision), self.link.call_all(|| Call::CatchUp(revision))).0
    }

    /// Reads all rights. Those that were revoked while this replica was away are revoked here too.
    pub(super) async fn load_rights(&self, wanted: Revision) -> Result<(), Error> {
        let mut seen = self.rights.seen.lock().await;
        let mut stale =
            self.runtime.access.read().granted().map(|it| it.subject()).collect::<HashSet<_>>();
        let apply = |news: News| {
            news.changes.iter().for_each(|change| _ = stale.remove(&change.subject()));
            self.apply(news);
        };
        let revision = self.rights.stream.read_all(wanted, apply).await?;
        self.runtime
            .apply_access(&stale.iter().map(|change| change.turned(false)).collect::<Vec<_>>());
        *seen = Some(revision);
        Ok(())
    }

    pub async fn catch_up(&self, wanted: Revision) -> Result<(), Error> {
        match &mut *self.rights.seen.lock().await {
            Some(seen) => self.rights.stream.read(seen, wanted, |news| self.apply(news)).await,
            None => Ok(()),
        }
    }

    fn apply(&self, News { changes, presences }: News) {
        if !changes.is_empty() {
            self.runtime.apply_access(&changes);
        }
        let presences = presences.iter().filter_map(|bytes| decode(bytes));
        presences.for_each(|presence| self.link.heed_presence(presence));
    }
}
