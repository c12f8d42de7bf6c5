//! Wire dialogues: what each protocol promises, checked against every setup.
//!
//! A dialogue is a `fn(&Site)` that gets a fresh broker with the default limits. It may rely on
//! the order of requests within one connection. Between connections it relies only on a reply or
//! a metric, because they may be served by different threads or processes.

/// Makes a test of each dialogue for each setup. To add a setup, add a line to the first rule.
macro_rules! dialogues {
    ($($dialogue:ident),+ $(,)?) => {
        dialogues!(@setup tcp, Broker::start("--threads 1"), $($dialogue)+);
        dialogues!(@setup unix, Launch::serve(Transport::Unix).args("--threads 3").start(), $($dialogue)+);
        dialogues!(@setup disk, Broker::start("--threads 2 --data-dir data"), $($dialogue)+);
        dialogues!(@setup scripted, Setup::start(&[Feature::Script], ""), $($dialogue)+);
        dialogues!(@setup routed, Setup::start(&[Feature::Route], ""), $($dialogue)+);
        dialogues!(@setup traced, Setup::start(&[Feature::Tracing], ""), $($dialogue)+);
        dialogues!(
            @setup everything,
            Setup::start(&[Feature::Script, Feature::Route, Feature::Tracing, Feature::Disk], ""),
            $($dialogue)+
        );
        dialogues!(@setup cluster, Cluster::start(3, 1, "--threads 2"), $(#[ignore = "needs nats-server"] $dialogue)+);
    };
    (@setup $setup:ident, $site:expr, $($(#[$attribute:meta])* $dialogue:ident)+) => {
        mod $setup {
            use crate::support::*;
            $(
                #[test]
                $(#[$attribute])*
                fn $dialogue() {
                    super::$dialogue(&$site);
                }
            )+
        }
    };
}

mod across;
mod batches;
mod common;
mod forward;
mod groups;
mod headers;
mod http;
mod keys;
mod leases;
mod lineup;
mod loki;
mod minimonkey;
mod minimonkey_rights;
mod moves;
mod msglite;
mod otlp;
mod policies;
mod queued;
mod redis;
mod searches;
mod sqs;
mod syslog;
mod tail;
mod tinymq;
