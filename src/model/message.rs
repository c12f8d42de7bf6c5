//! A message, and what a queue adds to it.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::time::nanos;
use super::{Body, Digest, Hashing, Name, Time};

const NO_TTL: u64 = u64::MAX;

/// How reading wears a message out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Visits {
    /// The last of these visits removes it, unless its time runs out first.
    AtMost(u64),
    /// Its time cannot run out until it has had these visits.
    AtLeast(u64),
    /// Only time removes it.
    Unlimited,
}

impl Default for Visits {
    fn default() -> Self {
        Self::AtMost(1)
    }
}

/// The span of a sampled message's send.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trace {
    pub trace_id: [u8; 16],
    pub span_id: [u8; 8],
}

/// A body and the terms on which it is queued.
///
/// Queues hold millions of these, so what most messages lack sits behind one pointer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    pub body: Body,
    /// Lower goes first.
    pub priority: u64,
    ttl_nanos: u64,
    rare: Option<Box<Rare>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Rare {
    visits: Visits,
    reply_to: Option<Name>,
    /// msglite shows a consumer the sender's own figure, even where that is not the time to live.
    stated_timeout: Option<u64>,
    delay_nanos: u64,
    history: History,
    trace: Option<Trace>,
    /// Each process hashes under a key of its own.
    #[serde(skip)]
    digest: Option<(Hashing, Digest)>,
}

/// What has happened to a message in its queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// How often it has been leased.
    pub attempts: u32,
    /// Tells its latest lease from the earlier ones.
    pub lease: u64,
    /// It is hidden until then. Zero if it is not delayed.
    pub not_before: Time,
    /// One of its leases ran out, so from now on it is leased alone.
    pub suspect: bool,
    /// `on_drop` sent it, and is not told if it is dropped in its turn.
    pub salvaged: bool,
}

impl Message {
    pub const DEFAULT_PRIORITY: u64 = 1024;

    /// What a message gains with its first uncommon term, or its hash.
    pub(super) const RARE_WEIGHT: usize = size_of::<Rare>();

    /// A message with the default priority, one visit and no time limit.
    pub fn new(body: impl Into<Body>) -> Self {
        Self { body: body.into(), priority: Self::DEFAULT_PRIORITY, ttl_nanos: NO_TTL, rare: None }
    }

    pub fn ttl(&self) -> Option<Duration> {
        (self.ttl_nanos != NO_TTL).then(|| Duration::from_nanos(self.ttl_nanos))
    }

    pub fn set_ttl(&mut self, ttl: Option<Duration>) {
        self.ttl_nanos = ttl.map_or(NO_TTL, nanos);
        if let Some(rare) = &mut self.rare {
            rare.stated_timeout = None;
        }
    }

    pub fn visits(&self) -> Visits {
        self.rare.as_ref().map(|rare| rare.visits).unwrap_or_default()
    }

    pub fn set_visits(&mut self, visits: Visits) {
        if visits != self.visits() {
            self.rare_mut().visits = visits;
        }
    }

    pub fn reply_to(&self) -> Option<&Name> {
        self.rare.as_ref()?.reply_to.as_ref()
    }

    pub fn set_reply_to(&mut self, address: Option<Name>) {
        if address.as_ref() != self.reply_to() {
            self.rare_mut().reply_to = address;
        }
    }

    /// How long it is to stay hidden once it has arrived.
    pub fn delay(&self) -> Duration {
        Duration::from_nanos(self.rare.as_ref().map_or(0, |rare| rare.delay_nanos))
    }

    pub fn set_delay(&mut self, delay: Duration) {
        if delay != self.delay() {
            self.rare_mut().delay_nanos = nanos(delay);
        }
    }

    /// Turns the delay into a time. The time to live starts only then.
    #[inline]
    pub(super) fn start_delay(&mut self, now: Time) {
        if let Some(rare) = self.rare.as_mut().filter(|rare| rare.delay_nanos > 0) {
            let delay = std::mem::take(&mut rare.delay_nanos);
            rare.history.not_before = now + Duration::from_nanos(delay);
            self.ttl_nanos = self.ttl_nanos.saturating_add(delay);
        }
    }

    pub fn history(&self) -> History {
        self.rare.as_ref().map(|rare| rare.history).unwrap_or_default()
    }

    pub fn history_mut(&mut self) -> &mut History {
        &mut self.rare_mut().history
    }

    pub fn trace(&self) -> Option<Trace> {
        self.rare.as_ref()?.trace
    }

    pub fn set_trace(&mut self, trace: Trace) {
        self.rare_mut().trace = Some(trace);
    }

