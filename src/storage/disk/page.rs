//! A page while it is in memory.

use std::borrow::Cow;

use serde::Serialize;

use super::database::{Appendix, PageId, PageRecord};
use crate::model::{Content, Entry, Envelopes, Headers, MessageId, Name, Time};
use crate::storage::Head;
use crate::storage::record::{checksummed, encode, seal, unseal};

/// A page takes no more messages once its bodies and heads come to this. It is also how much is read
/// ahead for a consumer.
const FULL: usize = 60 * 1024;

/// A page that is already stored takes more messages only up to this, because it is written anew each time.
const FULL_IF_STORED: usize = 4 * 1024;

/// Each page of a batch has a copy of its headers. So that those stay a small part, the page may grow
/// by this many times their size.
const GROWTH_FOR_HEADERS: usize = 8;

const HEAD_SIZE: usize = 24;

pub struct Page {
    pub queue: Name,
    /// Its key in the queue's index: no message in it arrived earlier.
    pub first: Time,
    cells: Vec<Cell>,
    live: usize,
    appendix: Option<Appendix>,
    /// Absent until they are needed.
    contents: Option<Contents>,
    /// The checksum of its row, if it has one.
    pub stored: Option<u32>,
    pub bodies_changed: bool,
    /// It has been cut down since it was stored.
    pub is_compacted: bool,
    /// It has been used since the cache was last swept.
    pub used: bool,
}

/// What a row of `bodies` holds.
#[derive(Default)]
struct Contents {
    bodies: Vec<u8>,
    envelopes: Envelopes,
    envelopes_size: usize,
    /// The envelopes have failed their checksum, so no message here is whole.
    is_damaged: bool,
}

/// A message's id and headers, if they are stored.
pub type EnvelopeRef<'a> = Option<(MessageId, Option<&'a Headers>)>;

pub struct Cell {
    pub head: Head,
    offset: u64,
    live: bool,
}

impl Cell {
    fn raw_body<'a>(&self, bodies: &'a [u8]) -> Option<&'a [u8]> {
        bodies
            .get(usize::try_from(self.offset).ok()?..)?
            .get(..usize::try_from(self.head.size).ok()?)
    }
}

impl Page {
    pub fn new(queue: Name, first: Time) -> Self {
        Self {
            queue,
            first,
            cells: Vec::new(),
            live: 0,
            appendix: None,
            contents: Some(Contents::default()),
            stored: None,
            bodies_changed: false,
            is_compacted: false,
            used: true,
        }
    }

    pub fn stored(queue: Name, first: Time, record: PageRecord, checksum: u32) -> Self {
        let cells: Vec<_> = record
            .heads
            .into_iter()
            .map(|(head, offset)| Cell { head, offset, live: true })
            .collect();
        Self {
            live: cells.len(),
            cells,
            appendix: record.appendix,
            contents: None,
            stored: Some(checksum),
            ..Self::new(queue, first)
        }
    }

    pub fn is_empty(&self) -> bool {
        self.live == 0
    }

    /// Roughly the memory that it takes.
    pub fn memory_size(&self) -> usize {
        256 + self.cells.capacity() * size_of::<Cell>()
            + self
                .contents
                .as_ref()
                .map_or(0, |contents| contents.bodies.capacity() + contents.envelopes_size)
    }

    pub fn is_loaded(&self) -> bool {
        self.contents.is_some()
    }

    /// Takes its row of `bodies`.
    pub fn load(&mut self, mut bodies: Vec<u8>) {
        let mut contents = Contents::default();
        if let Some(Appendix { offset, .. }) = self.appendix {
            match bodies.get(offset as usize..).and_then(unseal::<Envelopes>) {
                Some(envelopes) => {
                    (contents.envelopes_size, contents.envelopes) = (envelopes.size(), envelopes)
                }
                None => contents.is_damaged = true,
            }
            bodies.truncate(offset as usize);
        }
        self.contents = Some(Contents { bodies, ..contents });
    }

    /// `None` if the message is damaged. The page must be loaded.
    pub fn body(&self, cell: &Cell) -> Option<&[u8]> {
        let contents = self.contents.as_ref().filter(|contents| !contents.is_damaged)?;
        cell.raw_body(&contents.bodies).filter(|body| crc32fast::hash(body) == cell.head.checksum)
    }

    /// The same, with the envelope.
    pub fn content(&self, message: Time) -> Option<Content> {
        let body = self.body(self.get(message)?)?.into();
        Some(Content { body, envelope: self.contents.as_ref()?.envelopes.get(message.0) })
    }

    /// Its messages, paged out.
    pub fn entries(&self) -> Vec<Entry> {
        let headers_size = self.appendix.unwrap_or_default().largest_headers as usize;
        self.cells().map(|cell| cell.head.entry(headers_size)).collect()
    }

