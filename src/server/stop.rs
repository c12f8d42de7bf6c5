//! Stopping without losing anything.

use std::process::ExitCode;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::drain::Drain;
use super::membership::Membership;
use crate::broker::{Broker, ScriptHost};
use crate::config::Config;
use crate::runtime::Runtime;
use crate::runtime::connections::{FAREWELL, Notice};
use crate::sink::Sinks;
use crate::telemetry::{Disconnect, Exporter};

/// How long `on_send` gets for the records that have been read. The rest are refused.
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(5);

pub async fn stop(
    broker: &Broker,
    config: &Config,
    listeners: &mut JoinSet<()>,
    sinks: &mut Sinks,
    script: &ScriptHost,
    membership: Option<Membership>,
    exporter: Option<Exporter>,
) -> ExitCode {
    tracing::info!("draining");
    broker.runtime.start_draining();
    let snapshot = async || timeout(FAREWELL, broker.directory.snapshot()).await.ok().flatten();
    // A replica's queues go on elsewhere.
    if membership.is_none() {
        let mut drain = Drain::new(&broker.runtime, config.storage.is_some());
        wait_until(config.drain, async || snapshot().await.is_some_and(|it| drain.is_over(&it)))
            .await;
    }

    let dropped_before = broker.runtime.metrics.dropped_counts();
    close_connections(&broker.runtime, listeners).await;
    sinks.set(Vec::new()).await;
    wait_until(FAREWELL, async || broker.runtime.unfinished.is_empty()).await;
    let _ = timeout(FAREWELL, script.stop()).await;
    for (reason, count) in broker.runtime.metrics.dropped_counts() {
        // Nobody will scrape these counts.
        let messages = count - dropped_before[reason];
        if messages > 0 {
            tracing::warn!(messages, reason = <&str>::from(reason), "dropped while stopping");
        }
    }
    let messages_left = snapshot().await.map(|snapshot| snapshot.messages());
    let stored = match membership {
        Some(membership) => membership.leave().await,
        None => broker.close_journal().await.map_err(Into::into),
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

/// Returns once every message that was read has been stored or counted.
async fn close_connections(runtime: &Runtime, listeners: &mut JoinSet<()>) {
    runtime.stopping.cancel();
    let mut tell = async |notice, timeout| {
        // Told again each time, for the sake of clients that were still on their way to a worker.
        wait_until(timeout, async || {
            runtime.connections.tell_all(notice);
            runtime.connections.close_unopened(runtime.clock.now());
            while listeners.try_join_next().is_some() {}
            listeners.is_empty() && runtime.connections.is_empty() && runtime.unfinished.is_empty()
        })
        .await;
    };
    tell(Notice::Shutdown, FAREWELL).await;
    tell(Notice::LastCall, BACKLOG_TIMEOUT).await;
    runtime.run_out_of_time();
    tell(Notice::LastCall, FAREWELL).await;
    tell(Notice::Evicted(Disconnect::Stalled), FAREWELL / 4).await;
    listeners.shutdown().await;
}

async fn wait_until(timeout: Duration, mut condition: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !condition().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    let _ = tokio::time::timeout(timeout, polling).await;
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
