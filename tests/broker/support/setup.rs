//! Brokers with features that must not change what is admitted, kept or dropped.

use std::fs;
use std::ops::Deref;

use tempfile::TempDir;

use super::{Broker, Cluster, Launch, Site, Transport};
use crate::traces::Collector;

/// Reads each message and each event, and changes nothing.
const SCRIPT: &str = "function on_send(msg) local _ = #msg.body end
    function on_deliver() end
    function on_drop() end
    function on_connect() end";

/// Every message is routed, but only to a room that nobody listens in, so that no count changes.
const ROUTES: &str = "route = [
    { from = 'queue:*', to = ['room:unrelated'] },
    { from = 'room:*', to = ['room:unrelated'] },
    { from = 'queue:elsewhere', to = ['queue:unrelated'] },
]\n";

/// Every queued message is copied, which shows in the broker's totals.
const COPIES: &str = "route = [{ from = 'queue:*', to = ['queue:unrelated'] }]\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Script,
    Route,
    Copies,
    Tracing,
    Disk,
    Cluster,
}

pub struct Setup {
    running: Running,
    _files: TempDir,
}

enum Running {
    Single(Broker),
    Cluster(Cluster),
}

impl Setup {
    /// `config` is the rest of the configuration file.
    #[track_caller]
    pub fn start(features: &[Feature], config: &str) -> Self {
        let (files, has) = (TempDir::new().unwrap(), |feature| features.contains(&feature));
        let path = files.path().join("quintet.toml");
        let hooks = if has(Feature::Script) { "hooks = 'hooks.luau'\n" } else { "" };
        let routes = [(Feature::Route, ROUTES), (Feature::Copies, COPIES)]
            .map(|(feature, routes)| if has(feature) { routes } else { "" });
        fs::write(&path, [hooks, &routes.concat(), config].concat()).unwrap();
        fs::write(files.path().join("hooks.luau"), SCRIPT).unwrap();
        let flags = format!("--threads 2 --config {}", path.display());
        let running = if has(Feature::Cluster) {
            assert!(!has(Feature::Tracing) && !has(Feature::Disk));
            Running::Cluster(Cluster::start(3, 1, &flags))
        } else {
            let launch = if has(Feature::Tracing) {
                Collector::start().launch()
            } else {
                Launch::serve(Transport::Tcp)
            };
            Running::Single(
                launch
                    .args(&flags)
                    .args(if has(Feature::Disk) { "--data-dir data" } else { "" })
                    .start(),
            )
        };
        Self { running, _files: files }
    }
}

impl Deref for Setup {
    type Target = Site;

    fn deref(&self) -> &Site {
        match &self.running {
            Running::Single(broker) => broker,
            Running::Cluster(cluster) => cluster,
        }
    }
}
