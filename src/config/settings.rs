//! The settings that a user can give, and the defaults of those that are left out.

use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use tracing::level_filters::LevelFilter;

use super::{Config, Invalid, Limits, Listener, LogConfig, LogFormat, LogSink, machine, units};
use crate::model::access::TokenHash;

const MIB: usize = 1 << 20;
const MAX_THREADS: usize = 1024;

#[derive(Debug, Default, clap::Parser)]
pub struct Settings {
    /// Start only these listeners. KIND is tinymq, queued, lineup, msglite, minimonkey or ops;
    /// ADDR is host:port or unix:PATH [default: all, on loopback]
    #[arg(long, env = "QUINTET_LISTEN", value_name = "KIND=ADDR", value_delimiter = ',')]
    listen: Vec<Listener>,

    /// Worker threads, or "auto" for one for each CPU that the container may use [default: 1]
    #[arg(long, env = "QUINTET_THREADS", value_name = "N", value_parser = threads)]
    threads: Option<NonZeroUsize>,

    /// Let queued's ENQUE add a body that the queue already holds
    #[arg(long, env = "QUINTET_ALLOW_DUPS", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    allow_dups: Option<bool>,

    /// How long consumers may go on after SIGTERM, unless the queues empty first [default: 0s]
    #[arg(long, env = "QUINTET_DRAIN", value_name = "DURATION", value_parser = units::duration)]
    drain: Option<Duration>,

    /// Memory for messages and buffers; past it, sends are refused [default: half of the
    /// container's limit, or of the machine]
    #[arg(long, env = "QUINTET_MAX_MEMORY", value_name = "SIZE", value_parser = units::size, help_heading = "Limits")]
    max_memory: Option<usize>,

    /// The largest body [default: 1MiB]
    #[arg(long, env = "QUINTET_MAX_MESSAGE", value_name = "SIZE", value_parser = units::size, help_heading = "Limits")]
    max_message: Option<usize>,

    /// All connections' buffers together; past it, the stalled ones that hold most are closed
    /// [default: a quarter of --max-memory]
    #[arg(long, env = "QUINTET_MAX_BUFFERS", value_name = "SIZE", value_parser = units::size, help_heading = "Limits")]
    max_buffers: Option<usize>,

    /// How far one subscriber may fall behind before it is disconnected [default: 32MiB]
    #[arg(long, env = "QUINTET_MAX_SUBSCRIBER_BUFFER", value_name = "SIZE", value_parser = units::size, help_heading = "Limits")]
    max_subscriber_buffer: Option<usize>,

    /// Open client connections [default: the descriptor limit, less a reserve]
    #[arg(long, env = "QUINTET_MAX_CONNECTIONS", value_name = "N", help_heading = "Limits")]
    max_connections: Option<NonZeroUsize>,

    /// Live queues and rooms [default: 1000000]
    #[arg(long, env = "QUINTET_MAX_DESTINATIONS", value_name = "N", help_heading = "Limits")]
    max_destinations: Option<NonZeroUsize>,

    /// Queues, and rooms, that get metric labels of their own [default: 1000]
    #[arg(long, env = "QUINTET_MAX_METRIC_LABELS", value_name = "N", help_heading = "Limits")]
    max_metric_labels: Option<usize>,

    /// Time to finish a request, to log in, for a blocked write to move, or for a held-back sender
    /// to find room [default: 30s]
    #[arg(long, env = "QUINTET_STALL_TIMEOUT", value_name = "DURATION", value_parser = units::positive_duration, help_heading = "Limits")]
    stall_timeout: Option<Duration>,

    /// How long an empty, unused queue or room lives on [default: 30s]
    #[arg(long, env = "QUINTET_RETIRE_AFTER", value_name = "DURATION", value_parser = units::positive_duration, help_heading = "Limits")]
    retire_after: Option<Duration>,

    /// off, error, warn, info or debug [default: info]
    #[arg(long, env = "QUINTET_LOG_LEVEL", value_name = "LEVEL", help_heading = "Log")]
    log_level: Option<LevelFilter>,

    /// The form of each log line [default: text]
    #[arg(long, env = "QUINTET_LOG_FORMAT", value_name = "FORMAT", help_heading = "Log")]
    log_format: Option<LogFormat>,
}

impl Settings {
    pub fn resolve(self) -> Result<Config, Invalid> {
        Ok(Config {
            limits: self.limits(),
            listeners: if self.listen.is_empty() { Listener::defaults() } else { self.listen },
            threads: self.threads.unwrap_or(NonZeroUsize::MIN),
            allow_duplicates: self.allow_dups.unwrap_or(false),
            drain: self.drain.unwrap_or_default(),
            god_token: god_token()?,
            log: LogConfig {
                level: self.log_level.unwrap_or(LevelFilter::INFO),
                format: self.log_format.unwrap_or_default(),
                sinks: vec![LogSink::Stderr],
            },
            pid_file: None,
        })
    }

    fn limits(&self) -> Limits {
        let max_memory = self.max_memory.unwrap_or_else(|| machine::memory() / 2);
        let max_message = self.max_message.unwrap_or(MIB);
        // The largest message must be able to arrive, in Base64 and in a buffer that has just doubled.
        let least_buffers = 3 * max_message + MIB;
        let descriptors = machine::claim_descriptors();
        Limits {
            max_memory,
            max_message,
            max_buffers: self.max_buffers.unwrap_or((max_memory / 4).max(least_buffers)),
            max_subscriber_buffer: self.max_subscriber_buffer.unwrap_or(32 * MIB),
            max_connections: self
                .max_connections
                .map_or(descriptors, |most| descriptors.min(most.get())),
            max_destinations: self.max_destinations.map_or(1_000_000, NonZeroUsize::get),
            max_metric_labels: self.max_metric_labels.unwrap_or(1000),
            stall_timeout: self.stall_timeout.unwrap_or(Duration::from_secs(30)),
            retire_after: self.retire_after.unwrap_or(Duration::from_secs(30)),
        }
    }
}

fn threads(text: &str) -> Result<NonZeroUsize, String> {
    if text == "auto" {
        return std::thread::available_parallelism().map_err(|error| error.to_string());
    }
    let count = text.parse().ok().filter(|count: &NonZeroUsize| count.get() <= MAX_THREADS);
    count.ok_or_else(|| format!("expected 1 to {MAX_THREADS}, or auto"))
}

fn god_token() -> Result<Option<TokenHash>, Invalid> {
    let Some(token) = std::env::var_os("god_token").filter(|token| !token.is_empty()) else {
        return Ok(None);
    };
    TokenHash::of(token.as_bytes())
        .map(Some)
        .ok_or_else(|| Invalid("god_token is longer than 255 bytes".to_owned()))
}
