//! The rows of cold runs: a small record for each, and its packed messages.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::Result;

use super::database::{Database, Summary, is_damage};
use crate::model::{Content, Entry, Name, RunId, Time};
use crate::storage::record::{checksum_of, seal, unseal};
use crate::storage::runs::{Freeze, RunChange, RunRecord, Runs, pack, unpack};

/// The most runs whose bytes one commit deletes, so that no request waits for a whole purge.
const DELETION_STEP: usize = 64;

#[derive(Default)]
pub struct RunRows {
    pub runs: Runs,
    /// The packed messages that the next commit stores.
    unstored: BTreeMap<RunId, Vec<u8>>,
    /// The runs whose records it stores.
    dirty: BTreeSet<RunId>,
    /// The runs that have ended, and still have rows.
    garbage: BTreeSet<RunId>,
}

/// The record in a row of `runs`, unless it is damaged.
pub fn decode_run(id: i64, sealed: &[u8]) -> Option<RunRecord> {
    unseal::<RunRecord>(sealed).filter(|record| record.run.id == RunId(id) && record.is_sound())
}

impl RunRows {
    /// Takes a row at start. Returns false if it is damaged.
    pub fn recover(&mut self, id: i64, sealed: &[u8]) -> bool {
        if sealed.is_empty() {
            return self.garbage.insert(RunId(id));
        }
        decode_run(id, sealed).map(|record| self.runs.replay(&RunChange::Put(record))).is_some()
    }

    pub fn is_dirty(&self) -> bool {
        self.runs.has_changes() || !self.dirty.is_empty() || !self.garbage.is_empty()
    }

    /// The bytes of new runs that the next commit stores.
    pub fn unstored_size(&self) -> usize {
        self.unstored.values().map(Vec::len).sum()
    }

    /// The entries must be loaded.
    pub fn add(&mut self, queue: &Name, Freeze { run, entries }: Freeze) {
        self.unstored.insert(run.id, pack(run.id, queue, &entries));
        self.runs.put(RunRecord::new(queue.clone(), run, 0));
    }

    /// All that was packed into a run. `None` if it is damaged.
    pub fn load(&self, database: &Database, id: RunId) -> Result<Option<Vec<Entry>>> {
        if let Some(packed) = self.unstored.get(&id) {
            return Ok(unpack(id, packed));
        }
        match database.run_body(id) {
            Err(error) if is_damage(&error) => Ok(None),
            packed => Ok(packed?.and_then(|packed| unpack(id, &packed))),
        }
    }

    /// The outer `None` is for a message that is in no run, and the inner one for damage.
    pub fn read(
        &mut self,
        database: &Database,
        queue: &Name,
        message: Time,
    ) -> Result<Option<Option<Content>>> {
        let Some(place) = self.runs.locate(queue, message) else { return Ok(None) };
        if !self.runs.is_cached(place.run) {
            let entries = self.load(database, place.run)?;
            self.runs.cache(place.run, entries);
        }
        Ok(Some(self.runs.content(place)))
    }

    /// Cuts a run down to the messages that are left in it.
    pub fn compact(&mut self, database: &Database, id: RunId) {
        if let Ok(stored) = self.load(database, id)
            && let Some((new, entries)) = self.runs.remainder(id, stored)
        {
            self.unstored.insert(new.run.id, pack(new.run.id, &new.queue, &entries));
            self.runs.replace(id, new, entries);
        }
    }

    /// Readies the next commit.
    pub fn gather(&mut self) {
        self.dirty.extend(self.runs.take_changes().iter().map(RunChange::id));
        for (id, _) in std::mem::take(&mut self.runs.ended) {
            self.unstored.remove(&id);
            self.garbage.insert(id);
        }
    }

    /// Does its part of a commit. Call [`RunRows::note_stored`] if that succeeds.
    pub fn write(&self, database: &Database, summary: &mut Summary) -> Result<()> {
        for &id in &self.dirty {
            database.run(id)?.inspect(|old| summary.discount(checksum_of(old)));
            let sealed = self.runs.get(id).map(seal).unwrap_or_default();
            summary.count(&sealed);
            database.put_run(id, &sealed)?;
        }
        for &id in self.garbage.iter().take(DELETION_STEP) {
            database.delete_run(id)?;
        }
        self.unstored.iter().try_for_each(|(&id, packed)| database.put_run_body(id, packed))
    }

    pub fn note_stored(&mut self) {
        self.unstored.clear();
        self.dirty.clear();
        for _ in 0..DELETION_STEP {
            self.garbage.pop_first();
        }
    }
}
