//! What the broker does, as plain data: no I/O, no actors, and the time is passed in.
//!
//! The types that can be serialized pass between the replicas of a cluster, which know fields and
//! variants only by their order. A new variant goes last, and a new field needs a new format version.

pub mod access;
mod body;
mod command;
mod message;
mod name;
mod outcome;
pub mod queue;
pub mod rules;
mod slot;
pub mod text;
mod time;

pub use body::{Body, Digest, Hashing};
pub use command::{Command, Fetch, Op, SendMode, Settlement, Space, WillChange};
pub use message::{Entry, History, LeaseId, Message, Trace, Visits};
#[cfg(test)]
pub use name::name;
pub use name::{BadName, Destination, Kind, Name, ReplyKey};
pub use outcome::{Counts, Custody, Delivery, DropReason, FrontEnd, Outcome, Refusal};
pub use slot::{ReplicaId, Slot};
pub use time::Time;
