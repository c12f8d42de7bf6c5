//! Brokers with a configuration file.

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Broker, GOD_TOKEN, Launch, Transport, eventually};

/// A configuration file and its neighbours, away from the broker's working directory.
pub struct Files(pub TempDir);

impl Files {
    pub fn new(config: impl AsRef<[u8]>) -> Self {
        let files = Self(TempDir::new().unwrap());
        files.write("quintet.toml", config);
        files
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), contents).unwrap();
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn given_to(&self, launch: Launch) -> Launch {
        launch.arg("--config").arg(self.0.path().join("quintet.toml"))
    }

    pub fn check(&self) -> Launch {
        self.given_to(Launch::quintet("check"))
    }

    /// A broker with the usual listeners.
    pub fn serve(&self) -> Launch {
        self.given_to(Launch::serve(Transport::Tcp).args("--threads 2"))
    }

    /// A broker with the file's listeners.
    pub fn serve_as_listed(&self) -> Launch {
        self.given_to(Launch::quintet("serve --log-format json").env("god_token", GOD_TOKEN))
    }
}

#[track_caller]
pub fn start(config: &str) -> Broker {
    Files::new(config).serve().start()
}

/// A table for a listener on a free port, with these extra lines.
pub fn listen(protocol: &str, extra: &str) -> String {
    format!("[[listen]]\nprotocol = '{protocol}'\naddress = '127.0.0.1:0'\n{extra}\n")
}

pub fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}")
}

#[track_caller]
pub fn reload(broker: &mut Broker) {
    let reloads = |broker: &Broker| broker.process.log().matches("reload finished").count();
    let before = reloads(broker);
    broker.process.signal(Signal::HUP);
    eventually("the reload", || reloads(broker) > before);
}
