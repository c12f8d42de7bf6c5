//! The journal of a cluster, in two JetStream streams: one for messages and one for rights.

mod blobs;
mod chain;
mod clock;
mod cold;
mod commit;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod index;
mod log;
mod replay;
mod rights;
mod stream;

use std::sync::Arc;

use async_nats::Client;
use async_nats::jetstream::stream::Config;

pub use chain::Chain;
pub use log::Log;
pub use rights::{Revision, Rights};
pub use stream::ELECTION_PATIENCE;
use stream::Stream;

use crate::config::Cluster;
use crate::model::Slot;
use crate::storage::Timekeeper;
use crate::telemetry::ClusterMetrics;

/// Covers the streams' records, and what replicas say to each other.
pub const FORMAT: u32 = 2;

/// The first to read in batches, and to make writes to one subject wait for each other.
const OLDEST_SERVER: (i64, i64) = (2, 11);

/// Space for a subject, headers and a record's own fields within the server's `max_payload`.
const ENVELOPE: usize = 1024;

/// Larger messages would hold up others on the connection for longer, and gain little.
const LARGEST_PART: usize = 512 * 1024;

/// One for each slot, and under that one for each of its cold runs.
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
}

impl Error {
    pub fn closed() -> Self {
        Self::passing("the connection has closed")
    }

    pub fn passing(cause: impl ToString) -> Self {
        Self::Passing(cause.to_string())
    }
}

/// The most bytes that go into one NATS message. Anything longer is sent in parts.
pub fn part_size(client: &Client) -> usize {
    client.max_payload().saturating_sub(ENVELOPE).clamp(1, LARGEST_PART)
}

pub struct Streams {
    journal: Stream,
    access: Stream,
}

/// What the journal's stream holds.
pub struct Usage {
    pub bytes: u64,
    /// Those that have records.
    pub slots: Vec<Slot>,
}

impl Streams {
    /// Creates whichever is missing.
    pub async fn open(
        client: &Client,
        settings: &Cluster,
        metrics: &ClusterMetrics,
    ) -> Result<Self, Error> {
        let (major, minor) = OLDEST_SERVER;
        if !client.is_server_compatible(major, minor, 0) {
            let version = client.server_info().version;
            return Err(Error::Lasting(format!(
                "the server is version {version}, and a cluster needs {major}.{minor} or later"
            )));
        }
        let open =
            |name, leaves, config| Stream::open(client, settings, name, leaves, config, metrics);
        let latest_only =
            Config { max_messages_per_subject: 1, allow_message_ttl: true, ..Config::default() };
        Ok(Self {
            journal: open("journal", JOURNAL_SUBJECTS, Config::default()).await?,
            access: open("access", &["*"], latest_only).await?,
        })
    }

    /// The older of their versions.
    pub fn format(&self) -> u32 {
        self.journal.format.min(self.access.format)
    }

    /// Marks both as being of the current format, which older replicas refuse. Every record of format 1
    /// is a record of format 2, so none is rewritten.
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

    /// Fails unless the stream has a leader.
    pub async fn usage(&self) -> Result<Usage, Error> {
        let (bytes, subjects) = self.journal.contents(&self.journal.subject("*")).await?;
        let slots = subjects.iter().filter_map(|subject| subject.rsplit('.').next()?.parse().ok());
        Ok(Usage { bytes, slots: slots.map(Slot).collect() })
    }
}
