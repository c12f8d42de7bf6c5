//! The life of a broker process: start, serve, stop.

use std::path::PathBuf;
use std::process::ExitCode;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use super::Failure;
use crate::actors::{Core, Notice, Workers};
use crate::config::{Config, Service};
use crate::http::Ops;
use crate::model::FrontEnd;
use crate::net::{self, Bound};
use crate::telemetry::{Metrics, logs};

/// How long clients get to read their last replies.
const FAREWELL: Duration = Duration::from_secs(2);

/// The exit code after a panic: `EX_SOFTWARE`.
const PANICKED: i32 = 70;

pub fn serve(config: Config) -> Result<ExitCode, Failure> {
    logs::init(&config.log)?;
    exit_on_panic();
    actix::System::new().block_on(run(config))?;
    Ok(ExitCode::SUCCESS)
}

/// actix does not restart an actor that panics, and a broker with a dead queue must not look alive.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(PANICKED);
    }));
}

async fn run(config: Config) -> Result<(), Failure> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let sockets = config.listeners.iter().map(Bound::bind).collect::<Result<Vec<_>, _>>()?;
    let _pid_file = config.pid_file.clone().map(PidFile::write).transpose()?;
    let workers = Workers::start(config.threads)
        .map_err(|error| format!("cannot start worker threads: {error}"))?;
    let core = Core::start(&config, Metrics::new(config.limits.max_metric_labels)?, workers.next());

    actix::spawn(workers.clone().return_memory(Arc::clone(&core.memory)));

    let ops = Ops::new(Arc::clone(&core));
    let mut listeners = JoinSet::new();
    for bound in sockets {
        let service = bound.listener.service;
        tracing::info!(listener = %service.name(), address = %bound.listener.address, "listening");
        match service {
            Service::Ops => listeners.spawn_local(Rc::clone(&ops).serve(bound)),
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

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    core.start_draining();
    listeners.shutdown().await;
    core.roster.tell_all(Notice::Shutdown);
    let all_closed = async {
        while !core.roster.is_empty() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let _ = tokio::time::timeout(FAREWELL, all_closed).await;
    tracing::info!("stopped");
    Ok(())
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
