//! Rooms that keep their history, and the queues and sinks that read them.

mod archive;
mod cluster;
mod commands;
mod damage;
mod events;
mod fills;
mod history;
mod random;
mod readers;
mod retention;
mod searches;
mod settings;

use std::ops::Deref;

use serde_json::Value;

use crate::support::files::{self, Files};
use crate::support::{Broker, Feature, Launch, Setup, Site, Transport};

/// A broker on a data directory, which can be started again.
struct Durable {
    broker: Option<Broker>,
    files: Files,
    flags: String,
}

impl Durable {
    #[track_caller]
    fn start(config: &str, flags: &str) -> Self {
        let mut durable = Self { broker: None, files: Files::new(config), flags: flags.into() };
        durable.start_again();
        durable
    }

    /// On Unix sockets, because a dead broker's port may pass to another test.
    fn launch(&self) -> Launch {
        let launch = self.files.given_to(Launch::serve(Transport::Unix)).args(&self.flags);
        launch.arg("--data-dir").arg(self.files.path("data"))
    }

    #[track_caller]
    fn start_again(&mut self) {
        self.broker = Some(self.launch().start());
    }

    #[track_caller]
    fn end(&mut self, how: fn(Broker)) {
        how(self.broker.take().unwrap());
    }

    #[track_caller]
    fn restart(&mut self, how: fn(Broker)) {
        self.end(how);
        self.start_again();
    }

    #[track_caller]
    fn reload(&mut self, config: &str) {
        self.files.write("quintet.toml", config);
        files::reload(self.broker.as_mut().unwrap());
    }
}

impl Deref for Durable {
    type Target = Broker;

    fn deref(&self) -> &Broker {
        self.broker.as_ref().unwrap()
    }
}

/// Runs `test` in memory, on a disk, and with a script and routes.
fn on_each_broker(config: &str, test: fn(&Site)) {
    use Feature::{Disk, Route, Script};
    for features in [&[][..], &[Disk], &[Disk, Script, Route]] {
        println!("with {features:?}");
        test(&Setup::start(features, config));
    }
}

fn in_a_cluster(config: &str, test: fn(&Site)) {
    test(&Setup::start(&[Feature::Cluster], config));
}

#[track_caller]
fn seek(site: &Site, queue: &str, options: &str) -> Value {
    site.http().post(&format!("/v1/queues/{queue}/seek?{options}"), "").ok()
}

#[track_caller]
fn delete_history(site: &Site, options: &str) -> Value {
    site.http().call(&format!("DELETE /v1/rooms/logs/messages?{options}"), &[], "").ok()
}

/// A time after all that has been sent, and before all that will be.
fn now() -> String {
    humantime::format_rfc3339_nanos(std::time::SystemTime::now()).to_string()
}

fn bodies(messages: &[Value]) -> Vec<&str> {
    messages.iter().map(|message| message["body"].as_str().unwrap()).collect()
}
