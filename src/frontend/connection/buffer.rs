//! A byte buffer that is large while it is in use, and small or absent otherwise.

use std::cell::RefCell;

use bytes::{Buf, BytesMut};

/// The capacity for one read, or for the replies to it.
const WIDE: usize = 256 * 1024;

thread_local! {
    /// One for input and one for output. A thread serves one connection at a time.
    static SPARES: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
}

#[derive(Debug, Default)]
pub struct Buffer {
    bytes: BytesMut,
    /// `BytesMut::capacity` leaves out the bytes that have been consumed, which still take memory.
    allocated: usize,
}

impl Buffer {
    pub fn unread(&self) -> &[u8] {
        &self.bytes
    }

    /// For a decoder to consume from.
    pub fn unread_mut(&mut self) -> &mut BytesMut {
        self.allocated = self.capacity();
        &mut self.bytes
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn capacity(&self) -> usize {
        self.allocated.max(self.bytes.capacity())
    }

    pub fn consume(&mut self, count: usize) {
        self.unread_mut().advance(count);
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
    }

    /// The bytes to append to, with plenty of capacity.
    pub fn widen(&mut self) -> &mut BytesMut {
        if self.capacity() < WIDE {
            let spare = SPARES.with_borrow_mut(Vec::pop);
            self.move_into(spare.unwrap_or_else(|| BytesMut::with_capacity(WIDE)));
        } else if self.is_empty() {
            rewind(&mut self.bytes, self.allocated);
        }
        if !self.bytes.try_reclaim(WIDE / 4) {
            self.move_into(BytesMut::with_capacity(2 * self.len().max(WIDE / 2)));
        }
        &mut self.bytes
    }

    /// Gives up the capacity that the contents do not need, before the connection sleeps.
    pub fn narrow(&mut self) {
        let capacity = self.capacity();
        if self.len() * 4 < capacity {
            let mut wide = self.move_into(BytesMut::with_capacity(self.len()));
            if (WIDE..=2 * WIDE).contains(&capacity) {
                rewind(&mut wide, capacity);
                SPARES.with_borrow_mut(|spares| spares.extend((spares.len() < 2).then_some(wide)));
            }
        }
    }

    /// Returns the old allocation.
    fn move_into(&mut self, mut bytes: BytesMut) -> BytesMut {
        bytes.extend_from_slice(&self.bytes);
        self.allocated = bytes.capacity();
        std::mem::replace(&mut self.bytes, bytes)
    }
}

/// Empties `bytes` and moves back to the start of its allocation, which keeps the same pages in use.
fn rewind(bytes: &mut BytesMut, allocated: usize) {
    bytes.clear();
    let _ = bytes.try_reclaim(allocated);
}
