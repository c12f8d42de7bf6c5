//! Joining a cluster at start, and leaving it at the end.

use std::path::Path;
use std::sync::Arc;

use tokio_util::task::AbortOnDropHandle;

use super::Failure;
use crate::actors::{Core, Workers, import};
use crate::config::{Storage, Sync};
use crate::storage::disk::{Directory, Disk};
use crate::storage::{self, Request};
use crate::telemetry::Metrics;

pub struct Membership {
    core: Arc<Core>,
    staying: AbortOnDropHandle<Result<(), String>>,
}

impl Membership {
    /// Waits for as long as NATS is out of reach.
    pub async fn join(core: &Arc<Core>, workers: &Workers) -> Result<Self, Failure> {
        let cluster = core.cluster().ok_or("there is no --cluster")?;
        let (shared, threads) = (Arc::clone(core), workers.clone());
        let mut staying = AbortOnDropHandle::new(actix::spawn(async move {
            let Some(cluster) = shared.cluster() else { return Ok(()) };
            cluster.stay(&shared, &threads).await
        }));
        tokio::select! {
            () = cluster.joined() => {}
            ended = &mut staying => ended??,
        }
        Ok(Self { core: Arc::clone(core), staying })
    }

    /// Moves in what a single node has stored.
    pub async fn import(self, path: &Path, workers: &Workers) -> Result<Self, Failure> {
        match move_in(&self.core, workers, path).await {
            Ok(()) => Ok(self),
            Err(failure) => {
                let _ = self.leave().await;
                Err(format!("--cluster-import: {failure}").into())
            }
        }
    }

    /// Hands this replica's queues over.
    pub async fn leave(self) -> Result<(), Failure> {
        self.core.cluster().inspect(|cluster| cluster.leave());
        Ok(self.staying.await??)
    }
}

async fn move_in(core: &Arc<Core>, workers: &Workers, path: &Path) -> Result<(), Failure> {
    let directory = Directory::claim_existing(path)?;
    let settings = Storage { directory: path.to_owned(), sync: Sync::Always, max_disk: None };
    let unreported = Metrics::new(0)?.add_disk()?;
    let (disk, stored) =
        tokio::task::spawn_blocking(|| Disk::open(directory, settings, unreported)).await??;
    let core = Arc::clone(core);
    let moving = workers.run(async move || {
        let moved = import(core, &disk, stored).await;
        let closed = storage::answer(storage::ask(&disk, |done| Request::Close { done })).await;
        closed.map_err(|refusal| refusal.to_string()).and(moved)
    });
    let messages = moving.await.ok_or("a worker has stopped")??;
    // Otherwise the next start would bring back rights that have been revoked since.
    Directory::claim(path)?.clear()?;
    tracing::info!(messages, directory = ?path, "moved a data directory into the cluster");
    Ok(())
}
