//! A queue's changes on their way into the journal.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::paging::Paging;
use super::{QueueActor, Retract};
use crate::actors::handle::Handle;
use crate::model::{Entry, Refusal, Time};
use crate::storage;
use crate::storage::Receipt;

/// A write that must succeed before its changes may be confirmed.
#[must_use]
pub struct Commit {
    receipt: Receipt,
    /// What the queue must give up again if the write fails.
    added: Option<(Handle<QueueActor>, Added)>,
}

/// The messages that one batch has added to a queue.
pub struct Added {
    pub(super) arrivals: RangeInclusive<Time>,
    pub(super) priorities: RangeInclusive<u64>,
    pub(super) count: usize,
    /// Keeps them from going cold while they may have to be withdrawn.
    _token: Option<Arc<()>>,
}

impl Added {
    #[inline]
    pub(super) fn including(earlier: Option<Self>, entry: &Entry) -> Self {
        let arrived = entry.arrived;
        let priority = entry.message.priority;
        let Some(Self { arrivals, priorities, count, _token }) = earlier else {
            return Self {
                arrivals: arrived..=arrived,
                priorities: priority..=priority,
                count: 1,
                _token: None,
            };
        };
        Self {
            arrivals: *arrivals.start()..=arrived,
            priorities: priority.min(*priorities.start())..=priority.max(*priorities.end()),
            count: count + 1,
            _token,
        }
    }

    pub(super) fn held_back_by(self, paging: &mut Paging) -> Self {
        Self { _token: Some(paging.hold_back(*self.arrivals.start())), ..self }
    }
}

impl Commit {
    pub(super) fn new(receipt: Receipt, added: Option<(Handle<QueueActor>, Added)>) -> Self {
        Self { receipt, added }
    }

    pub async fn confirm(self) -> Result<(), Refusal> {
        let result = storage::answer(self.receipt).await;
        if let (Err(_), Some((queue, added))) = (&result, self.added) {
            let _ = queue.ask(|done| Retract(added, done)).await;
        }
        result
    }

    /// Has the queues give up the messages that these writes add, and record that.
    pub async fn retract_all(commits: Vec<Self>) {
        for (queue, added) in commits.into_iter().filter_map(|commit| commit.added) {
            let _ = queue.ask(|done| Retract(added, done)).await;
        }
    }

    /// Waits for all of them, and returns the first failure.
    pub async fn confirm_all(commits: Vec<Self>) -> Result<(), Refusal> {
        let mut result = Ok(());
        for commit in commits {
            result = result.and(commit.confirm().await);
        }
        result
    }
}

/// For a write that adds no message.
impl From<Receipt> for Commit {
    fn from(receipt: Receipt) -> Self {
        Self::new(receipt, None)
    }
}
