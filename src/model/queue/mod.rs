//! The state of one queue.

mod backlog;
mod tally;
#[cfg(test)]
mod tests;

use backlog::Backlog;
use tally::Tally;

use super::{Delivery, Digest, Entry, Fetch, Hashing, Message, Time, Visits};

/// Messages in order of priority, then arrival.
///
/// Call [`Queue::expire`] first whenever the time has moved.
#[derive(Debug, Default)]
pub struct Queue {
    backlog: Backlog,
    tally: Tally,
    last_arrival: Time,
}

impl Queue {
    /// How many messages are ready to fetch.
    pub fn depth(&self) -> usize {
        self.backlog.len()
    }

    /// The size of the bodies.
    pub fn bytes(&self) -> usize {
        self.tally.bytes
    }

    /// When the oldest message arrived. This looks at every hundredth message or so.
    pub fn oldest_arrival(&self) -> Time {
        self.backlog.oldest_arrival()
    }

    /// The memory that the messages take, in bytes.
    pub fn weight(&self) -> usize {
        self.tally.weight()
    }

    /// [`Queue::expire`] has nothing to do before this.
    pub fn next_deadline(&self) -> Time {
        self.backlog.next_deadline()
    }

    pub fn front(&self) -> Option<&Entry> {
        self.backlog.front()
    }

    #[inline]
    pub fn push(&mut self, message: Message, now: Time) {
        self.last_arrival = now.max(Time(self.last_arrival.0 + 1));
        self.insert(Entry { arrived: self.last_arrival, message });
    }

    /// Returns an entry that was fetched to its place in line.
    pub fn put_back(&mut self, entry: Entry) {
        self.insert(entry);
    }

    #[inline]
    pub fn fetch(&mut self, fetch: Fetch, now: Time) -> Option<Delivery> {
        let front = self.backlog.front()?;
        if fetch == Fetch::Read
            && let Some(left) = visits_left(front, now)
        {
            return self.visit(left);
        }
        self.tally.remove(&front.message);
        Some(Delivery { entry: self.backlog.pop_front()?, removed: true })
    }

    /// Copies the front message, which stays with `left` visits.
    fn visit(&mut self, left: Visits) -> Option<Delivery> {
        let mut entry = self.backlog.pop_front()?;
        self.tally.remove(&entry.message);
        entry.message.set_visits(left);
        self.insert(entry.clone());
        Some(Delivery { entry, removed: false })
    }

    /// Removes the messages whose time has run out.
    pub fn expire(&mut self, now: Time) -> Vec<Entry> {
        let expired = self.backlog.remove_expired(now);
        expired.iter().for_each(|entry| self.tally.remove(&entry.message));
        expired
    }

    /// Whether a body with this SHA-256 is held.
    pub fn has(&mut self, digest: &Digest) -> bool {
        self.hash_with(Hashing::Sha256);
        self.tally.contains(digest)
    }

    pub fn has_same_body(&mut self, message: &mut Message) -> bool {
        let hashing = self.tally.hashing().unwrap_or(Hashing::Keyed);
        self.hash_with(hashing);
        self.tally.contains(&message.digest(hashing))
    }

    #[inline]
    fn hash_with(&mut self, hashing: Hashing) {
        if self.tally.hashing() != Some(hashing) {
            self.tally = Tally::new(hashing);
            self.backlog.iter_mut().for_each(|entry| self.tally.add(&mut entry.message));
        }
    }

    /// Stops hashing bodies until somebody asks again, if that costs nothing to undo.
    pub fn rest(&mut self) {
        if self.tally.hashing().is_some() && self.depth() == 0 {
            self.tally = Tally::default();
        }
    }

    #[inline]
    fn insert(&mut self, mut entry: Entry) {
        self.tally.add(&mut entry.message);
        self.backlog.insert(entry);
    }
}

/// What is left of a message's visits after one more, or `None` if that one removes it.
#[inline]
fn visits_left(entry: &Entry, now: Time) -> Option<Visits> {
    let time_is_up = || entry.message.ttl().is_some_and(|ttl| entry.arrived + ttl <= now);
    match entry.message.visits() {
        Visits::AtMost(0 | 1) => None,
        Visits::AtLeast(0 | 1) if time_is_up() => None,
        Visits::AtLeast(0 | 1) | Visits::Unlimited => Some(Visits::Unlimited),
        Visits::AtMost(visits) => Some(Visits::AtMost(visits - 1)),
        Visits::AtLeast(visits) => Some(Visits::AtLeast(visits - 1)),
    }
}
