//! The records of one slot.
//!
//! JetStream stores a record only if the writer names the subject's latest one. So the latest record
//! tells who owns the slot, and a claim is a write like any other: from then on, those of the former
//! owner fail.
//!
//! A commit is stored in parts of at most 512 KiB, so NATS's payload limit does not limit a body or a
//! batch. Each record names the one before it, so a replay notices a gap, and asks the leader and
//! then the other copies for the missing record.
//!
//! Each record also names the oldest one still needed, and the owner purges everything before that.
//! Old messages that would block much of this purging are rewritten at the end. A record ends with
//! the slot's time, which a new owner compares with the server's timestamp. If that time is missing,
//! the owner uses its own clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::message::PublishMessage;
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::sync::OwnedSemaphorePermit;

use super::blobs::Blobs;
use super::clock::{Offset, Stamp};
use super::commit::Commit;
use super::record::{Losses, Parts, Record, Role, Tip, Walk};
use super::stream::{Stored, Stream};
use super::{Damage, Error};
use crate::model::{ReplicaId, Slot, Time};
use crate::storage::Timekeeper;
use crate::storage::record::{encode, seal, unseal};

/// How much is read at a time in a replay. No account covers it, and several slots replay at once.
const REPLAY_STEP: usize = 1 << 20;

/// How much is read ahead for bodies, which are mostly taken in the order of their writing.
const READ_AHEAD: usize = 256 * 1024;

