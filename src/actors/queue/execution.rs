//! One batch while it runs.

use std::sync::Arc;

use super::journaling::DiskBudget;
use super::reader::Lookup;
use crate::model::{Entry, Outcome, Stamper, Time};
use crate::runtime::taps::Tap;
use crate::storage::Receipt;

pub(super) struct Execution {
    pub now: Time,
    pub outcomes: Vec<Outcome>,
    /// The memory that the queue may reach, together with what this batch has fetched.
    pub ceiling: usize,
    /// The memory of the messages that it has fetched.
    pub fetched: usize,
    /// How many more messages may be handed out before the next commit.
    pub takes_left: usize,
    pub received: u64,
    pub duplicates: usize,
    /// The messages that new ones have pushed out.
    pub overflow: Vec<Entry>,
    /// Some operation in the batch compares bodies, and all of them are hashed.
    pub compares: bool,
    /// Present if there is a journal.
    pub disk: Option<DiskBudget>,
    /// Present after the system's clock has been set. Ids must show the real time, so they are then
    /// stamped instead of derived from arrivals.
    pub stamper: Option<Stamper>,
    pub taps: Vec<Arc<Tap>>,
    /// The receipts of purges.
    pub purges: Vec<Receipt>,
    /// An outcome tells of a change that a crash must not undo.
    pub must_store: bool,
    pub lookup: Lookup,
}

/// What follows an operation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flow {
    Next,
    /// The batch ends with it.
    Last,
    /// The batch ends, and the operation is handed back.
    Blocked,
    /// The same, because it needs runs that are not loaded.
    Cold,
    /// The same, because too many takes wait for a commit.
    AwaitCommit,
    /// The same, because space is about to be freed.
    AwaitSpace,
    /// The same, because the queue has other work to do first.
    Again,
}
