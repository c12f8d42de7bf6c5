//! The settings that a user can give, and the defaults of those that are left out.

use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::BoolishValueParser;
use tracing::level_filters::LevelFilter;

use super::cluster::{ClusterFlags, Prefix};
use super::file::{Contents, ListenTable, UserTable};
use super::policies::QueueTable;
use super::routes::{FieldsTable, RouteTable};
use super::sinks::SinkTable;
use super::source::read_text;
use super::streams::StreamTable;
use super::units::{Period, Size, Span, Sync, Text, Threads, one_or_many};
use super::{
    Config, Inputs, Invalid, Limits, Listener, LogConfig, LogFormat, LogSink, Storage, file,
    machine,
};
use crate::model::Name;
use crate::model::access::TokenHash;
use crate::model::rules::Rules;

const MIB: usize = 1 << 20;

/// Each field is a flag, a variable and a key of the file.
#[derive(Clone, Debug, Default, clap::Parser, serde::Deserialize)]
#[command(about = None, long_about = None)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Start only these listeners. KIND is tinymq, queued, lineup, msglite, minimonkey, http, otlp, forward,
    /// redis, syslog, syslog-udp or ops; ADDR is host:port or unix:PATH [default: the
    /// file's listeners, or else all but otlp, forward, redis and syslog, on loopback]
    #[arg(long, env = "QUINTET_LISTEN", value_name = "KIND=ADDR", value_delimiter = ',')]
    #[serde(skip)]
    pub(super) listen: Vec<Listener>,

    /// The listeners to start unless --listen or the file names any. It is meant for an image
    #[arg(long, env = "QUINTET_DEFAULT_LISTEN", value_name = "KIND=ADDR", value_delimiter = ',')]
    #[serde(skip)]
    default_listen: Vec<Listener>,

    /// A TOML file with any of these settings, and with users, routes, streams, sinks and queue policies
    #[arg(long, env = "QUINTET_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,

    /// A Lua script to call when clients come, send and take
    #[arg(long, env = "QUINTET_HOOKS", value_name = "FILE")]
    hooks: Option<PathBuf>,

    /// Put a message on which on_send fails into this queue, unchanged [default: refuse it]
    #[arg(long, env = "QUINTET_HOOK_FAILURE_QUEUE", value_name = "QUEUE")]
    hook_failure_queue: Option<Text<Name>>,

    /// Reload when the file, a token, a certificate or the script changes
    #[arg(long, env = "QUINTET_WATCH", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    watch: Option<bool>,

    /// Keep messages in this directory, so that they survive restarts and can outgrow memory
    #[arg(long, env = "QUINTET_DATA_DIR", value_name = "DIR", help_heading = "Storage")]
    data_dir: Option<PathBuf>,

    /// Sync to disk before every confirmation, or only this often [default: always]
    #[arg(long, env = "QUINTET_SYNC", value_name = "always|DURATION", help_heading = "Storage")]
    sync: Option<Text<Sync>>,

    /// The size of the data directory, or of a cluster's journal; past it, sends are refused
    /// [default: what the disk has; 1GiB in a cluster]
    #[arg(long, env = "QUINTET_MAX_DISK", value_name = "SIZE", help_heading = "Storage")]
    max_disk: Option<Text<Size>>,

    /// Act as one broker with the other replicas that use these NATS servers
    #[arg(long, env = "QUINTET_CLUSTER", value_name = "URL", help_heading = "Cluster")]
    // It is parsed later, since clap's errors would repeat a password.
    #[arg(hide_env_values = true)]
    #[serde(deserialize_with = "one_or_many")]
    cluster: Option<Vec<String>>,

    /// How many copies of each message JetStream keeps [default: 3]
    #[arg(long, env = "QUINTET_CLUSTER_REPLICAS", value_name = "N", help_heading = "Cluster")]
    cluster_replicas: Option<usize>,

    /// Keeps this broker apart from others on the same NATS [default: quintet]
    #[arg(long, env = "QUINTET_CLUSTER_PREFIX", value_name = "NAME", help_heading = "Cluster")]
    cluster_prefix: Option<Text<Prefix>>,

    /// A NATS credentials file, or a file with an nkey seed
    #[arg(
        long,
        env = "QUINTET_CLUSTER_CREDENTIALS",
        value_name = "FILE",
        help_heading = "Cluster"
    )]
    cluster_credentials: Option<PathBuf>,

    /// Require TLS, and trust only this authority [default: the system's, for tls:// URLs]
    #[arg(long, env = "QUINTET_CLUSTER_CA", value_name = "FILE", help_heading = "Cluster")]
    cluster_ca: Option<PathBuf>,

    /// A client certificate to show NATS
    #[arg(long, env = "QUINTET_CLUSTER_CERT", value_name = "FILE", help_heading = "Cluster")]
    cluster_cert: Option<PathBuf>,

    /// The key of that certificate
    #[arg(long, env = "QUINTET_CLUSTER_KEY", value_name = "FILE", help_heading = "Cluster")]
    cluster_key: Option<PathBuf>,

    /// At start, move all that this data directory holds into the cluster
    #[arg(long, env = "QUINTET_CLUSTER_IMPORT", value_name = "DIR", help_heading = "Cluster")]
    cluster_import: Option<PathBuf>,

    /// Worker threads, or "auto" for one for each CPU that the container may use [default: 1]
    #[arg(long, env = "QUINTET_THREADS", value_name = "N")]
    threads: Option<Text<Threads>>,

    /// Let queued's ENQUE add a body that the queue already holds
    #[arg(long, env = "QUINTET_ALLOW_DUPS", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    allow_dups: Option<bool>,

    /// Let web pages from this origin use the HTTP API
    #[arg(long, env = "QUINTET_ALLOW_ORIGIN", value_name = "ORIGIN", value_delimiter = ',')]
    #[serde(deserialize_with = "one_or_many")]
    allow_origin: Option<Vec<String>>,

    /// How long consumers may go on after SIGTERM, unless the queues empty first [default: 0s]
    #[arg(long, env = "QUINTET_DRAIN", value_name = "DURATION")]
    drain: Option<Text<Span>>,

    /// Memory for messages and buffers; past it, sends are refused [default: half of the
    /// container's limit, or of the machine]
    #[arg(long, env = "QUINTET_MAX_MEMORY", value_name = "SIZE", help_heading = "Limits")]
    max_memory: Option<Text<Size>>,

    /// The largest body [default: 1MiB]
    #[arg(long, env = "QUINTET_MAX_MESSAGE", value_name = "SIZE", help_heading = "Limits")]
    max_message: Option<Text<Size>>,

    /// The largest HTTP request, after decompression [default: 32MiB]
    #[arg(long, env = "QUINTET_MAX_REQUEST", value_name = "SIZE", help_heading = "Limits")]
    max_request: Option<Text<Size>>,

    /// All connections' buffers together; past it, the stalled ones that hold most are closed
    /// [default: a quarter of --max-memory]
    #[arg(long, env = "QUINTET_MAX_BUFFERS", value_name = "SIZE", help_heading = "Limits")]
    max_buffers: Option<Text<Size>>,

    /// How far one subscriber may fall behind before it is disconnected [default: 32MiB]
    #[arg(
        long,
        env = "QUINTET_MAX_SUBSCRIBER_BUFFER",
        value_name = "SIZE",
        help_heading = "Limits"
    )]
    max_subscriber_buffer: Option<Text<Size>>,

    /// Open client connections [default: the descriptor limit, less a reserve]
    #[arg(long, env = "QUINTET_MAX_CONNECTIONS", value_name = "N", help_heading = "Limits")]
    max_connections: Option<NonZeroUsize>,

    /// Live queues and rooms [default: 1000000]
    #[arg(long, env = "QUINTET_MAX_DESTINATIONS", value_name = "N", help_heading = "Limits")]
    max_destinations: Option<NonZeroUsize>,

    /// Queues, and rooms, that get metric labels of their own [default: 1000]
    #[arg(long, env = "QUINTET_MAX_METRIC_LABELS", value_name = "N", help_heading = "Limits")]
    max_metric_labels: Option<usize>,

    /// How long a retired queue or room keeps its metrics [default: 15m]
    #[arg(
        long,
        env = "QUINTET_METRIC_RETENTION",
        value_name = "DURATION",
        help_heading = "Limits"
    )]
    metric_retention: Option<Text<Span>>,

    /// Time to finish a request, to log in, for a blocked write to move, or for a held-back sender
    /// to find space [default: 30s]
    #[arg(long, env = "QUINTET_STALL_TIMEOUT", value_name = "DURATION", help_heading = "Limits")]
    stall_timeout: Option<Text<Period>>,

    /// How long an empty, unused queue or room lives on [default: 30s]
    #[arg(long, env = "QUINTET_RETIRE_AFTER", value_name = "DURATION", help_heading = "Limits")]
    retire_after: Option<Text<Period>>,

    /// How long a send's Idempotency-Key is remembered [default: 10m]
    #[arg(
        long,
        env = "QUINTET_IDEMPOTENCY_WINDOW",
        value_name = "DURATION",
        help_heading = "Limits"
    )]
    idempotency_window: Option<Text<Period>>,

    /// off, error, warn, info or debug [default: info]
    #[arg(long, env = "QUINTET_LOG_LEVEL", value_name = "LEVEL", help_heading = "Log")]
    log_level: Option<Text<LevelFilter>>,

    /// The form of each log line [default: text]
    #[arg(long, env = "QUINTET_LOG_FORMAT", value_name = "FORMAT", help_heading = "Log")]
    log_format: Option<LogFormat>,

    // Only the file has these.
    #[arg(skip)]
    #[serde(rename = "listen")]
    pub(super) listen_tables: Vec<ListenTable>,
    #[arg(skip)]
    pub(super) queue: Vec<QueueTable>,
    #[arg(skip)]
    pub(super) stream: Vec<StreamTable>,
    #[arg(skip)]
    pub(super) route: Vec<RouteTable>,
    #[arg(skip)]
    pub(super) user: Vec<UserTable>,
    #[arg(skip)]
    pub(super) sink: Vec<SinkTable>,
    #[arg(skip)]
    pub(super) fields: FieldsTable,
}

