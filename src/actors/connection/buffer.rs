//! A byte buffer that is large while it is in use, and small or absent otherwise.

use std::cell::RefCell;

/// The room for one read, or for the replies to it.
const WIDE: usize = 256 * 1024;

thread_local! {
    /// One for input and one for output. A thread serves one connection at a time.
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Debug, Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn consume(&mut self, count: usize) {
        self.start += count;
        if self.is_empty() {
            self.bytes.clear();
            self.start = 0;
        }
    }

    /// The vector to append to, with plenty of room.
    pub fn widen(&mut self) -> &mut Vec<u8> {
        if self.capacity() < WIDE {
            let spare = SPARES.with_borrow_mut(Vec::pop);
            self.move_into(spare.unwrap_or_else(|| Vec::with_capacity(WIDE)));
        } else if self.start >= self.len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        self.bytes.reserve(WIDE / 4);
        &mut self.bytes
    }

    /// Gives up the room that the contents do not need, before the connection sleeps.
    pub fn narrow(&mut self) {
        if self.len() * 4 < self.capacity() {
            let wide = self.move_into(Vec::with_capacity(self.len()));
            if (WIDE..=2 * WIDE).contains(&wide.capacity()) {
                SPARES.with_borrow_mut(|spares| spares.extend((spares.len() < 2).then_some(wide)));
            }
        }
    }

    /// Returns the old vector, emptied.
    fn move_into(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        bytes.extend_from_slice(self.unread());
        self.start = 0;
        let mut old = std::mem::replace(&mut self.bytes, bytes);
        old.clear();
        old
    }
}
