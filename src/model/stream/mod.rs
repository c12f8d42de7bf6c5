//! The state of one stream: the summaries of its blocks, and how far its readers have got.

mod block;
mod requests;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

pub use block::Block;
pub use requests::{
    Backlog, Bookmark, Extent, Lag, Order, Read, Status, StreamAnswer, StreamRequest, Stretch,
};

use super::{Name, Time};

/// The most blocks that are read, or merged, at a time.
const MOST_BLOCKS: usize = 512;

/// The most blocks whose weights are added up for a [`Backlog`].
const MOST_WEIGHED: usize = 4096;

#[derive(Debug, Default)]
pub struct Stream {
    /// Without a gap, each with the cost of all that came before it.
    blocks: VecDeque<(Block, u64)>,
    extent: Extent,
    /// The cost of all blocks so far, with those that have gone.
    total_cost: u64,
    /// The first offsets of the loose blocks.
    loose: BTreeSet<u64>,
    loose_weight: usize,
    /// For each reader, the first offset that it still needs.
    holds: BTreeMap<Name, u64>,
}

impl Stream {
    /// Puts together what a journal held. Also returns the blocks that are not needed any more.
    pub fn restore(mut blocks: Vec<Block>, stored: Extent, now: Time) -> (Self, Vec<Block>) {
        blocks.sort_unstable_by_key(|block| block.first);
        let mut stream = Self::default();
        stream.blocks.reserve_exact(blocks.len());
        stream.extent = Extent { first: stored.first, next: stored.first };
        let mut unneeded = Vec::new();
        for block in blocks {
            let is_repeat = block.first < stream.extent.next && !stream.blocks.is_empty();
            if block.end() <= stream.extent.next || is_repeat {
                unneeded.push(block);
            } else {
                stream.fill_gap(block.first, block.appended);
                stream.push(block);
            }
        }
        stream.fill_gap(stored.next, now);
        (stream, unneeded)
    }

    /// A salvage leaves gaps. Blocks that stand for them let readers count what they have lost.
    fn fill_gap(&mut self, until: u64, time: Time) {
        match u32::try_from(until.saturating_sub(self.extent.next)) {
            Ok(0) => {}
            Ok(count) => self.push(Block::lost(self.extent.next, count, time)),
            Err(_) => self.extent.next = until,
        }
    }

    pub fn extent(&self) -> Extent {
        self.extent
    }

    /// Counts offsets from 0 again. It must be empty.
    pub fn start_over(&mut self) {
        self.extent = Extent::default();
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    pub fn memory_size(&self) -> usize {
        self.blocks.capacity() * size_of::<(Block, u64)>()
    }

    /// The cost of its blocks.
    pub fn size(&self) -> u64 {
        self.size_from(0)
    }

    /// The part of that which a reader still needs.
    pub fn needed_size(&self) -> u64 {
        self.size_from(self.needed_from())
    }

    pub fn loose_weight(&self) -> usize {
        self.loose_weight
    }

    fn size_from(&self, offset: u64) -> u64 {
        self.blocks.get(self.index_of(offset)).map_or(0, |(_, before)| self.total_cost - before)
    }

    /// That of the block with `offset`, or else of the next one.
    fn index_of(&self, offset: u64) -> usize {
        self.blocks.partition_point(|(block, _)| block.end() <= offset)
    }

    pub fn contains(&self, block: &Block) -> bool {
        self.blocks.get(self.index_of(block.first)).is_some_and(|(own, _)| own == block)
    }

    /// `block` must follow the last one.
    pub fn push(&mut self, block: Block) {
        if self.blocks.len() == self.blocks.capacity() {
            // Doubling would leave up to half of a long history's memory unused.
            self.blocks.reserve_exact(self.blocks.len() / 8 + 8);
        }
        self.blocks.push_back((block, self.total_cost));
        self.total_cost += block.cost();
        self.extent.next = block.end();
        if block.is_loose {
            self.loose.insert(block.first);
            self.loose_weight += block.weight as usize;
        }
    }

    fn forget_if_loose(&mut self, block: &Block) {
        if self.loose.remove(&block.first) {
            self.loose_weight -= block.weight as usize;
        }
    }

    /// A new reader needs all there is, until it says otherwise.
    pub fn set_readers<'a>(&mut self, readers: impl Iterator<Item = &'a Name>) {
        let known = |reader| self.holds.get(reader).copied().unwrap_or(0);
        self.holds = readers.map(|reader| (reader.clone(), known(reader))).collect();
    }

    pub fn hold(&mut self, reader: &Name, offset: u64) {
        self.holds.get_mut(reader).into_iter().for_each(|hold| *hold = offset);
    }

    fn needed_from(&self) -> u64 {
        self.holds.values().copied().fold(self.extent.next, u64::min)
    }

    /// The oldest block, and whether every reader has finished with it.
    pub fn oldest(&self) -> Option<(&Block, bool)> {
        self.blocks.front().map(|(block, _)| (block, block.end() <= self.needed_from()))
    }

