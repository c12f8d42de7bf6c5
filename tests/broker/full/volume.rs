//! A small file system of a test's own, which can really be full. It needs no privilege.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::{Broker, Launch, Process, Transport, eventually};

pub struct Volume {
    /// It keeps alive the namespace in which the volume is mounted.
    holder: Process,
    mount_point: TempDir,
    pub max_disk: u64,
}

impl Volume {
    /// `--max-disk` is nine tenths of it, as in the chart.
    pub fn new(size: u64) -> Self {
        let mount_point = TempDir::new().unwrap();
        let script = r#"mount -t tmpfs -o "size=$1" volume "$0" && touch ready && exec sleep 3600"#;
        let unshare = Launch::tool("unshare").args("--map-root-user --mount sh -c").arg(script);
        let holder = unshare.arg(mount_point.path()).arg(size.to_string()).spawn();
        eventually("a volume in a user namespace", || holder.path("ready").exists());
        Self { holder, mount_point, max_disk: size / 10 * 9 }
    }

    /// Where this process finds a file of the volume.
    fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{}/{name}", self.holder.pid(), self.mount_point.path().display())
            .into()
    }

    #[track_caller]
    pub fn start(&self, flags: &str) -> Broker {
        let holder = self.holder.pid().to_string();
        Launch::serve(Transport::Tcp)
            .args(&format!("--max-disk {} {flags} --data-dir", self.max_disk))
            .arg(self.mount_point.path().join("data"))
            .under(&["nsenter", "--target", &holder, "--user", "--mount", "--preserve-credentials"])
            .start()
    }

    /// Takes the last free byte, as another program might.
    pub fn fill_up(&self) {
        let mut filler =
            File::options().append(true).create(true).open(self.path("filler")).unwrap();
        while filler.write_all(&[0; 4096]).is_ok() {}
    }

    pub fn remove_filler(&self) {
        fs::remove_file(self.path("filler")).unwrap();
    }

    #[track_caller]
    pub fn expect_within_limit(&self) {
        let files = fs::read_dir(self.path("data")).unwrap().flatten().flat_map(|it| it.metadata());
        let size: u64 = files.map(|file| file.len().max(file.blocks() * 512)).sum();
        assert!(size <= self.max_disk, "the directory has {size} bytes of {}", self.max_disk);
    }
}
