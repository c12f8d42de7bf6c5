//! Rewriting a slot's oldest live records at its end, so that the waste around them can be trimmed.

use std::collections::HashMap;

use super::Log;
use crate::model::Name;
use crate::storage::nats::Error;
use crate::storage::nats::commit::Commit;
use crate::storage::nats::index::LiveCommit;
use crate::storage::runs::RunChange;
use crate::storage::{Changes, ItemChange};

/// While runs are being packed, more waste is borne: this many times the size of the oldest commit.
const PACKING_SLACK: usize = 4;

/// How many bytes, and how many commits, are rewritten at a time, so that no request waits long.
const CLEANING_BYTES: usize = 1 << 20;
const CLEANING_COMMITS: usize = 1000;
/// A step is also at most this share of the journal's limit, as a divisor.
const CLEANING_SHARE: u64 = 100;

/// A full journal is cleaned for the sake of packing if that frees this share of its limit.
const STUCK_WASTE_SHARE: u64 = 50;
/// How many items and records of runs are rewritten at a time.
const RECORDS_STEP: usize = 4096;

impl Log {
    pub(super) fn is_wasteful(&self) -> bool {
        let space = self.unconfirmed.space();
        if space.is_exceeded() {
            return self.index.has_waste();
        }
        // Packing waits for space, which only cleaning can give it.
        let is_packing_stuck = !self.cold.runs.unpacked.is_empty() && !self.may_pack();
        if is_packing_stuck && self.index.waste() as u64 > space.limit() / STUCK_WASTE_SHARE {
            return true;
        }
        // What is left of a large batch is likely to go cold next, and then need not be written again.
        let slack = self.packing_until.map_or(0, |_| PACKING_SLACK * self.index.oldest_size());
        self.index.is_wasteful(self.cold.runs.bytes(), slack)
    }

    fn cleaning_step(&self) -> usize {
        let share = self.unconfirmed.space().limit() / CLEANING_SHARE;
        CLEANING_BYTES.min(share.try_into().unwrap_or(usize::MAX))
    }

    /// Cleaning and packing write a second copy before the first can go.
    pub(super) fn may_clean(&self) -> bool {
        let most = || self.index.oldest_live_size().max(self.cleaning_step());
        self.is_wasteful() && self.unconfirmed.space().can_hold(most())
    }

    /// Writes the oldest messages, keys, items and records of runs again, so that all which lies around
    /// them can be trimmed.
    pub(super) async fn clean(&mut self) -> Result<(), Error> {
        // The records come from memory, which must not be ahead of the stream.
        if self.cold.runs.has_changes() {
            self.commit().await?;
        }
        let mut moved = HashMap::<Name, Changes>::new();
        let mut records = Vec::new();
        let mut bytes_read = 0;
        let mut items = 0;
        let oldest = self.index.live_commits().take(CLEANING_COMMITS);
        'commits: for LiveCommit { serial, parts, runs } in Vec::from_iter(oldest) {
            // Moving the records may be enough, and costs far less than moving messages.
            let rewritten = records.len() + items;
            if rewritten > 0 && (parts.is_some() || rewritten >= RECORDS_STEP) {
                break;
            }
            for item in runs.iter().filter_map(|&id| self.items.get(id)) {
                if bytes_read >= self.cleaning_step() {
                    break 'commits;
                }
                bytes_read += item.stored_size();
                items += 1;
                let changes = moved.entry(item.owner.clone()).or_default();
                changes.items.push(ItemChange::Put(item.clone()));
            }
            for record in runs.into_iter().filter_map(|id| self.cold.runs.get(id)) {
                // A record has the lease of each of its messages.
                if bytes_read >= self.cleaning_step() {
                    break 'commits;
                }
                bytes_read += record.updates() * Changes::UPDATE_SIZE;
                records.push(RunChange::Put(record.clone()));
            }
            let Some(parts) = parts else { continue };
            let has_keys = self.index.forget_keys(serial);
            let size = parts.last().map_or(0, |&(_, end)| end);
            let bytes = self.chain.read(&parts, 0..size).await?.unwrap_or_default();
            let Some(commit) = Commit::decode(&bytes) else {
                // Their queues find them damaged, and count them, if they need their bodies.
                for (queue, lost) in self.index.removal_of(serial) {
                    moved.entry(queue).or_default().removed.extend(lost.removed);
                }
                continue;
            };
            for (section, bodies) in commit.laid_out() {
                let envelopes = commit.appendix.envelopes.get(&section.queue);
                for (head, body) in section.added.iter().zip(bodies) {
                    if let Some(head) = self.index.current(&section.queue, head, serial) {
                        let changes = moved.entry(section.queue.clone()).or_default();
                        if let Some((id, headers)) =
                            envelopes.and_then(|envelopes| envelopes.find(head.arrived))
                        {
                            changes.envelopes.push(head.arrived, id, headers);
                        }
                        changes.added.push(head);
                        changes.bodies.extend_from_slice(&bytes[body]);
                    }
                }
            }
            let now = self.chain.now();
            for (queue, key) in
                commit.appendix.keys.into_iter().filter(|(_, key)| has_keys && key.expires > now)
            {
                moved.entry(queue).or_default().keys.push(key);
            }
            bytes_read += size;
            if bytes_read >= self.cleaning_step() {
                break;
            }
        }
        self.write(moved.into_iter().collect(), records).await
    }
}
