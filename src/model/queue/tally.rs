//! Sums and indexes over the messages that a queue holds.

use std::collections::{BTreeMap, btree_map};

use foldhash::HashMap;

use super::groups::Groups;
use crate::model::{Digest, Entry, Hashing, Headers, LeaseId, Position};

/// A hash table's memory for one body, counted so that the figure has no jumps.
pub const DIGEST_SIZE: usize = 2 * size_of::<(Digest, u32)>();

/// Past this many bodies, further ones are spread over many tables. One table of millions would hold
/// the thread for a long time whenever it grew.
const LARGEST_TABLE: usize = if cfg!(test) { 8 } else { 100_000 };

/// Roughly a tree's memory for one lease, or for one set of headers.
const NODE_SIZE: usize = 48;

type Table = HashMap<Digest, u32>;

#[derive(Debug, Default)]
pub struct Tally {
    memory_size: usize,
    /// The size of the bodies alone.
    pub bytes: usize,
    /// What the headers add to the messages' weight.
    pub headers_weight: usize,
    /// Set only while somebody asks about bodies, because hashing is costly.
    hashing: Option<Hashing>,
    copies: Copies,
    /// The messages whose hashes are missing from `copies`.
    pub unhashed: usize,
    /// How many messages or layers share each layer of headers, by its address. Its memory counts once.
    sharers: BTreeMap<usize, usize>,
    /// Where the message of each open lease belongs in line.
    leases: BTreeMap<LeaseId, Position>,
    /// Present if the queue is ordered.
    pub groups: Option<Box<Groups>>,
}

/// How many copies there are of each body. A body may be counted in both `first` and `rest`.
#[derive(Debug, Default)]
struct Copies {
    first: Table,
    rest: Option<Box<[Table; 256]>>,
    len: usize,
}

impl Tally {
    pub fn hashing(&self) -> Option<Hashing> {
        self.hashing
    }

    /// Starts over, with all of the `held` messages unhashed.
    pub fn set_hashing(&mut self, hashing: Option<Hashing>, held: usize) {
        self.hashing = hashing;
        self.copies = Copies::default();
        self.unhashed = held;
    }

    #[inline]
    pub fn contains(&self, digest: &Digest) -> bool {
        let Copies { first, rest, .. } = &self.copies;
        first.contains_key(digest)
            || rest.as_ref().is_some_and(|rest| rest[shard(digest)].contains_key(digest))
    }

    pub fn memory_size(&self) -> usize {
        let groups = self.groups.as_deref().map_or(0, Groups::memory_size);
        self.memory_size + self.copies.len * DIGEST_SIZE + self.leases.len() * NODE_SIZE + groups
    }

    #[inline(always)]
    pub fn add(&mut self, entry: &mut Entry) {
        let message = &mut entry.message;
        match self.hashing.map(|hashing| message.digest(hashing)) {
            Some(Some(digest)) => self.copies.add(digest),
            Some(None) => self.unhashed += 1,
            // Once hashing starts, a message that has a hash is taken to be in `copies`.
            None => message.forget_digest(),
        }
        self.memory_size += message.memory_size();
        self.bytes += message.body.size();
        self.headers_weight += message.body.stored_headers_size();
        if is_indexed(entry) {
            self.index(entry);
        }
        if let Some(groups) = &mut self.groups {
            groups.add(entry);
        }
    }

    pub fn find_lease(&self, id: LeaseId) -> Option<Position> {
        let is_overtaken = self.groups.as_ref().is_some_and(|groups| groups.is_overtaken(id));
        self.leases.get(&id).copied().filter(|_| !is_overtaken)
    }

    fn index(&mut self, Entry { arrived, message }: &Entry) {
        for layer in message.headers().into_iter().flat_map(Headers::layers) {
            let sharers = self.sharers.entry(layer.address()).or_default();
            *sharers += 1;
            if *sharers > 1 {
                break;
            }
            self.memory_size += layer.layer_memory_size() + NODE_SIZE;
            self.headers_weight += layer.layer_size();
        }
        if let Some(id) = message.history().open_lease() {
            self.leases.insert(id, (message.priority, *arrived));
        }
    }

    fn unindex(&mut self, Entry { message, .. }: &Entry) {
        for layer in message.headers().into_iter().flat_map(Headers::layers) {
            let btree_map::Entry::Occupied(mut sharers) = self.sharers.entry(layer.address())
            else {
                break;
            };
            *sharers.get_mut() -= 1;
            if *sharers.get() > 0 {
                break;
            }
            sharers.remove();
            self.memory_size -= layer.layer_memory_size() + NODE_SIZE;
            self.headers_weight -= layer.layer_size();
        }
        if let Some(id) = message.history().open_lease() {
            self.leases.remove(&id);
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, entry: &Entry) {
        if is_indexed(entry) {
            self.unindex(entry);
        }
        if let Some(groups) = &mut self.groups {
            groups.remove(entry);
        }
        let message = &entry.message;
        self.memory_size -= message.memory_size();
        self.bytes -= message.body.size();
        self.headers_weight -= message.body.stored_headers_size();
        match self.hashing.map(|hashing| message.known_digest(hashing)) {
            Some(Some(digest)) => self.copies.remove(&digest),
            Some(None) => self.unhashed -= 1,
            None => {}
        }
    }
}

#[inline(always)]
fn is_indexed(Entry { message, .. }: &Entry) -> bool {
    message.headers().is_some() || message.history().open_lease().is_some()
}

impl Copies {
    #[inline]
    fn add(&mut self, digest: Digest) {
        let table = if self.first.len() < LARGEST_TABLE {
            &mut self.first
        } else {
            &mut self.rest.get_or_insert_with(new_shards)[shard(&digest)]
        };
        // Most bodies are there once, and for those this is faster than an `entry`.
        match table.insert(digest, 1) {
            Some(copies) => _ = table.insert(digest, copies + 1),
            None => self.len += 1,
        }
    }

    #[inline]
    fn remove(&mut self, digest: &Digest) {
        let left = remove_copy(&mut self.first, digest)
            .or_else(|| remove_copy(&mut self.rest.as_mut()?[shard(digest)], digest));
        self.len -= usize::from(left == Some(0));
        if self.len == self.first.len() {
            self.rest = None;
        }
    }
}

/// Inlined, it would give every insertion a stack frame the size of the array.
#[inline(never)]
fn new_shards() -> Box<[Table; 256]> {
    Box::new(std::array::from_fn(|_| Table::default()))
}

/// Picks a digest's table. Taking the larger of two bytes fills the tables unevenly, so that they
/// do not all grow in the same turn.
fn shard(digest: &Digest) -> usize {
    digest.0[0].max(digest.0[1]).into()
}

/// Returns how many copies are left, or `None` if the table had none.
#[inline]
fn remove_copy(table: &mut Table, digest: &Digest) -> Option<u32> {
    let left = table.remove(digest)? - 1;
    if left > 0 {
        table.insert(*digest, left);
    }
    if table.capacity() > 1024.max(table.len() * 8) {
        table.shrink_to(table.len() * 2);
    }
    Some(left)
}