    /// The time to live in whole seconds, as msglite states it.
    pub fn timeout_secs(&self) -> Option<u64> {
        let stated = self.rare.as_ref().and_then(|rare| rare.stated_timeout);
        stated
            .or_else(|| (self.ttl_nanos != NO_TTL).then(|| self.ttl_nanos.div_ceil(1_000_000_000)))
    }

    /// Sets the time to live from a msglite timeout, where 0 counts as 1.
    pub fn set_timeout_secs(&mut self, seconds: u64) {
        self.set_ttl(Some(Duration::from_secs(seconds.max(1))));
        if self.timeout_secs() != Some(seconds) {
            self.rare_mut().stated_timeout = Some(seconds);
        }
    }

    pub fn set_body(&mut self, body: Body) {
        self.body = body;
        if let Some(rare) = &mut self.rare {
            rare.digest = None;
        }
    }

    /// Leaves the body to the journal.
    pub fn page_out(&mut self) {
        self.body = Body::Stored(self.body.size());
    }

    pub fn has_terms_of(&self, other: &Self) -> bool {
        (self.priority, self.ttl_nanos, &self.rare)
            == (other.priority, other.ttl_nanos, &other.rare)
    }

    /// Whether a priority and a time to live are all the terms that it has.
    pub fn is_ordinary(&self) -> bool {
        self.rare
            .as_deref()
            .is_none_or(|rare| *rare == Rare { digest: rare.digest, ..Rare::default() })
    }

    /// The body's hash, computed once and kept. `None` if that would take a body that is paged out.
    pub(super) fn digest(&mut self, hashing: Hashing) -> Option<Digest> {
        self.known_digest(hashing).or_else(|| {
            let digest = (!self.body.is_stored()).then(|| hashing.digest(&self.body))?;
            self.set_digest(hashing, digest);
            Some(digest)
        })
    }

    pub(super) fn known_digest(&self, hashing: Hashing) -> Option<Digest> {
        self.rare.as_ref()?.digest.filter(|&(known, _)| known == hashing).map(|(_, digest)| digest)
    }

    pub(super) fn set_digest(&mut self, hashing: Hashing, digest: Digest) {
        self.rare_mut().digest = Some((hashing, digest));
    }

    /// The memory that this takes once its body has been loaded.
    #[inline]
    pub fn loaded_weight(&self) -> usize {
        self.weight() + self.body.size() - self.body.len()
    }

    /// The memory that this takes in a queue, in bytes.
    pub fn weight(&self) -> usize {
        let rare = self.rare.as_ref().map_or(0, |rare| {
            size_of::<Rare>() + rare.reply_to.as_ref().map_or(0, |name| name.len() + 16)
        });
        size_of::<Entry>() + self.body.len().next_multiple_of(16) + rare
    }

    fn rare_mut(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }
}

impl Default for Message {
    fn default() -> Self {
        Self::new(Body::default())
    }
}

/// A message in a queue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Unique within the queue, so it also identifies the message.
    pub arrived: Time,
    pub message: Message,
}

/// Names one lease of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseId {
    pub message: Time,
    lease: u64,
}

impl fmt::Display for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.message.0, self.lease)
    }
}

impl LeaseId {
    /// An id for a message that is not leased. It settles nothing.
    pub fn none(message: Time) -> Self {
        Self { message, lease: 0 }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let id = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32)?;
        Some(Self { message: Time((id >> 64) as u64), lease: id as u64 })
    }
}

impl Entry {
    pub fn lease_id(&self) -> LeaseId {
        LeaseId { message: self.arrived, lease: self.message.history().lease }
    }

    /// When time alone removes it.
    pub fn deadline(&self) -> Time {
        match self.message.visits() {
            Visits::AtLeast(_) => Time::NEVER,
            _ => Time(self.arrived.0.saturating_add(self.message.ttl_nanos)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_stays_small() {
        assert!(size_of::<Entry>() <= 56, "{}", size_of::<Entry>());
    }

    #[test]
    fn timeouts_round_up_and_repeat_the_sender() {
        let mut message = Message::new(&b""[..]);
        assert_eq!(message.timeout_secs(), None);
        message.set_ttl(Some(Duration::from_millis(1001)));
        assert_eq!(message.timeout_secs(), Some(2));
        message.set_timeout_secs(0);
        assert_eq!(message.ttl(), Some(Duration::from_secs(1)));
        assert_eq!(message.timeout_secs(), Some(0));
        message.set_timeout_secs(u64::MAX);
        assert_eq!(message.timeout_secs(), Some(u64::MAX));
    }
}
