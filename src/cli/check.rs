//! Checking a configuration without starting a broker.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use super::Failure;
use crate::config::{Inputs, Settings, warnings};
use crate::hooks::{Hooks, Host};
use crate::runtime::clock::Clock;
use crate::telemetry::Metrics;

pub fn check(settings: &Settings) -> Result<ExitCode, Failure> {
    let (config, rules) = settings.resolve(&Inputs::default())?;
    let host = Host {
        max_message: config.limits.max_message,
        metrics: Metrics::new(0)?.hooks,
        available: Arc::new(|| usize::MAX),
        new_id: Clock::new_id,
    };
    let script = Hooks::new(config.hooks.as_deref(), host).load()?;
    for warning in warnings(&config, &rules).iter().chain(script.iter().flat_map(|it| &it.warnings))
    {
        writeln!(std::io::stderr(), "quintet: warning: {warning}")?;
    }
    writeln!(std::io::stdout(), "the configuration is valid")?;
    Ok(ExitCode::SUCCESS)
}
