//! The life of a broker process: start, serve, stop.

use std::path::PathBuf;
use std::process::ExitCode;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Failure;
use crate::actors::{Core, Notice, Workers};
use crate::config::{Config, Service};
use crate::http::Ops;
use crate::model::FrontEnd;
use crate::net::{self, Bound};
use crate::telemetry::traces::Exporter;
use crate::telemetry::{Metrics, logs};

/// How long clients get to read their last replies.
const FAREWELL: Duration = Duration::from_secs(2);

/// The exit code after a panic: `EX_SOFTWARE`.
const PANICKED: i32 = 70;

pub fn serve(config: Config) -> Result<ExitCode, Failure> {
    exit_on_panic();
    // Fails only if the embedding program has chosen its own cryptography.
    #[expect(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds anywhere in seconds"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let system = actix::System::new();
    let outcome = system.block_on(run(config));
    // Dropping the runtime would wait for whatever blocking work is left.
    std::mem::forget(system);
    outcome
}

/// actix does not restart an actor that panics, and a broker with a dead queue must not look alive.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(PANICKED);
    }));
}

async fn run(config: Config) -> Result<ExitCode, Failure> {
    let mut signals = Termination::catch()?;
    let exporter = Exporter::from_env()?;
    logs::init(&config.log, exporter.as_ref())?;
    let sockets = config.listeners.iter().map(Bound::bind).collect::<Result<Vec<_>, _>>()?;
    let _pid_file = config.pid_file.clone().map(PidFile::write).transpose()?;
    let workers = Workers::start(config.threads)
        .map_err(|error| format!("cannot start worker threads: {error}"))?;
    let core = Core::start(
        &config,
        Metrics::new(config.limits.max_metric_labels)?,
        exporter.as_ref().map(|exporter| exporter.sampler),
        workers.next(),
    );

    actix::spawn(workers.clone().return_memory(Arc::clone(&core.memory)));

    let ops = Ops::new(Arc::clone(&core), workers.clone());
    let (mut probes, mut listeners) = (JoinSet::new(), JoinSet::new());
    for bound in sockets {
        let service = bound.listener.service;
        tracing::info!(listener = %service.name(), address = %bound.listener.address, "listening");
        match service {
            Service::Ops => probes.spawn_local(Rc::clone(&ops).serve(bound)),
            Service::Clients(front_end) => listeners.spawn_local(net::serve_clients(
                front_end,
                bound,
                Arc::clone(&core),
                workers.clone(),
            )),
        };
    }
    let serves_rooms = config
        .listeners
        .iter()
        .any(|listener| listener.service == Service::Clients(FrontEnd::MiniMonkey));
    if serves_rooms && config.god_token.is_none() {
        tracing::warn!("god_token is not set, so no MiniMonkey token has every right");
    }
    tracing::info!(version = %env!("CARGO_PKG_VERSION"), "ready");

    signals.next().await;
    let _unready = core.readiness.withhold("draining");
    let code = tokio::select! {
        () = stop(&core, config.drain, &mut listeners, exporter) => ExitCode::SUCCESS,
        () = signals.next() => {
            tracing::warn!("stopped at once by a second signal");
            ExitCode::FAILURE
        }
    };
    // Ending these tasks removes their socket files.
    listeners.shutdown().await;
    probes.shutdown().await;
    Ok(code)
}

async fn stop(
    core: &Core,
    drain: Duration,
    listeners: &mut JoinSet<()>,
    exporter: Option<Exporter>,
) {
    tracing::info!("draining");
    core.start_draining();
    let queued = async || {
        timeout(FAREWELL, core.census()).await.ok().flatten().map(|census| census.messages())
    };
    wait_until(drain, async || queued().await == Some(0)).await;

    listeners.shutdown().await;
    // Told again each time, for the sake of clients that were still on their way to a worker.
    wait_until(FAREWELL, async || {
        core.roster.tell_all(Notice::Shutdown);
        core.roster.is_empty()
    })
    .await;
    match queued().await {
        Some(0) => tracing::info!(messages_left = 0, "stopped"),
        messages_left => tracing::warn!(messages_left, "stopped"),
    }
    if let Some(exporter) = exporter {
        exporter.finish().await;
    }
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
struct Termination([Signal; 2]);

impl Termination {
    fn catch() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// A file that holds this process's id for as long as the value lives.
struct PidFile(PathBuf);

impl PidFile {
    fn write(path: PathBuf) -> Result<Self, String> {
        match std::fs::write(&path, format!("{}\n", std::process::id())) {
            Ok(()) => Ok(Self(path)),
            Err(error) => Err(format!("cannot write the pid file {path:?}: {error}")),
        }
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}
