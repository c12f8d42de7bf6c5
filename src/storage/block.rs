//! The bytes of a block: a header, then its bodies and their columns, compressed together.
//!
//! They hold no offset, so a sender can pack them before its stream has seen them. The bodies come
//! first and lie side by side, so a search can look through all of them without decoding anything.
//!
//! The types here are part of the stored format.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::compression;
use super::record::{checked, checksummed, decode, encode};
use crate::model::stream::Block;
use crate::model::{Body, Envelopes, Headers, Message, MessageId, Period, RunId, Time, Trace};

#[derive(Serialize, Deserialize)]
struct Header {
    count: u32,
    times: Period,
    /// The size of the bodies, and that of the bodies and the columns.
    bodies_size: u32,
    weight: u32,
    is_loose: bool,
    is_compressed: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Columns {
    sizes: Vec<u32>,
    /// By position in the block, like the traces.
    envelopes: Envelopes,
    traces: Vec<(u32, Trace)>,
}

/// What a stream keeps of a message.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub id: MessageId,
    pub headers: Option<&'a Headers>,
    pub body: &'a [u8],
    pub trace: Option<Trace>,
}

impl<'a> Record<'a> {
    /// The message must have its id.
    #[inline]
    pub fn of(message: &'a Message) -> Self {
        Self {
            id: message.id().unwrap_or_default(),
            headers: message.headers(),
            body: &message.body,
            trace: message.trace(),
        }
    }
}

pub struct Builder {
    bodies: Vec<u8>,
    columns: Columns,
    times: Period,
}

impl Builder {
    pub fn with_capacity(weight: usize) -> Self {
        Self {
            bodies: Vec::with_capacity(weight),
            columns: Columns::default(),
            times: Period::EMPTY,
        }
    }

    #[inline]
    pub fn add(&mut self, Record { id, headers, body, trace }: Record<'_>) {
        let Columns { sizes, envelopes, traces } = &mut self.columns;
        let position = sizes.len() as u32;
        sizes.push(body.len() as u32);
        envelopes.push(position.into(), id, headers);
        traces.extend(trace.map(|trace| (position, trace)));
        self.bodies.extend_from_slice(body);
        self.times = self.times.including(id.time);
    }

    /// A loose block is not compressed, since it will be merged.
    pub fn finish(self, is_loose: bool) -> Body {
        let Self { bodies: mut plain, columns, times } = self;
        let bodies_size = plain.len() as u32;
        plain.extend_from_slice(&encode(&columns));
        let compressed = if is_loose { None } else { compression::compress(&plain) };
        let mut packed = encode(&Header {
            count: columns.sizes.len() as u32,
            times,
            bodies_size,
            weight: plain.len() as u32,
            is_loose,
            is_compressed: compressed.is_some(),
        });
        let content = compressed.unwrap_or(plain);
        packed.reserve_exact(content.len() + 4);
        packed.extend_from_slice(&content);
        checksummed(packed)[..].into()
    }
}

/// No fuzzer would guess a checksum.
#[cfg(any(test, fuzzing))]
pub fn with_checksum(bytes: &[u8]) -> Body {
    checksummed(bytes.to_vec())[..].into()
}

/// The summary that `packed` has in this place of a stream. `None` if it is damaged.
pub fn summarize(packed: &[u8], id: RunId, first: u64, appended: Time) -> Option<Block> {
    let (Header { count, times, weight, is_loose, .. }, _) = decode(checked(packed)?)?;
    let size = packed.len().try_into().ok()?;
    Some(Block { id, first, appended, times, count, size, weight, is_loose }).filter(|_| count > 0)
}

/// Whether `packed` is intact, and is what `block` sums up.
pub fn is_intact(packed: &[u8], block: &Block) -> bool {
    summarize(packed, block.id, block.first, block.appended).as_ref() == Some(block)
}

