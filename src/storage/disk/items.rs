//! The rows of items, and of their blobs.

use std::collections::BTreeMap;

use rusqlite::Result;

use super::database::{Database, Summary, is_damage};
use crate::model::{Body, RunId};
use crate::storage::record::{checksum_of, seal, unseal};
use crate::storage::{Changes, Item, ItemChange};

#[derive(Default)]
pub struct ItemRows {
    /// What the next commit stores. `None` stands for an item that has ended.
    unstored: BTreeMap<RunId, Option<Item>>,
    unstored_blobs: BTreeMap<RunId, Body>,
    /// It has had an item since it was opened.
    pub is_used: bool,
}

/// The item in a row of `items`, unless it is damaged.
pub fn decode_item(id: i64, sealed: &[u8]) -> Option<Item> {
    unseal::<Item>(sealed).filter(|item| item.id == RunId(id))
}

impl ItemRows {
    pub fn is_dirty(&self) -> bool {
        !self.unstored.is_empty()
    }

    /// Takes the part of `changes` that concerns items, and leaves the rest.
    pub fn absorb(&mut self, changes: &mut Changes) {
        self.unstored_blobs.extend(changes.blobs.drain(..));
        for change in changes.items.drain(..) {
            self.is_used = true;
            match change {
                ItemChange::Put(item) => _ = self.unstored.insert(item.id, Some(item)),
                ItemChange::End(id) => {
                    self.unstored.insert(id, None);
                    self.unstored_blobs.remove(&id);
                }
            }
        }
    }

    /// `None` if it is missing or damaged.
    pub fn blob(&self, database: &Database, id: RunId) -> Result<Option<Body>> {
        if let Some(blob) = self.unstored_blobs.get(&id) {
            return Ok(Some(blob.clone()));
        }
        match database.blob(id) {
            Err(error) if is_damage(&error) => Ok(None),
            blob => Ok(blob?.map(|blob| blob[..].into())),
        }
    }

    /// Does its part of a commit. Call [`ItemRows::note_stored`] if that succeeds.
    pub fn write(&self, database: &Database, summary: &mut Summary) -> Result<()> {
        // Deletions go first, so that their space can be used at once.
        for (&id, item) in &self.unstored {
            database.item(id)?.inspect(|old| summary.discount(checksum_of(old)));
            if item.is_none() {
                database.delete_item(id)?;
            }
        }
        for item in self.unstored.values().flatten() {
            let sealed = seal(item);
            summary.count(&sealed);
            database.put_item(item.id, &sealed)?;
        }
        self.unstored_blobs.iter().try_for_each(|(&id, blob)| database.put_blob(id, blob))
    }

    pub fn note_stored(&mut self) {
        self.unstored.clear();
        self.unstored_blobs.clear();
    }
}
