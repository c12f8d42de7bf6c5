//! The blobs of a slot: the packed messages of its cold runs, and the blobs of its items.
//!
//! Each has a subject of its own under the slot's. So a replay does not read it, and it can be
//! deleted while older ones stay. It counts only once a commit in the slot's chain names it.
//!
//! It is deleted only after the commit that ends it, and a new owner deletes any that no commit
//! names.

use std::collections::HashSet;

use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::stream::{Stored, Stream, TRIES_FOR_EACH_COPY};
use super::{Error, packer};
use crate::model::{Body, Entry, RunId};
use crate::storage::record::{checked, decode, encode};
use crate::storage::runs::unpack;

/// How much of a blob is asked for at a time.
const READ_STEP: usize = 4 << 20;

/// This type is part of the stored format.
#[derive(Serialize, Deserialize)]
struct Part<'a> {
    /// A part whose write got no answer may be stored twice.
    index: usize,
    is_last: bool,
    #[serde(with = "serde_bytes")]
    bytes: &'a [u8],
}

#[derive(Clone)]
pub struct Blobs {
    stream: Stream,
    /// The subject of the slot.
    root: String,
}

impl Blobs {
    pub fn new(stream: Stream, root: String) -> Self {
        Self { stream, root }
    }

    fn subject(&self, RunId(id): RunId) -> String {
        format!("{}.{id:x}", self.root)
    }

    /// Returns the blob's address, which is the number of its first part.
    pub async fn write(&self, id: RunId, packed: &[u8]) -> Result<u64, Error> {
        let subject = self.subject(id);
        let mut address = u64::MAX;
        let parts = packed.chunks(self.stream.part_size());
        let count = parts.len();
        for (index, bytes) in parts.enumerate() {
            let part = Bytes::from(encode(&Part { index, is_last: index + 1 == count, bytes }));
            let publish =
                async || self.stream.publish(&subject, &part, PublishMessage::build()).await?;
            address = address.min(self.stream.retry(publish).await?);
        }
        Ok(address)
    }

    /// All that was packed into a run. `None` if it is missing or damaged in every copy.
    pub async fn read_run(&self, id: RunId, address: u64) -> Result<Option<Vec<Entry>>, Error> {
        self.read(id, address, async |packed| packer::run(move || unpack(id, &packed)).await).await
    }

    /// The same for an item's blob, which ends in its checksum.
    pub async fn read_blob(&self, id: RunId, address: u64) -> Result<Option<Body>, Error> {
        self.read(id, address, async |blob| Ok(checked(&blob).map(|_| blob[..].into()))).await
    }

    /// Tries each copy until `open` accepts the bytes.
    async fn read<T>(
        &self,
        id: RunId,
        address: u64,
        open: impl AsyncFn(Vec<u8>) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let subject = self.subject(id);
        let from_any = async |first| self.stream.read(&subject, first, READ_STEP).await;
        let from_leader = async |first| {
            let next = self.stream.retry(async || self.stream.next(&subject, first).await);
            next.await.map(Vec::from_iter)
        };
        for attempt in 0..TRIES_FOR_EACH_COPY {
            let bytes = match attempt {
                1 => assemble(address, &from_leader).await?,
                _ => assemble(address, &from_any).await.unwrap_or_default(),
            };
            if let Some(bytes) = bytes
                && let Some(opened) = open(bytes).await?
            {
                return Ok(Some(opened));
            }
        }
        Ok(None)
    }

    /// Deletes all blobs before the address `floor`, and the later ones in `others`. It gives up only
    /// when NATS has been away so long that the slot is claimed anew.
    pub async fn delete(self, floor: u64, others: Vec<RunId>) -> Result<(), Error> {
        self.purge(&self.all(), floor).await?;
        for id in others {
            self.purge(&self.subject(id), u64::MAX >> 1).await?;
        }
        Ok(())
    }

    /// Deletes what earlier owners left behind: the blobs from before the `claim` that are not `live`.
    pub async fn delete_orphans(self, live: Vec<RunId>, claim: u64) -> Result<(), Error> {
        let live: HashSet<_> = live.into_iter().map(|id| self.subject(id)).collect();
        let (_, subjects) =
            self.stream.retry(async || self.stream.contents(&self.all()).await).await?;
        for orphan in subjects.iter().filter(|&subject| !live.contains(subject)) {
            self.purge(orphan, claim).await?;
        }
        Ok(())
    }

    async fn purge(&self, subject: &str, first_kept: u64) -> Result<(), Error> {
        self.stream.retry(async || self.stream.purge(subject, first_kept).await).await
    }

    fn all(&self) -> String {
        format!("{}.*", self.root)
    }
}

/// `read` gives the next parts from a number on.
async fn assemble(
    mut first: u64,
    read: impl AsyncFn(u64) -> Result<Vec<Stored>, Error>,
) -> Result<Option<Vec<u8>>, Error> {
    let mut packed = Vec::new();
    let mut wanted = 0;
    loop {
        let parts = read(first).await?;
        let Some(last) = parts.last() else { return Ok(None) };
        first = last.number + 1;
        for (part, _) in parts.iter().filter_map(|stored| decode::<Part>(&stored.payload)) {
            if part.index != wanted {
                continue;
            }
            packed.extend_from_slice(part.bytes);
            wanted += 1;
            if part.is_last {
                return Ok(Some(packed));
            }
        }
    }
}
