//! The records of one slot.
//!
//! JetStream stores a record only if the writer names the subject's latest one. So the latest record
//! tells who owns the slot, and a claim is a write like any other: from then on, those of the former
//! owner fail.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedSemaphorePermit;

use super::Error;
use super::blobs::Blobs;
use super::clock::{Offset, Stamp};
use super::stream::Stream;
use crate::model::{ReplicaId, Slot, Time};
use crate::storage::Timekeeper;
use crate::storage::record::{seal, unseal};

/// How much is read at a time in a replay.
const REPLAY_STEP: usize = 4 << 20;

/// How much is read ahead for bodies, which are mostly taken in the order of their writing.
const READ_AHEAD: usize = 256 * 1024;

/// This type is part of the stored format.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Record<'a> {
    writer: ReplicaId,
    /// Lets a writer that got no answer recognize its record.
    nonce: u64,
    /// The number of the record before it, or 0.
    previous: u64,
    /// The number of the first record that is still needed, unless that is this one.
    floor: Option<u64>,
    role: Role,
    #[serde(with = "serde_bytes")]
    part: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Role {
    Claim,
    Release,
    /// A commit counts only once its last part is there.
    Part {
        first: bool,
        last: bool,
    },
}

/// What the latest record says.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tip {
    pub owner: Option<ReplicaId>,
    number: u64,
    floor: Option<u64>,
}

/// Where a commit lies: each part's record, and the offset in the commit at which the part ends.
pub type Parts = Vec<(u64, usize)>;

pub struct Chain {
    stream: Stream,
    subject: String,
    tip: Tip,
    /// Parts that have been read ahead, by record.
    cache: BTreeMap<u64, Bytes>,
    clock: Arc<dyn Timekeeper>,
    /// The latest record's stamp, and when the server stored it, as of the last look.
    last_stamp: Option<(Stamp, Time)>,
    /// How far the slot's time is ahead of `clock`. It is known once the slot is claimed.
    pub(super) offset: Offset,
}

impl Chain {
    pub(super) fn new(stream: Stream, slot: Slot, clock: Arc<dyn Timekeeper>) -> Self {
        Self {
            subject: stream.subject(slot.0),
            stream,
            tip: Tip::default(),
            cache: BTreeMap::new(),
            clock,
            last_stamp: None,
            offset: Offset::default(),
        }
    }

    /// Asks JetStream, once.
    pub async fn look(&mut self) -> Result<Tip, Error> {
        let last = self.stream.last_with_time(&self.subject).await?;
        self.last_stamp = last.as_ref().and_then(|((_, bytes), stored)| {
            unseal::<(Record, Stamp)>(bytes).map(|(_, stamp)| (stamp, *stored))
        });
        self.tip = match last {
            None => Tip::default(),
            Some(((number, bytes), _)) => match unseal::<Record>(&bytes) {
                Some(record) => record.tip(number),
                // Somebody else has written to the subject. A replay skips what it cannot read.
                None => Tip { owner: None, number, floor: Some(1) },
            },
        };
        Ok(self.tip)
    }

    /// Makes `me` the owner, unless anything has been written since the last [look](Chain::look).
    pub(super) async fn claim(&mut self, me: ReplicaId) -> Result<(), Error> {
        self.append(me, Role::Claim, self.tip.floor, &[]).await?;
        self.offset = match self.last_stamp {
            None => Offset::default(),
            Some((Stamp::At(time), _))
                if Offset::between(time, self.clock.now()).significant().is_zero() =>
            {
                Offset::default()
            }
            Some((stamp, stored)) => {
                let claimed_at = self.clock.now();
                let last = async || self.stream.last_with_time(&self.subject).await;
                let (_, server_time) = self.stream.retry(last).await?.ok_or(Error::Fenced)?;
                let slot_time = stamp.ahead_of_server(stored).significant().shift(server_time);
                Offset::between(slot_time, claimed_at).significant()
            }
        };
        Ok(())
    }

    /// The slot's time.
    pub(super) fn now(&self) -> Time {
        self.offset.shift(self.clock.now())
    }

