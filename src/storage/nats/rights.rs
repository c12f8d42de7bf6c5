//! The access stream: logins, rights, forwards and policies, and each replica's presence. Each has a subject,
//! and the stream keeps the latest word on it.

use std::collections::HashSet;
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;

use super::Error;
use super::stream::{Stored, Stream};
use crate::model::access::Change;
use crate::model::{Digest, ReplicaId};
use crate::storage::record::{seal, unseal};

/// How long the stream says that a right or a forward has ended. A replica that has been away
/// reads everything again, so this need only outlast a replica's liveness.
const TOMBSTONE_LIFE: Duration = Duration::from_secs(3600);

/// This too must outlast a replica's liveness.
const PRESENCE_LIFE: Duration = Duration::from_secs(60);

/// What the last word of a presence's subject starts with.
const PRESENCE: &str = "replica-";

const READ_STEP: usize = 256 * 1024;

/// Counts the writes to the stream.
pub type Revision = u64;

/// What has been written, in order.
#[derive(Default)]
pub struct News {
    pub changes: Vec<Change>,
    pub presences: Vec<Bytes>,
}

pub struct Rights(Stream);

impl Rights {
    pub(super) fn new(stream: Stream) -> Self {
        Self(stream)
    }

    pub async fn put(&self, change: &Change) -> Result<Revision, Error> {
        let subject = self.subject_of(change);
        let payload = Bytes::from(seal(change));
        self.0.retry(async || self.0.publish(&subject, &payload, headers_of(change)).await?).await
    }

    /// The latest change with the same [subject](Change::subject), and its revision.
    pub async fn latest(&self, like: &Change) -> Result<(Option<Change>, Revision), Error> {
        let subject = self.subject_of(like);
        let last = self.0.retry(async || self.0.last(&subject).await).await?;
        Ok(last.map(|last| (unseal(&last.payload), last.number)).unwrap_or_default())
    }

    /// Stores a change in place of the one with the revision `previous`. `None` if another came first.
    pub async fn replace(
        &self,
        change: &Change,
        previous: Revision,
    ) -> Result<Option<Revision>, Error> {
        let subject = self.subject_of(change);
        let payload = Bytes::from(seal(change));
        let attempt = async || {
            let headers = headers_of(change).expected_last_subject_sequence(previous);
            let error = match self.0.publish(&subject, &payload, headers).await? {
                Ok(revision) => return Ok(Some(revision)),
                Err(error) => error,
            };
            let latest = self.0.last(&subject).await?.map_or(0, |last| last.number);
            if latest == previous { Err(error) } else { Ok(None) }
        };
        self.0.retry(attempt).await
    }

    fn subject_of(&self, change: &Change) -> String {
        self.0.subject(const_hex::encode(Digest::of(&seal(&change.subject())).0))
    }

    /// Tries once to store a replica's presence.
    pub async fn announce(&self, replica: ReplicaId, presence: Bytes) -> Result<Revision, Error> {
        let subject = self.0.subject(format_args!("{PRESENCE}{replica}"));
        self.0.publish(&subject, &presence, PublishMessage::build().ttl(PRESENCE_LIFE)).await?
    }

    /// Hands `apply` what came after `seen`, at least as far as `wanted`, and moves `seen` along.
    pub async fn read(
        &self,
        seen: &mut Revision,
        wanted: Revision,
        mut apply: impl FnMut(News),
    ) -> Result<(), Error> {
        self.read_stored(seen, wanted, |messages| apply(news(messages))).await
    }

    /// The same from the start. Returns how far it has read.
    ///
    /// Gaps are normal in this stream, so a copy that has lost messages cannot be told by them. The
    /// leader is asked for the subjects that the copy did not show.
    pub async fn read_all(
        &self,
        wanted: Revision,
        mut apply: impl FnMut(News),
    ) -> Result<Revision, Error> {
        let (_, subjects) = self.0.retry(async || self.0.contents(&self.all()).await).await?;
        let mut unseen = HashSet::<String>::from_iter(subjects);
        let mut seen = 0;
        let take_in = |messages: Vec<Stored>| {
            messages.iter().for_each(|message| _ = unseen.remove(message.subject.as_str()));
            apply(news(messages));
        };
        self.read_stored(&mut seen, wanted, take_in).await?;
        for subject in unseen {
            apply(news(Vec::from_iter(self.0.retry(async || self.0.last(&subject).await).await?)));
        }
        Ok(seen)
    }

    async fn read_stored(
        &self,
        seen: &mut Revision,
        wanted: Revision,
        mut apply: impl FnMut(Vec<Stored>),
    ) -> Result<(), Error> {
        let all = self.all();
        while *seen < wanted {
            let read = async || match self.0.read(&all, *seen + 1, READ_STEP).await {
                Ok(messages) if !messages.is_empty() => Ok(messages),
                // The copy that was asked lags behind, or is out of reach.
                _ => self.0.next(&all, *seen + 1).await.map(Vec::from_iter),
            };
            let messages = self.0.retry(read).await?;
            let last = messages.last().ok_or_else(|| Error::passing("the access stream is gone"));
            *seen = last?.number;
            apply(messages);
        }
        Ok(())
    }

    fn all(&self) -> String {
        self.0.subject("*")
    }
}

/// A revoked login must be remembered, since a user of the configuration may have its token.
fn headers_of(change: &Change) -> PublishMessage {
    let is_tombstone = !change.grows() && !matches!(change, Change::Login { .. });
    if is_tombstone { PublishMessage::build().ttl(TOMBSTONE_LIFE) } else { PublishMessage::build() }
}

fn news(messages: Vec<Stored>) -> News {
    let mut news = News::default();
    for Stored { subject, payload, .. } in messages {
        match subject.rsplit('.').next().is_some_and(|word| word.starts_with(PRESENCE)) {
            true => news.presences.push(payload),
            false => news.changes.extend(unseal::<Change>(&payload)),
        }
    }
    news
}