    pub fn can_hold(&self, head: &Head, envelope: EnvelopeRef<'_>) -> bool {
        let fits = |Contents { bodies, envelopes, envelopes_size, is_damaged }: &Contents| {
            let headers = envelope.and_then(|(_, headers)| headers);
            let last = envelopes.last_headers();
            let new = headers.filter(|_| headers != last).map_or(0, |new| new.size_beyond(last));
            let shared = headers.map_or(0, Headers::size) - new;
            let limit = if self.stored.is_some() {
                FULL_IF_STORED
            } else {
                FULL + GROWTH_FOR_HEADERS * shared
            };
            let size = bodies.len() + envelopes_size + self.cells.len() * HEAD_SIZE;
            !is_damaged && size + head.size as usize + new <= limit
        };
        self.cells.is_empty() || (!self.is_empty() && self.contents.as_ref().is_some_and(fits))
    }

    /// Allocates for as much of this as the page could take.
    pub fn reserve(&mut self, messages: usize, bytes: usize) {
        self.cells.reserve(messages.min(FULL / (bytes / messages.max(1) + HEAD_SIZE)));
        self.contents.get_or_insert_default().bodies.reserve(bytes.min(FULL));
    }

    pub fn push(&mut self, head: Head, body: &[u8], envelope: EnvelopeRef<'_>) {
        let Contents { bodies, envelopes, envelopes_size, .. } =
            self.contents.get_or_insert_default();
        if let Some((id, headers)) = envelope {
            *envelopes_size += envelopes.push(head.arrived, id, headers);
            let largest = &mut self.appendix.get_or_insert_default().largest_headers;
            *largest = (headers.map_or(0, Headers::size) as u32).max(*largest);
        }
        self.cells.push(Cell { head, offset: bodies.len() as u64, live: true });
        bodies.extend_from_slice(body);
        if let Some(appendix) = &mut self.appendix {
            appendix.offset = bodies.len() as u32;
        }
        self.live += 1;
        self.bodies_changed = true;
        self.used = true;
    }

    /// Whether `message` would be in this page if it is anywhere.
    pub fn covers(&self, message: Time) -> bool {
        self.first <= message
            && self.cells.last().is_some_and(|last| message.0 <= last.head.arrived)
    }

    fn position(&self, message: Time) -> Option<usize> {
        // Most messages go in order, so the first that is left is the likeliest.
        let next = self.cells.len() - self.live;
        let found = match self.cells.get(next) {
            Some(cell) if cell.head.arrived == message.0 => Some(next),
            _ => self.cells.binary_search_by_key(&message.0, |cell| cell.head.arrived).ok(),
        };
        found.filter(|&at| self.cells[at].live)
    }

    pub fn get(&self, message: Time) -> Option<&Cell> {
        self.position(message).map(|at| &self.cells[at])
    }

    pub fn edit(&mut self, message: Time) -> Option<&mut Head> {
        let at = self.position(message)?;
        Some(&mut self.cells[at].head)
    }

    pub fn remove(&mut self, message: Time) {
        if let Some(at) = self.position(message) {
            self.cells[at].live = false;
            self.live -= 1;
        }
    }

    pub fn cells(&self) -> impl Iterator<Item = &Cell> {
        self.cells.iter().filter(|cell| cell.live)
    }

    /// Whether most of its bodies are those of messages that have gone.
    pub fn is_sparse(&self) -> bool {
        let stored = self.cells.last().map_or(0, |last| last.offset.saturating_add(last.head.size));
        !self.is_empty() && self.cells().map(|cell| cell.head.size).sum::<u64>() < stored / 2
    }

    /// Keeps only what belongs to the messages that are left. The page must be loaded.
    pub fn compact(&mut self) {
        let Some(old) = self.contents.take_if(|contents| !contents.is_damaged) else { return };
        self.live = 0;
        self.appendix = None;
        self.contents = Some(Contents::default());
        for cell in std::mem::take(&mut self.cells).into_iter().filter(|cell| cell.live) {
            let body = cell.raw_body(&old.bodies).unwrap_or_default();
            let envelope = old.envelopes.find(cell.head.arrived);
            self.push(cell.head, body, envelope);
        }
        self.used = false;
        self.is_compacted = true;
    }

    /// Its row of `bodies`, if it is loaded.
    pub fn row_of_bodies(&self) -> Option<Cow<'_, [u8]>> {
        let Contents { bodies, envelopes, .. } = self.contents.as_ref()?;
        Some(if envelopes.is_empty() {
            bodies.into()
        } else {
            [&bodies[..], &seal(envelopes)].concat().into()
        })
    }

    /// Its row of `heads`.
    pub fn seal(&self, page: PageId) -> Vec<u8> {
        /// Encodes exactly as [`PageRecord`] does.
        #[derive(Serialize)]
        struct Borrowed<'a>(PageId, &'a str, Vec<(&'a Head, u64)>);
        let heads = self.cells().map(|cell| (&cell.head, cell.offset)).collect();
        let mut record = encode(&Borrowed(page, &self.queue, heads));
        record.extend(self.appendix.iter().flat_map(encode));
        checksummed(record)
    }
}