    pub fn newest(&self) -> Option<&Block> {
        self.blocks.back().map(|(block, _)| block)
    }

    pub fn pop_oldest(&mut self) -> Option<Block> {
        let (block, _) = self.blocks.pop_front()?;
        self.forget_if_loose(&block);
        self.extent.first = self.extent.first.max(block.end());
        if self.blocks.capacity() > 64 + 2 * self.blocks.len() {
            self.blocks.shrink_to_fit();
        }
        Some(block)
    }

    /// Hides what lies before `offset`, as far as the readers have finished with it. Returns how many
    /// messages that is. Their blocks have yet to be [removed](Stream::pop_oldest).
    pub fn delete_before(&mut self, offset: u64) -> u64 {
        let count = offset.min(self.needed_from()).saturating_sub(self.extent.first);
        self.extent.first += count;
        count
    }

    /// The loose blocks that should now become one, which is to weigh about `full`. Their messages
    /// were stored within `span`, since they will all be kept for as long as the last.
    pub fn due_to_merge(&self, full: usize, span: Duration) -> Vec<Block> {
        let Some(&first) = self.loose.first() else { return Vec::new() };
        let can_grow = self.blocks.back().is_some_and(|(last, _)| last.is_loose);
        if can_grow && self.loose_weight < full && self.loose.len() < MOST_BLOCKS {
            return Vec::new();
        }
        let mut due = Vec::<Block>::new();
        let mut weight = 0;
        for (block, _) in self.blocks.range(self.index_of(first)..).take(MOST_BLOCKS) {
            let is_late = due.first().is_some_and(|first| block.appended > first.appended + span);
            if !block.is_loose || weight >= full || is_late {
                break;
            }
            weight += block.weight as usize;
            due.push(*block);
        }
        due
    }

    /// Puts `merged` in the place of the blocks that have the same offsets.
    pub fn replace(&mut self, merged: Block) {
        let at = self.index_of(merged.first);
        self.total_cost = self.blocks.get(at).map_or(self.total_cost, |&(_, before)| before);
        let tail = Vec::from_iter(self.blocks.drain(at..).map(|(block, _)| block));
        tail.iter().for_each(|block| self.forget_if_loose(block));
        self.push(merged);
        tail.into_iter().filter(|block| block.first >= merged.end()).for_each(|it| self.push(it));
    }

    /// The blocks that `read` asks for, without their bytes. The stream could grow to `limit`.
    pub fn stretch(&self, read: &Read, limit: u64) -> Stretch {
        let Extent { first, next } = self.extent;
        let cursor = read.cursor.clamp(first, next);
        let at = self.index_of(cursor);
        let backlog = self.backlog(cursor, limit);
        let mut stretch = Stretch { extent: self.extent, blocks: Vec::new(), cursor, backlog };
        let mut weight = 0;
        let mut visit = |&(block, _): &(Block, u64)| {
            if weight >= read.weight || stretch.blocks.len() == MOST_BLOCKS {
                return false;
            }
            if block.overlaps(&read.times) {
                weight += block.weight as usize;
                stretch.blocks.push((block, None));
            }
            stretch.cursor = match read.order {
                Order::Oldest => block.end(),
                Order::Newest => block.first.max(first),
            };
            true
        };
        match read.order {
            Order::Oldest => self.blocks.range(at..).all(&mut visit),
            Order::Newest => {
                let end = self.blocks.partition_point(|(block, _)| block.first < cursor);
                cursor == first || self.blocks.range(..end).rev().all(&mut visit)
            }
        };
        stretch
    }

    fn backlog(&self, cursor: u64, limit: u64) -> Backlog {
        let at = self.index_of(cursor);
        let weights = self.blocks.range(at..).take(MOST_WEIGHED).map(|(block, _)| block.weight);
        Backlog {
            since: self.start_of(at).unwrap_or_default(),
            weight: weights.map(u64::from).sum(),
            is_pressing: self.size_from(cursor) > limit / 4,
        }
    }

    /// Roughly when the first message of a block was stored.
    fn start_of(&self, at: usize) -> Option<Time> {
        let (block, _) = self.blocks.get(at)?;
        let before = at.checked_sub(1).map_or(Time(0), |before| self.blocks[before].0.appended);
        Some(block.times.first.max(before).min(block.appended))
    }

    pub fn status(&self, limit: u64) -> Status {
        let Extent { first, next } = self.extent;
        let lag = |(reader, &offset): (&Name, &u64)| Lag {
            reader: reader.clone(),
            messages: next.saturating_sub(offset.max(first)),
            bytes: self.size_from(offset),
        };
        Status {
            extent: self.extent,
            size: self.size(),
            spare: self.size() - self.needed_size(),
            limit,
            oldest: self.start_of(0),
            readers: self.holds.iter().map(lag).collect(),
        }
    }
}
