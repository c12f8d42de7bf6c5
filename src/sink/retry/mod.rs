//! The rules by which a sink tries again. They do no I/O, and are told the time.
//!
//! An *outage* is a failure that no message can be blamed for. It pauses the whole sink. A *refusal*
//! may be one message's fault, or the destination may be refusing everything. Only a *proof* tells the
//! two apart: that the destination has accepted something else since.
//!
//! Refused messages are ordinary delayed ones, which carry the time of their first refusal. Those
//! that were set aside together have the same due time, and that alone brings them back as one batch.
//! So the sink keeps nothing for each of them, and any number can wait, in memory or cold.

mod pace;
mod refusals;
mod round;
mod shared;
#[cfg(test)]
mod tests;

pub use pace::Limits;
pub use round::{Fate, Part, Round, Step};
pub use shared::Retries;
