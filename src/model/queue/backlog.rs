//! Entries in delivery order, with their deadlines.
//!
//! Entries lie in chunks, and only chunks are indexed: by their place in line and by their
//! earliest deadline. So an entry pays for no tree node, a send or a take touches one chunk however
//! long the queue is, and memory is freed as the queue drains.
//!
//! With mixed priorities, every chunk but the first may hold up to 2,048 unsorted entries.
//!
//! A chunk has up to 128 entries otherwise, and a message costs 56 bytes besides its body.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::model::{Entry, Position, Time};

const CHUNK: usize = if cfg!(test) { 4 } else { 128 };

/// How far a chunk other than the first may grow. With few such chunks, their index and their ends
/// stay in the cache however the priorities are scattered.
const WIDE: usize = if cfg!(test) { 12 } else { 2048 };

pub const FIRST_POSITION: Position = (0, Time(0));

fn oldest(entries: &VecDeque<Entry>) -> Time {
    entries.iter().map(|entry| entry.arrived).min().unwrap_or(Time::NEVER)
}

fn earliest_ready_time(entries: &VecDeque<Entry>) -> Time {
    entries.iter().map(Entry::ready_time).min().unwrap_or(Time::NEVER)
}

#[derive(Debug, Default)]
pub struct Backlog {
    /// Each under a place no later than its first entry's. No chunk is empty.
    chunks: BTreeMap<Position, Chunk>,
    deadlines: BTreeSet<(Time, Position)>,
    /// Each chunk under a time no later than its oldest arrival. It exists only once the oldest entry
    /// has been looked for among mixed priorities.
    by_age: Option<BTreeSet<(Time, Position)>>,
    len: usize,
    /// The capacity of the last chunk that was emptied. A queue that runs dry tends to refill alike.
    last_capacity: usize,
}

#[derive(Debug)]
struct Chunk {
    entries: VecDeque<Entry>,
    /// No entry expires before this. It is not raised when entries are taken.
    due: Time,
    /// The earliest arrival. It is out of date in the first chunk, which entries are taken from.
    oldest: Time,
    /// The earliest ready time, which is never before `oldest`. It too is out of date in the first
    /// chunk.
    ready: Time,
    /// The time in this chunk's key in `Backlog::by_age`.
    indexed: Time,
    /// A deep queue's chunks are not in the cache, so an entry is added without looking at the
    /// others. It is sorted at the latest when it comes first.
    sorted: bool,
}

impl Chunk {
    fn sort(&mut self) {
        if !std::mem::replace(&mut self.sorted, true) {
            self.entries.make_contiguous().sort_unstable_by_key(Entry::position);
            // Reading one byte of each body prefetches them. The processor overlaps these cache
            // misses, which later takes would meet one at a time.
            let bytes = self.entries.iter().filter_map(|entry| entry.message.body.first());
            std::hint::black_box(bytes.fold(0, |sum, byte| sum ^ byte));
        }
    }

    fn index_under(
        &mut self,
        time: Time,
        key: Position,
        by_age: &mut Option<BTreeSet<(Time, Position)>>,
    ) {
        let before = std::mem::replace(&mut self.indexed, time);
        if let Some(by_age) = by_age {
            by_age.remove(&(before, key));
            by_age.insert((time, key));
        }
    }

    /// The index and the arrival of the oldest entry.
    fn find_oldest(&self) -> Option<(usize, Time)> {
        let front = self.entries.front()?;
        let back = self.entries.back()?;
        if self.sorted && front.message.priority == back.message.priority {
            return Some((0, front.arrived));
        }
        self.entries
            .iter()
            .map(|entry| entry.arrived)
            .enumerate()
            .min_by_key(|&(_, arrived)| arrived)
    }

