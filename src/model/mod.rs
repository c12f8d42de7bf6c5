//! What the broker does, as plain data: no I/O, no actors, and the time is passed in.
//!
//! The types that can be serialized pass between the replicas of a cluster, which know fields and
//! variants only by their order. A new variant goes last, and a new field needs a new format version.

pub mod access;
mod backoff;
mod body;
mod command;
mod credentials;
mod entry;
mod envelope;
pub mod fields;
mod filter;
mod glob;
mod group;
mod headers;
mod history;
mod id_text;
mod key;
mod message;
mod name;
mod outcome;
mod policy;
pub mod queue;
mod requests;
mod route;
pub mod rules;
mod run;
pub mod sharing;
mod slot;
mod spender;
pub mod stream;
mod tail;
pub mod text;
mod time;
mod ttl;
mod wildcard;

pub use backoff::Backoff;
pub use body::{Body, Digest, Hashing};
pub use command::{
    Chunk, Command, Feedback, Fetch, Group, Hiding, Nack, Op, SendMode, Settlement, Space,
    WillChange,
};
pub use entry::Entry;
pub use envelope::{Content, Envelope, Envelopes, MessageId, size_of_distinct};
pub use filter::{Filter, Selection};
pub use group::GroupId;
pub use headers::{AttributeEdits, BadHeader, Headers, RecentHeaders};
pub use history::{History, LeaseId, LeaseState};
pub use key::{Fingerprint, Key, KeyId};
pub use message::{Message, Stamper, Trace, Visits};

#[cfg(test)]
pub use name::name;
pub use name::{BadName, Destination, Kind, Name, ReplyKey};
pub use outcome::{Arrivals, Counts, Custody, Delivery, DropReason, FrontEnd, Outcome, Refusal};
pub use requests::{
    Aim, Choice, Findings, Found, Listed, Listing, MessageState, Move, MoveReport, OverviewOptions,
    Search,
};
pub use run::{Period, Position, Run, RunId};
pub use slot::{ReplicaId, Slot};
pub use spender::Spender;
pub use tail::{Sighting, TailFilter};
pub use time::Time;
pub use wildcard::{Topic, Wildcard};
