//! What a journal stores about a run besides its packed messages, which never change.
//!
//! The types here are part of the stored format.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::pack::MOST_MESSAGES;
use crate::model::{Content, Entry, Envelope, Name, Run, RunId, sharing};
use crate::storage::record::Options;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunRecord {
    pub queue: Name,
    #[serde(with = "sharing")]
    pub run: Arc<Run>,
    /// Where the journal has put the packed messages, if it needs more than the id to find them.
    pub address: u64,
    /// Present once the summary is out of date, so that a start must read the run.
    pub progress: Option<Box<RunEdits>>,
}

/// What has happened to the messages of a run, by their positions in it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RunEdits {
    /// A bit for each.
    #[serde(with = "serde_bytes")]
    removed: Vec<u8>,
    updated: BTreeMap<u32, Options>,
}

/// One change to a run's [`RunEdits`]. Its updates are applied before its removals.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Edit {
    pub updated: Vec<(u32, Options)>,
    pub removed: Vec<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum RunChange {
    /// Replaces any earlier record of the run.
    Put(RunRecord),
    Edit(RunId, Edit),
    End(RunId),
}

impl RunChange {
    pub fn id(&self) -> RunId {
        match self {
            Self::Put(record) => record.run.id,
            Self::Edit(id, _) | Self::End(id) => *id,
        }
    }
}

impl RunEdits {
    fn is_removed(&self, number: u32) -> bool {
        self.removed.get(number as usize / 8).is_some_and(|bits| bits & (1 << (number % 8)) != 0)
    }
}

impl RunRecord {
    pub fn new(queue: Name, run: Arc<Run>, address: u64) -> Self {
        Self { queue, run, address, progress: None }
    }

    /// A checksum only shows that a record is as it was written. This shows that it makes sense.
    pub fn is_sound(&self) -> bool {
        (1..=MOST_MESSAGES).contains(&self.run.len()) && self.run.id.0 >= 0
    }

    /// How many of its messages are left.
    pub fn live(&self) -> usize {
        let removed = self.progress.iter().flat_map(|progress| &progress.removed);
        self.run.len().saturating_sub(removed.map(|bits| bits.count_ones() as usize).sum())
    }

    /// How many of them have options that differ from the packed ones.
    pub fn updates(&self) -> usize {
        self.progress.as_ref().map_or(0, |progress| progress.updated.len())
    }

    pub fn edit(&mut self, edit: &Edit) {
        let progress = self.progress.get_or_insert_default();
        progress.removed.resize(self.run.len().div_ceil(8), 0);
        progress.updated.extend(edit.updated.iter().cloned());
        for number in edit.removed.iter().filter(|&&number| number < self.run.count) {
            progress.removed[*number as usize / 8] |= 1 << (number % 8);
            progress.updated.remove(number);
        }
    }

    /// Those of the packed entries that are left, as they are now, each with its position in the run.
    pub fn current(&self, packed: Vec<Entry>) -> impl Iterator<Item = (u32, Entry)> {
        (0..self.run.count).zip(packed).filter_map(|(number, mut entry)| {
            let Some(progress) = &self.progress else { return Some((number, entry)) };
            if let Some(options) = progress.updated.get(&number) {
                let content = content_of(&entry);
                entry.message = options.message(Default::default());
                entry.message.load(content);
            }
            (!progress.is_removed(number)).then_some((number, entry))
        })
    }
}

pub fn content_of(Entry { message, .. }: &Entry) -> Content {
    let envelope = message.id().map(|id| Envelope { id, headers: message.headers().cloned() });
    Content { body: message.body.clone(), envelope }
}
