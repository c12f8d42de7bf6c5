//! Checkouts, which are how a sink holds messages.
//!
//! A checked-out message counts as leased. Unlike a lease, a checkout has no end, uses no attempt and
//! is not stored, so after a crash the message is simply ready.
//!
//! A sink does not lease, since leases would use up attempts during an outage.

use serde::{Deserialize, Serialize};

use crate::model::{Entry, Time};

/// What a sink's batch still has space for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkout {
    pub messages: usize,
    /// Of bodies. The first message of a batch may have more.
    pub bytes: usize,
    /// What the messages may take once they are loaded, with the same exception.
    pub memory: usize,
    /// `None` while the batch is empty.
    pub kind: Option<BatchKind>,
}

/// Only messages of one kind share a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BatchKind {
    Fresh,
    /// They were set aside together, until this time.
    SetAside(Time),
}

impl BatchKind {
    pub fn of(entry: &Entry) -> Self {
        match entry.message.history().refused_since() {
            Some(_) => Self::SetAside(entry.ready_time()),
            None => Self::Fresh,
        }
    }
}

impl Checkout {
    /// Counts `entry` in, if it may join the batch.
    pub fn admit(&mut self, entry: &Entry) -> bool {
        let kind = BatchKind::of(entry);
        let size = entry.message.body.size();
        let fits =
            self.messages > 0 && self.kind.is_none_or(|own| own == kind && size <= self.bytes);
        if fits {
            self.messages -= 1;
            self.bytes = self.bytes.saturating_sub(size);
            self.kind = Some(kind);
        }
        fits
    }
}

/// How refused messages wait for their next try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SetAside {
    pub refused_since: Time,
    pub until: Time,
    pub uses_attempt: bool,
}
