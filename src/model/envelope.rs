//! What says who sent a message, when, and which one it is.
//!
//! A message that has headers, or is copied to another queue or a room, gets an id before it arrives.
//! Each message of a batch keeps only its index. So a batch pays for its envelope once, and a message
//! that is sent alone pays about 112 bytes until it is paged out. A journal stores an envelope once
//! for each page.
//!
//! Any other message stores no id, since that can be derived from its queue and its arrival.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::{Body, Headers, Name, Time, id_text};

/// Names a message for as long as it lives, and tells when the broker first accepted it.
///
/// Most messages store none. Theirs is [derived](MessageId::derived) from their place in a queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct MessageId {
    /// When the message was accepted. The messages of a batch are a nanosecond apart, so that their
    /// ids differ.
    pub time: Time,
    /// A random number, or a hash of the queue's name, which tells apart ids with the same time.
    pub scope: u64,
}

impl MessageId {
    /// Stored messages depend on this never changing.
    pub fn derived(queue: &Name, arrived: Time) -> Self {
        Self { time: arrived, scope: SipHasher13::new().hash(queue.as_bytes()) }
    }

    /// Reads what [`MessageId::to_hex`] or [`MessageId::to_uuid`] gives.
    pub fn parse(text: &str) -> Option<Self> {
        let is_uuid = text.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
        let digits = if is_uuid { &text.replace('-', "") } else { text };
        let (time, scope) = id_text::read(digits).filter(|&(time, _)| time != 0)?;
        Some(Self { time: Time(time), scope })
    }

    /// The 32 digits by which clients know it.
    #[inline]
    pub fn to_hex(self) -> [u8; 32] {
        id_text::write(self.time.0, self.scope)
    }

    /// The same digits in the shape of a UUID, which some clients of SQS insist on.
    pub fn to_uuid(self) -> String {
        let mut text = self.to_string();
        [20, 16, 12, 8].into_iter().for_each(|at| text.insert(at, '-'));
        text
    }

    /// The id of the message that is `places` further on in the same run.
    #[inline]
    pub fn after(self, places: u64) -> Self {
        Self { time: self.time + Duration::from_nanos(places), ..self }
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(str::from_utf8(&self.to_hex()).map_err(|_| fmt::Error)?)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    pub id: MessageId,
    pub headers: Option<Headers>,
}

/// What a paged-out message leaves to the journal.
#[derive(Clone)]
pub struct Content {
    pub body: Body,
    /// Absent if the id is derived and there are no headers.
    pub envelope: Option<Envelope>,
}

/// The envelopes of numbered messages. Neighbours from one batch share an item.
///
/// In a journal the numbers are arrivals, and in a publication they are positions. This type is part
/// of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelopes(Vec<Span>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Span {
    first: u64,
    count: u64,
    /// That of the first message.
    envelope: Envelope,
}

impl Span {
    fn end(&self) -> u64 {
        self.first.saturating_add(self.count)
    }
}

impl Envelopes {
    /// Roughly what an item takes besides its headers.
    const SPAN_SIZE: usize = size_of::<Span>();

    /// For `count` messages without headers, numbered from 0.
    pub fn of_run(first: MessageId, count: usize) -> Self {
        let envelope = Envelope { id: first, headers: None };
        Self(vec![Span { first: 0, count: count as u64, envelope }])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds one message, and returns by how much that raises the [size](Envelopes::size). Numbers must
    /// be added in rising order, unless [`Envelopes::sort`] follows.
    #[inline]
    pub fn push(&mut self, number: u64, id: MessageId, headers: Option<&Headers>) -> usize {
        match self.0.last_mut() {
            Some(last)
                if last.end() == number
                    && last.envelope.id.after(last.count) == id
                    && last.envelope.headers.as_ref() == headers =>
            {
                last.count += 1;
                0
            }
            last => {
                // Equal headers from two requests are stored once if they are one allocation.
                let before = last.and_then(|last| last.envelope.headers.as_ref());
                let new = headers.filter(|_| before != headers);
                let size = Self::SPAN_SIZE + new.map_or(0, |new| new.memory_size_beyond(before));
                let headers = headers.and(new.or(before)).cloned();
                self.0.push(Span { first: number, count: 1, envelope: Envelope { id, headers } });
                size
            }
        }
    }

    /// Those of the last message.
    #[inline]
    pub fn last_headers(&self) -> Option<&Headers> {
        self.0.last()?.envelope.headers.as_ref()
    }

    pub fn append(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    pub fn sort(&mut self) {
        self.0.sort_by_key(|span| span.first);
    }

    /// The id and the headers of a message, if it has an envelope here.
    #[inline]
    pub fn find(&self, number: u64) -> Option<(MessageId, Option<&Headers>)> {
        let span = self.0[..self.0.partition_point(|span| span.first <= number)].last()?;
        let Envelope { id, headers } = &span.envelope;
        let place = number.checked_sub(span.first).filter(|&place| place < span.count)?;
        Some((id.after(place), headers.as_ref()))
    }

    pub fn get(&self, number: u64) -> Option<Envelope> {
        self.find(number).map(|(id, headers)| Envelope { id, headers: headers.cloned() })
    }

    /// Each item's numbers, with the envelope of the first.
    pub fn spans(&self) -> impl Iterator<Item = (Range<u64>, &Envelope)> {
        self.0.iter().map(|span| (span.first..span.end(), &span.envelope))
    }

    /// The size of the largest set of headers.
    pub fn largest_headers(&self) -> usize {
        self.headers().map(Headers::size).max().unwrap_or(0)
    }

    /// Roughly what they take, in memory or in a journal.
    pub fn size(&self) -> usize {
        self.0.len() * Self::SPAN_SIZE + size_of_distinct(self.headers())
    }

    fn headers(&self) -> impl Iterator<Item = &Headers> {
        self.0.iter().filter_map(|span| span.envelope.headers.as_ref())
    }
}

/// The memory of `headers`, where neighbours that share theirs count once.
pub fn size_of_distinct<'a>(headers: impl Iterator<Item = &'a Headers>) -> usize {
    let mut last = None;
    headers.map(|headers| headers.memory_size_beyond(last.replace(headers))).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::name;

    #[test]
    fn a_derived_id_never_changes() {
        let id = MessageId::derived(&name("jobs"), Time(0x1234));
        assert_eq!(id.to_string(), "0000000000001234d97cb6cc6471f3a5");
        assert_eq!(id.to_uuid(), "00000000-0000-1234-d97c-b6cc6471f3a5");
        assert_eq!(MessageId::parse(&id.to_uuid()), Some(id));
    }

    #[test]
    fn a_run_takes_one_item_and_a_gap_starts_another() {
        let id = MessageId { time: Time(50), scope: 1 };
        let headers = Headers::new([("a", "b")]);
        let mut envelopes = Envelopes::default();
        for (number, place) in [(10, 0), (11, 1), (12, 2), (13, 4), (20, 5)] {
            envelopes.push(number, id.after(place), headers.as_ref());
        }
        assert_eq!(envelopes.0.len(), 3);
        let times = [9, 10, 12, 13, 14, 20].map(|at| envelopes.find(at).map(|(id, _)| id.time.0));
        assert_eq!(times, [None, Some(50), Some(52), Some(54), None, Some(55)]);
    }
}
