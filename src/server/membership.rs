//! Joining a cluster at start, and leaving it at the end.

use std::path::Path;
use std::sync::Arc;

use tokio_util::task::AbortOnDropHandle;

use super::Failure;
use crate::broker::{Broker, import};
use crate::config::{Storage, Sync};
use crate::runtime::clock::Clock;
use crate::storage;
use crate::storage::Request;
use crate::storage::disk::{DataDir, Disk};
use crate::telemetry::Metrics;

pub struct Membership {
    broker: Arc<Broker>,
    staying: AbortOnDropHandle<Result<(), String>>,
}

impl Membership {
    /// Waits for as long as NATS is out of reach.
    pub async fn join(broker: &Arc<Broker>) -> Result<Self, Failure> {
        let cluster = broker.cluster().ok_or("there is no --cluster")?;
        let stay = Arc::clone(cluster).stay(Arc::clone(broker) as _);
        let mut staying = AbortOnDropHandle::new(actix::spawn(stay));
        tokio::select! {
            () = cluster.joined() => {}
            ended = &mut staying => ended??,
        }
        Ok(Self { broker: Arc::clone(broker), staying })
    }

    /// Moves in what a single node has stored.
    pub async fn import(self, path: &Path) -> Result<Self, Failure> {
        match move_in(&self.broker, path).await {
            Ok(()) => Ok(self),
            Err(failure) => {
                let _ = self.leave().await;
                Err(format!("--cluster-import: {failure}").into())
            }
        }
    }

    /// Hands this replica's queues over.
    pub async fn leave(self) -> Result<(), Failure> {
        self.broker.cluster().inspect(|cluster| cluster.leave());
        Ok(self.staying.await??)
    }
}

async fn move_in(broker: &Arc<Broker>, path: &Path) -> Result<(), Failure> {
    let directory = DataDir::claim_existing(path)?;
    let settings = Storage { directory: path.to_owned(), sync: Sync::Always, max_disk: None };
    let unreported = Metrics::new(0)?.add_disk()?;
    let clock = Arc::new(Clock::start());
    let its_clock = Arc::clone(&clock);
    let (disk, stored) = tokio::task::spawn_blocking(|| {
        Disk::open(directory, settings, unreported, its_clock, Box::new(drop))
    })
    .await??;
    let workers = &broker.runtime.workers;
    let broker = Arc::clone(broker);
    let moving = workers.run(async move || {
        let moved = import::run(&broker, &disk, stored, &clock).await;
        let closed = storage::answer(storage::ask(&disk, |done| Request::Close { done })).await;
        closed.map_err(|refusal| refusal.to_string()).and(moved)
    });
    let messages = moving.await.ok_or("a worker has stopped")??;
    // Otherwise the next start would bring back rights that have been revoked since.
    DataDir::claim(path)?.clear()?;
    tracing::info!(
        messages,
        directory = &*path.to_string_lossy(),
        "moved a data directory into the cluster"
    );
    Ok(())
}
