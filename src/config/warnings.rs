//! What is valid, and unlikely to be what the operator wants.

use super::{Address, Config, Listener, Service};
use crate::model::Name;
use crate::model::rules::Rules;

pub fn warnings(config: &Config, rules: &Rules) -> Vec<String> {
    let files =
        config.sinks.iter().filter(|sink| config.cluster.is_some() && sink.path().is_some());
    let files = files.map(|sink| {
        format!(
            "the file sink {:?} runs on whichever replica owns its queue, so its path needs storage that outlives the replica",
            sink.name
        )
    });
    let from_file = config.warnings.iter().cloned();
    from_file.chain(overriding(config)).chain(exposure(config, rules)).chain(files).collect()
}

fn overriding(config: &Config) -> Option<String> {
    let list = |all: &[Listener]| Vec::from_iter(all.iter().map(Listener::to_string)).join(", ");
    (!config.overridden_listeners.is_empty()).then(|| {
        format!(
            "--listen or QUINTET_LISTEN gives {}, which replaces the file's listeners: {}",
            list(&config.listeners),
            list(&config.overridden_listeners)
        )
    })
}

fn exposure(config: &Config, rules: &Rules) -> Option<String> {
    let is_open = config.listeners.iter().any(|listener| {
        matches!(listener.address, Address::Inet(..))
            && !listener.address.is_loopback()
            && !matches!(listener.service, Service::Ops | Service::MiniMonkey)
            && listener.user == Name::anonymous()
    });
    let why = match (rules.anonymous_is_default, is_open, rules.users.len() > 1) {
        (true, true, _) => "the broker listens beyond loopback",
        (true, _, true) => "other users are configured",
        _ => return None,
    };
    Some(format!(
        "{why}, and anonymous clients may still use and purge every queue; to close that, add a [[user]] with \
         name = \"anonymous\" and only the rights it needs to the configuration file"
    ))
}
