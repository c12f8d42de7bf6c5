//! The errors of last attempts, until their messages have moved to a dead-letter queue.
//!
//! They are kept apart, because a message that is paged out cannot be given a header.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::Time;
use crate::runtime::memory::Reservation;

/// By the arrival of the message. Those of one `nack` share theirs.
pub type LastErrors = BTreeMap<Time, Arc<LastError>>;

pub struct LastError {
    pub text: Box<str>,
    pub _memory: Reservation,
}
