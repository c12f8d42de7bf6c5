//! Rescuing a damaged data directory, or the damaged slots of a cluster.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use clap::error::ErrorKind;

use super::Failure;
use crate::config::{Cluster, ClusterAccess};
use crate::runtime::clock::Clock;
use crate::storage::nats::{Connection, Error, IfMissing, ROLLING_FORMAT, Salvaged, Streams};
use crate::storage::{disk, nats};
use crate::telemetry::Metrics;

#[derive(clap::Args)]
pub struct Salvage {
    /// The directory, which no broker may be using
    #[arg(long, env = "QUINTET_DATA_DIR", value_name = "DIR")]
    #[arg(required_unless_present = "cluster")]
    data_dir: Option<PathBuf>,

    #[command(flatten)]
    access: ClusterAccess,
}

impl Salvage {
    pub fn run(self) -> Result<ExitCode, Failure> {
        let is_set = |variable| std::env::var_os(variable).is_some_and(|value| !value.is_empty());
        // A flag counts for more than the other's variable.
        let variables = (is_set("QUINTET_DATA_DIR"), is_set("QUINTET_CLUSTER"));
        match (self.data_dir, self.access.is_given(), variables) {
            (Some(directory), false, _) | (Some(directory), _, (false, true)) => {
                salvage_directory(&directory)?;
            }
            (None, ..) | (_, _, (true, false)) => {
                let cluster = self.access.resolve()?.ok_or("there is no --cluster")?;
                actix::System::new().block_on(salvage_cluster(&cluster))?;
            }
            _ => {
                let cause = "give either --data-dir or --cluster";
                return Err(clap::Error::raw(ErrorKind::ArgumentConflict, cause).into());
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn salvage_directory(directory: &Path) -> Result<(), Failure> {
    let report = disk::salvage(directory)?;
    Ok(writeln!(
        std::io::stdout(),
        "kept {} and {}, and passed over {}; the old data is in {:?}",
        counted(report.messages, "message"),
        counted(report.rules, "rule"),
        counted(report.faults, "damaged place"),
        report.old_file
    )?)
}

/// Replicas may be running.
async fn salvage_cluster(settings: &Cluster) -> Result<(), Failure> {
    let unreported = Metrics::new(0)?.add_cluster()?;
    let connecting = Connection::open(settings, unreported).await;
    let connection = connecting.map_err(|error| format!("cannot use NATS: {error}"))?;
    let streams = Streams::open(&connection, settings, IfMissing::Fail).await?;
    if streams.format() < ROLLING_FORMAT {
        return Err("the streams have an older format; start a replica to migrate them".into());
    }
    let clock = Arc::new(Clock::start());
    let mut out = std::io::stdout();
    let mut damaged = 0;
    let slots = streams.survey().await?.slots;
    for &slot in &slots {
        match nats::salvage(streams.chain(slot, clock.clone())).await {
            Ok(None) => {}
            Ok(Some(Salvaged { gaps, cold_messages, kept })) => {
                damaged += 1;
                writeln!(
                    out,
                    "slot {}: kept {}, and passed over {} and {}",
                    slot.0,
                    counted(kept, "message"),
                    counted(gaps, "gap"),
                    counted(cold_messages, "cold message"),
                )?;
            }
            Err(Error::Fenced) => writeln!(out, "slot {}: in service, and left alone", slot.0)?,
            Err(error) => return Err(format!("slot {}: {error}", slot.0).into()),
        }
    }
    Ok(writeln!(out, "salvaged {damaged} of {}", counted(slots.len(), "slot"))?)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
