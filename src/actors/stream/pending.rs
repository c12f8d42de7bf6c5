//! The work that a stream has begun, and of which it has yet to hear the end.

use std::collections::VecDeque;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::model::stream::Block;
use crate::model::{Body, Refusal, RunId, Time};
use crate::runtime::memory::Reservation;
use crate::storage::{Done, Receipt};

/// The blocks that have been promised a place, or have one and are not stored yet.
#[derive(Default)]
pub struct Appends {
    /// An id, a cost, and when the promise lapses.
    pub reservations: Vec<(u64, u64, Time)>,
    /// In order of offset.
    pub unconfirmed: VecDeque<(Block, Body)>,
    /// The cost of those blocks.
    pub cost: u64,
    /// For each append: the offset at which it ends, its commit, and who waits for that.
    pub commits: VecDeque<(u64, Receipt, Vec<Done>)>,
}

impl Appends {
    pub fn is_empty(&self) -> bool {
        self.reservations.is_empty() && self.commits.is_empty()
    }

    pub fn reserved(&self) -> u64 {
        self.reservations.iter().map(|&(_, cost, _)| cost).sum()
    }

    pub fn memory_size(&self) -> usize {
        (self.cost + self.reserved()) as usize
    }

    /// Ends with the last commit that is under way. `None` if there is none.
    pub fn await_stored(&mut self) -> Option<Receipt> {
        let (.., waiting) = self.commits.back_mut()?;
        let (done, receipt) = oneshot::channel();
        waiting.push(done);
        Some(receipt)
    }

    pub fn next_lapse(&self) -> Time {
        self.reservations.iter().map(|&(.., until)| until).fold(Time::NEVER, Time::min)
    }
}

/// Loose blocks that are being made one.
pub struct Merge {
    pub parts: Vec<Block>,
    /// `None` if one of the parts is damaged.
    pub merged: BoxFuture<'static, Result<Option<Body>, Refusal>>,
    pub _memory: Reservation,
}

/// The blocks that have left the stream, and that the journal still has.
#[derive(Default)]
pub struct Garbage {
    /// Oldest first.
    pub ids: VecDeque<RunId>,
    /// The item with the extent, and the first offset that it has. That makes all before it garbage at
    /// the next start, so a trim takes effect whole although it takes many commits.
    pub extent: Option<(RunId, u64)>,
    pub commit: Option<Receipt>,
    /// Those who wait until all of it has gone.
    pub waiting: Vec<Done>,
}

impl Garbage {
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty() && self.commit.is_none() && self.waiting.is_empty()
    }

    pub fn add(&mut self, id: RunId) {
        self.ids.push_back(id);
    }

    pub fn restore_extent(&mut self, id: RunId, first: u64) {
        self.ids.extend(self.extent.replace((id, first)).map(|(earlier, _)| earlier));
    }
}
