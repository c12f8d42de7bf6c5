//! The log: where it goes, in what form, and how fast it may grow.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::{BoxMakeWriter, MakeWriterExt};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::exporter::{BoxedLayer, Exporter};
use super::traces;
use crate::config::{LogConfig, LogFormat, LogSink};

/// Each log statement may write this many lines in a [`WINDOW`].
const BURST: u32 = 50;
const WINDOW: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("cannot open the log file {path:?}: {source}")]
pub struct OpenError {
    path: std::path::PathBuf,
    source: io::Error,
}

/// Sends the process's log to the configured sinks, and its spans to `exporter`.
pub fn init(config: &LogConfig, exporter: Option<&Exporter>) -> Result<(), OpenError> {
    let mut layers =
        config.sinks.iter().map(|sink| layer(sink, config)).collect::<Result<Vec<_>, _>>()?;
    layers.extend(exporter.map(Exporter::layer));
    // Libraries may log what passes through them, so only their warnings are let in.
    let levels = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), config.level)
        .with_target(traces::TARGET, LevelFilter::INFO)
        // The broker reports what matters of these itself.
        .with_target("async_nats", LevelFilter::OFF)
        .with_default(config.level.min(LevelFilter::WARN));
    // The filters are global: tracing-subscriber's per-layer ones lose track of a throttled event.
    let subscriber =
        tracing_subscriber::registry().with(layers).with(Throttle::default()).with(levels);
    // An embedding program's own subscriber stays in place.
    let _ = subscriber.try_init();
    Ok(())
}

fn layer(sink: &LogSink, config: &LogConfig) -> Result<BoxedLayer, OpenError> {
    let (writer, colour) = match *sink {
        LogSink::Stderr => (BoxMakeWriter::new(io::stderr), io::stderr().is_terminal()),
        LogSink::File { ref path, only } => {
            let file = open(path)?
                .with_filter(move |line| only.is_none_or(|level| *line.level() == level));
            (BoxMakeWriter::new(file), false)
        }
    };
    let format = tracing_subscriber::fmt::layer()
        .with_writer(writer)
        .with_target(false)
        .log_internal_errors(false);
    Ok(match config.format {
        LogFormat::Text => {
            format.with_ansi(colour && std::env::var_os("NO_COLOR").is_none()).boxed()
        }
        LogFormat::Json => {
            format.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
        }
    })
}

fn open(path: &Path) -> Result<Arc<File>, OpenError> {
    let file = File::options().create(true).append(true).open(path);
    file.map(Arc::new).map_err(|source| OpenError { path: path.to_owned(), source })
}

/// Keeps a misbehaving client from flooding the log. Debug output is exempt.
#[derive(Default)]
struct Throttle(Mutex<HashMap<Identifier, (Instant, u32)>>);

impl<S: Subscriber> Layer<S> for Throttle {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        if *event.metadata().level() > Level::INFO {
            return true;
        }
        let mut statements = self.0.lock();
        let (since, lines) =
            statements.entry(event.metadata().callsite()).or_insert((Instant::now(), 0));
        if since.elapsed() >= WINDOW {
            *since = Instant::now();
            *lines = 0;
        }
        *lines = lines.saturating_add(1);
        *lines <= BURST
    }
}
