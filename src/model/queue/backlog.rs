//! Entries in delivery order, with their deadlines.
//!
//! Entries lie in chunks, and only chunks are indexed: by their place in line and by their
//! earliest deadline. So an entry pays for no tree node, a send or a take touches one chunk however
//! long the queue is, and memory is freed as the queue drains.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::model::{Entry, Time};

const CHUNK: usize = if cfg!(test) { 4 } else { 128 };

/// How far a chunk other than the first may grow. With few such chunks, their index and their ends
/// stay in the cache however the priorities are scattered.
const WIDE: usize = if cfg!(test) { 12 } else { 2048 };

/// A place in line: priority, then arrival.
type Place = (u64, Time);

const FIRST_PLACE: Place = (0, Time(0));

fn place(entry: &Entry) -> Place {
    (entry.message.priority, entry.arrived)
}

fn oldest(entries: &VecDeque<Entry>) -> Time {
    entries.iter().map(|entry| entry.arrived).min().unwrap_or(Time::NEVER)
}

#[derive(Debug, Default)]
pub struct Backlog {
    /// Each under a place no later than its first entry's. No chunk is empty.
    chunks: BTreeMap<Place, Chunk>,
    deadlines: BTreeSet<(Time, Place)>,
    len: usize,
    /// The room in the last chunk that was emptied. A queue that runs dry tends to refill alike.
    last_capacity: usize,
}

#[derive(Debug)]
struct Chunk {
    entries: VecDeque<Entry>,
    /// No entry expires before this. It is not raised when entries are taken.
    due: Time,
    /// The earliest arrival. It is out of date in the first chunk, which entries are taken from.
    oldest: Time,
    /// A deep queue's chunks are not in the cache, so an entry is added without looking at the
    /// others. It is sorted at the latest when it comes first.
    sorted: bool,
}

impl Chunk {
    fn sort(&mut self) {
        if !std::mem::replace(&mut self.sorted, true) {
            self.entries.make_contiguous().sort_unstable_by_key(place);
            // The bodies lie all over the heap. Touched together, they load in parallel.
            let bytes = self.entries.iter().filter_map(|entry| entry.message.body.first());
            std::hint::black_box(bytes.fold(0, |sum, byte| sum ^ byte));
        }
    }

