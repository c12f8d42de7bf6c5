//! Commands that take the flags of the five original brokers.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Subcommand, ValueEnum};
use tracing::Level;
use tracing::level_filters::LevelFilter;

use super::Failure;
use crate::config::{Address, Config, Listener, LogSink, Service};

#[derive(Subcommand)]
pub enum DropIn {
    /// Stand in for TinyMQ
    #[command(infer_long_args = true, args_override_self = true)]
    Tinymq {
        #[command(flatten)]
        hooks: Hooks,
        /// The address to listen on
        #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
        addr: String,
        /// The port to listen on
        #[arg(long, default_value_t = Service::TinyMq.default_port())]
        port: u16,
        /// Log to the terminal (o), to tinymq.log.*.txt (f), or to both
        #[arg(long, value_parser = ["o", "f", "of", "fo"])]
        log_option: Option<String>,
    },
    /// Stand in for queued
    #[command(infer_long_args = true, args_override_self = true)]
    Queued {
        #[command(flatten)]
        hooks: Hooks,
        /// Let ENQUE add a body that the queue already holds
        #[arg(long)]
        allow_dups: bool,
        /// The port to listen on, on every interface
        #[arg(default_value_t = Service::Queued.default_port())]
        port: u16,
    },
    /// Stand in for lineup
    #[command(infer_long_args = true, args_override_self = true)]
    Lineupd {
        #[command(flatten)]
        hooks: Hooks,
        /// The port to listen on, on every interface
        #[arg(short, long, default_value_t = Service::Lineup.default_port())]
        port: u16,
        /// Disconnect clients that are idle this long; 0 never does
        #[arg(long, value_name = "SECONDS", default_value_t = 0)]
        timeout: u64,
        /// Log to this file instead of the terminal
        #[arg(long, value_name = "FILE")]
        logfile: Option<PathBuf>,
        /// Write the process id to this file
        #[arg(long, value_name = "FILE")]
        pidfile: Option<PathBuf>,
        /// Run in the background
        #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true)]
        #[arg(default_missing_value = "true", value_parser = BoolishValueParser::new())]
        daemonize: Option<bool>,
        /// The same
        #[arg(short)]
        d: bool,
    },
    /// Stand in for msglite
    #[command(infer_long_args = true, args_override_self = true)]
    Msglite {
        #[command(flatten)]
        hooks: Hooks,
        /// The kind of socket
        #[arg(long, short, default_value = "unix")]
        network: Network,
        /// Where to listen [default: /tmp/msglite.socket, or 127.0.0.1:9813]
        #[arg(long, short = 'a', visible_alias = "address", value_name = "ADDR")]
        laddr: Option<String>,
        /// How much to log
        #[arg(long)]
        loglevel: Option<Verbosity>,
        #[arg(long, hide = true, aliases = ["http-network", "http-msg-address"], action = ArgAction::Append)]
        http_address: Vec<String>,
    },
    /// Stand in for MiniMonkey; the variable god_token holds the token with every right
    #[command(infer_long_args = true, args_override_self = true)]
    Minimonkey {
        #[command(flatten)]
        hooks: Hooks,
        /// The port to listen on, on every interface
        #[arg(long, default_value_t = Service::MiniMonkey.default_port())]
        port: u16,
    },
}

#[derive(clap::Args)]
pub struct Hooks {
    /// A Lua script to call when clients come, send and take
    #[arg(long = "hooks", value_name = "FILE")]
    script: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Network {
    Unix,
    Tcp,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Verbosity {
    Minimal,
    Info,
    Debug,
}

impl DropIn {
    /// Its port, if it is to run in the background.
    pub fn daemon_port(&self) -> Option<u16> {
        let Self::Lineupd { port, daemonize, d, .. } = self else { return None };
        daemonize.unwrap_or(*d).then_some(*port)
    }

    /// The original's flags, over what `config` says.
    pub fn apply(self, config: &mut Config) -> Result<(), Failure> {
        let (Self::Tinymq { hooks, .. }
        | Self::Queued { hooks, .. }
        | Self::Lineupd { hooks, .. }
        | Self::Msglite { hooks, .. }
        | Self::Minimonkey { hooks, .. }) = &self;
        config.hooks = hooks.script.clone().or(config.hooks.take());
        let mut idle_timeout = None;
        let (service, address) = match self {
            Self::Tinymq { addr, port, log_option, .. } => {
                config.log.sinks = tinymq_log(&log_option.unwrap_or_default());
                (Service::TinyMq, Address::tcp(&addr, port))
            }
            Self::Queued { allow_dups, port, .. } => {
                config.allow_duplicates |= allow_dups;
                (Service::Queued, Address::everywhere(port))
            }
            Self::Lineupd { port, timeout, logfile, pidfile, .. } => {
                idle_timeout = (timeout > 0).then(|| Duration::from_secs(timeout));
                config.pid_file = pidfile;
                if let Some(path) = logfile {
                    config.log.sinks = vec![LogSink::File { path, only: None }];
                }
                (Service::Lineup, Address::everywhere(port))
            }
            Self::Msglite { http_address, .. }
                if http_address.iter().any(|value| !value.is_empty()) =>
            {
                return Err("msglite's HTTP gateway is not offered; use `quintet serve --listen msglite=ADDR --listen http=ADDR`, \
                    and POST /v1/queues/NAME/query to ask a worker".into());
            }
            Self::Msglite { network, laddr, loglevel, .. } => {
                config.log.level = match loglevel {
                    Some(Verbosity::Minimal) => LevelFilter::WARN,
                    Some(Verbosity::Info) => LevelFilter::INFO,
                    Some(Verbosity::Debug) => LevelFilter::DEBUG,
                    None => config.log.level,
                };
                let address = match (network, laddr) {
                    (Network::Unix, Some(path)) => Address::Unix(path.into()),
                    (Network::Unix, None) => Address::msglite_socket(),
                    (Network::Tcp, Some(address)) => address.parse()?,
                    (Network::Tcp, None) => {
                        Address::tcp("127.0.0.1", Service::Msglite.default_port())
                    }
                };
                (Service::Msglite, address)
            }
            Self::Minimonkey { port, .. } => (Service::MiniMonkey, Address::everywhere(port)),
        };
        config.listeners = vec![Listener { idle_timeout, ..Listener::new(service, address) }];
        Ok(())
    }
}

fn tinymq_log(option: &str) -> Vec<LogSink> {
    let files = [("info", Level::INFO), ("warn", Level::WARN), ("error", Level::ERROR)].map(
        |(name, level)| LogSink::File {
            path: format!("tinymq.log.{name}.txt").into(),
            only: Some(level),
        },
    );
    let terminal = option.contains('o').then_some(LogSink::Stderr);
    terminal.into_iter().chain(files.into_iter().filter(|_| option.contains('f'))).collect()
}
