//! What the broker does, as plain data: no I/O, no actors, and the time is passed in.

pub mod access;
mod body;
mod command;
mod message;
mod name;
mod outcome;
pub mod queue;
mod time;

pub use body::{Body, Digest, Hashing};
pub use command::{Command, Fetch, Op, SendMode, WillChange};
pub use message::{Entry, Message, Trace, Visits};
#[cfg(test)]
pub use name::name;
pub use name::{BadName, Kind, Name, ReplyKey};
pub use outcome::{Delivery, DropReason, FrontEnd, Outcome, Refusal};
pub use time::Time;