    fn ends_before(&self, at: Position) -> bool {
        self.sorted && self.entries.back().is_some_and(|back| back.position() < at)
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

    /// The same for those behind `position`.
    pub fn in_order_after(&mut self, position: Position) -> impl Iterator<Item = &Entry> {
        let holder = self.chunks.range(..=position).next_back().map_or(position, |(&key, _)| key);
        let entries = self.chunks.range_mut(holder..).flat_map(|(_, chunk)| {
            chunk.sort();
            &chunk.entries
        });
        entries.skip_while(move |entry| entry.position() <= position)
    }

    /// Whether about `count` entries, or more, lie before `limit`. It counts whole chunks.
    pub fn has_before(&self, limit: Position, count: usize) -> bool {
        let mut seen = 0;
        self.chunks.range(..limit).any(|(_, chunk)| {
            let is_inside = chunk.entries.back().is_some_and(|back| back.position() < limit);
            seen += if is_inside { chunk.entries.len() } else { 0 };
            seen >= count
        })
    }

    /// Whether the entries before `limit` have this [weight](Entry::weight), or more.
    pub fn weighs_before(&self, limit: Position, weight: usize) -> bool {
        let mut seen = 0;
        let entries = self.chunks.range(..limit).flat_map(|(_, chunk)| &chunk.entries);
        entries.filter(|entry| entry.position() < limit).any(|entry| {
            seen += Entry::BASE_WEIGHT + entry.message.body.size();
            seen >= weight
        })
    }

    /// The entries of the first chunk from `from` on, and where the next chunk starts. They are for
    /// changes that leave their positions and deadlines alone.
    pub fn chunk_mut(
        &mut self,
        from: Position,
    ) -> (Option<&mut VecDeque<Entry>>, Option<Position>) {
        let mut chunks = self.chunks.range_mut(from..);
        (chunks.next().map(|(_, chunk)| &mut chunk.entries), chunks.next().map(|(&key, _)| key))
    }

    pub fn oldest_arrival(&self) -> Time {
        let mut chunks = self.chunks.values();
        let first = chunks.next().map(|first| oldest(&first.entries));
        chunks.map(|chunk| chunk.oldest).chain(first).min().unwrap_or(Time::NEVER)
    }

    pub fn earliest_ready_time(&self) -> Time {
        let mut chunks = self.chunks.values();
        let first = chunks.next().map(|first| earliest_ready_time(&first.entries));
        chunks.map(|chunk| chunk.ready).chain(first).min().unwrap_or(Time::NEVER)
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
            if chunk.ends_before(entry.position()) {
                if chunk.entries.len() >= CHUNK {
                    return self.start_chunk(entry.position(), entry, CHUNK);
                }
                if chunk.due <= entry.deadline() && chunk.ready <= entry.arrived {
                    return chunk.entries.push_back(entry);
                }
            }
        }
        self.insert_anywhere(entry);
    }