impl Settings {
    /// Reads the file, if there is one, and lays these settings over it. The files that it reads are
    /// noted in `inputs`, even if it fails.
    pub fn resolve(&self, inputs: &Inputs) -> Result<(Config, Rules), Invalid> {
        let contents = self.config.as_deref().map(|path| file::read(path, inputs)).transpose()?;
        let Contents { settings: file, mut rules, sinks, warnings } = contents.unwrap_or_default();
        macro_rules! given {
            ($key:ident) => {
                self.$key.clone().or(file.$key)
            };
        }
        let size = |given: Option<Text<Size>>| given.map(|Text(Size(bytes))| bytes);
        let period = |given: Option<Text<Period>>| {
            given.map_or(Duration::from_secs(30), |Text(Period(span))| span)
        };

        rules.hook_failure_queue = given!(hook_failure_queue).map(|Text(queue)| queue);
        if rules.hook_failure_queue.as_ref().is_some_and(Name::is_reply_address) {
            let cause = "--hook-failure-queue: this prefix is reserved for reply addresses";
            return Err(Invalid(cause.to_owned()));
        }
        let max_memory = size(given!(max_memory)).unwrap_or_else(|| machine::memory() / 2);
        let max_message = size(given!(max_message)).unwrap_or(MIB);
        // The largest message must be able to arrive, in Base64 and in a buffer that has just doubled.
        let least_buffers = 3 * max_message + MIB;
        let descriptors = machine::claim_descriptors();
        let limits = Limits {
            max_memory,
            max_message,
            max_request: size(given!(max_request))
                .unwrap_or((32 * MIB).min(max_memory / 2).max(max_message)),
            max_buffers: size(given!(max_buffers)).unwrap_or((max_memory / 4).max(least_buffers)),
            max_subscriber_buffer: size(given!(max_subscriber_buffer)).unwrap_or(32 * MIB),
            max_connections: given!(max_connections)
                .map_or(descriptors, |most| descriptors.min(most.get())),
            max_destinations: given!(max_destinations).map_or(1_000_000, NonZeroUsize::get),
            max_metric_labels: given!(max_metric_labels).unwrap_or(1000),
            metric_retention: given!(metric_retention)
                .map_or(Duration::from_mins(15), |Text(Span(span))| span),
            stall_timeout: period(given!(stall_timeout)),
            retire_after: period(given!(retire_after)),
            idempotency_window: given!(idempotency_window)
                .map_or(Duration::from_mins(10), |Text(Period(span))| span),
        };
        let max_disk = size(given!(max_disk));
        if max_disk.is_some_and(|bytes| bytes < MIB) {
            return Err(Invalid("--max-disk must be at least 1MiB".to_owned()));
        }
        // They are watched, so that the metric for their expiry follows a renewal.
        let certificates =
            [&self.cluster_ca, &file.cluster_ca, &self.cluster_cert, &file.cluster_cert];
        certificates.into_iter().flatten().for_each(|path| inputs.note(path));
        let cluster = ClusterFlags {
            urls: given!(cluster),
            copies: given!(cluster_replicas),
            prefix: given!(cluster_prefix).map(|Text(prefix)| prefix),
            credentials: given!(cluster_credentials),
            ca: given!(cluster_ca),
            cert: given!(cluster_cert),
            key: given!(cluster_key),
            import: given!(cluster_import),
        };
        let cluster = cluster.resolve(max_disk).map_err(Invalid)?;
        let storage = match (given!(data_dir), given!(sync), max_disk) {
            (None, None, _) if cluster.is_some() => None,
            _ if cluster.is_some() => {
                return Err(Invalid(
                    "--cluster stores in NATS, so it takes no --data-dir or --sync; --cluster-import moves a data directory there".to_owned(),
                ));
            }
            (None, None, None) => None,
            (None, ..) => {
                return Err(Invalid(
                    "--sync and --max-disk need --data-dir (or, for the second, --cluster); without it nothing is stored"
                        .to_owned(),
                ));
            }
            (Some(directory), sync, max_disk) => Some(Storage {
                directory,
                sync: sync.map_or(Sync::Always, |Text(sync)| sync),
                max_disk: max_disk.map(|bytes| bytes as u64),
            }),
        };
        let config = Config {
            sinks,
            warnings,
            storage,
            cluster,
            limits,
            listeners: self.listeners_over(&file.listen),
            overridden_listeners: if self.listen.is_empty() { Vec::new() } else { file.listen },
            watch: given!(watch).unwrap_or(false),
            hooks: given!(hooks),
            threads: given!(threads).map_or(NonZeroUsize::MIN, |Text(Threads(count))| count),
            allow_duplicates: given!(allow_dups).unwrap_or(false),
            allowed_origins: given!(allow_origin).unwrap_or_default(),
            drain: given!(drain).map_or(Duration::ZERO, |Text(Span(span))| span),
            god_token: god_token()?,
            log: LogConfig {
                level: given!(log_level).map_or(LevelFilter::INFO, |Text(level)| level),
                format: given!(log_format).unwrap_or_default(),
                sinks: vec![LogSink::Stderr],
            },
            pid_file: None,
        };
        Ok((config, rules))
    }

