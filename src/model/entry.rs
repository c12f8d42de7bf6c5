//! A message in a queue.

use serde::{Deserialize, Serialize};

use super::body::Body;
use super::{History, Message, MessageId, Name, Time, Visits};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Unique within the queue, so it also identifies the message there.
    pub arrived: Time,
    pub message: Message,
}

impl Entry {
    /// The weight of a message with no body and no headers.
    pub const BASE_WEIGHT: usize = 64;

    #[inline]
    pub fn position(&self) -> (u64, Time) {
        (self.message.priority, self.arrived)
    }

    /// Its age counts from this: its arrival, or the end of its last delay or lease.
    pub fn ready_time(&self) -> Time {
        let history = self.message.history();
        self.arrived.max(history.ready_since).max(history.not_before)
    }

    /// Roughly its memory once it is loaded. Headers that it shares with `previous` do not count.
    pub fn weight(&self, previous: Option<&Self>) -> usize {
        let before = previous.and_then(|previous| previous.message.headers());
        let headers = match self.message.body {
            Body::Stored { headers_size, .. } => headers_size as usize,
            _ => self.message.headers().map_or(0, |headers| headers.size_beyond(before)),
        };
        Self::BASE_WEIGHT + self.message.body.size() + headers
    }

    /// The sum of their weights.
    pub fn total_weight(entries: &[Self]) -> usize {
        let mut previous = None;
        entries.iter().map(|entry| entry.weight(previous.replace(entry))).sum()
    }

    /// Translates its times to another clock. A loaded message keeps its id.
    pub fn shift(&mut self, queue: &Name, shift: impl Fn(Time) -> Time) {
        if self.message.id().is_none() && !self.message.body.is_stored() {
            self.message.set_id(self.id(queue));
        }
        self.arrived = shift(self.arrived);
        let History { not_before, ready_since, .. } = self.message.history();
        if not_before != Time(0) {
            self.message.history_mut().not_before = shift(not_before);
        }
        if ready_since != Time(0) {
            self.message.history_mut().ready_since = shift(ready_since);
        }
    }

    /// The message must not be paged out.
    pub fn id(&self, queue: &Name) -> MessageId {
        self.message.id().unwrap_or_else(|| MessageId::derived(queue, self.arrived))
    }

    /// A copy of the message that keeps its id outside `queue`.
    pub fn to_message(&self, queue: &Name) -> Message {
        let mut message = self.message.clone();
        if message.id().is_none() {
            message.set_id(self.id(queue));
        }
        message
    }

    /// When time alone removes it.
    #[inline]
    pub fn deadline(&self) -> Time {
        match self.message.visits() {
            Visits::AtLeast(_) => Time::NEVER,
            _ => Time(self.arrived.0.saturating_add(self.message.ttl_nanos())),
        }
    }
}
