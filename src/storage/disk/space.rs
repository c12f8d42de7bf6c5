//! The account of a data directory's space.
//!
//! All margins are in sizes of SQLite's log. From the limit down: two for the log itself, a quarter
//! that only frees or compresses, and the rest for the [spenders](Spender) in their order.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{FallocateFlags, fallocate};

use super::directory::DataDir;
use crate::model::Spender;

const SMALLEST_LOG: u64 = 128 << 10;
const LARGEST_LOG: u64 = 16 << 20;

/// What the other files of the directory take.
const SMALL_FILES: u64 = 16 << 10;

/// Space is allocated ahead once the database holds more than `log_size / BACKLOG_SHARE`.
const BACKLOG_SHARE: u64 = 4;

pub struct Space {
    max_disk: u64,
    /// The size to which SQLite's log grows between checkpoints.
    pub log_size: u64,
    /// They stay open, because closing the database would end SQLite's lock on it.
    database: File,
    log: Option<File>,
    /// As of the last measurement: the lower of `--max-disk` and what the volume has, and what the
    /// database's file has in use and has free.
    pub limit: u64,
    pub used: u64,
    slack: u64,
}

impl Space {
    pub fn new(directory: &DataDir, max_disk: Option<u64>) -> io::Result<Self> {
        let max_disk = max_disk.unwrap_or(u64::MAX);
        let capacity = directory.space().map_or(u64::MAX, |(_, all)| all).min(max_disk);
        Ok(Self {
            max_disk,
            log_size: (capacity / 16).clamp(SMALLEST_LOG, LARGEST_LOG),
            database: OpenOptions::new().write(true).open(directory.database())?,
            log: None,
            limit: max_disk,
            used: 0,
            slack: 0,
        })
    }

    pub fn measure(&mut self, directory: &DataDir, (used, slack): (u64, u64)) {
        self.used = used;
        self.slack = slack;
        if self.log.is_none() {
            self.log = OpenOptions::new().write(true).open(directory.log()).ok();
        }
        // The log goes first. It gives its space up when it is truncated, and must get that back.
        let of_log = self.log.as_ref().map_or(0, |log| self.allocate(log, self.log_reserve(), 0));
        let most = self.max_disk.saturating_sub(self.log_reserve() + SMALL_FILES);
        let wanted = most.min(used + self.log_size);
        let step = (self.log_size / 4).min(most - wanted);
        let of_database = self.allocate(&self.database, wanted, step);
        let own = of_database.max(used + slack) + of_log.min(self.log_reserve());
        let on_device = directory.space().map_or(u64::MAX, |(free, _)| free.saturating_add(own));
        self.limit = on_device.min(self.max_disk);
    }

    /// Under a backlog, has the file system set `wanted` bytes aside for `file`, and `more` while it is
    /// at it. So a start, an acknowledgement or a purge can be stored even if another program fills
    /// the volume. Returns how many bytes the file has.
    fn allocate(&self, file: &File, wanted: u64, more: u64) -> u64 {
        let allocated = || file.metadata().map_or(0, |found| found.blocks() * 512);
        let before = allocated();
        if before >= wanted || !self.has_backlog() {
            return before;
        }
        let start = file.metadata().map_or(0, |found| found.len()).min(before);
        // Not every file system can, and a full one cannot.
        let _ = fallocate(
            file,
            FallocateFlags::KEEP_SIZE,
            start,
            (wanted + more).saturating_sub(start),
        );
        allocated()
    }

    pub fn has_backlog(&self) -> bool {
        self.used > self.log_size / BACKLOG_SHARE
    }

    fn log_reserve(&self) -> u64 {
        2 * self.log_size
    }

    /// How much the database could still grow.
    pub fn spare(&self) -> u64 {
        self.limit.saturating_sub(self.used + self.log_reserve())
    }

    /// What `spender` must leave of that.
    fn margin(&self, spender: Spender) -> u64 {
        let quarters = match spender {
            Spender::Sender => 7,
            Spender::Consumer => 5,
            Spender::Mover => 2,
            Spender::LastResort => 1,
            Spender::Settlement => 0,
        };
        quarters * (self.log_size / 4)
    }

    /// The bytes that senders could have if the database were empty.
    pub fn capacity(&self) -> u64 {
        self.limit.saturating_sub(self.log_reserve() + self.margin(Spender::Sender))
    }

    /// The most that senders could ever write in one commit.
    pub fn largest_commit(&self) -> u64 {
        self.max_disk.saturating_sub(self.log_reserve() + self.margin(Spender::Sender)) / 2
    }

    pub fn left_for(&self, spender: Spender) -> u64 {
        self.spare().saturating_sub(self.margin(spender))
    }

    /// How much of that fits into the next commit.
    pub fn at_once(&self, spender: Spender) -> u64 {
        if spender == Spender::Settlement {
            // A settlement's record replaces that of its lease, so it needs no more space.
            return u64::MAX;
        }
        let left = self.left_for(spender);
        // A write lies in the log and in the database at once, until the next checkpoint.
        let large = (left / 2).min(self.left_to_log());
        // The log's own reserve has space for a small one.
        if spender == Spender::Sender { large } else { large.max(left.min(self.log_size / 2)) }
    }

    /// What `--max-disk` leaves for a commit in the log, which cannot use free space in the database.
    pub fn left_to_log(&self) -> u64 {
        self.max_disk.saturating_sub(self.used + self.slack + self.log_reserve())
    }

    /// A run may be stored before the pages that it comes from can be freed.
    pub fn may_pack(&self) -> bool {
        self.spare() >= self.log_size / 8
    }
}
