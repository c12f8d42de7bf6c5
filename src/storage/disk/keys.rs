//! The rows of idempotency keys.
//!
//! A row holds the keys of one commit. Rows are only added at the end and deleted from the front, so a
//! key costs no search, and a later word on a key always outlasts an earlier one.

use std::time::Duration;

use rusqlite::Result;

use super::database::{Database, Summary};
use crate::model::{Key, Name, Time};
use crate::storage::record::{checksum_of, seal, unseal};

/// Expired rows wait this long, so that many go at once.
const DELETION_DELAY: Duration = Duration::from_secs(1);

/// The most rows that one commit deletes.
const DELETION_STEP: usize = 10_000;

pub type KeyRow = Vec<(Name, Key)>;

pub struct KeyRows {
    unstored: KeyRow,
    /// When the first row is to be looked at. `NEVER` if there is none.
    deletion_due: Time,
    now: Time,
}

impl KeyRows {
    pub fn new(has_rows: bool) -> Self {
        let deletion_due = if has_rows { Time(1) } else { Time::NEVER };
        Self { unstored: KeyRow::new(), deletion_due, now: Time(0) }
    }

    pub fn is_empty(&self) -> bool {
        self.deletion_due == Time::NEVER
    }

    pub fn is_dirty(&self) -> bool {
        !self.unstored.is_empty() || self.deletion_due <= self.now
    }

    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    pub fn add(&mut self, queue: &Name, keys: Vec<Key>) {
        self.unstored.extend(keys.into_iter().map(|key| (queue.clone(), key)));
    }

    /// Does its part of a commit. Give the result to [`KeyRows::note_stored`] if that succeeds.
    pub fn write(&self, database: &Database, summary: &mut Summary) -> Result<Time> {
        let mut due = self.deletion_due;
        if due <= self.now {
            due = self.delete_expired(database, summary)?;
        }
        if !self.unstored.is_empty() {
            let sealed = seal(&self.unstored);
            summary.count(&sealed);
            database.add_keys(&sealed)?;
            due = due.min(deletion_of(&self.unstored));
        }
        Ok(due)
    }

    pub fn note_stored(&mut self, deletion_due: Time) {
        self.unstored = KeyRow::new();
        self.deletion_due = deletion_due;
    }

    /// Returns when to do so again.
    fn delete_expired(&self, database: &Database, summary: &mut Summary) -> Result<Time> {
        let mut last = None;
        let mut count = 0;
        let mut due = Time::NEVER;
        database.each_row_of_keys(|row, sealed| {
            // A damaged row stays, for the next start to report.
            let deletion =
                unseal(sealed).map_or(Time(u64::MAX - 1), |keys: KeyRow| deletion_of(&keys));
            let goes = deletion <= self.now + DELETION_DELAY && count < DELETION_STEP;
            if goes {
                summary.discount(checksum_of(sealed));
                last = Some(row);
                count += 1;
            } else {
                due = deletion;
            }
            goes
        })?;
        last.map_or(Ok(()), |last| database.delete_keys_through(last)).map(|()| due)
    }
}

fn deletion_of(keys: &KeyRow) -> Time {
    let expiry = keys.iter().map(|(_, key)| key.expires).max().unwrap_or_default();
    (expiry + DELETION_DELAY).min(Time(u64::MAX - 1))
}
