//! The items of one slot, as they are stored. Cleaning writes them again from here.

use std::collections::HashMap;

use crate::model::RunId;
use crate::storage::{Item, ItemChange};

#[derive(Default)]
pub struct Items(HashMap<RunId, Item>);

impl Items {
    /// Roughly the memory of one, here and in the index. Its stream counts a loose block's bytes.
    pub const ITEM_SIZE: usize = 256;

    pub fn get(&self, id: RunId) -> Option<&Item> {
        self.0.get(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Item> {
        self.0.values()
    }

    /// The id and the address of each blob.
    pub fn blobs(&self) -> impl Iterator<Item = (RunId, u64)> {
        self.all().filter(|item| item.address > 0).map(|item| (item.id, item.address))
    }

    pub fn memory_size(&self) -> usize {
        self.0.len() * Self::ITEM_SIZE
    }

    /// Returns the blob that has ended, if there is one.
    pub fn apply(&mut self, change: ItemChange) -> Option<(RunId, u64)> {
        let ended = match change {
            ItemChange::Put(item) => {
                self.0.insert(item.id, item);
                return None;
            }
            ItemChange::End(id) => self.0.remove(&id)?,
        };
        if self.0.capacity() > 64.max(4 * self.0.len()) {
            self.0.shrink_to_fit();
        }
        (ended.address > 0).then_some((ended.id, ended.address))
    }
}
