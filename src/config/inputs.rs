//! The files that settings were read from, and what each held.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

/// `None` for a file that cannot be read.
pub type Digests = BTreeMap<PathBuf, Option<[u8; 32]>>;

#[derive(Debug, Default)]
pub struct Inputs(Mutex<Digests>);

impl Inputs {
    /// Call this before the file is read, so that no later change can be missed.
    pub fn note(&self, path: &Path) {
        self.0.lock().entry(path.to_owned()).or_insert_with(|| digest(path));
    }

    pub fn into_digests(self) -> Digests {
        self.0.into_inner()
    }
}

/// What the same files hold now. Contents are compared, since the kubelet replaces a file by
/// swapping a symlink further up its path.
pub fn digests_now(earlier: &Digests) -> Digests {
    earlier.keys().map(|path| (path.clone(), digest(path))).collect()
}

fn digest(path: &Path) -> Option<[u8; 32]> {
    // Reading a pipe would use up its contents.
    let contents = path.is_file().then(|| std::fs::read(path).ok())??;
    Some(Sha256::digest(contents).into())
}
