//! What takes a configuration file.

mod dead_letters;
mod file;
mod policies;
mod reload;
mod rights;
mod routes;
mod rsyslog;
mod stopping;
mod syslog;
mod tls;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{Broker, GOD_TOKEN, Launch, Transport, eventually};

/// A configuration file and its neighbours, away from the broker's working directory.
struct Files(TempDir);

impl Files {
    fn new(config: impl AsRef<[u8]>) -> Self {
        let files = Self(TempDir::new().unwrap());
        files.write("quintet.toml", config);
        files
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn given_to(&self, launch: Launch) -> Launch {
        launch.arg("--config").arg(self.0.path().join("quintet.toml"))
    }

    fn check(&self) -> Launch {
        self.given_to(Launch::quintet("check"))
    }

    /// A broker with the usual listeners.
    fn serve(&self) -> Launch {
        self.given_to(Launch::serve(Transport::Tcp).args("--threads 2"))
    }

    /// A broker with the file's listeners.
    fn serve_as_listed(&self) -> Launch {
        self.given_to(Launch::quintet("serve --log-format json").env("god_token", GOD_TOKEN))
    }
}

#[track_caller]
fn start(config: &str) -> Broker {
    Files::new(config).serve().start()
}

/// A table for a listener on a free port, with these extra lines.
fn listen(protocol: &str, extra: &str) -> String {
    format!("[[listen]]\nprotocol = '{protocol}'\naddress = '127.0.0.1:0'\n{extra}\n")
}

fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}")
}

#[track_caller]
fn reload(broker: &mut Broker) {
    let reloads = |broker: &Broker| broker.process.log().matches("reload finished").count();
    let before = reloads(broker);
    broker.process.signal(Signal::HUP);
    eventually("the reload", || reloads(broker) > before);
}
