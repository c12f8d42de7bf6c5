//! Items: small values that a journal keeps under an id, until they are replaced or ended.
//!
//! A journal hands them all back at a start. An item may have a blob, which is read only on request.
//!
//! The types here are part of the stored format.

use serde::{Deserialize, Serialize};

use crate::model::stream::{Block, Bookmark, Extent};
use crate::model::{Body, Name, RunId, Time};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Item {
    pub id: RunId,
    /// The queue or stream that it belongs to.
    pub owner: Name,
    /// Where the journal has put its blob, if it needs more than the id to find that.
    pub address: u64,
    pub value: Value,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Value {
    /// Its bytes are the item's blob.
    Block(Block),
    /// A block that will soon be merged, and is not worth a blob.
    LooseBlock(Block, Body),
    /// It keeps a stream's offsets when the blocks that had them have gone.
    Extent(Extent),
    Bookmark(Bookmark),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ItemChange {
    /// Replaces any earlier item with its id.
    Put(Item),
    /// Also ends the blob.
    End(RunId),
}

impl Item {
    /// Roughly what one takes in a journal, besides names and bytes.
    const BASE_SIZE: usize = 64;

    /// Roughly what it takes in a journal, without its blob.
    pub fn stored_size(&self) -> usize {
        let own = match &self.value {
            Value::LooseBlock(_, packed) => packed.len(),
            Value::Bookmark(bookmark) => bookmark.room.len(),
            Value::Block(_) | Value::Extent(_) => 0,
        };
        Self::BASE_SIZE + self.owner.len() + own
    }

    /// Translates its times to another clock.
    pub fn shift(&mut self, shift: impl Fn(Time) -> Time) {
        if let Value::Block(block) | Value::LooseBlock(block, _) = &mut self.value {
            block.appended = shift(block.appended);
        }
    }
}

impl ItemChange {
    pub fn item(&self) -> Option<&Item> {
        if let Self::Put(item) = self { Some(item) } else { None }
    }

    pub fn item_mut(&mut self) -> Option<&mut Item> {
        if let Self::Put(item) = self { Some(item) } else { None }
    }
}
