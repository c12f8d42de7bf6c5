//! Amazon SQS's JSON protocol.

pub mod attributes;
mod calls;
mod fault;
pub mod messages;
mod names;
pub mod signature;

pub use calls::*;
pub use fault::{Code, Fault};
pub use names::{ACCOUNT_PATH, Arn, QueueUrl};

/// The most entries in a batch.
pub const MAX_ENTRIES: usize = 1000;
