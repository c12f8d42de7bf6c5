//! A page while it is in memory.

use serde::Serialize;

use super::database::{PageId, PageRecord};
use crate::model::{Name, Time};
use crate::storage::Head;
use crate::storage::record::seal;

/// A page takes no more messages once its bodies and heads come to this. It is also how much is read
/// ahead for a consumer.
const FULL: usize = 60 * 1024;

/// A page that is already stored takes more messages only up to this, because it is written anew each time.
const FULL_IF_STORED: usize = 4 * 1024;

const HEAD_WEIGHT: usize = 24;

pub struct Page {
    pub queue: Name,
    /// Its key in the queue's index: no message in it arrived earlier.
    pub first: Time,
    cells: Vec<Cell>,
    live: usize,
    /// Absent until they are needed.
    pub bodies: Option<Vec<u8>>,
    /// The checksum of its row, if it has one.
    pub stored: Option<u32>,
    pub bodies_changed: bool,
    /// It has been used since the cache was last swept.
    pub used: bool,
}

pub struct Cell {
    pub head: Head,
    offset: u64,
    live: bool,
}

impl Cell {
    /// `None` if the body is damaged.
    pub fn body<'a>(&self, bodies: &'a [u8]) -> Option<&'a [u8]> {
        self.raw_body(bodies).filter(|body| crc32fast::hash(body) == self.head.checksum)
    }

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
            bodies: Some(Vec::new()),
            stored: None,
            bodies_changed: false,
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
            bodies: None,
            stored: Some(checksum),
            ..Self::new(queue, first)
        }
    }

    pub fn is_empty(&self) -> bool {
        self.live == 0
    }

    /// Roughly the memory that it takes.
    pub fn weight(&self) -> usize {
        256 + self.cells.capacity() * size_of::<Cell>()
            + self.bodies.as_ref().map_or(0, Vec::capacity)
    }

    pub fn has_room_for(&self, head: &Head) -> bool {
        let limit = if self.stored.is_some() { FULL_IF_STORED } else { FULL };
        let fits = |bodies: &Vec<u8>| {
            bodies.len() + self.cells.len() * HEAD_WEIGHT + head.size as usize <= limit
        };
        self.cells.is_empty() || (!self.is_empty() && self.bodies.as_ref().is_some_and(fits))
    }

    /// Makes room for as much of this as it could take.
    pub fn reserve(&mut self, messages: usize, bytes: usize) {
        self.cells.reserve(messages.min(FULL / (bytes / messages.max(1) + HEAD_WEIGHT)));
        self.bodies.get_or_insert_default().reserve(bytes.min(FULL));
    }

    pub fn push(&mut self, head: Head, body: &[u8]) {
        let bodies = self.bodies.get_or_insert_default();
        self.cells.push(Cell { head, offset: bodies.len() as u64, live: true });
        bodies.extend_from_slice(body);
        self.live += 1;
        (self.bodies_changed, self.used) = (true, true);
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

    /// Keeps only the bodies of the messages that are left. The bodies must have been loaded.
    pub fn compact(&mut self) {
        let Some(old) = self.bodies.take() else { return };
        let mut bodies = Vec::new();
        self.cells.retain(|cell| cell.live);
        for cell in &mut self.cells {
            let body = cell.raw_body(&old).unwrap_or_default();
            cell.offset = bodies.len() as u64;
            bodies.extend_from_slice(body);
        }
        (self.bodies, self.bodies_changed) = (Some(bodies), true);
    }

    /// Its row of `heads`.
    pub fn seal(&self, page: PageId) -> Vec<u8> {
        /// Encodes exactly as [`PageRecord`] does.
        #[derive(Serialize)]
        struct Borrowed<'a>(PageId, &'a str, Vec<(&'a Head, u64)>);
        seal(&Borrowed(
            page,
            &self.queue,
            self.cells().map(|cell| (&cell.head, cell.offset)).collect(),
        ))
    }
}
