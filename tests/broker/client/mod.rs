//! The commands that talk to a broker, run as a shell would run them.

mod connecting;
mod crashes;
mod events;
mod headers;
mod inspecting;
mod log_collection;
mod sending;
mod taking;
mod working;

use std::{env, fs};

use rustix::process::Signal;
use tempfile::NamedTempFile;

use crate::support::{Broker, Launch, Site, Transport};

fn url(site: &Site) -> String {
    format!("http://{}", site.address("http").tcp())
}

/// A script in which `quintet` is the binary under test, pointed at `url`.
fn shell_at(url: &str, script: &str) -> Launch {
    let binary = crate::support::binary();
    let directory = binary.parent().unwrap().display();
    let path = format!("{directory}:{}", env::var("PATH").unwrap());
    let bash = Launch::tool("bash").args("-e -o pipefail -c").arg(script);
    bash.env("PATH", &path).env("QUINTET_URL", url).env("no_proxy", "*")
}

pub fn shell(site: &Site, script: &str) -> Launch {
    shell_at(&url(site), script)
}

/// What a script prints, given that it succeeds without a complaint.
#[track_caller]
pub fn output(site: &Site, script: &str) -> String {
    let exit = shell(site, script).run();
    assert!(exit.status.success() && exit.stderr.is_empty(), "{exit:?}");
    exit.stdout
}

/// Expects this exit code, and returns standard error.
#[track_caller]
pub fn fails(launch: Launch, code: i32, cause: &str) -> String {
    let exit = launch.run();
    assert_eq!(exit.status.code(), Some(code), "{exit:?}");
    assert!(exit.stderr.contains(cause), "no {cause:?} in {exit:?}");
    exit.stderr
}

fn file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    file
}

#[track_caller]
fn configured(config: &str) -> Broker {
    Launch::serve(Transport::Tcp).arg("--config").arg(file(config).path()).start()
}

/// A broker that comes back on the same port.
struct Restartable {
    broker: Broker,
    address: String,
}

impl Restartable {
    /// Each test names a loopback address of its own, so no other takes the port during an outage.
    fn on(host: &str) -> Self {
        let broker = Launch::quintet(&format!("serve --listen http={host}:0")).start();
        Self { address: format!("{host}:{}", broker.address("http").tcp().port()), broker }
    }

    fn stop(&mut self) {
        self.broker.process.stop_with(Signal::TERM);
    }

    fn start(&mut self) {
        self.broker = Launch::quintet(&format!("serve --listen http={}", self.address)).start();
    }

    fn shell(&self, script: &str) -> Launch {
        shell_at(&self.address, script)
    }
}
