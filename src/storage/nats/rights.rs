//! Logins, rights and forwards. Each has a subject, and the stream keeps the latest word on it.

use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;

use super::Error;
use super::stream::Stream;
use crate::model::Digest;
use crate::model::access::Change;
use crate::storage::record::{seal, unseal};

/// How long the stream says that a right or a forward has ended. A replica that has been away
/// reads everything again, so this need only outlast a replica's liveness.
const TOMBSTONE_LIFE: Duration = Duration::from_secs(3600);

const READ_STEP: usize = 1 << 20;

/// Counts the writes to the stream.
pub type Revision = u64;

pub struct Rights(Stream);

impl Rights {
    pub(super) fn new(stream: Stream) -> Self {
        Self(stream)
    }

    pub async fn put(&self, change: &Change) -> Result<Revision, Error> {
        let key = hex::encode(Digest::of(&seal(&change.turned(true))).0);
        let mut message = PublishMessage::build().payload(seal(change).into());
        // A revoked login must be remembered, since a user of the configuration may have its token.
        if !change.grows() && !matches!(change, Change::Login { .. }) {
            message = message.ttl(TOMBSTONE_LIFE);
        }
        self.write(&key, message).await
    }

    /// A revision that is later than every change so far, and that every copy will come to have.
    pub async fn mark(&self) -> Result<Revision, Error> {
        self.write("mark", PublishMessage::build().payload(Bytes::new())).await
    }

    async fn write(&self, key: &str, message: PublishMessage) -> Result<Revision, Error> {
        self.0.retry(async || self.0.publish(&self.0.subject(key), message.clone()).await?).await
    }

    /// Hands `apply` the changes after `seen`, at least as far as `wanted`, and moves `seen` along.
    pub async fn read(
        &self,
        seen: &mut Revision,
        wanted: Revision,
        mut apply: impl FnMut(Vec<Change>),
    ) -> Result<(), Error> {
        let all = self.0.subject("*");
        loop {
            let read = async || match self.0.read(&all, *seen + 1, READ_STEP).await? {
                none if none.is_empty() && *seen < wanted => {
                    Err(Error::passing("a copy of the stream lags behind"))
                }
                messages => Ok(messages),
            };
            let messages = self.0.retry(read).await?;
            let Some(&(last, _)) = messages.last() else { return Ok(()) };
            apply(messages.iter().filter_map(|(_, bytes)| unseal(bytes)).collect());
            *seen = last;
        }
    }
}
