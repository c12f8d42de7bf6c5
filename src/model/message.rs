//! A message and its options.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::time::nanos;
use super::ttl::ShortTtl;
use super::{
    Body, Content, Digest, Entry, Envelope, GroupId, Hashing, Headers, History, MessageId, Name,
    Time,
};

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

/// A body and the options with which it is queued.
///
/// Queues hold millions of these, so what most messages lack sits behind one pointer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    pub body: Body,
    /// Lower goes first.
    pub priority: u64,
    ttl: ShortTtl,
    /// The message's position in its batch. Its id is `Extras::first_id` plus this.
    serial: u32,
    extras: Option<SharedExtras>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct SharedExtras(#[serde(with = "super::sharing")] Arc<Extras>);

/// The messages of a batch share theirs, until one of them needs a change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Extras {
    /// Zero if the id is derived.
    first_id: MessageId,
    headers: Option<Headers>,
    history: History,
    rare: Option<Box<Rare>>,
    /// Each message that shares these extras counts `EXTRAS_SIZE` less this many bytes, so that a
    /// batch pays for them about once.
    discount: u8,
    /// Each process hashes under a key of its own.
    #[serde(skip)]
    digest: Option<(Hashing, Digest)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Rare {
    visits: Visits,
    reply_to: Option<Name>,
    /// msglite shows a consumer the sender's own figure, even where that is not the time to live.
    stated_timeout: Option<u64>,
    delay_nanos: u64,
    long_ttl_nanos: u64,
    trace: Option<Trace>,
}

impl Extras {
    /// Whether there is nothing here but an envelope and a hash.
    fn has_no_options(&self) -> bool {
        self.history == History::default()
            && self.rare.as_deref().is_none_or(|rare| *rare == Rare::default())
    }
}

/// Gives the messages of one run their ids, and headers that they share.
pub struct Stamper {
    extras: SharedExtras,
    next: u32,
}

impl Stamper {
    /// For about `count` messages, of which the first gets `envelope`.
    pub fn new(Envelope { id, headers }: Envelope, count: usize) -> Self {
        let discount = (Message::EXTRAS_SIZE - Message::EXTRAS_SIZE.div_ceil(count.max(1))) as u8;
        let extras = Extras { first_id: id, headers, discount, ..Extras::default() };
        Self { extras: SharedExtras(Arc::new(extras)), next: 0 }
    }

    /// A message that has an id stays as it is, and one that has headers keeps them.
    #[inline]
    pub fn stamp(&mut self, message: &mut Message) {
        if message.extras.is_none() {
            message.extras = Some(self.extras.clone());
            message.serial = self.next;
        } else if message.id().is_none() {
            message.serial = self.next;
            let own = message.extras_mut();
            let shared = &self.extras.0;
            own.first_id = shared.first_id;
            own.headers = own.headers.take().or_else(|| shared.headers.clone());
        }
        self.next += 1;
    }
}

impl Message {
    pub const DEFAULT_PRIORITY: u64 = 1024;

    /// The memory that a message gains with its own id, its first attempt, or its hash.
    pub(super) const EXTRAS_SIZE: usize = (size_of::<Extras>() + 16).next_multiple_of(16);

    /// A message with the default priority, one visit and no time limit.
    #[inline]
    pub fn new(body: impl Into<Body>) -> Self {
        Self {
            body: body.into(),
            priority: Self::DEFAULT_PRIORITY,
            ttl: ShortTtl::NONE,
            serial: 0,
            extras: None,
        }
    }

    /// `None` if it is to be derived from the message's arrival in a queue, or is paged out.
    #[inline]
    pub fn id(&self) -> Option<MessageId> {
        let first = Some(self.extras()?.first_id).filter(|first| first.time != Time(0))?;
        Some(first.after(self.serial.into()))
    }

    pub fn set_id(&mut self, id: MessageId) {
        self.extras_mut().first_id = id;
        self.serial = 0;
    }

    #[inline]
    pub fn headers(&self) -> Option<&Headers> {
        self.extras()?.headers.as_ref()
    }

    #[inline]
    pub fn group(&self) -> Option<GroupId> {
        match self.body {
            Body::Stored { group, .. } => group,
            _ => self.headers()?.group(),
        }
    }

    pub fn set_headers(&mut self, headers: Option<Headers>) {
        if headers.as_ref() != self.headers() {
            self.extras_mut().headers = headers;
        }
    }

    #[inline]
    pub(super) fn ttl_nanos(&self) -> u64 {
        match self.ttl {
            ShortTtl::NONE => NO_TTL,
            ShortTtl::LONG => self.rare().map_or(NO_TTL, |rare| rare.long_ttl_nanos),
            short => short.nanos(),
        }
    }

    #[inline]
    pub fn ttl(&self) -> Option<Duration> {
        Some(self.ttl_nanos()).filter(|&nanos| nanos != NO_TTL).map(Duration::from_nanos)
    }

    #[inline]
    pub fn set_ttl(&mut self, ttl: Option<Duration>) {
        self.ttl = ttl.map_or(ShortTtl::NONE, ShortTtl::new);
        let long = ttl.filter(|_| self.ttl == ShortTtl::LONG).map(nanos);
        if long.is_some() || self.rare().is_some() {
            let rare = self.rare_mut();
            rare.long_ttl_nanos = long.unwrap_or(0);
            rare.stated_timeout = None;
        }
    }

    #[inline]
    pub fn visits(&self) -> Visits {
        self.rare().map(|rare| rare.visits).unwrap_or_default()
    }

    #[inline]
    pub fn set_visits(&mut self, visits: Visits) {
        if visits != self.visits() {
            self.rare_mut().visits = visits;
        }
    }

    #[inline]
    pub fn reply_to(&self) -> Option<&Name> {
        self.rare()?.reply_to.as_ref()
    }

    #[inline]
    pub fn set_reply_to(&mut self, address: Option<Name>) {
        if address.as_ref() != self.reply_to() {
            self.rare_mut().reply_to = address;
        }
    }

    /// How long it is to stay hidden once it has arrived.
    #[inline]
    pub fn delay(&self) -> Duration {
        self.rare().map_or(Duration::ZERO, |rare| Duration::from_nanos(rare.delay_nanos))
    }

    pub fn set_delay(&mut self, delay: Duration) {
        if delay != self.delay() {
            self.rare_mut().delay_nanos = nanos(delay);
        }
    }

    /// Turns the delay into a time. The time to live starts only then.
    #[inline]
    pub(super) fn start_delay(&mut self, now: Time) {
        if self.rare().is_some_and(|rare| rare.delay_nanos > 0) {
            self.turn_delay_into_time(now);
        }
    }

    #[inline(never)]
    fn turn_delay_into_time(&mut self, now: Time) {
        let delay = self.delay();
        let stated = self.rare().and_then(|rare| rare.stated_timeout);
        self.set_ttl(self.ttl().map(|ttl| ttl.saturating_add(delay)));
        let rare = self.rare_mut();
        rare.delay_nanos = 0;
        rare.stated_timeout = stated;
        let extras = self.extras_mut();
        extras.history.not_before = now + delay;
        extras.rare.take_if(|rare| **rare == Rare::default());
    }

    #[inline]
    pub fn history(&self) -> History {
        self.extras().map(|extras| extras.history).unwrap_or_default()
    }

    pub fn history_mut(&mut self) -> &mut History {
        &mut self.extras_mut().history
    }

    #[inline]
    pub fn trace(&self) -> Option<Trace> {
        self.rare()?.trace
    }

    pub fn set_trace(&mut self, trace: Trace) {
        self.rare_mut().trace = Some(trace);
    }

    /// The time to live in whole seconds, as msglite states it.
    #[inline]
    pub fn timeout_secs(&self) -> Option<u64> {
        let nanos = Some(self.ttl_nanos()).filter(|&nanos| nanos != NO_TTL);
        let stated = self.rare().and_then(|rare| rare.stated_timeout);
        stated.or_else(|| nanos.map(|nanos| nanos.div_ceil(1_000_000_000)))
    }

    /// Sets the time to live from a msglite timeout, where 0 counts as 1.
    #[inline]
    pub fn set_timeout_secs(&mut self, seconds: u64) {
        self.set_ttl(Some(Duration::from_secs(seconds.max(1))));
        if seconds == 0 || self.ttl == ShortTtl::LONG {
            self.rare_mut().stated_timeout = Some(seconds);
        }
    }

    /// A message with the same options.
    #[inline]
    pub fn with_body(&self, body: &[u8]) -> Self {
        let mut message = Self { body: body.into(), extras: self.extras.clone(), ..*self };
        message.forget_digest();
        message
    }

    #[inline]
    pub(super) fn forget_digest(&mut self) {
        if self.extras().is_some_and(|extras| extras.digest.is_some()) {
            self.extras_mut().digest = None;
        }
    }

    /// Leaves the body and the envelope to the journal.
    pub fn page_out(&mut self) {
        if self.body.is_stored() {
            return;
        }
        let headers_size = self.headers().map_or(0, Headers::size) as u32;
        self.body = Body::Stored { size: self.body.len(), headers_size, group: self.group() };
        self.extras.take_if(|extras| extras.0.has_no_options() && extras.0.digest.is_none());
        if self.extras.is_some() {
            let extras = self.extras_mut();
            extras.first_id = MessageId::default();
            extras.headers = None;
        }
        self.serial = 0;
    }

    /// Undoes [`Message::page_out`].
    pub fn load(&mut self, Content { body, envelope }: Content) {
        self.body = body;
        if let Some(Envelope { id, headers }) = envelope {
            self.set_id(id);
            self.extras_mut().headers = headers;
        }
    }

    /// Whether it differs from `other` only in its body and in its place in their run.
    pub fn has_options_of(&self, other: &Self) -> bool {
        (self.priority, self.ttl, &self.extras) == (other.priority, other.ttl, &other.extras)
    }

    /// Whether it has no options but a priority and a time to live.
    #[inline]
    pub fn is_ordinary(&self) -> bool {
        self.extras().is_none_or(Extras::has_no_options)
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
        self.extras()?.digest.filter(|&(known, _)| known == hashing).map(|(_, digest)| digest)
    }

    pub(super) fn set_digest(&mut self, hashing: Hashing, digest: Digest) {
        let digest = Some((hashing, digest));
        match self.extras {
            // This spares the atomic check of whether they are shared.
            None => {
                self.extras = Some(SharedExtras(Arc::new(Extras { digest, ..Extras::default() })))
            }
            Some(_) => self.extras_mut().digest = digest,
        }
    }

    /// The memory that this takes on its way to a consumer, with its body loaded and its headers.
    #[inline]
    pub fn loaded_size(&self) -> usize {
        self.memory_size()
            + match self.body {
                Body::Stored { size, headers_size, .. } => size + headers_size as usize,
                _ => self.headers().map_or(0, Headers::size),
            }
    }

    /// The memory that this takes in a queue, in bytes. Headers are shared, and so are counted apart.
    #[inline]
    pub fn memory_size(&self) -> usize {
        let rare = |rare: &Rare| {
            size_of::<Rare>() + rare.reply_to.as_ref().map_or(0, |name| name.len() + 16)
        };
        let extras = self.extras().map_or(0, |extras| {
            Self::EXTRAS_SIZE.saturating_sub(extras.discount.into()) + self.rare().map_or(0, rare)
        });
        size_of::<Entry>() + self.body.len().next_multiple_of(16) + extras
    }

    #[inline(always)]
    fn extras(&self) -> Option<&Extras> {
        self.extras.as_ref().map(|extras| &*extras.0)
    }

    #[inline(always)]
    fn rare(&self) -> Option<&Rare> {
        self.extras()?.rare.as_deref()
    }

    fn extras_mut(&mut self) -> &mut Extras {
        let shared = self.extras.get_or_insert_with(|| SharedExtras(Arc::default()));
        let extras = Arc::make_mut(&mut shared.0);
        extras.discount = 0;
        extras
    }

    fn rare_mut(&mut self) -> &mut Rare {
        self.extras_mut().rare.get_or_insert_default()
    }
}

impl Default for Message {
    #[inline]
    fn default() -> Self {
        Self::new(Body::default())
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

    #[test]
    fn every_time_to_live_is_kept_exactly() {
        let days = |days: u64| Duration::from_hours(24 * days);
        let short = [
            Duration::ZERO,
            Duration::from_millis(1),
            days(24) + Duration::from_millis(1),
            days(24_000),
        ];
        let long = [Duration::from_nanos(1), days(25) + Duration::from_millis(1), days(25_000)];
        for (ttl, is_short) in
            short.map(|ttl| (ttl, true)).into_iter().chain(long.map(|ttl| (ttl, false)))
        {
            let mut message = Message::default();
            message.set_ttl(Some(ttl));
            assert_eq!((message.ttl(), message.extras.is_none()), (Some(ttl), is_short));
        }
    }

    #[test]
    fn a_stamped_batch_costs_a_byte_for_each_message_and_none_once_paged_out() {
        let envelope = Envelope {
            id: MessageId { time: Time(7), scope: 1 },
            headers: Headers::new([("a", "b")]),
        };
        let mut stamper = Stamper::new(envelope.clone(), 1000);
        let mut batch = vec![Message::default(); 1000];
        batch.iter_mut().for_each(|message| stamper.stamp(message));
        let last = &mut batch[999];
        assert_eq!(
            (last.id(), last.headers()),
            (Some(envelope.id.after(999)), envelope.headers.as_ref())
        );
        assert_eq!(last.memory_size(), size_of::<Entry>() + 1);
        last.page_out();
        assert_eq!(last.memory_size(), size_of::<Entry>());
    }
}
