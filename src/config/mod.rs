//! The broker's one configuration. Flags, variables, the file and the drop-in commands only fill it in.

mod cluster;
mod file;
mod inputs;
mod listen;
mod machine;
pub mod policies;
mod routes;
mod settings;
pub mod sinks;
mod source;
mod streams;
mod tls;
mod units;
mod warnings;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

pub use cluster::{Cluster, ClusterAccess, Prefix};
pub use inputs::{Digests, Inputs, digests_now, emptied};
pub use listen::{Address, Framing, Listener, Service};
pub use settings::{Settings, asks_for_json_log};
use tls::TlsFiles;
pub use tls::{Expiry, certificate_advice, cryptography};
use tracing::Level;
use tracing::level_filters::LevelFilter;
pub use units::{Moment, Span, Sync};
pub use warnings::warnings;

use crate::model::access::TokenHash;

#[derive(Clone, Debug)]
pub struct Config {
    pub listeners: Vec<Listener>,
    pub sinks: Vec<sinks::Sink>,
    /// What the file has that is valid, and unlikely to be meant.
    pub warnings: Vec<String>,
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
    /// Whether a change to a file reloads it.
    pub watch: bool,
    /// The file's listeners, if a flag or a variable has replaced them.
    pub overridden_listeners: Vec<Listener>,
}

impl Config {
    /// When the certificates in use expire.
    pub fn expiries(&self) -> Vec<Expiry> {
        let listeners = self.listeners.iter().flat_map(|listener| &listener.tls);
        let cluster = self.cluster.iter().flat_map(Cluster::expiries);
        listeners.flat_map(|tls| tls.expiries.clone()).chain(cluster).collect()
    }

    /// The settings that only a start can change, each with a description of its value.
    pub fn fixed_settings(&self) -> [(&'static str, String); 7] {
        let listeners =
            Vec::from_iter(self.listeners.iter().map(|listener| {
                (listener.tls.is_some(), Listener { tls: None, ..listener.clone() })
            }));
        let others = (&self.allowed_origins, self.threads, self.allow_duplicates, self.drain);
        [
            ("the listeners", format!("{listeners:?}")),
            ("the limits", format!("{:?}", self.limits)),
            ("the storage", format!("{:?}", (&self.storage, &self.cluster))),
            ("the log", format!("{:?}", self.log)),
            ("the path of the script", format!("{:?}", self.hooks)),
            ("watch", self.watch.to_string()),
            ("allow_origin, threads, allow_dups or drain", format!("{others:?}")),
        ]
    }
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
    pub metric_retention: Duration,
    pub stall_timeout: Duration,
    pub retire_after: Duration,
    pub idempotency_window: Duration,
}

#[derive(Clone, Debug)]
pub struct LogConfig {
    pub level: LevelFilter,
    pub format: LogFormat,
    pub sinks: Vec<LogSink>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Debug)]
pub enum LogSink {
    Stderr,
    File { path: PathBuf, only: Option<Level> },
}

/// A setting that cannot be used, with the reason.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);
