//! The summary of a cold run: messages of one queue that only the journal holds.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::entry::Entry;
use super::envelope::MessageId;
use super::time::Time;

/// A place in line: priority, then arrival.
pub type Position = (u64, Time);

/// Names a cold run in its journal, or an item such as a stream's block or a reader's bookmark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RunId(pub i64);

impl RunId {
    /// Ids are random, so that queues, journals and replicas can all make them without asking.
    pub fn random() -> Self {
        Self(rand::random::<i64>() & i64::MAX)
    }
}

/// The earliest and the latest of some times.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Period {
    pub first: Time,
    pub last: Time,
}

impl Period {
    /// That of no times at all.
    pub const EMPTY: Self = Self { first: Time::NEVER, last: Time(0) };

    fn of(times: impl Iterator<Item = Time>) -> Self {
        times.fold(Self::EMPTY, Self::including)
    }

    #[inline]
    pub fn including(self, time: Time) -> Self {
        Self { first: self.first.min(time), last: self.last.max(time) }
    }

    fn shifted(self, shift: impl Fn(Time) -> Time) -> Self {
        Self { first: shift(self.first), last: shift(self.last) }
    }
}

/// All that a queue keeps of a cold run. This type is part of the stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub id: RunId,
    /// That of the message which would be delivered first.
    pub front: Position,
    pub arrivals: Period,
    pub deadlines: Period,
    /// When the delays end. It is zero for a run of ready messages.
    pub delays: Period,
    /// The earliest [ready time](Entry::ready_time).
    pub ready: Time,
    pub count: u32,
    /// The size of the bodies as they were sent.
    pub bytes: u32,
    /// The most that any of its messages has had.
    pub attempts: u32,
    /// Its messages have several priorities.
    pub is_mixed: bool,
    /// The sum of its entries' weights. It is not stored, so it is zero after a restart.
    #[serde(skip)]
    known_weight: u32,
    /// The times in its messages' ids. They are not stored either, and a search finds them out again.
    #[serde(skip)]
    ids: OnceLock<Period>,
}

impl Run {
    /// The weight of a full run. Larger ones would compress little better.
    pub const FULL_WEIGHT: usize = 1 << 20;
    /// The summary, and its place in the indexes of the queue and of the journal.
    pub const MEMORY_SIZE: usize = 376;
    /// Extra bytes reserved for each message of a run with mixed priorities. Such runs overlap, so
    /// a consumer needs many of them in memory at once.
    const MIXED_DEPOSIT: usize = 4;

    pub fn of(id: RunId, entries: &[Entry]) -> Self {
        let front = entries.iter().map(Entry::position).min().unwrap_or_default();
        let run = Self {
            id,
            front,
            arrivals: Period::of(entries.iter().map(|entry| entry.arrived)),
            deadlines: Period::of(entries.iter().map(Entry::deadline)),
            delays: Period::of(entries.iter().map(|entry| entry.message.history().not_before)),
            ready: entries.iter().map(Entry::ready_time).min().unwrap_or(Time::NEVER),
            count: entries.len() as u32,
            bytes: entries.iter().map(|entry| entry.message.body.size() as u32).sum(),
            attempts: entries
                .iter()
                .map(|entry| entry.message.history().attempts)
                .max()
                .unwrap_or(0),
            is_mixed: entries.iter().any(|entry| entry.message.priority != front.0),
            known_weight: Entry::total_weight(entries).try_into().unwrap_or(u32::MAX),
            ids: OnceLock::new(),
        };
        run.note_ids(entries);
        run
    }

    /// `entries` are all its messages. Nothing is learned if some are paged out.
    pub fn note_ids(&self, entries: &[Entry]) {
        if entries.len() == self.len() && !entries.iter().any(|it| it.message.body.is_stored()) {
            let time = |entry: &Entry| entry.message.id().map_or(entry.arrived, |id| id.time);
            let _ = self.ids.set(Period::of(entries.iter().map(time)));
        }
    }

    pub fn may_have(&self, id: MessageId) -> bool {
        self.ids.get().is_none_or(|ids| (ids.first..=ids.last).contains(&id.time))
    }

    pub fn len(&self) -> usize {
        self.count as usize
    }

    /// The sum of its entries' [weights](Entry::weight), or the most that it could be.
    pub fn weight(&self) -> usize {
        self.weight_among(Self::FULL_WEIGHT)
    }

    /// The same in a queue whose runs weigh `full` at most. A run whose weight is not known counts as
    /// that, because a few bytes of bodies may come with a whole run of headers.
    pub fn weight_among(&self, full: usize) -> usize {
        match self.known_weight {
            0 => {
                let most = if self.is_mixed { full / 8 } else { full };
                self.body_weight().max(most)
            }
            known => known as usize,
        }
    }

    /// The same without their headers.
    pub fn body_weight(&self) -> usize {
        self.bytes as usize + self.len() * Entry::BASE_WEIGHT
    }

    pub fn memory_size(&self) -> usize {
        Self::MEMORY_SIZE + if self.is_mixed { self.len() * Self::MIXED_DEPOSIT } else { 0 }
    }

    /// Stands for the `count` messages that are left in a run which cannot be read.
    pub fn remnant(&self, count: usize) -> Self {
        let bytes = self.bytes as usize * count / self.len().max(1);
        Self {
            count: count as u32,
            bytes: bytes as u32,
            delays: Period { first: Time(0), last: Time(0) },
            ids: OnceLock::new(),
            ..*self
        }
    }

    /// The same summary by another clock.
    pub fn shifted(&self, shift: impl Fn(Time) -> Time) -> Self {
        Self {
            front: (self.front.0, shift(self.front.1)),
            arrivals: self.arrivals.shifted(&shift),
            deadlines: self.deadlines.shifted(&shift),
            delays: self.delays.shifted(&shift),
            ready: shift(self.ready),
            ids: OnceLock::new(),
            ..*self
        }
    }
}
