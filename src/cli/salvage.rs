//! Rescuing a damaged data directory.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use super::Failure;
use crate::storage::disk;

#[derive(clap::Args)]
pub struct Salvage {
    /// The directory, which no broker may be using
    #[arg(long, env = "QUINTET_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
}

impl Salvage {
    pub fn run(self) -> Result<ExitCode, Failure> {
        let report = disk::salvage(&self.data_dir)?;
        writeln!(
            std::io::stdout(),
            "kept {} and {}, and passed over {}; the old data is in {:?}",
            counted(report.messages, "message"),
            counted(report.rules, "rule"),
            counted(report.faults, "damaged place"),
            report.old_file
        )?;
        Ok(ExitCode::SUCCESS)
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
