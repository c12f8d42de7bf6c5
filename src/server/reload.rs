//! Reloading, on SIGHUP or when a watched file changes.

use std::sync::Arc;
use std::time::Duration;

use crate::broker::streams::readers;
use crate::broker::{Broker, ScriptHost};
use crate::config::{Config, Digests, Inputs, Settings, digests_now, emptied, warnings};
use crate::frontend::Certificates;
use crate::sink::Sinks;

/// How often watched files are read. A change counts once two reads in a row agree, so that a file
/// which is still being written is not loaded.
const WATCH_PERIOD: Duration = Duration::from_millis(500);

/// What is to be loaded again. A new certificate must not cost the script its state.
#[derive(Clone, Copy)]
pub struct Changed {
    configuration: bool,
    script: bool,
}

impl Changed {
    pub const ALL: Self = Self { configuration: true, script: true };
}

/// Some files, as they were when they were last loaded.
#[derive(Default)]
struct Source {
    digests: Digests,
    has_failed: bool,
}

impl Source {
    fn script_of(config: &Config) -> Self {
        let inputs = Inputs::default();
        config.hooks.iter().for_each(|path| inputs.note(path));
        Self { digests: inputs.into_digests(), has_failed: false }
    }
}

/// What the broker was started with.
pub struct Start<'a> {
    pub settings: &'a Settings,
    pub inputs: Digests,
    /// From before a drop-in command adjusted them.
    pub fixed_settings: Vec<(&'static str, String)>,
}

pub struct Reloader<'a> {
    start: Start<'a>,
    /// As it is in force.
    config: Config,
    /// One for each listener.
    certificates: Vec<Option<Certificates>>,
    broker: Arc<Broker>,
    configuration: Source,
    script: Source,
}

impl<'a> Reloader<'a> {
    /// Make this before the script is first loaded, so that no change to it is missed.
    pub fn new(
        start: Start<'a>,
        config: Config,
        certificates: Vec<Option<Certificates>>,
        broker: Arc<Broker>,
    ) -> Self {
        broker.runtime.metrics.set_expiries(&config.expiries());
        let configuration = Source { digests: start.inputs.clone(), has_failed: false };
        let script = Source::script_of(&config);
        Self { start, config, certificates, broker, configuration, script }
    }

    /// Waits for a watched file to change. Without `watch`, that is never.
    pub async fn changed(&self) -> Changed {
        if !self.config.watch {
            return std::future::pending().await;
        }
        let loaded = [self.configuration.digests.clone(), self.script.digests.clone()];
        let mut last = loaded.clone();
        loop {
            tokio::time::sleep(WATCH_PERIOD).await;
            let files = loaded.clone();
            let reading = tokio::task::spawn_blocking(move || files.each_ref().map(digests_now));
            let Ok(now) = reading.await else { continue };
            let [configuration, script] = [0, 1].map(|at| {
                // A shell empties a file long before the program that it starts has written it.
                let empty = emptied(&loaded[at], &now[at]);
                if let Some(file) = empty.filter(|_| now[at] != last[at]) {
                    tracing::warn!(
                        file = &*file.to_string_lossy(),
                        "a watched file is empty, so it is not reloaded; SIGHUP would load it"
                    );
                }
                empty.is_none() && now[at] != loaded[at]
            });
            if (configuration || script) && now == last {
                return Changed { configuration, script };
            }
            last = now;
        }
    }

    /// Whichever of the configuration and the script is bad stays as it was.
    pub async fn reload(&mut self, changed: Changed, script: &ScriptHost, sinks: &mut Sinks) {
        if changed.configuration {
            let inputs = Inputs::default();
            let resolved = self.start.settings.resolve(&inputs);
            let has_failed = self.report("configuration", &resolved);
            self.configuration = Source { digests: inputs.into_digests(), has_failed };
            if let Ok((new, rules)) = resolved {
                warnings(&new, &rules).iter().for_each(|warning| tracing::warn!("{warning}"));
                self.warn_of_fixed_settings(&new);
                if rules.opens_up(self.broker.runtime.access.read().rules()) {
                    tracing::warn!(
                        "this reload gives anonymous clients rights that they did not have"
                    );
                }
                self.broker.runtime.replace_rules(rules);
                readers::adopt_rules(&self.broker).await;
                self.replace_certificates(&new);
                sinks.set(new.sinks).await;
            }
        }
        if changed.script {
            self.script = Source::script_of(&self.config);
            self.script.has_failed = self.report("script", &script.load().await);
        }
        let is_current = !self.configuration.has_failed && !self.script.has_failed;
        self.broker.runtime.metrics.last_reload_successful.set(is_current.into());
        tracing::info!("reload finished");
    }

    /// Returns whether it failed.
    fn report<T>(&self, what: &str, outcome: &Result<T, impl std::error::Error>) -> bool {
        if let Err(error) = outcome {
            self.broker.runtime.metrics.failed_reloads.inc();
            tracing::error!(%error, "cannot reload the {what}; the old one stays");
        }
        outcome.is_err()
    }

    fn warn_of_fixed_settings(&self, new: &Config) {
        for (old, new) in self.start.fixed_settings.iter().zip(new.fixed_settings()) {
            if *old != new {
                tracing::warn!("a change to {} takes effect only at a restart", old.0);
            }
        }
    }

    fn replace_certificates(&mut self, new: &Config) {
        for (old, in_use) in self.config.listeners.iter_mut().zip(&self.certificates) {
            let mut candidates = new.listeners.iter();
            let same =
                candidates.find(|it| (it.service, &it.address) == (old.service, &old.address));
            if let Some((in_use, tls)) = in_use.as_ref().zip(same.and_then(|it| it.tls.clone())) {
                *in_use.lock() = Arc::clone(&tls.server);
                old.tls = Some(tls);
            }
        }
        self.broker.runtime.metrics.set_expiries(&self.config.expiries());
    }
}
