//! Stopping without losing anything.

use std::process::ExitCode;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::membership::Membership;
use crate::actors::{Core, Notice, ScriptKeeper};
use crate::config::Config;
use crate::telemetry::Disconnect;
use crate::telemetry::traces::Exporter;

/// How long clients get to read their last replies.
const FAREWELL: Duration = Duration::from_secs(2);

pub async fn stop(
    core: &Core,
    config: &Config,
    listeners: &mut JoinSet<()>,
    script: &ScriptKeeper,
    membership: Option<Membership>,
    exporter: Option<Exporter>,
) -> ExitCode {
    tracing::info!("draining");
    core.start_draining();
    let queued = async || {
        timeout(FAREWELL, core.census()).await.ok().flatten().map(|census| census.messages())
    };
    // A replica's queues go on elsewhere.
    if membership.is_none() {
        wait_until(config.drain, async || queued().await == Some(0)).await;
    }

    listeners.shutdown().await;
    // Clients that do not read their last replies are cut off, so that what they did not get is
    // known before the journal closes.
    for (notice, patience) in
        [(Notice::Shutdown, FAREWELL), (Notice::Evicted(Disconnect::Stalled), FAREWELL / 4)]
    {
        // Told again each time, for the sake of clients that were still on their way to a worker.
        wait_until(patience, async || {
            core.roster.tell_all(notice);
            core.roster.is_empty()
        })
        .await;
    }
    let _ = timeout(FAREWELL, script.unload()).await;
    let messages_left = queued().await;
    let stored = match membership {
        Some(membership) => membership.leave().await,
        None => core.close_journal().await.map_err(Into::into),
    };
    match &stored {
        Err(error) => {
            tracing::error!(messages_left, %error, "stopped without storing the last changes")
        }
        Ok(())
            if messages_left == Some(0) || config.storage.is_some() || config.cluster.is_some() =>
        {
            tracing::info!(messages_left, "stopped")
        }
        Ok(()) => tracing::warn!(messages_left, "stopped"),
    }
    if let Some(exporter) = exporter {
        exporter.finish().await;
    }
    if stored.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn wait_until(patience: Duration, condition: impl AsyncFn() -> bool) {
    let polling = async {
        while !condition().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    let _ = timeout(patience, polling).await;
}

/// SIGTERM and SIGINT.
pub struct Termination([Signal; 2]);

impl Termination {
    pub fn catch() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
