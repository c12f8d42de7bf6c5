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

/// The most bytes of a request that brings no messages. Parsed, it takes many times as much.
pub const MAX_WITHOUT_BODIES: usize = 512 * 1024;
