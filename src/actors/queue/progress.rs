//! How far a queue's purges and hashing have got.

use std::collections::VecDeque;

use crate::model::queue::{Cursor, Queue};
use crate::model::{Digest, Hashing, Time};
use crate::storage::{Digests, Done, Receipt};

#[derive(Default)]
pub struct Background {
    /// The messages of each purge that are still to be freed, and who waits for that.
    pub purges: VecDeque<(Queue, Done)>,
    pub hashing: Option<HashJob>,
}

/// First it hashes the bodies in memory. Then it reads the hashes of the others, once, and fills them in.
pub struct HashJob {
    pub hashing: Option<Hashing>,
    pub stage: Stage,
    /// From the journal, in order of arrival.
    pub stored: Vec<Digests>,
    pub waiting: Vec<Done>,
}

pub enum Stage {
    InMemory(Cursor),
    Reading(Receipt<Digests>),
    FillingIn(Cursor),
}

impl Background {
    /// Whether it can go on without waiting for the journal.
    pub fn is_runnable(&self) -> bool {
        !self.purges.is_empty()
            || self.hashing.as_ref().is_some_and(|job| !matches!(job.stage, Stage::Reading(_)))
    }

    pub fn memory_size(&self, queue: &Queue) -> usize {
        let purged = self.purges.iter().map(|(purged, _)| purged.memory_size()).sum::<usize>();
        let stored = |job: &HashJob| {
            job.stored.iter().map(Vec::len).sum::<usize>() * size_of::<(Time, Digest)>()
        };
        purged + self.hashing.as_ref().map_or(0, |job| stored(job) + queue.cost_of_hashing())
    }
}
