//! Brokers with a data directory.

mod cold_damage;
mod crashes;
mod damage;
mod directory;
mod everything;
mod paging;
mod restarts;
mod sharing;
mod space;
mod syscalls;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::support::numbered::{body, lines, send};
use crate::support::{Broker, Launch, Site, Transport, assert_bytes};

const DATABASE: &str = "queues.db";
const LOG: &str = "queues.db-wal";
const ERRORS: &str = "quintet_disk_errors_total";
const MIB: u64 = 1 << 20;

/// A data directory that outlives the brokers on it. The first of them creates it.
struct Data(TempDir);

impl Data {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn copy_of(original: &Path) -> Self {
        let data = Self::new();
        fs::create_dir(data.path()).unwrap();
        for (name, bytes) in contents(original) {
            fs::write(data.file(&name), bytes).unwrap();
        }
        data
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("data")
    }

    fn file(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// On Unix sockets, because a dead broker's port may pass to another test.
    fn serve(&self, flags: &str) -> Launch {
        Launch::serve(Transport::Unix).args(flags).arg("--data-dir").arg(self.path())
    }

    /// A broker with this configuration file and this script.
    fn serve_with(&self, flags: &str, config: &str, script: &str) -> Launch {
        let [settings, hooks] = ["quintet.toml", "hooks.luau"].map(|name| self.0.path().join(name));
        fs::write(&settings, config).unwrap();
        fs::write(&hooks, script).unwrap();
        self.serve(flags).arg("--config").arg(settings).arg("--hooks").arg(hooks)
    }

    #[track_caller]
    fn start(&self, flags: &str) -> Broker {
        self.serve(flags).start()
    }

    fn salvage(&self) -> Launch {
        Launch::quintet("salvage --data-dir").arg(self.path())
    }

    fn size(&self) -> u64 {
        let files = fs::read_dir(self.path()).unwrap();
        files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
    }
}

fn contents(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let files = fs::read_dir(directory).unwrap().map(Result::unwrap);
    files
        .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()))
        .collect()
}

/// The number of a [`body`], which has to be unaltered.
#[track_caller]
fn number_of(bytes: &[u8]) -> usize {
    let number = String::from_utf8_lossy(&bytes[..7]).parse().expect("a numbered body");
    assert_bytes(bytes, body(number));
    number
}

/// Takes exactly these bodies, in order.
#[track_caller]
fn expect_next(site: &Site, queue: &str, numbers: Range<usize>) {
    let mut lineup = site.lineup();
    lineup.use_queue(queue);
    for window in numbers.collect::<Vec<_>>().chunks(256) {
        lineup.send("POP\r\n".repeat(window.len()));
        for &number in window {
            lineup.expect(crate::support::wire::lineup::popped(body(number)));
        }
    }
}

#[track_caller]
fn expect_all(site: &Site, queue: &str, numbers: Range<usize>) {
    expect_next(site, queue, numbers);
    site.tinymq().expect_empty(queue);
}

/// SplitMix64, so that every run makes the same choices.
struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }
}
