//! One frame: a tag, its entries in any of the modes, and its options.

use std::borrow::Cow;

use super::msgpack::{self, Item, NoJson, next, value};
use crate::model::{Headers, Refusal};
use crate::protocol::compression::Compression;
use crate::protocol::records::{Limits, Records};

pub const NOT_FORWARD: Refusal =
    Refusal::Malformed("the input is not Fluent Forward in MessagePack");

/// The longest id of a chunk. Senders use 24 to 32 bytes.
const MAX_CHUNK: usize = 256;

const SECOND: u64 = 1_000_000_000;

/// Fluent Bit puts entries with these seconds around a group of records.
const GROUP_MARKS: [u64; 2] = [0xFFFF_FFFF, 0xFFFF_FFFE];

pub struct Event<'a> {
    pub tag: &'a [u8],
    /// Times and records, one after another.
    pub entries: Cow<'a, [u8]>,
    /// Whether each time and its record lie in an array of their own.
    are_wrapped: bool,
    /// Present if the sender awaits an acknowledgement.
    pub chunk: Option<&'a str>,
    /// Present if the entries are no logs.
    pub signal: Option<Refusal>,
    is_from_fluent_bit: bool,
}

impl<'a> Event<'a> {
    /// Compressed entries may unpack to `most` bytes.
    pub fn parse(mut frame: &'a [u8], most: usize) -> Result<Self, Refusal> {
        let (Some(Item::Array(parts)), Some(Item::Bytes(tag))) =
            (next(&mut frame), next(&mut frame))
        else {
            return Err(NOT_FORWARD);
        };
        if tag == b"PING" && parts == 6 {
            return Err(Refusal::Malformed(
                "the shared-key handshake is not supported; remove the sender's shared key, and use TLS",
            ));
        }
        let start = frame;
        let mut second = value(&mut frame).ok_or(NOT_FORWARD)?;
        let (entries, are_wrapped) = match (next(&mut second), parts) {
            (Some(Item::Bytes(packed)), 2..=3) => (packed, true),
            // Fluent Bit may put a time and its metadata where a lone time belongs.
            (Some(Item::Array(_)), 2..=3)
                if !matches!(
                    next(&mut &*second),
                    Some(Item::Integer(_) | Item::Float(_) | Item::Extension(..))
                ) =>
            {
                (second, true)
            }
            _ if matches!(parts, 3 | 4) && value(&mut frame).is_some() => {
                (&start[..start.len() - frame.len()], false)
            }
            _ => return Err(NOT_FORWARD),
        };
        let mut event = Self {
            tag,
            entries: entries.into(),
            are_wrapped,
            chunk: None,
            signal: None,
            is_from_fluent_bit: false,
        };
        if let Some(Item::Map(count)) = next(&mut frame) {
            for _ in 0..count {
                let mut item = || next(&mut value(&mut frame)?);
                event.heed(item().ok_or(NOT_FORWARD)?, item().ok_or(NOT_FORWARD)?, most)?;
            }
        }
        Ok(event)
    }

    fn heed(&mut self, option: Item<'a>, value: Item<'a>, most: usize) -> Result<(), Refusal> {
        let Item::Bytes(option) = option else { return Ok(()) };
        self.is_from_fluent_bit |= option == b"fluent_signal";
        match (option, value) {
            (b"chunk", Item::Nil) | (b"compressed", Item::Nil | Item::Bytes(b"text")) => {}
            (b"chunk", Item::Bytes(id))
                if id.len() <= MAX_CHUNK
                    && let Ok(id) = str::from_utf8(id) =>
            {
                self.chunk = Some(id);
            }
            (b"chunk", _) => return Err(Refusal::Malformed("the chunk's id is not a short text")),
            (b"compressed", Item::Bytes(name)) if matches!(self.entries, Cow::Borrowed(_)) => {
                let compression = String::from_utf8_lossy(name).parse::<Compression>();
                let unpacked = compression.ok().and_then(|it| it.unpack(&self.entries, most).ok());
                let unpacked = unpacked
                    .ok_or(Refusal::Malformed("the compressed entries cannot be unpacked"))?;
                self.entries = unpacked.ok_or(Refusal::TooLarge)?.into();
            }
            (b"fluent_signal", Item::Integer(1)) => {
                self.signal =
                    Some(Refusal::Malformed("Quintet takes only logs; send metrics elsewhere"));
            }
            (b"fluent_signal", Item::Integer(2..)) => {
                self.signal =
                    Some(Refusal::Malformed("Quintet takes only logs; send traces elsewhere"));
            }
            _ => {}
        }
        Ok(())
    }

    /// `source` are the headers that the broker gives all the messages.
    pub fn records(&self, source: Option<&Headers>, limits: Limits) -> Result<Records, Refusal> {
        let mut records = Records::new(limits);
        let shared = records.shared(&[("tag", &String::from_utf8_lossy(self.tag))], source)?;
        let mut rest = &*self.entries;
        let mut body = Vec::new();
        while !rest.is_empty() {
            // One that is cut off is the last, and is rejected.
            let wrapped = self.are_wrapped.then(|| value(&mut rest)).flatten();
            let entry = wrapped.unwrap_or_else(|| std::mem::take(&mut rest));
            body.clear();
            let added = match self.read_entry(entry, limits.max_message, &mut body) {
                Ok(time) if GROUP_MARKS.contains(&(time / SECOND)) => continue,
                Ok(time) => records.add(&body, time, &[], &shared),
                Err(refusal) => records.reject(refusal),
            };
            added.map_err(|_| Refusal::TooLarge)?;
        }
        Ok(records)
    }

    /// Fluent Bit's ids are hashes of the content. In frames of one record, equal lines in one second
    /// therefore share theirs.
    pub fn has_telling_id(&self) -> bool {
        self.are_wrapped || !self.is_from_fluent_bit
    }

    pub fn count(&self) -> usize {
        let mut rest = &*self.entries;
        if self.are_wrapped { std::iter::from_fn(|| value(&mut rest)).count() } else { 1 }
    }

    /// Writes the record to `body` as JSON, and returns its time.
    fn read_entry(
        &self,
        mut entry: &[u8],
        most: usize,
        body: &mut Vec<u8>,
    ) -> Result<u64, Refusal> {
        const BAD_ENTRY: Refusal = Refusal::Malformed("an entry is not a time and a record");
        if self.are_wrapped && next(&mut entry) != Some(Item::Array(2)) {
            return Err(BAD_ENTRY);
        }
        let time = value(&mut entry).and_then(nanoseconds).ok_or(BAD_ENTRY)?;
        match msgpack::put_json(&mut entry, 0, most, body) {
            Ok(()) => Ok(time),
            Err(NoJson::TooLarge) => Err(Refusal::TooLarge),
            Err(NoJson::TooDeep) => {
                Err(Refusal::Malformed("a record nests more than 64 levels deep"))
            }
            Err(NoJson::Invalid) => Err(BAD_ENTRY),
        }
    }
}

fn nanoseconds(mut time: &[u8]) -> Option<u64> {
    let mut item = next(&mut time)?;
    if item == Item::Array(2) {
        item = next(&mut time)?;
    }
    match item {
        Item::Integer(seconds) => u64::try_from(seconds).ok()?.checked_mul(SECOND),
        Item::Float(seconds) => {
            std::time::Duration::try_from_secs_f64(seconds).ok()?.as_nanos().try_into().ok()
        }
        Item::Extension(0, bytes) => {
            let both = u64::from_be_bytes(bytes.try_into().ok()?);
            Some((both >> 32) * SECOND + (both & u64::from(u32::MAX)))
        }
        _ => None,
    }
}
