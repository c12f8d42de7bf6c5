//! The data directory: its format version, its lock and its files.

use std::fs::{DirBuilder, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::OpenError;
use crate::storage::record::{seal, unseal};

pub const FORMAT: u32 = 3;
const FORMAT_FILE: &str = "FORMAT";
const NEXT_FORMAT_FILE: &str = "FORMAT.new";
const DATABASE_FILE: &str = "queues.db";
const PROGRESS_FILE: &str = "progress";
const CLOCK_FILE: &str = "clock";

/// Where the counts of [`CommitCounts`] end in its file. The count at the last clean stop follows.
const PROGRESS_SIZE: usize = 20;

/// How many commits the database should hold. It is kept outside the database, because SQLite takes
/// damage anywhere in its log for the end of the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommitCounts {
    pub written: u64,
    pub synced: u64,
}

/// A directory that this process has to itself.
pub struct DataDir {
    path: PathBuf,
    /// The version that it had when it was claimed.
    pub format: u32,
    progress: File,
    /// Holds the lock.
    handle: File,
}

impl DataDir {
    /// Creates the directory if need be. One of a newer format is not touched.
    pub fn claim(path: &Path) -> Result<Self, OpenError> {
        let failed = |source| OpenError::Io(path.to_owned(), source);
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let handle = File::open(path).map_err(failed)?;
        handle.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => OpenError::InUse(path.to_owned()),
            fs::TryLockError::Error(source) => failed(source),
        })?;

        let format = path.join(FORMAT_FILE);
        let format = match fs::read(&format)
            .map(|text| String::from_utf8_lossy(&text).trim().parse::<u32>())
        {
            Ok(Ok(found @ 1..=FORMAT)) => found,
            Ok(Ok(found)) if found > FORMAT => {
                return Err(OpenError::Newer { path: path.to_owned(), found, known: FORMAT });
            }
            _ if path.join(DATABASE_FILE).exists() => return Err(OpenError::Format(format)),
            _ => write_format(&format).map(|()| FORMAT).map_err(failed)?,
        };
        // The root of a mounted volume may belong to somebody else. The files are private anyway.
        let _ = handle.set_permissions(Permissions::from_mode(0o700));
        // SQLite gives its log the mode of the database.
        private_file(&path.join(DATABASE_FILE)).map_err(failed)?;
        let progress = private_file(&path.join(PROGRESS_FILE)).map_err(failed)?;
        handle.sync_all().map_err(failed)?;
        // A new directory is itself only an entry in its parent, which may not be readable.
        let _ = File::open(path.join("..")).and_then(|parent| parent.sync_all());
        Ok(Self { path: path.to_owned(), format, progress, handle })
    }

    /// Like [`DataDir::claim`], but leaves alone a directory that no broker has used.
    pub fn claim_existing(path: &Path) -> Result<Self, OpenError> {
        if [FORMAT_FILE, DATABASE_FILE].iter().any(|file| path.join(file).exists()) {
            Self::claim(path)
        } else {
            Err(OpenError::Format(path.join(FORMAT_FILE)))
        }
    }

    /// Marks it as being of the current format. A kill leaves the old mark or the new one.
    pub fn raise_format(&self) -> Result<(), OpenError> {
        let next = self.path.join(NEXT_FORMAT_FILE);
        write_format(&next)
            .and_then(|()| fs::rename(next, self.path.join(FORMAT_FILE)))
            .and_then(|()| self.sync())
            .map_err(|source| OpenError::Io(self.path.clone(), source))
    }

    /// Deletes all that it stores. An interruption leaves it as it was, or empty.
    pub fn clear(self) -> io::Result<()> {
        for file in
            [self.path.join(PROGRESS_FILE), self.database(), self.log(), self.path.join(CLOCK_FILE)]
        {
            match fs::remove_file(file) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.sync()?,
            }
        }
        Ok(())
    }

    pub fn database(&self) -> PathBuf {
        self.path.join(DATABASE_FILE)
    }

    pub fn log(&self) -> PathBuf {
        self.database().with_extension("db-wal")
    }

    /// SQLite would take such a database for a new one, and delete its log.
    pub fn database_is_empty(&self) -> bool {
        fs::metadata(self.database()).is_ok_and(|file| file.len() == 0)
    }

    /// The file is not synced, so after a power cut it may be behind, or unreadable. Then it claims nothing.
    pub fn progress(&self) -> CommitCounts {
        let bytes = fs::read(self.path.join(PROGRESS_FILE)).unwrap_or_default();
        let counts = bytes.get(..PROGRESS_SIZE).and_then(unseal::<[[u8; 8]; 2]>);
        let [written, synced] = counts.unwrap_or_default().map(u64::from_le_bytes);
        CommitCounts { written, synced }
    }

    pub fn record_progress(
        &self,
        CommitCounts { written, synced }: CommitCounts,
    ) -> io::Result<()> {
        self.progress.write_all_at(&seal(&[written, synced].map(u64::to_le_bytes)), 0)
    }

    pub fn forget_progress(&self) -> io::Result<()> {
        self.progress.set_len(0)?;
        self.record_progress(CommitCounts::default())?;
        self.sync()
    }

    /// How many commits the database had when a broker last closed it.
    pub fn closed_at(&self) -> Option<u64> {
        let bytes = fs::read(self.path.join(PROGRESS_FILE)).ok()?;
        unseal(bytes.get(PROGRESS_SIZE..)?).map(u64::from_le_bytes)
    }

    pub fn record_close(&self, commits: u64) -> io::Result<()> {
        self.progress.write_all_at(&seal(&commits.to_le_bytes()), PROGRESS_SIZE as u64)
    }

    /// How many nanoseconds the stored times are ahead of the system's clock.
    pub fn clock_lead(&self) -> i64 {
        let bytes = fs::read(self.path.join(CLOCK_FILE)).unwrap_or_default();
        unseal(&bytes).map_or(0, i64::from_le_bytes)
    }

    /// The record is smaller than a sector, so it is written whole or not at all.
    pub fn record_clock_lead(&self, lead: i64) -> io::Result<()> {
        let file = private_file(&self.path.join(CLOCK_FILE))?;
        file.write_all_at(&seal(&lead.to_le_bytes()), 0)?;
        file.sync_all()?;
        self.sync()
    }

    /// The size of the database and its log.
    pub fn size(&self) -> u64 {
        [self.database(), self.log()]
            .iter()
            .filter_map(|file| fs::metadata(file).ok())
            .map(|file| file.len())
            .sum()
    }

    /// The bytes that are free on its file system, and all that it has.
    pub fn space(&self) -> io::Result<(u64, u64)> {
        let system = rustix::fs::fstatvfs(&self.handle)?;
        Ok((
            system.f_bavail.saturating_mul(system.f_frsize),
            system.f_blocks.saturating_mul(system.f_frsize),
        ))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }
}

fn write_format(path: &Path) -> io::Result<()> {
    let mut file = private_file(path)?;
    file.set_len(0)?;
    writeln!(file, "{FORMAT}")?;
    file.sync_all()
}

pub fn private_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(false).mode(0o600).open(path)
}
