//! Merging the loose blocks of small sends into one that is compressed.

use std::task::{Context, Poll};
use std::time::Duration;

use super::pending::Merge;
use super::state::State;
use crate::model::stream::Block;
use crate::model::{Body, Period, Time};
use crate::runtime::memory::{Pool, Pressure};
use crate::runtime::pools::PACKERS;
use crate::storage::{Changes, ItemChange, block};

/// A block expires whole, so only messages that came within `max_age / AGE_SHARE` are merged.
const AGE_SHARE: u32 = 16;

/// While memory is short, a block may be this many times lighter than a full one.
const SHORT_OF_MEMORY: usize = 16;

/// While memory is short, a stream that has been quiet for this long merges as little as `LEAST_WEIGHT`,
/// since the loose blocks of many such streams could fill the memory.
const QUIET: Duration = Duration::from_secs(1);
const LEAST_WEIGHT: usize = 1024;

impl State {
    pub(super) fn full_weight(&self) -> usize {
        Block::full_weight(self.retention.unwrap_or_default(), self.runtime.memory.limit())
    }

    /// Starts a merge if one is due, or ends the one that runs. Returns whether another may be due.
    pub(super) fn poll_merge(&mut self, cx: &mut Context<'_>) -> bool {
        if self.merge.is_none() {
            self.merge = self.start_merge();
        }
        let Some(Poll::Ready(merged)) = self.merge.as_mut().map(|it| it.merged.as_mut().poll(cx))
        else {
            return false;
        };
        let parts = self.merge.take().map(|merge| merge.parts).unwrap_or_default();
        // Some may have been trimmed meanwhile.
        if let Ok(merged) = &merged
            && parts.iter().all(|part| self.stream.contains(part))
        {
            self.replace(&parts, merged.clone());
        }
        merged.is_ok()
    }

    fn is_short_of_memory(&self) -> bool {
        self.journal.is_some() && self.runtime.memory.pressure() >= Pressure::High
    }

    /// When time alone makes a merge due.
    pub(super) fn next_merge(&self) -> Time {
        let is_worth_it = self.merge.is_none() && self.stream.loose_weight() >= LEAST_WEIGHT;
        let newest = self.stream.newest().filter(|_| is_worth_it && self.is_short_of_memory());
        newest.map_or(Time::NEVER, |block| block.appended + QUIET)
    }

    fn start_merge(&self) -> Option<Merge> {
        let memory = &self.runtime.memory;
        let full = match self.is_short_of_memory() {
            true if self.next_merge() <= self.now() => self.stream.loose_weight(),
            true => self.full_weight() / SHORT_OF_MEMORY,
            false => self.full_weight(),
        };
        let max_age = self.retention.and_then(|retention| retention.max_age);
        let parts = self.stream.due_to_merge(full, max_age.unwrap_or(Duration::MAX) / AGE_SHARE);
        let packed = Vec::from_iter(parts.iter().filter_map(|part| self.resident(part)));
        let weight = parts.iter().map(|part| part.weight as usize).sum::<usize>();
        (!parts.is_empty()).then(|| Merge {
            parts,
            merged: Box::pin(PACKERS.run(move || block::merge(&packed))),
            _memory: memory.reserve(Pool::Messages, 2 * weight),
        })
    }

    /// The parts end in the commit that stores the whole.
    fn replace(&mut self, parts: &[Block], merged: Option<Body>) {
        let (Some(first), Some(last)) = (parts.first(), parts.last()) else { return };
        let id = self.new_item_id();
        let summary =
            merged.as_ref().and_then(|it| block::summarize(it, id, first.first, last.appended));
        let block = summary.filter(|block| block.end() == last.end()).unwrap_or_else(|| {
            self.report_damage(first);
            let times = Period { first: first.times.first, last: last.times.last };
            let count = (last.end() - first.first) as u32;
            Block { id, first: first.first, times, count, size: 0, is_loose: false, ..*last }
        });
        let merged = merged.unwrap_or_default();
        let items = parts.iter().map(|part| ItemChange::End(part.id)).collect();
        let mut changes = Changes { items, ..Changes::default() };
        self.record(block, &merged, &mut changes);
        self.submit(changes, None);
        parts.iter().for_each(|part| self.release(part));
        self.keep(&block, merged);
        self.stream.replace(block);
    }
}
