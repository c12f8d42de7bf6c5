//! Letting the oldest history go: for its age, for the stream's limit, or because others need the space.

use std::pin::Pin;
use std::task::Context;

use tokio::sync::oneshot;

use super::Yielding;
use super::state::State;
use crate::model::rules::WhenFull;
use crate::model::stream::Block;
use crate::model::{Refusal, Spender, Time};
use crate::runtime::slices::SLICE;
use crate::storage::{Changes, ItemChange, Receipt, Value, ready};

/// The most blocks that one commit deletes, so that no request waits for a whole history.
const DELETION_STEP: usize = 256;

impl State {
    /// Trims a slice of what is due. Returns whether the next can follow at once.
    pub(super) fn poll_trim(&mut self, cx: &mut Context<'_>) -> bool {
        let now = self.now();
        let mut trimmed = 0;
        while trimmed < SLICE && self.is_oldest_due(now) {
            self.drop_oldest();
            trimmed += 1;
        }
        self.poll_deletions(cx) || trimmed == SLICE
    }

    fn is_oldest_due(&mut self, now: Time) -> bool {
        let Some((&oldest, is_spare)) = self.stream.oldest() else { return false };
        let is_over_limit = self.stream.size() + self.appends.cost > self.limit();
        oldest.end() <= self.stream.extent().first
            || (is_over_limit && (is_spare || self.drops_oldest()))
            || (is_spare && (self.expiry_of(&oldest) <= now || self.is_memory_needed()))
            || (self.drops_oldest() && self.is_about_to_be_refused())
    }

    fn drops_oldest(&self) -> bool {
        self.retention.is_some_and(|retention| retention.when_full == WhenFull::DropOldest)
    }

    fn expiry_of(&self, block: &Block) -> Time {
        let max_age = self.retention.and_then(|retention| retention.max_age);
        max_age.map_or(Time::NEVER, |max_age| block.appended + max_age)
    }

    /// With a journal only the summaries are in memory, and they may have a quarter of it.
    fn is_memory_needed(&mut self) -> bool {
        if let Some(journal) = &self.journal {
            let each = Block::SUMMARY_SIZE + journal.item_memory();
            return self.stream.block_count() * each > self.runtime.memory.limit() / 4;
        }
        self.publish_changes();
        self.runtime.memory.needs_spare_history()
    }

    /// Whether its history is in memory, has nearly filled that, and is large enough to matter.
    fn is_about_to_be_refused(&mut self) -> bool {
        let limit = self.runtime.memory.limit();
        self.journal.is_none() && self.stream.size() > limit as u64 / 16 && {
            self.publish_changes();
            self.runtime.memory.available(Spender::Sender) < limit / 4
        }
    }

    /// Returns what it cost.
    fn drop_oldest(&mut self) -> u64 {
        let Some(block) = self.stream.pop_oldest() else { return 0 };
        self.release(&block);
        if self.journal.is_some() {
            self.garbage.add(block.id);
        }
        block.cost()
    }

    /// When time alone makes something due.
    pub(super) fn next_trim(&self) -> Time {
        match self.stream.oldest() {
            Some((oldest, true)) => self.expiry_of(oldest),
            _ => Time::NEVER,
        }
    }

    pub(super) fn delete(&mut self, offset: u64) -> Result<(u64, Receipt), Refusal> {
        self.check_serving()?;
        let count = self.stream.delete_before(offset);
        Ok((count, self.await_deletions()))
    }

    pub(super) fn give_way(&mut self, bytes: u64, yielding: Yielding) -> (u64, Receipt) {
        let takes_any = yielding == Yielding::ByPolicy && self.drops_oldest();
        let mut freed = 0;
        while freed < bytes
            && self.check_serving().is_ok()
            && self.stream.oldest().is_some_and(|(_, is_spare)| is_spare || takes_any)
        {
            freed += self.drop_oldest();
        }
        (freed, if freed > 0 { self.await_deletions() } else { ready() })
    }

    fn await_deletions(&mut self) -> Receipt {
        let (done, receipt) = oneshot::channel();
        self.garbage.waiting.push(done);
        receipt
    }

    /// Has the journal delete a step of the garbage. Returns whether it has started one.
    fn poll_deletions(&mut self, cx: &mut Context<'_>) -> bool {
        if let Some(commit) = &mut self.garbage.commit {
            let std::task::Poll::Ready(answer) = Pin::new(commit).poll(cx) else { return false };
            self.garbage.commit = None;
            if let Err(refusal) = answer.unwrap_or(Err(Refusal::Storage)) {
                self.garbage.waiting.drain(..).for_each(|done| _ = done.send(Err(refusal.clone())));
            }
        }
        let step = self.garbage.ids.len().min(DELETION_STEP);
        let items = self.garbage.ids.drain(..step).map(ItemChange::End).collect();
        let mut changes = Changes { items, ..Changes::default() };
        self.record_extent(&mut changes);
        if changes.is_empty() {
            self.garbage.ids.shrink_to_fit();
            self.garbage.waiting.drain(..).for_each(|done| _ = done.send(Ok(())));
            return false;
        }
        let (done, commit) = oneshot::channel();
        self.submit(changes, Some(done));
        self.garbage.commit = Some(commit);
        true
    }

    /// A room that is no longer a stream is forgotten with the last of its history.
    fn record_extent(&mut self, changes: &mut Changes) {
        let extent = self.stream.extent();
        let is_over = self.retention.is_none() && self.stream.is_empty() && self.appends.is_empty();
        if is_over && self.garbage.ids.is_empty() {
            changes.items.extend(self.garbage.extent.take().map(|(id, _)| ItemChange::End(id)));
            self.stream.start_over();
        } else if self.garbage.extent.map_or(0, |(_, first)| first) != extent.first {
            let id = self.garbage.extent.map_or_else(|| self.new_item_id(), |(id, _)| id);
            changes.put_item(id, &self.stats.name, Value::Extent(extent));
            self.garbage.extent = Some((id, extent.first));
        }
    }
}
