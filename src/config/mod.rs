//! The broker's one configuration. Flags, variables, the file and the drop-in commands only fill it in.

mod cluster;
mod file;
mod listen;
mod machine;
mod settings;
pub mod sinks;
mod source;
mod tls;
mod units;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

pub use cluster::{Cluster, ClusterAccess, Prefix};
pub use listen::{Address, Framing, Listener, Service};
pub use settings::Settings;
use tls::TlsFiles;
pub use tls::{certificate_advice, cryptography};
use tracing::Level;
use tracing::level_filters::LevelFilter;
pub use units::{Span, Sync};

use crate::model::access::TokenHash;

#[derive(Debug)]
pub struct Config {
    pub listeners: Vec<Listener>,
    pub sinks: Vec<sinks::Sink>,
    pub hooks: Option<PathBuf>,
    pub storage: Option<Storage>,
    pub cluster: Option<Cluster>,
    pub allowed_origins: Vec<String>,
    pub threads: NonZeroUsize,
    pub allow_duplicates: bool,
    pub god_token: Option<TokenHash>,
    pub limits: Limits,
    /// How long consumers may go on after a termination signal.
    pub drain: Duration,
    pub log: LogConfig,
    pub pid_file: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct Storage {
    pub directory: PathBuf,
    pub sync: Sync,
    pub max_disk: Option<u64>,
}

/// Sizes are in bytes.
#[derive(Clone, Debug)]
pub struct Limits {
    pub max_memory: usize,
    pub max_message: usize,
    pub max_request: usize,
    pub max_buffers: usize,
    pub max_subscriber_buffer: usize,
    pub max_connections: usize,
    pub max_destinations: usize,
    pub max_metric_labels: usize,
    pub stall_timeout: Duration,
    pub retire_after: Duration,
    pub idempotency_window: Duration,
}

#[derive(Debug)]
pub struct LogConfig {
    pub level: LevelFilter,
    pub format: LogFormat,
    pub sinks: Vec<LogSink>,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug)]
pub enum LogSink {
    Stderr,
    File { path: PathBuf, only: Option<Level> },
}

/// A setting that cannot be used, with the reason.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);
