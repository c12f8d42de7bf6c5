//! Quintet beside its peers, all under one load generator. Run it with
//! `benches/run`, which installs the peers.

mod baseline;
mod catch_up;
mod cluster;
mod connection;
mod engine;
mod fan_out;
mod fields;
mod footprint;
mod forwarding;
mod groups;
mod http;
mod ingest;
mod jetstream;
mod link;
mod logs;
mod neighbours;
mod queueing;
mod race;
mod relay;
mod replicas;
mod report;
mod requests;
mod scaling;
mod server;
mod speed;
mod sqs;
mod streams;
mod text;
mod turns;
mod wires;

use anyhow::{Result, ensure};
use report::Report;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

fn main() -> Result<()> {
    let allowed = sched_getaffinity(None)?;
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
    ensure!(cores.len() >= 2, "the broker and the generator need a core each");
    let mut own = CpuSet::new();
    own.set(cores[1]);
    sched_setaffinity(None, &own)?;
    server::pin_to([cores[0], cores[1]]);

    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;

    let mut report =
        Report::start(std::env::args().skip(1).filter(|arg| !arg.starts_with("--")).collect());
    forwarding::rows(&mut report)?;
    relay::rows(&mut report)?;
    catch_up::rows(&mut report)?;
    logs::rows(&mut report)?;
    streams::rows(&mut report)?;
    fields::rows(&mut report)?;
    neighbours::rows(&mut report)?;
    speed::rows(&mut report)?;
    cluster::rows(&mut report)?;
    footprint::rows(&mut report)?;
    scaling::rows(&mut report)?;
    groups::rows(&mut report)?;
    turns::rows(&mut report)?;
    report.finish()
}
