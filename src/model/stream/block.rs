//! The summary of a block: a stretch of a stream's messages that is stored in one piece.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::model::rules::Retention;
use crate::model::{Period, RunId, Time};

/// All that a stream keeps in memory of a block. This type is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    pub id: RunId,
    /// The offset of its first message.
    pub first: u64,
    /// When its last message was stored. Restored messages have older `times` than that.
    pub appended: Time,
    pub times: Period,
    pub count: u32,
    /// Its size as stored. It is 0 if the messages are lost.
    pub size: u32,
    /// Its size before compression.
    pub weight: u32,
    /// It is too small to be worth compressing, and waits to be merged with its neighbours.
    pub is_loose: bool,
}

impl Block {
    /// Larger blocks compress little better, and each page of a read must expand a whole one.
    const FULL_WEIGHT: usize = 256 << 10;
    /// Roughly what a summary takes, in memory or in a journal.
    pub const SUMMARY_SIZE: usize = 64;

    /// The weight of a full block. History goes a block at a time, so small limits need small blocks.
    pub fn full_weight(retention: Retention, max_memory: usize) -> usize {
        let of_disk = retention.max_disk.map_or(usize::MAX, |limit| limit as usize / 8);
        Self::FULL_WEIGHT.min(max_memory / 32).min(of_disk).max(1024)
    }

    /// Stands for messages of which nothing is known but that they came before `time`.
    pub(super) fn lost(first: u64, count: u32, time: Time) -> Self {
        Self {
            id: RunId(0),
            first,
            appended: time,
            times: Period { first: time, last: time },
            count,
            size: 0,
            weight: 0,
            is_loose: false,
        }
    }

    pub fn is_lost(&self) -> bool {
        self.size == 0
    }

    /// The offset after its last message.
    pub fn end(&self) -> u64 {
        self.first.saturating_add(self.count.into())
    }

    /// What it counts for against a stream's `max_disk`.
    pub fn cost(&self) -> u64 {
        u64::from(self.size) + Self::SUMMARY_SIZE as u64
    }

    pub fn overlaps(&self, times: &Range<Time>) -> bool {
        times.start <= self.times.last && self.times.first < times.end
    }
}
