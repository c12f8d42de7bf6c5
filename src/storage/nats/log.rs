//! The owner's side of one slot's journal: one commit for all the requests that are waiting.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, timeout_at};

use super::Error;
use super::chain::Chain;
use super::commit::Commit;
use super::index::Index;
use super::replay::Replay;
use crate::model::{Body, Digest, Entry, Name, Refusal, ReplicaId, Time};
use crate::storage::{Changes, Digests, Done, Request};

/// How long changes that nobody waits for may ride along with a later commit.
const LINGER: Duration = Duration::from_millis(5);

/// A commit takes no further write once its bodies come to this.
const FULL_COMMIT: usize = 2 << 20;

const TRIM_DELAY: Duration = Duration::from_millis(500);

/// How many bytes, and how many commits, are rewritten at a time, so that no request waits long.
const CLEANING_STEP: (usize, usize) = (1 << 20, 1000);

pub struct Log {
    chain: Chain,
    index: Index,
    writes: Vec<(Name, Changes)>,
    waiting: Vec<Done>,
    unwritten_bytes: usize,
    commit_due: Option<Instant>,
    trim_due: Option<Instant>,
}

impl Log {
    /// Claims the slot that `chain` has just looked at. Also returns runs of each queue's entries,
    /// whose bodies stay in the journal.
    pub async fn claim(
        mut chain: Chain,
        me: ReplicaId,
    ) -> Result<(Self, Vec<(Name, Vec<Entry>)>), Error> {
        chain.claim(me).await?;
        let mut replay = Replay::default();
        chain
            .replay(|bytes, parts| match Commit::decode(bytes) {
                Some(commit) => replay.apply(commit, parts),
                None => parts.iter().for_each(|&(record, _)| chain.report_missing(record)),
            })
            .await?;
        let (index, messages) = replay.finish();
        let log = Self {
            chain,
            index,
            writes: Vec::new(),
            waiting: Vec::new(),
            unwritten_bytes: 0,
            commit_due: None,
            trim_due: Some(Instant::now() + TRIM_DELAY),
        };
        Ok((log, messages))
    }

    /// Serves until it is told to close, and then releases the slot. It tells `weigh` how much memory
    /// it takes. After an error the slot must be claimed anew, since what is stored is then unknown.
    pub async fn run(
        mut self,
        mut requests: UnboundedReceiver<Request>,
        mut weigh: impl FnMut(usize),
    ) -> Result<(), Error> {
        loop {
            weigh(self.index.weight() + self.chain.cached_bytes());
            let due = self.commit_due.into_iter().chain(self.trim_due).min();
            let mut next = match due {
                _ if self.index.is_wasteful() => requests.try_recv().ok(),
                Some(due) => timeout_at(due, requests.recv()).await.ok().flatten(),
                None => Some(requests.recv().await.ok_or(Error::Fenced)?),
            };
            while let Some(request) = next {
                if self.take(request).await? {
                    return Ok(());
                }
                next = (self.unwritten_bytes < FULL_COMMIT)
                    .then(|| requests.try_recv().ok())
                    .flatten();
            }
            let now = Instant::now();
            if !self.waiting.is_empty()
                || self.unwritten_bytes >= FULL_COMMIT
                || self.commit_due.is_some_and(|due| due <= now)
            {
                self.commit().await?;
            }
            if self.index.is_wasteful() {
                self.clean().await?;
            }
            if self.trim_due.take_if(|due| *due <= now).is_some() {
                self.chain.clear_cache();
                tokio::spawn(self.chain.trim(self.chain.floor()));
            }
        }
    }

    /// Returns whether the request has closed the log.
    async fn take(&mut self, request: Request) -> Result<bool, Error> {
        self.trim_due.get_or_insert_with(|| Instant::now() + TRIM_DELAY);
        match request {
            Request::Write { queue, changes, done } => {
                self.unwritten_bytes += changes.bodies.len();
                self.writes.push((queue, changes));
                self.waiting.extend(done);
                self.commit_due.get_or_insert_with(|| Instant::now() + LINGER);
            }
            Request::Read { queue, messages, done } => {
                if messages.iter().any(|&id| self.index.find(&queue, id).is_none()) {
                    self.commit().await?;
                }
                let mut bodies = Vec::with_capacity(messages.len());
                for id in messages {
                    bodies.push(self.body(&queue, id).await?.map(|body| Body::from(&*body)));
                }
                let _ = done.send(Ok(bodies));
            }
            Request::Hash { queue, done } => {
                self.commit().await?;
                let mut digests = Digests::new();
                for id in self.index.ids(&queue) {
                    digests
                        .extend(self.body(&queue, id).await?.map(|body| (id, Digest::of(&body))));
                }
                let _ = done.send(Ok(digests));
            }
            // Rights belong to no slot, and have a stream of their own.
            Request::Access { done, .. } => _ = done.send(Err(Refusal::Storage)),
            Request::Close { done } => {
                self.commit().await?;
                self.chain.release(self.index.is_empty()).await?;
                let _ = done.send(Ok(()));
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn body(&mut self, queue: &Name, id: Time) -> Result<Option<Vec<u8>>, Error> {
        let Some((parts, range)) = self.index.find(queue, id) else { return Ok(None) };
        self.chain.read(parts, range).await
    }

    /// Writes even if the changes are empty, which proves that the slot is still this replica's.
    async fn commit(&mut self) -> Result<(), Error> {
        (self.commit_due, self.unwritten_bytes) = (None, 0);
        let writes = std::mem::take(&mut self.writes);
        if !writes.is_empty() {
            self.write(writes).await?;
        }
        self.waiting.drain(..).for_each(|done| _ = done.send(Ok(())));
        Ok(())
    }

    async fn write(&mut self, writes: Vec<(Name, Changes)>) -> Result<(), Error> {
        let (commit, bytes) = Commit::encode(writes);
        let serial = self.index.apply(&commit);
        let parts = self.chain.write(&bytes, self.index.floor()).await?;
        self.index.place(serial, parts);
        self.trim_due.get_or_insert_with(|| Instant::now() + TRIM_DELAY);
        Ok(())
    }

    /// Writes the oldest messages again, so that all which lies around them can be trimmed.
    async fn clean(&mut self) -> Result<(), Error> {
        let (mut moved, mut bytes_read) = (HashMap::<Name, Changes>::new(), 0);
        for (serial, parts) in self.index.live_commits().take(CLEANING_STEP.1) {
            let size = parts.last().map_or(0, |&(_, end)| end);
            let bytes = self.chain.read(parts, 0..size).await?.unwrap_or_default();
            let Some(commit) = Commit::decode(&bytes) else {
                // Their queues find them damaged, and count them, if they need their bodies.
                for (queue, lost) in self.index.removal_of(serial) {
                    moved.entry(queue).or_default().removed.extend(lost.removed);
                }
                continue;
            };
            for (section, bodies) in commit.laid_out() {
                for (head, body) in section.added.iter().zip(bodies) {
                    if let Some(head) = self.index.current(&section.queue, head, serial) {
                        let changes = moved.entry(section.queue.clone()).or_default();
                        changes.added.push(head);
                        changes.bodies.extend_from_slice(&bytes[body]);
                    }
                }
            }
            bytes_read += size;
            if bytes_read >= CLEANING_STEP.0 {
                break;
            }
        }
        self.write(moved.into_iter().collect()).await
    }
}
