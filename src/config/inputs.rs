//! The files that settings were read from, and what each held.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::model::text;

/// `None` for a file that cannot be read.
pub type Digests = BTreeMap<PathBuf, Option<[u8; 32]>>;

/// The digest of a file with nothing but blanks in it.
const BLANK: [u8; 32] = [0; 32];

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
    let is_blank = text::unmark(&contents).is_ok_and(|text| text.trim_ascii().is_empty());
    Some(if is_blank { BLANK } else { Sha256::digest(contents).into() })
}

/// A file that had contents `earlier`, and has none `now`.
pub fn emptied<'a>(earlier: &Digests, now: &'a Digests) -> Option<&'a Path> {
    let is_emptied =
        |path: &&PathBuf| now[*path] == Some(BLANK) && earlier.get(*path) != Some(&Some(BLANK));
    now.keys().find(is_emptied).map(PathBuf::as_path)
}
