//! The journal of a cluster, in two JetStream streams: one for messages and one for rights.
//!
//! Each slot has a subject. One commit holds all the changes to a slot that are waiting. Each cold run
//! and each block of history has a subject of its own, so a replay skips the bodies.
//!
//! Writes are fenced: each names the record that it expects to follow, and JetStream refuses it
//! otherwise. The writer of the latest record is the owner, so a replica claims a slot by writing to
//! it. A separate key-value entry would have to be kept in step with that check, and would add a second
//! election to every NATS fault.

mod allowance;
mod blobs;
mod chain;
mod clock;
mod cold;
mod commit;
mod connection;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod index;
mod items;
mod log;
pub mod packer;
mod record;
mod replay;
mod rights;
mod salvage;
mod space;
mod stream;
mod unconfirmed;
mod window;

use std::sync::Arc;

use async_nats::jetstream::stream::{Config, DiscardPolicy};
pub use chain::Chain;
pub use connection::{Connection, MOVE_AFTER};
pub use items::Items;
pub use log::Log;
pub use rights::{News, Revision, Rights};
pub use salvage::{Salvaged, salvage};
pub use space::JournalBudget;
use stream::Stream;
pub use stream::{ELECTION_TIMEOUT, IfMissing};
pub use unconfirmed::Unconfirmed;
pub use window::SendWindow;

use crate::config::Cluster;
use crate::model::{RunId, Slot};
use crate::storage::Timekeeper;

/// Covers the streams' records, and what replicas say to each other.
pub const FORMAT: u32 = 3;

/// Replicas of this format and later can serve side by side, while one release replaces another.
pub const ROLLING_FORMAT: u32 = 2;

/// One for each slot, and under that one for each of its cold runs and blobs.
const JOURNAL_SUBJECTS: &[&str] = &["*", "*.*"];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Trying again may help.
    #[error("{0}")]
    Passing(String),
    /// Only the operator can mend it.
    #[error("{0}")]
    Lasting(String),
    /// The streams cannot be migrated until the operator has acted.
    #[error("{0}")]
    Upgrade(String),
    #[error("another replica has claimed the slot")]
    Fenced,
    #[error("{0}")]
    Damaged(Damage),
}

/// Something of a slot that no copy of the stream has.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Damage {
    #[error("record {0} is missing or damaged")]
    Record(u64),
    #[error("the cold run at record {1} is missing or damaged")]
    Run(RunId, u64),
}

impl Error {
    pub fn closed() -> Self {
        Self::passing("the connection has closed")
    }

    pub fn passing(cause: impl ToString) -> Self {
        Self::Passing(cause.to_string())
    }
}

pub struct Streams {
    journal: Stream,
    access: Stream,
    pub space: Arc<JournalBudget>,
}

/// What the journal's stream holds.
pub struct Usage {
    pub bytes: u64,
    /// Those that have records.
    pub slots: Vec<Slot>,
}

impl Streams {
    pub async fn open(
        connection: &Arc<Connection>,
        settings: &Cluster,
        if_missing: IfMissing,
    ) -> Result<Self, Error> {
        let space = Arc::new(JournalBudget::new(settings.max_disk));
        let open = |name, leaves, config| {
            Stream::open(connection, settings, name, leaves, config, if_missing)
        };
        let latest_only =
            Config { max_messages_per_subject: 1, allow_message_ttl: true, ..Config::default() };
        // By default, a stream that reaches a `max_bytes` deletes its oldest records.
        let lossless = Config { discard: DiscardPolicy::New, ..Config::default() };
        Ok(Self {
            journal: open("journal", JOURNAL_SUBJECTS, lossless).await?.counted_in(&space),
            access: open("access", &["*"], latest_only).await?.urgent(),
            space,
        })
    }

    /// The older of their versions.
    pub fn format(&self) -> u32 {
        self.journal.format.min(self.access.format)
    }

    /// The same as they are now, since another replica may have migrated them.
    pub async fn read_format(&self) -> Result<u32, Error> {
        Ok(self.journal.read_format().await?.min(self.access.read_format().await?))
    }

    /// Marks both as being of the current format, which older replicas refuse. Every record of an
    /// older format is a record of this one, so none is rewritten.
    pub async fn migrate(&self) -> Result<(), Error> {
        // Setting what is already there shows that NATS allows it, before anything has changed.
        let outdated =
            || [&self.journal, &self.access].into_iter().filter(|stream| stream.format < FORMAT);
        for stream in outdated() {
            stream.set_format(stream.format).await?;
        }
        for stream in outdated() {
            stream.set_format(FORMAT).await?;
        }
        Ok(())
    }

    pub fn chain(&self, slot: Slot, clock: Arc<dyn Timekeeper>) -> Chain {
        Chain::new(self.journal.clone(), slot, clock)
    }

    pub fn rights(&self) -> Rights {
        Rights::new(self.access.clone())
    }

    /// Also updates `space`. Fails unless the stream has a leader.
    pub async fn survey(&self) -> Result<Usage, Error> {
        let slots = self.journal.subject("*");
        let (bytes, subjects) = self.space.survey(self.journal.contents(&slots)).await?;
        let slots = subjects.iter().filter_map(|subject| subject.rsplit('.').next()?.parse().ok());
        Ok(Usage { bytes, slots: slots.map(Slot).collect() })
    }

    /// How many bytes JetStream lets the journal hold. Only one replica at a time may ask.
    pub async fn find_allowance(&self) -> Result<u64, Error> {
        allowance::find(&self.journal, &self.access, self.space.needed_allowance()).await
    }
}
