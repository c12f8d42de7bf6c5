//! Commands that take the flags of the five original brokers.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Subcommand, ValueEnum};
use tracing::Level;
use tracing::level_filters::LevelFilter;

use super::Failure;
use crate::config::{Address, Config, Listener, LogSink, Service};

#[derive(Subcommand)]
pub enum DropIn {
    /// Stand in for TinyMQ
    Tinymq {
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
    Queued {
        /// Let ENQUE add a body that the queue already holds
        #[arg(long)]
        allow_dups: bool,
        /// The port to listen on, on every interface
        #[arg(default_value_t = Service::Queued.default_port())]
        port: u16,
    },
    /// Stand in for lineup
    Lineupd {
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
    },
    /// Stand in for msglite; its flags work with one dash too
    Msglite {
        /// The kind of socket
        #[arg(long, default_value = "unix")]
        network: Network,
        /// Where to listen [default: /tmp/msglite.socket, or 127.0.0.1:9813]
        #[arg(long, visible_alias = "address", value_name = "ADDR")]
        laddr: Option<String>,
        /// How much to log
        #[arg(long)]
        loglevel: Option<Verbosity>,
    },
    /// Stand in for MiniMonkey; the variable god_token holds the token with every right
    Minimonkey {
        /// The port to listen on, on every interface
        #[arg(long, default_value_t = Service::MiniMonkey.default_port())]
        port: u16,
    },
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
    /// The original's flags, over what `config` says.
    pub fn apply(self, config: &mut Config) -> Result<(), Failure> {
        let mut idle_timeout = None;
        let (service, address) = match self {
            Self::Tinymq { addr, port, log_option } => {
                config.log.sinks = tinymq_log(&log_option.unwrap_or_default());
                (Service::TinyMq, Address::tcp(&addr, port))
            }
            Self::Queued { allow_dups, port } => {
                config.allow_duplicates |= allow_dups;
                (Service::Queued, Address::everywhere(port))
            }
            Self::Lineupd { port, timeout, logfile, pidfile } => {
                idle_timeout = (timeout > 0).then(|| Duration::from_secs(timeout));
                config.pid_file = pidfile;
                if let Some(path) = logfile {
                    config.log.sinks = vec![LogSink::File { path, only: None }];
                }
                (Service::Lineup, Address::everywhere(port))
            }
            Self::Msglite { network, laddr, loglevel } => {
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
            Self::Minimonkey { port } => (Service::MiniMonkey, Address::everywhere(port)),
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
