//! The messages that a queue drops.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::state::State;
use crate::hooks::Hook;
use crate::model::{DropReason, Entry, Kind};
use crate::telemetry::traces;
use crate::telemetry::traces::Subject;

impl State {
    pub(super) fn drop_entries(&mut self, entries: Vec<Entry>, reason: DropReason) {
        if entries.is_empty() {
            return;
        }
        self.runtime.metrics.drop_messages(reason, entries.len());
        self.trace_drops(&entries, reason);
        let goes_to_on_drop = matches!(
            reason,
            DropReason::Expired
                | DropReason::Overflow
                | DropReason::MaxAttempts
                | DropReason::Rejected
        );
        if goes_to_on_drop {
            self.run_on_drop(entries, reason);
        } else {
            self.record_removal(&entries);
        }
    }

    /// Removes dropped entries from the journal. If `on_drop` must see them first, it tells when that is over.
    pub(super) fn run_on_drop(
        &mut self,
        entries: Vec<Entry>,
        reason: DropReason,
    ) -> Option<oneshot::Receiver<()>> {
        let Some(own) = self.handle().filter(|_| self.runtime.hooks.has(Hook::Drop)).cloned()
        else {
            self.record_removal(&entries);
            return None;
        };
        self.submit_changes();
        Some(Arc::clone(&self.host).run_on_drop(own, entries, reason))
    }

    pub(super) fn trace_drops(&self, entries: &[Entry], reason: DropReason) {
        for Entry { message, .. } in entries {
            if let Some(trace) = message.trace() {
                let subject = Subject {
                    kind: Kind::Queue,
                    name: &self.stats.name,
                    size: message.body.size(),
                    headers: message.headers(),
                };
                traces::dropped(trace, subject, reason);
            }
        }
    }
}
