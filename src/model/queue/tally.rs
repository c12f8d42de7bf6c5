//! Sums over the messages that a queue holds.

use std::collections::hash_map;

use foldhash::HashMap;

use crate::model::{Digest, Hashing, Message};

/// A hash table's memory for one body, counted so that the figure has no jumps.
pub const DIGEST_WEIGHT: usize = 2 * size_of::<(Digest, u32)>();

#[derive(Debug, Default)]
pub struct Tally {
    weight: usize,
    /// The size of the bodies alone.
    pub bytes: usize,
    /// Set only while somebody asks about bodies, because hashing is dear.
    hashing: Option<Hashing>,
    /// How many copies there are of each body.
    copies: HashMap<Digest, u32>,
    /// Paged-out bodies whose hashes are missing from `copies`.
    pub unhashed: usize,
}

impl Tally {
    pub fn new(hashing: Hashing) -> Self {
        Self { hashing: Some(hashing), ..Self::default() }
    }

    pub fn hashing(&self) -> Option<Hashing> {
        self.hashing
    }

    pub fn contains(&self, digest: &Digest) -> bool {
        self.copies.contains_key(digest)
    }

    pub fn weight(&self) -> usize {
        self.weight + self.copies.len() * DIGEST_WEIGHT
    }

    #[inline]
    pub fn add(&mut self, message: &mut Message) {
        match self.hashing.map(|hashing| message.digest(hashing)) {
            Some(Some(digest)) => *self.copies.entry(digest).or_default() += 1,
            Some(None) => self.unhashed += 1,
            None => {}
        }
        self.weight += message.weight();
        self.bytes += message.body.size();
    }

    #[inline]
    pub fn remove(&mut self, message: &Message) {
        self.weight -= message.weight();
        self.bytes -= message.body.size();
        match self.hashing.map(|hashing| message.known_digest(hashing)) {
            Some(Some(digest)) => remove_copy(&mut self.copies, &digest),
            Some(None) => self.unhashed -= 1,
            None => {}
        }
    }
}

fn remove_copy(copies: &mut HashMap<Digest, u32>, digest: &Digest) {
    if let hash_map::Entry::Occupied(mut count) = copies.entry(*digest) {
        *count.get_mut() -= 1;
        if *count.get() == 0 {
            count.remove();
        }
    }
    if copies.capacity() > 1024.max(copies.len() * 8) {
        copies.shrink_to(copies.len() * 2);
    }
}
