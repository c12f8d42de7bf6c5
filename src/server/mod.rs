//! The life of a broker process: start, serve, stop.

mod drain;
pub mod fatal;
mod listeners;
mod membership;
mod reload;
mod stop;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::actors::clear_caches;
use crate::broker::streams::{self, readers};
use crate::broker::{Broker, ScriptHost, overview};
use crate::config::{Config, Inputs, LogFormat, Service, Settings, warnings};
use crate::frontend::{Bound, Raw};
use crate::model::rules::Rules;
use crate::ops::Ops;
use crate::runtime::Runtime;
use crate::runtime::memory::Pool;
use crate::runtime::workers::Workers;
use crate::sink::Sinks;
use crate::storage::Recovered;
use crate::storage::disk::{DataDir, Disk};
use crate::telemetry::{Exporter, Metrics, logs};
use membership::Membership;
use reload::{Changed, Reloader, Start};
use stop::{Termination, stop};

pub type Failure = Box<dyn std::error::Error>;

/// The exit code after a panic: `EX_SOFTWARE`.
const PANICKED: i32 = 70;

/// `adjust` has the last word on the configuration.
pub fn serve(
    settings: &Settings,
    adjust: impl FnOnce(&mut Config) -> Result<(), Failure>,
) -> Result<ExitCode, Failure> {
    let inputs = Inputs::default();
    let (mut config, rules) = settings.resolve(&inputs)?;
    let fixed_settings = config.fixed_settings().into();
    let start = Start { settings, inputs: inputs.into_digests(), fixed_settings };
    adjust(&mut config)?;
    exit_on_panic(config.log.format);
    let system = actix::System::new();
    let outcome = system.block_on(run(start, config, rules));
    // Dropping the runtime would wait for whatever blocking work is left.
    std::mem::forget(system);
    outcome
}

/// actix does not restart an actor that panics, and a broker with a dead queue must not look alive.
fn exit_on_panic(format: LogFormat) {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        match format {
            LogFormat::Text => report(panic),
            LogFormat::Json => fatal::report(format, &panic.to_string()),
        }
        std::process::exit(PANICKED);
    }));
}

async fn run(start: Start<'_>, config: Config, rules: Rules) -> Result<ExitCode, Failure> {
    let mut signals = Termination::catch()?;
    let mut hangups = signal(SignalKind::hangup())?;
    // A write past the limit on a file's size must fail as any other does, and not end the process.
    let _file_too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let (exporter, unusable) = Exporter::from_env();
    logs::init(&config.log, exporter.as_ref())?;
    unusable.iter().for_each(|warning| tracing::warn!("{warning}"));
    let directory =
        config.storage.as_ref().map(|storage| DataDir::claim(&storage.directory)).transpose()?;
    let mut sockets = config.listeners.iter().map(Bound::bind).collect::<Result<Vec<_>, _>>()?;
    let _pid_file = config.pid_file.clone().map(PidFile::write).transpose()?;
    let workers = Workers::start(config.threads)
        .map_err(|error| format!("cannot start worker threads: {error}"))?;
    let home = workers.next().clone();
    let warnings = warnings(&config, &rules);
    let metrics = Metrics::new(config.limits.max_metric_labels)?;
    let cluster = config
        .cluster
        .clone()
        .map(|settings| metrics.add_cluster().map(|metrics| (settings, metrics)));
    let sampler = exporter.as_ref().map(|exporter| exporter.sampler);
    let runtime = Runtime::start(&config, rules, metrics, sampler, workers.clone());
    let broker = Broker::start(Arc::clone(&runtime), cluster.transpose()?, &home);
    actix::spawn(workers.clone().return_memory(Arc::clone(&runtime.memory), clear_caches));
    actix::spawn(workers.clone().return_garbage(Arc::clone(&runtime.memory)));
    let script = ScriptHost::start(Arc::clone(&broker), &home);
    let starting = runtime.readiness.withhold("starting");
    let ops = Ops::new(Arc::clone(&broker));
    let certificates = sockets.iter().map(|bound| bound.certificates.clone()).collect();
    let mut reloader = Reloader::new(start, config.clone(), certificates, Arc::clone(&broker));
    let mut probes = JoinSet::new();
    let mut listeners = JoinSet::new();
    let mut listen = |bound: Bound<Raw>| {
        let service = bound.listener.service;
        tracing::info!(listener = %service, address = %bound.listener.address, "listening");
        let tasks = if service == Service::Ops { &mut probes } else { &mut listeners };
        listeners::serve(bound, &config, &broker, &ops)
            .map(|serving| drop(tasks.spawn_local(serving)))
    };

    // Recovering or joining can take a while, so the probes are answered from before it.
    if directory.is_some() || config.cluster.is_some() {
        sockets
            .extract_if(.., |bound| bound.listener.service == Service::Ops)
            .try_for_each(&mut listen)?;
    }
    let mut recovered = Recovered::default();
    if let Some((directory, storage)) = directory.zip(config.storage.clone()) {
        let metrics = runtime.metrics.add_disk()?;
        let clock = Arc::clone(&runtime.clock);
        let mut memory = runtime.memory.reserve(Pool::Messages, 0);
        let report_memory = Box::new(move |bytes| memory.set(bytes));
        let disk;
        (disk, recovered) = tokio::task::spawn_blocking(|| {
            Disk::open(directory, storage, metrics, clock, report_memory)
        })
        .await??;
        broker.attach_journal(Arc::new(disk), &mut recovered).await;
        tracing::info!(messages = recovered.message_count(), "recovered");
    }
    let mut membership = None;
    if config.cluster.is_some() {
        membership = tokio::select! {
            joined = Membership::join(&broker) => Some(joined?),
            () = signals.next() => return Ok(ExitCode::SUCCESS),
        };
    }
    // The script may send to a stream as it loads, which must then know its offsets.
    broker.directory.restore_items(&workers, std::mem::take(&mut recovered.items)).await;
    // The script comes before the messages, so that it sees the messages that expired while the broker was down.
    script.load().await?;
    broker.directory.restore(&workers, recovered).await;
    if let Some(path) = config.cluster.as_ref().and_then(|cluster| cluster.import.as_deref())
        && let Some(joined) = membership.take()
    {
        membership = Some(joined.import(path).await?);
    }
    readers::adopt_rules(&broker).await;
    streams::start_upkeep(&broker);
    actix::spawn(overview::record_history(Arc::clone(&broker)));
    sockets.into_iter().try_for_each(listen)?;
    broker.cluster().inspect(|cluster| cluster.start_claiming());
    let mut sinks = Sinks::new(Arc::clone(&broker));
    sinks.set(config.sinks.clone()).await;
    drop(starting);
    if config.god_token.is_none()
        && config.listeners.iter().any(|listener| listener.service == Service::MiniMonkey)
    {
        tracing::warn!("god_token is not set, so no MiniMonkey token has every right");
    }
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    tracing::info!(version = %env!("CARGO_PKG_VERSION"), "ready");

    loop {
        let changed = tokio::select! {
            () = signals.next() => break,
            _ = hangups.recv() => Changed::ALL,
            changed = reloader.changed() => changed,
        };
        reloader.reload(changed, &script, &mut sinks).await;
    }
    let _unready = runtime.readiness.withhold("draining");
    let code = tokio::select! {
        code = stop(&broker, &config, &mut listeners, &mut sinks, &script, membership, exporter) => code,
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
