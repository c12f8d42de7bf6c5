//! Checking a configuration without starting a broker.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use super::Failure;
use crate::config::{Config, Inputs, Settings, warnings};
use crate::hooks::{Hooks, Script};
use crate::model::rules::Rules;
use crate::runtime::script_host;
use crate::telemetry::Metrics;

pub struct Loaded {
    pub config: Config,
    pub rules: Rules,
    pub script: Option<Script>,
}

pub fn check(settings: &Settings) -> Result<ExitCode, Failure> {
    load(settings)?;
    writeln!(std::io::stdout(), "the configuration is valid")?;
    Ok(ExitCode::SUCCESS)
}

/// Reads all that a broker would, and prints the warnings.
pub fn load(settings: &Settings) -> Result<Loaded, Failure> {
    let (config, rules) = settings.resolve(&Inputs::default())?;
    let host = script_host(&config, &rules, &Metrics::new(0)?, Arc::new(|| usize::MAX));
    let script = Hooks::new(config.hooks.as_deref(), host).load()?;
    for warning in warnings(&config, &rules).iter().chain(script.iter().flat_map(|it| &it.warnings))
    {
        writeln!(std::io::stderr(), "quintet: warning: {warning}")?;
    }
    Ok(Loaded { config, rules, script })
}
