//! Which bodies a queue holds, by hash.

use std::collections::hash_map;

use foldhash::HashMap;

use crate::model::Digest;

#[derive(Debug, Default)]
pub struct Digests {
    copies: HashMap<Digest, u32>,
}

impl Digests {
    pub fn contains(&self, digest: &Digest) -> bool {
        self.copies.contains_key(digest)
    }

    pub fn add(&mut self, digest: Digest) {
        *self.copies.entry(digest).or_default() += 1;
    }

    pub fn remove(&mut self, digest: Digest) {
        if let hash_map::Entry::Occupied(mut copies) = self.copies.entry(digest) {
            *copies.get_mut() -= 1;
            if *copies.get() == 0 {
                copies.remove();
            }
        }
        if self.copies.capacity() > 1024.max(self.copies.len() * 8) {
            self.copies.shrink_to(self.copies.len() * 2);
        }
    }

    /// The table's memory, counted by its contents so that the figure has no jumps.
    pub fn weight(&self) -> usize {
        self.copies.len() * 2 * size_of::<(Digest, u32)>()
    }
}
