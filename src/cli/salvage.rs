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
            "kept {} messages and {} rules, and passed over {} damaged places; the old data is in {:?}",
            report.messages,
            report.rules,
            report.faults,
            report.old_file
        )?;
        Ok(ExitCode::SUCCESS)
    }
}