    /// Whether the last owner released the slot, as of the last look.
    pub(super) fn is_released(&self) -> bool {
        self.tip.owner.is_none()
    }

    fn stamp(&self, role: Role) -> Stamp {
        match self.last_stamp {
            Some((stamp, stored)) if role == Role::Claim => {
                Stamp::Ahead(stamp.ahead_of_server(stored))
            }
            _ => Stamp::At(self.now()),
        }
    }

    pub(super) async fn release(&mut self, is_empty: bool) -> Result<(), Error> {
        let me = self.tip.owner.ok_or(Error::Fenced)?;
        self.append(me, Role::Release, self.tip.floor.filter(|_| !is_empty), &[]).await?;
        self.trim(if is_empty { self.tip.number + 1 } else { self.floor() }).await;
        Ok(())
    }

    /// `floor` is the first record that is still needed once this commit is there, if any earlier one is.
    pub(super) async fn write(
        &mut self,
        commit: &[u8],
        floor: Option<u64>,
    ) -> Result<Parts, Error> {
        let me = self.tip.owner.ok_or(Error::Fenced)?;
        let (mut parts, mut end) = (Parts::new(), 0);
        let _timer = self.stream.metrics.write_seconds.start_timer();
        for part in commit.chunks(self.stream.part_size()) {
            end += part.len();
            let (start, last) = (parts.first().map(|&(number, _)| number), end == commit.len());
            let floor = if last { floor.or(start) } else { self.tip.floor };
            self.append(me, Role::Part { first: start.is_none(), last }, floor, part).await?;
            parts.push((self.tip.number, end));
        }
        Ok(parts)
    }

    async fn append(
        &mut self,
        writer: ReplicaId,
        role: Role,
        floor: Option<u64>,
        part: &[u8],
    ) -> Result<(), Error> {
        let previous = self.tip.number;
        let record = Record { writer, nonce: rand::random(), previous, floor, role, part };
        let sealed = Bytes::from(seal(&(&record, self.stamp(role))));
        let attempt = async || {
            let message = PublishMessage::build()
                .payload(sealed.clone())
                .expected_last_subject_sequence(previous);
            let error = match self.stream.publish(&self.subject, message).await? {
                Ok(number) => return Ok(number),
                Err(error) => error,
            };
            // An earlier attempt may have been stored without an answer.
            match self.stream.last(&self.subject).await? {
                Some((number, bytes)) if bytes == sealed => Ok(number),
                last if last.as_ref().map_or(0, |(number, _)| *number) == previous => Err(error),
                _ => Err(Error::Fenced),
            }
        };
        self.tip = record.tip(self.stream.retry(attempt).await?);
        Ok(())
    }

    /// The first record that a replay would need.
    pub(super) fn floor(&self) -> u64 {
        self.tip.floor.unwrap_or(0)
    }

    /// If this fails, the next one makes up for it.
    pub(super) fn trim(&self, first_kept: u64) -> impl Future<Output = ()> + use<> {
        let (stream, subject) = (self.stream.clone(), self.subject.clone());
        async move {
            if stream.purge(&subject, first_kept).await.is_err() {
                stream.metrics.errors.inc();
            }
        }
    }

    /// Hands `apply` each whole commit before the claim that has just been made.
    pub(super) async fn replay(&self, mut apply: impl FnMut(&[u8], Parts)) -> Result<(), Error> {
        let (floor, claim) = (self.floor(), self.tip.number);
        let (mut next, mut assembly) = (floor, Assembly::default());
        if floor >= claim {
            return Ok(());
        }
        loop {
            let read = async || match self.stream.read(&self.subject, next, REPLAY_STEP).await? {
                records if records.is_empty() => {
                    Err(Error::passing("a copy of the stream lags behind"))
                }
                records => Ok(records),
            };
            for (number, bytes) in self.stream.retry(read).await? {
                if number > claim {
                    return Err(Error::Fenced);
                }
                next = number + 1;
                let Some(record) = unseal::<Record>(&bytes) else { continue };
                if record.previous >= floor && record.previous != assembly.latest {
                    self.report_missing(record.previous);
                    assembly = Assembly::default();
                }
                if number == claim {
                    return Ok(());
                }
                assembly.add(number, &record, &mut apply);
            }
        }
    }