    fn insert_anywhere(&mut self, entry: Entry) {
        let at = entry.position();
        let first = self.chunks.keys().next().copied();
        let last = self.chunks.keys().next_back().copied();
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
                chunk.entries.make_contiguous().select_nth_unstable_by_key(half, Entry::position);
            }
            let tail = chunk.entries.split_off(half);
            let sorted = chunk.sorted;
            chunk.entries.shrink_to_fit();
            chunk.oldest = oldest(&chunk.entries);
            chunk.ready = earliest_ready_time(&chunk.entries);
            self.attach(tail[0].position(), tail, sorted);
            return self.insert_anywhere(entry);
        }
        let deadline = entry.deadline();
        if deadline < chunk.due {
            self.deadlines.remove(&(chunk.due, key));
            self.deadlines.insert((deadline, key));
            chunk.due = deadline;
        }
        chunk.oldest = chunk.oldest.min(entry.arrived);
        chunk.ready = chunk.ready.min(entry.ready_time());
        if entry.arrived < chunk.indexed {
            chunk.index_under(entry.arrived, key, &mut self.by_age);
        }
        if first == Some(key) {
            chunk
                .entries
                .insert(chunk.entries.partition_point(|other| other.position() < at), entry);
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
            return self.start_chunk(FIRST_POSITION, entry, self.last_capacity);
        };
        let entries = self.detach(first);
        self.attach(FIRST_POSITION, entries, true);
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

    /// Removes the entry that arrived first.
    pub fn pop_oldest(&mut self) -> Option<Entry> {
        let lowest = self.front()?.message.priority;
        let (_, last) = self.chunks.last_key_value()?;
        if last.sorted && last.entries.back()?.message.priority == lowest {
            return self.pop_front();
        }
        loop {
            let index_all =
                || self.chunks.iter().map(|(&key, chunk)| (chunk.indexed, key)).collect();
            let mut by_age = self.by_age.get_or_insert_with(index_all).iter();
            let &(_, key) = by_age.next()?;
            let rival = by_age.next().map_or(Time::NEVER, |&(time, _)| time);
            let chunk = self.chunks.get_mut(&key)?;
            let (at, arrived) = chunk.find_oldest()?;
            if arrived > rival {
                chunk.index_under(arrived, key, &mut self.by_age);
            } else if chunk.entries.len() > CHUNK {
                self.sift(key, |_| false, &mut Vec::new());
            } else if chunk.entries.len() == 1 {
                self.len -= 1;
                return self.detach(key).pop_front();
            } else {
                self.len -= 1;
                let entry = chunk.entries.remove(at);
                chunk.oldest = chunk.find_oldest()?.1;
                chunk.ready = earliest_ready_time(&chunk.entries);
                if chunk.entries.len() * 4 <= chunk.entries.capacity() && at > 0 {
                    chunk.entries.shrink_to_fit();
                }
                return entry;
            }
        }
    }

    /// Removes entries whose deadline is `now` or earlier. It stops once it has looked at about `most`.
    pub fn remove_expired(&mut self, now: Time, most: usize) -> Vec<Entry> {
        let mut expired = Vec::new();
        let mut seen = 0;
        while let Some(&(due, key)) = self.deadlines.first()
            && due <= now
            && seen < most
        {
            seen += self.chunks.get(&key).map_or(1, |chunk| chunk.entries.len());
            self.sift(key, |entry| entry.deadline() <= now, &mut expired);
        }
        expired
    }

    /// Removes the entries that are `unwanted`. All of them must lie from `first` to `last`.
    pub fn remove_within(
        &mut self,
        first: Position,
        last: Position,
        unwanted: impl Fn(&Entry) -> bool,
    ) -> Vec<Entry> {
        let start = self.chunks.range(..=first).next_back().map_or(first, |(&key, _)| key);
        let holders = self
            .chunks
            .range(start..=last)
            .filter(|(_, chunk)| chunk.entries.iter().any(&unwanted));
        let mut removed = Vec::new();
        for key in Vec::from_iter(holders.map(|(&key, _)| key)) {
            self.sift(key, &unwanted, &mut removed);
        }
        removed
    }

    pub fn remove(&mut self, at: Position) -> Option<Entry> {
        self.remove_within(at, at, |entry| entry.position() == at).pop()
    }

    /// Moves one chunk's `unwanted` entries to `removed`.
    fn sift(&mut self, key: Position, unwanted: impl Fn(&Entry) -> bool, removed: &mut Vec<Entry>) {
        let mut entries = Vec::from(self.detach(key));
        self.len -= entries.len();
        removed.extend(entries.extract_if(.., |entry| unwanted(entry)));
        self.len += entries.len();
        // A wide chunk is cut up, so that the next expiry in it costs no more than in any other.
        while entries.len() > CHUNK {
            let tail = entries.split_off((entries.len() - 1) / CHUNK * CHUNK);
            self.attach(tail[0].position(), tail.into(), true);
        }
        if entries.len() <= entries.capacity() / 2 {
            entries.shrink_to_fit();
        }
        if !entries.is_empty() {
            self.attach(key, entries.into(), true);
        }
    }

    fn start_chunk(&mut self, key: Position, entry: Entry, capacity: usize) {
        let mut entries = VecDeque::with_capacity(capacity);
        entries.push_back(entry);
        self.attach(key, entries, true);
    }

    /// The first chunk must be `sorted`.
    fn attach(&mut self, key: Position, entries: VecDeque<Entry>, sorted: bool) {
        let due = entries.iter().map(Entry::deadline).min().unwrap_or(Time::NEVER);
        if due != Time::NEVER {
            self.deadlines.insert((due, key));
        }
        let oldest = oldest(&entries);
        let ready = earliest_ready_time(&entries);
        if let Some(by_age) = &mut self.by_age {
            by_age.insert((oldest, key));
        }
        self.chunks.insert(key, Chunk { oldest, ready, indexed: oldest, entries, due, sorted });
    }

    /// Removes a chunk, and returns its entries in order.
    fn detach(&mut self, key: Position) -> VecDeque<Entry> {
        let Some(mut chunk) = self.chunks.remove(&key) else { return VecDeque::new() };
        self.deadlines.remove(&(chunk.due, key));
        if let Some(by_age) = &mut self.by_age {
            by_age.remove(&(chunk.indexed, key));
        }
        if let Some(mut first) = self.chunks.first_entry() {
            first.get_mut().sort();
        }
        chunk.sort();
        chunk.entries
    }
}