/// How many copies are asked at random for a record that the leader lacks, and how long they get.
const SECOND_OPINIONS: (usize, Duration) = (4, Duration::from_millis(100));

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
        self.last_stamp = last.as_ref().and_then(|(last, stored)| {
            unseal::<(Record, Stamp)>(&last.payload).map(|(_, stamp)| (stamp, *stored))
        });
        self.tip = last.map_or_else(Tip::default, |(last, _)| {
            Tip::of(last.number, unseal(&last.payload).as_ref())
        });
        Ok(self.tip)
    }

    /// A record behind the tip, which the leader's copy has lost and another still has.
    pub(super) async fn find_hidden_record(&self) -> Result<Option<u64>, Error> {
        // In an empty slot, a copy that lags would show records that have rightly been trimmed.
        if self.tip.number == 0 {
            return Ok(None);
        }
        let (copies, timeout) = SECOND_OPINIONS;
        let stream = self.stream.urgent();
        let ask =
            |_| tokio::time::timeout(timeout, stream.read(&self.subject, self.tip.number + 1, 1));
        let answers = join_all((0..copies).map(ask)).await;
        let hidden = answers.into_iter().flatten().flatten().flatten().next();
        if hidden.is_some() {
            self.check_tip().await?;
        }
        Ok(hidden.map(|hidden| hidden.number))
    }

    /// Makes `me` the owner, unless anything has been written since the last [look](Chain::look).
    pub(super) async fn claim(&mut self, me: ReplicaId) -> Result<(), Error> {
        if let Some(hidden) = self.find_hidden_record().await? {
            return Err(Error::Damaged(Damage::Record(hidden)));
        }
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
        self.tip.is_released
    }

    fn stamp(&self, role: Role) -> Stamp {
        match self.last_stamp {
            Some((stamp, stored)) if matches!(role, Role::Claim | Role::Salvage) => {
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

    /// Records that the slot is to go on without `losses`.
    pub(super) async fn accept(&mut self, losses: &Losses) -> Result<(), Error> {
        self.append(ReplicaId(0), Role::Salvage, self.tip.floor, &encode(losses)).await
    }

    /// `floor` is the first record that is still needed once this commit is there, if any earlier one is.
    pub(super) async fn write(
        &mut self,
        commit: &[u8],
        floor: Option<u64>,
    ) -> Result<Parts, Error> {
        let me = self.tip.owner.ok_or(Error::Fenced)?;
        let mut parts = Parts::new();
        let mut end = 0;
        let _timer = self.stream.metrics.write_seconds.start_timer();
        for part in commit.chunks(self.stream.part_size()) {
            end += part.len();
            let start = parts.first().map(|&(number, _)| number);
            let last = end == commit.len();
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
            let headers = PublishMessage::build().expected_last_subject_sequence(previous);
            let error = match self.stream.publish(&self.subject, &sealed, headers).await? {
                Ok(number) => return Ok(number),
                Err(error) => error,
            };
            // An earlier attempt may have been stored without an answer.
            match self.stream.last(&self.subject).await? {
                Some(last) if last.payload == sealed => Ok(last.number),
                last if last.as_ref().map_or(0, |last| last.number) == previous => Err(error),
                _ => Err(Error::Fenced),
            }
        };
        self.tip = Tip::of(self.stream.retry(attempt).await?, Some(&record));
        Ok(())
    }

    /// The first record that a replay would need.
    pub(super) fn floor(&self) -> u64 {
        self.tip.floor.unwrap_or(0)
    }

    /// If this fails, the next one makes up for it.
    pub(super) fn trim(&self, first_kept: u64) -> impl Future<Output = ()> + use<> {
        let stream = self.stream.clone();
        let subject = self.subject.clone();
        async move {
            if stream.purge(&subject, first_kept).await.is_err() {
                stream.metrics.errors.inc();
            }
        }
    }

    /// Hands `apply` each whole commit up to the tip. It fails if any is missing.
    pub(super) async fn replay(&self, apply: impl FnMut(Commit, Parts)) -> Result<(), Error> {
        // A claim that needs nothing before it is all that there is.
        if self.floor() == self.tip.number {
            return Ok(());
        }
        match self.walk(apply).await?.first() {
            Some(&record) => Err(self.blame(Damage::Record(record)).await),
            None => Ok(()),
        }
    }

    /// The same, but it goes on past gaps, and returns them.
    pub(super) async fn walk(
        &self,
        mut apply: impl FnMut(Commit, Parts),
    ) -> Result<BTreeSet<u64>, Error> {
        let Some(floor) = self.tip.floor else { return Ok(BTreeSet::new()) };
        let mut walk = Walk::new(floor);
        while walk.next() <= self.tip.number {
            let fits = |stored: &Stored| {
                unseal(&stored.payload).is_some_and(|record| walk.is_next(stored.number, &record))
            };
            let reading = self.stream.read_fitting(&self.subject, walk.next(), REPLAY_STEP, fits);
            let records = match reading.await? {
                Ok(records) => records,
                Err(earliest) => vec![earliest.ok_or(Error::Fenced)?],
            };
            for (at, Stored { number, payload, .. }) in records.into_iter().enumerate() {
                let record = unseal::<Record>(&payload);
                let fits = record.as_ref().is_some_and(|record| walk.is_next(number, record));
                if number > self.tip.number {
                    return Err(Error::Fenced);
                } else if at > 0 && !fits {
                    // Another copy may have what this one lacks.
                    break;
                }
                walk.add(number, record.as_ref(), &mut apply);
                if number == self.tip.number {
                    break;
                }
            }
        }
        Ok(walk.gaps)
    }

    /// Whether some copy has what was missing, as of the last look.
    pub async fn is_mended(&self, damage: Damage) -> Result<bool, Error> {
        Ok(match damage {
            Damage::Record(_) => {
                self.find_hidden_record().await?.is_none() && self.walk(|_, _| ()).await?.is_empty()
            }
            // A salvage leaves the slot without an owner.
            Damage::Run(id, address) => {
                self.tip.owner.is_none() || self.blobs().read_run(id, address).await?.is_some()
            }
        })
    }

    /// Some bytes of a commit. `None` if its records are too short for them.
    pub(super) async fn read(
        &mut self,
        parts: &Parts,
        range: std::ops::Range<usize>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let mut bytes = Vec::with_capacity(range.len());
        let mut start = 0;
        for &(number, end) in parts {
            if start.max(range.start) < end.min(range.end) {
                let wanted = range.start.saturating_sub(start)..range.end.min(end) - start;
                match self.part(number).await?.get(wanted) {
                    Some(piece) => bytes.extend_from_slice(piece),
                    None => return Ok(None),
                }
            }
            start = end;
        }
        Ok(Some(bytes))
    }

    async fn part(&mut self, number: u64) -> Result<Bytes, Error> {
        if !self.cache.contains_key(&number) {
            let fits = |stored: &Stored| stored.number == number && part_of(stored).is_some();
            let records = self.stream.read_fitting(&self.subject, number, READ_AHEAD, fits).await?;
            let parts = records.iter().flatten();
            self.cache =
                parts.filter_map(|stored| Some((stored.number, part_of(stored)?))).collect();
        }
        match self.cache.get(&number) {
            Some(part) => Ok(part.clone()),
            None => Err(self.blame(Damage::Record(number)).await),
        }
    }

    /// The error for a missing record or run. It is `Fenced` if the slot has a later owner, which
    /// may rightly have deleted it.
    pub(super) async fn blame(&self, damage: Damage) -> Error {
        self.check_tip().await.err().unwrap_or(Error::Damaged(damage))
    }

    /// Fails if anything has been written after the tip.
    async fn check_tip(&self) -> Result<(), Error> {
        let latest = self.stream.retry(async || self.stream.last(&self.subject).await).await?;
        match latest {
            Some(latest) if latest.number <= self.tip.number => Ok(()),
            _ => Err(Error::Fenced),
        }
    }

    /// Waits until no other slot is packing runs.
    pub(super) async fn permit_to_pack(&self) -> Result<OwnedSemaphorePermit, Error> {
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
}

fn part_of(Stored { payload, .. }: &Stored) -> Option<Bytes> {
    Some(payload.slice_ref(unseal::<Record>(payload)?.part))
}