/// One block with the messages of `parts`. `None` if one of them is damaged.
pub fn merge(parts: &[Body]) -> Option<Body> {
    let mut builder = Builder::with_capacity(parts.iter().map(|part| part.len()).sum());
    for part in parts {
        let expanded = Expanded::of(part)?;
        let records = expanded.records()?;
        (0..records.len()).for_each(|position| builder.add(records.get(position)));
    }
    Some(builder.finish(false))
}

/// A block that has been decompressed.
pub struct Expanded<'a> {
    header: Header,
    plain: Cow<'a, [u8]>,
}

impl<'a> Expanded<'a> {
    pub fn of(packed: &'a [u8]) -> Option<Self> {
        let (header, content) = decode::<Header>(checked(packed)?)?;
        let plain = match header.is_compressed {
            true => compression::expand(content, header.weight as usize)?.into(),
            false => content.into(),
        };
        Some(Self { header, plain })
    }

    /// Every body and every header's value is somewhere in these bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.plain
    }

    pub fn records(&self) -> Option<Records<'_>> {
        let (bodies, columns) = self.plain.split_at_checked(self.header.bodies_size as usize)?;
        let (Columns { sizes: mut ends, envelopes, traces }, _) = decode(columns)?;
        let mut end = 0_u32;
        for size in &mut ends {
            end = end.checked_add(*size)?;
            *size = end;
        }
        (end as usize == bodies.len() && ends.len() == self.header.count as usize)
            .then_some(Records { bodies, ends, envelopes, traces })
    }
}

pub struct Records<'a> {
    bodies: &'a [u8],
    /// Where each body ends.
    ends: Vec<u32>,
    envelopes: Envelopes,
    traces: Vec<(u32, Trace)>,
}

impl Records<'_> {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn get(&self, position: usize) -> Record<'_> {
        let start = position.checked_sub(1).map_or(0, |before| self.ends[before]);
        let (id, headers) = self.envelopes.find(position as u64).unwrap_or_default();
        let traced = self.traces.binary_search_by_key(&position, |&(own, _)| own as usize);
        Record {
            id,
            headers,
            body: &self.bodies[start as usize..self.ends[position] as usize],
            trace: traced.ok().map(|at| self.traces[at].1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(number: u64) -> Message {
        let mut message = Message::new("line ".repeat(number as usize % 4).as_bytes());
        message.set_id(MessageId { time: Time(1000 - number), scope: number / 3 });
        message.set_headers(Headers::new(number.is_multiple_of(2).then_some(("a", "b"))));
        if number.is_multiple_of(5) {
            message.set_trace(Trace { trace_id: [1; 16], span_id: [number as u8; 8] });
        }
        message
    }

    fn loose(numbers: std::ops::Range<u64>) -> Body {
        let mut builder = Builder::with_capacity(0);
        numbers.for_each(|number| builder.add(Record::of(&message(number))));
        builder.finish(true)
    }

    #[test]
    fn a_merge_keeps_every_part_of_every_message() {
        let merged = merge(&[loose(0..1), loose(1..200)]).unwrap();
        let block = summarize(&merged, RunId(1), 7, Time(0)).unwrap();
        assert_eq!((block.end(), block.times.first, block.is_loose), (207, Time(801), false));
        assert!(block.size < block.weight);
        let expanded = Expanded::of(&merged).unwrap();
        let records = expanded.records().unwrap();
        for number in 0..200 {
            let (message, found) = (message(number), records.get(number as usize));
            assert_eq!(
                (Some(found.id), found.headers, found.body, found.trace),
                (message.id(), message.headers(), &*message.body, message.trace())
            );
        }
    }

    #[test]
    fn every_flipped_bit_is_noticed() {
        let mut packed = loose(0..5).to_vec();
        let block = summarize(&packed, RunId(1), 0, Time(0)).unwrap();
        for bit in 0..packed.len() * 8 {
            packed[bit / 8] ^= 1 << (bit % 8);
            assert!(!is_intact(&packed, &block));
            packed[bit / 8] ^= 1 << (bit % 8);
        }
        assert!(is_intact(&packed, &block));
    }
}
