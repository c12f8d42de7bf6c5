//! The journal of a cluster, in two JetStream streams: one for messages and one for rights.

mod chain;
mod commit;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod index;
mod log;
mod replay;
mod rights;
mod stream;

use async_nats::Client;
use async_nats::jetstream::stream::Config;

pub use chain::Chain;
pub use log::Log;
pub use rights::{Revision, Rights};
pub use stream::ELECTION_PATIENCE;
use stream::Stream;

use crate::config::Cluster;
use crate::model::Slot;
use crate::telemetry::ClusterMetrics;

/// Covers the streams' records, and what replicas say to each other.
const FORMAT: u32 = 1;

/// The first to read in batches, and to make writes to one subject wait for each other.
const OLDEST_SERVER: (i64, i64) = (2, 11);

/// Room for a subject, headers and a record's own fields within the server's `max_payload`.
const ENVELOPE: usize = 1024;

/// Larger messages would hold up others on the connection for longer, and gain little.
const LARGEST_PART: usize = 512 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Trying again may help.
    #[error("{0}")]
    Passing(String),
    /// Only the operator can mend it.
    #[error("{0}")]
    Lasting(String),
    #[error("another replica has claimed the slot")]
    Fenced,
}

impl Error {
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
        let open = |name, config| Stream::open(client, settings, name, config, metrics);
        let latest_only =
            Config { max_messages_per_subject: 1, allow_message_ttl: true, ..Config::default() };
        Ok(Self {
            journal: open("journal", Config::default()).await?,
            access: open("access", latest_only).await?,
        })
    }

    pub fn chain(&self, slot: Slot) -> Chain {
        Chain::new(self.journal.clone(), slot)
    }

    pub fn rights(&self) -> Rights {
        Rights::new(self.access.clone())
    }

    /// Fails unless the stream has a leader.
    pub async fn usage(&self) -> Result<Usage, Error> {
        let (bytes, subjects) = self.journal.contents().await?;
        let slots = subjects.iter().filter_map(|subject| subject.rsplit('.').next()?.parse().ok());
        Ok(Usage { bytes, slots: slots.map(Slot).collect() })
    }
}