    /// The listeners to start: those of `--listen`, else the file's, else those of
    /// `--default-listen`, else the built-in ones.
    pub fn listeners_over(&self, file: &[Listener]) -> Vec<Listener> {
        let given = [&self.listen, file, &self.default_listen];
        given.into_iter().find(|it| !it.is_empty()).map_or_else(Listener::defaults, Vec::from)
    }

    pub(super) fn paths(&mut self) -> [&mut Option<PathBuf>; 7] {
        [
            &mut self.hooks,
            &mut self.data_dir,
            &mut self.cluster_credentials,
            &mut self.cluster_ca,
            &mut self.cluster_cert,
            &mut self.cluster_key,
            &mut self.cluster_import,
        ]
    }
}

/// Whether a file asks for a JSON log. The file need not be valid in any other way.
pub fn asks_for_json_log(path: &Path) -> bool {
    let is_json = |line: &str| {
        let table = line.parse::<toml::Table>().unwrap_or_default();
        table.get("log_format").and_then(toml::Value::as_str) == Some("json")
    };
    path.is_file() && read_text(path).is_ok_and(|text| text.lines().any(is_json))
}

fn god_token() -> Result<Option<TokenHash>, Invalid> {
    // The second is MiniMonkey's own name for it.
    let mut given = ["QUINTET_GOD_TOKEN", "god_token"].into_iter().filter_map(std::env::var_os);
    let Some(token) = given.find(|token| !token.is_empty()) else {
        return Ok(None);
    };
    TokenHash::of(token.as_bytes())
        .map(Some)
        .ok_or_else(|| Invalid("god_token is longer than 255 bytes".to_owned()))
}
