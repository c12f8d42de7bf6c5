//! The stores in `tests/fixtures`, which each format's release wrote. Format 1 is in `storage/` and `cluster/`.

mod format_2;
mod format_3;

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use crate::support::files::Files;
use crate::support::{Broker, Launch, Nats};

struct Format {
    number: u32,
    config: &'static str,
    /// Stores something of each kind that the format added.
    fill: fn(&Broker),
    /// Starts a broker with these flags for its storage, and expects all of that.
    check: fn(&str),
}

impl Format {
    fn check_directories(&self) {
        let [new, released] = [(); 2].map(|()| TempDir::new().unwrap());
        let flags = |directory: &TempDir| format!("--data-dir {}", directory.path().display());
        self.fill_and_stop(&flags(&new));
        (self.check)(&flags(&new));
        copy_fixture(&format!("format-{}", self.number), released.path());
        (self.check)(&flags(&released));
    }

    fn check_clusters(&self) {
        let new = Nats::start(1);
        self.fill_and_stop(&new.flags());
        (self.check)(&new.flags());

        let mut released = Nats::start(1);
        released.kill(0);
        copy_fixture(&format!("cluster-format-{}", self.number), &released.store(0));
        released.restart();
        (self.check)(&released.flags());
    }

    fn fill_and_stop(&self, storage: &str) {
        let files = Files::new(self.config);
        let broker = files.serve().args(storage).start();
        (self.fill)(&broker);
        broker.stop();
    }
}

fn copy_fixture(name: &str, to: &Path) {
    let fixture = format!("{}/tests/fixtures/{name}/.", env!("CARGO_MANIFEST_DIR"));
    fs::create_dir_all(to).unwrap();
    assert!(Launch::tool("cp").arg("-r").arg(fixture).arg(to).run().status.success());
}