    /// Some bytes of a commit. `None` if the stream has lost a part of them.
    pub(super) async fn read(
        &mut self,
        parts: &Parts,
        range: std::ops::Range<usize>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let (mut bytes, mut start) = (Vec::with_capacity(range.len()), 0);
        for &(number, end) in parts {
            if start.max(range.start) < end.min(range.end) {
                let wanted = range.start.saturating_sub(start)..range.end.min(end) - start;
                match self.part(number).await?.as_ref().and_then(|part| part.get(wanted)) {
                    Some(piece) => bytes.extend_from_slice(piece),
                    None => return Ok(None),
                }
            }
            start = end;
        }
        Ok(Some(bytes))
    }

    async fn part(&mut self, number: u64) -> Result<Option<Bytes>, Error> {
        if !self.cache.contains_key(&number) {
            let read = async || match self.stream.read(&self.subject, number, READ_AHEAD).await {
                Ok(records) if records.first().is_some_and(|(first, _)| *first == number) => {
                    Ok(records)
                }
                _ => self.stream.get(number).await.map(Vec::from_iter),
            };
            let records = self.stream.retry(read).await?.into_iter();
            self.cache = records
                .filter_map(|(number, bytes)| {
                    Some((number, bytes.slice_ref(unseal::<Record>(&bytes)?.part)))
                })
                .collect();
        }
        let part = self.cache.get(&number).cloned();
        if part.is_none() {
            self.report_if_owner(number).await?;
        }
        Ok(part)
    }

    /// Reports a record as lost, unless the slot has a later owner, which may have deleted it.
    pub(super) async fn report_if_owner(&self, record: u64) -> Result<(), Error> {
        let latest = self.stream.retry(async || self.stream.last(&self.subject).await).await?;
        if latest.is_none_or(|(latest, _)| latest != self.tip.number) {
            return Err(Error::Fenced);
        }
        self.report_missing(record);
        Ok(())
    }

    /// Waits until no other slot is packing runs.
    pub(super) async fn turn_to_pack(&self) -> Result<OwnedSemaphorePermit, Error> {
        Arc::clone(&self.stream.packing).acquire_owned().await.map_err(Error::passing)
    }

    pub(super) fn blobs(&self) -> Blobs {
        Blobs::new(self.stream.clone(), self.subject.clone())
    }

    /// The number of the latest record, or 0.
    pub(super) fn latest(&self) -> u64 {
        self.tip.number
    }

    pub(super) fn cached_bytes(&self) -> usize {
        self.cache.values().map(Bytes::len).sum()
    }

    pub(super) fn clear_cache(&mut self) {
        self.cache.clear();
    }

    pub(super) fn report_missing(&self, record: u64) {
        self.stream.metrics.errors.inc();
        tracing::error!(
            subject = self.subject,
            record,
            "a record of the journal is missing or damaged; its messages are lost"
        );
    }
}

impl Record<'_> {
    fn tip(&self, number: u64) -> Tip {
        let owner = (self.role != Role::Release).then_some(self.writer);
        Tip { owner, number, floor: self.floor.or(Some(number)) }
    }
}

/// Puts commits together from their parts.
#[derive(Default)]
pub(super) struct Assembly {
    latest: u64,
    bytes: Vec<u8>,
    parts: Parts,
}

impl Assembly {
    pub fn add(&mut self, number: u64, record: &Record, apply: impl FnOnce(&[u8], Parts)) {
        self.latest = number;
        let Role::Part { first, last } = record.role else { return self.parts.clear() };
        if first {
            self.bytes.clear();
            self.parts.clear();
        } else if self.parts.is_empty() {
            return;
        }
        self.bytes.extend_from_slice(record.part);
        self.parts.push((number, self.bytes.len()));
        if last {
            apply(&self.bytes, std::mem::take(&mut self.parts));
        }
    }
}