    fn ends_before(&self, at: Place) -> bool {
        self.sorted && self.entries.back().is_some_and(|back| place(back) < at)
    }
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.len
    }

    #[cfg(test)]
    pub fn chunks(&self) -> usize {
        self.chunks.len()
    }

    /// The memory that the chunks at the two ends have to spare. The others are at least half full.
    pub fn slack(&self) -> usize {
        let mut chunks = self.chunks.values();
        let ends = chunks.next().into_iter().chain(chunks.next_back());
        ends.map(|chunk| chunk.entries.capacity() - chunk.entries.len()).sum::<usize>()
            * size_of::<Entry>()
    }

    pub fn front(&self) -> Option<&Entry> {
        self.chunks.first_key_value()?.1.entries.front()
    }

    pub fn in_order(&mut self) -> impl Iterator<Item = &Entry> {
        self.chunks.values_mut().flat_map(|chunk| {
            chunk.sort();
            &chunk.entries
        })
    }

    /// The entries, for changes that leave their places and deadlines alone.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.chunks.values_mut().flat_map(|chunk| &mut chunk.entries)
    }

    pub fn oldest_arrival(&self) -> Time {
        let mut chunks = self.chunks.values();
        let first = chunks.next().map(|first| oldest(&first.entries));
        chunks.map(|chunk| chunk.oldest).chain(first).min().unwrap_or(Time::NEVER)
    }

    /// No entry expires before this.
    pub fn next_deadline(&self) -> Time {
        self.deadlines.first().map_or(Time::NEVER, |&(due, _)| due)
    }

    #[inline(always)]
    pub fn insert(&mut self, entry: Entry) {
        self.len += 1;
        // Nearly every message goes to the very end, and expires no sooner than those before it.
        if let Some(mut last) = self.chunks.last_entry() {
            let chunk = last.get_mut();
            if chunk.ends_before(place(&entry)) {
                if chunk.entries.len() >= CHUNK {
                    return self.start_chunk(place(&entry), entry, CHUNK);
                }
                if chunk.due <= entry.deadline() && chunk.oldest <= entry.arrived {
                    return chunk.entries.push_back(entry);
                }
            }
        }
        self.insert_anywhere(entry);
    }

    fn insert_anywhere(&mut self, entry: Entry) {
        let at = place(&entry);
        let (first, last) =
            (self.chunks.keys().next().copied(), self.chunks.keys().next_back().copied());
        let Some((&key, chunk)) = self.chunks.range_mut(..=at).next_back() else {
            return self.insert_first(entry);
        };
        if chunk.entries.len() >= if first == Some(key) { CHUNK } else { WIDE } {
            // Only behind a sorted chunk can the usual message go straight to the end.
            if last == Some(key) {
                chunk.sort();
                if chunk.ends_before(at) {
                    return self.start_chunk(at, entry, 1);
                }
            }
            let half = chunk.entries.len() / 2;
            if !chunk.sorted {
                chunk.entries.make_contiguous().select_nth_unstable_by_key(half, place);
            }
            let (tail, sorted) = (chunk.entries.split_off(half), chunk.sorted);
            chunk.entries.shrink_to_fit();
            chunk.oldest = oldest(&chunk.entries);
            self.attach(place(&tail[0]), tail, sorted);
            return self.insert_anywhere(entry);
        }
        let deadline = entry.deadline();
        if deadline < chunk.due {
            self.deadlines.remove(&(chunk.due, key));
            self.deadlines.insert((deadline, key));
            chunk.due = deadline;
        }
        chunk.oldest = chunk.oldest.min(entry.arrived);
        if first == Some(key) {
            chunk.entries.insert(chunk.entries.partition_point(|other| place(other) < at), entry);
        } else {
            if chunk.entries.len() == chunk.entries.capacity() {
                chunk.entries.reserve_exact(chunk.entries.len() / 2 + 1);
            }
            chunk.entries.push_back(entry);
            chunk.sorted = false;
        }
    }

    /// Inserts an entry that comes before every chunk, by stretching the first chunk over it.
    fn insert_first(&mut self, entry: Entry) {
        let Some(&first) = self.chunks.keys().next() else {
            return self.start_chunk(FIRST_PLACE, entry, self.last_capacity);
        };
        let entries = self.detach(first);
        self.attach(FIRST_PLACE, entries, true);
        self.insert_anywhere(entry);
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<Entry> {
        let first = self.chunks.first_entry()?;
        self.len -= 1;
        if first.get().entries.len() > 1 {
            return first.into_mut().entries.pop_front();
        }
        let key = *first.key();
        let mut entries = self.detach(key);
        self.last_capacity = entries.capacity().min(CHUNK);
        entries.pop_front()
    }

    /// Where priorities differ, this looks at every chunk.
    pub fn pop_oldest(&mut self) -> Option<Entry> {
        let lowest = self.front()?.message.priority;
        let (_, last) = self.chunks.last_key_value()?;
        if last.sorted && last.entries.back()?.message.priority == lowest {
            return self.pop_front();
        }
        let arrived = self.oldest_arrival();
        let holder = self.chunks.iter().skip(1).find(|(_, chunk)| chunk.oldest == arrived);
        let (&key, _) = holder.or(self.chunks.first_key_value())?;
        let mut removed = Vec::new();
        self.sift(key, |entry| entry.arrived == arrived, &mut removed);
        removed.pop()
    }

    /// Removes the entries whose deadline is `now` or earlier.
    pub fn remove_expired(&mut self, now: Time) -> Vec<Entry> {
        let mut expired = Vec::new();
        while let Some(&(due, key)) = self.deadlines.first()
            && due <= now
        {
            self.sift(key, |entry| entry.deadline() <= now, &mut expired);
        }
        expired
    }

    pub fn remove_where(&mut self, unwanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let mut removed = Vec::new();
        for key in self.chunks.keys().copied().collect::<Vec<_>>() {
            self.sift(key, &unwanted, &mut removed);
        }
        removed
    }

    /// Moves one chunk's `unwanted` entries to `removed`.
    fn sift(&mut self, key: Place, unwanted: impl Fn(&Entry) -> bool, removed: &mut Vec<Entry>) {
        let mut entries = Vec::from(self.detach(key));
        self.len -= entries.len();
        removed.extend(entries.extract_if(.., |entry| unwanted(entry)));
        self.len += entries.len();
        // A wide chunk is cut up, so that the next expiry in it costs no more than in any other.
        while entries.len() > CHUNK {
            let tail = entries.split_off((entries.len() - 1) / CHUNK * CHUNK);
            self.attach(place(&tail[0]), tail.into(), true);
        }
        if entries.len() <= entries.capacity() / 2 {
            entries.shrink_to_fit();
        }
        if !entries.is_empty() {
            self.attach(key, entries.into(), true);
        }
    }

    fn start_chunk(&mut self, key: Place, entry: Entry, capacity: usize) {
        let mut entries = VecDeque::with_capacity(capacity);
        entries.push_back(entry);
        self.attach(key, entries, true);
    }

    /// The first chunk must be `sorted`.
    fn attach(&mut self, key: Place, entries: VecDeque<Entry>, sorted: bool) {
        let due = entries.iter().map(Entry::deadline).min().unwrap_or(Time::NEVER);
        if due != Time::NEVER {
            self.deadlines.insert((due, key));
        }
        self.chunks.insert(key, Chunk { oldest: oldest(&entries), entries, due, sorted });
    }

    /// Removes a chunk, and returns its entries in order.
    fn detach(&mut self, key: Place) -> VecDeque<Entry> {
        let Some(mut chunk) = self.chunks.remove(&key) else { return VecDeque::new() };
        self.deadlines.remove(&(chunk.due, key));
        if let Some(mut first) = self.chunks.first_entry() {
            first.get_mut().sort();
        }
        chunk.sort();
        chunk.entries
    }
}
