//! The state of one queue.

mod backlog;
mod digests;
#[cfg(test)]
mod tests;

use backlog::Backlog;
use digests::Digests;

use super::{Delivery, Digest, Entry, Fetch, Message, Time, Visits};

/// Messages in order of priority, then arrival.
///
/// Call [`Queue::expire`] first whenever the time has moved.
#[derive(Debug, Default)]
pub struct Queue {
    backlog: Backlog,
    /// Present only while somebody asks about duplicates, because hashing is dear.
    digests: Option<Box<Digests>>,
    last_arrival: Time,
    weight: usize,
}

impl Queue {
    /// How many messages are ready to fetch.
    pub fn depth(&self) -> usize {
        self.backlog.len()
    }

    /// The memory that the messages take, in bytes.
    pub fn weight(&self) -> usize {
        self.weight + self.digests.as_ref().map_or(0, |digests| digests.weight())
    }

    /// [`Queue::expire`] has nothing to do before this.
    pub fn next_deadline(&self) -> Time {
        self.backlog.next_deadline()
    }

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
        let mut entry = self.backlog.pop_front()?;
        if fetch == Fetch::Read && survives_visit(&mut entry, now) {
            self.backlog.insert(entry.clone());
            return Some(Delivery { entry, removed: false });
        }
        self.forget(&mut entry);
        Some(Delivery { entry, removed: true })
    }

    /// Removes the messages whose time has run out.
    pub fn expire(&mut self, now: Time) -> Vec<Entry> {
        let mut expired = self.backlog.remove_expired(now);
        for entry in &mut expired {
            self.forget(entry);
        }
        expired
    }

    pub fn has(&mut self, digest: &Digest) -> bool {
        let digests = self.digests.get_or_insert_with(|| {
            let mut digests = Box::<Digests>::default();
            for Entry { message, .. } in self.backlog.iter_mut() {
                self.weight -= message.weight();
                digests.add(message.digest());
                self.weight += message.weight();
            }
            digests
        });
        digests.contains(digest)
    }

    pub fn has_same_body(&mut self, message: &mut Message) -> bool {
        self.has(&message.digest())
    }

    /// Stops hashing bodies until somebody asks again, if that costs nothing to undo.
    pub fn rest(&mut self) {
        if self.backlog.front().is_none() {
            self.digests = None;
        }
    }

    fn insert(&mut self, mut entry: Entry) {
        if let Some(digests) = &mut self.digests {
            digests.add(entry.message.digest());
        }
        self.weight += entry.message.weight();
        self.backlog.insert(entry);
    }

    fn forget(&mut self, entry: &mut Entry) {
        self.weight -= entry.message.weight();
        if let Some(digests) = &mut self.digests {
            digests.remove(entry.message.digest());
        }
    }
}

/// Counts a visit, unless it is the one that removes the message.
fn survives_visit(entry: &mut Entry, now: Time) -> bool {
    let time_is_up = entry.message.ttl().is_some_and(|ttl| entry.arrived + ttl <= now);
    let left = match entry.message.visits() {
        Visits::AtMost(0 | 1) => return false,
        Visits::AtLeast(0 | 1) if time_is_up => return false,
        Visits::AtLeast(0 | 1) | Visits::Unlimited => Visits::Unlimited,
        Visits::AtMost(visits) => Visits::AtMost(visits - 1),
        Visits::AtLeast(visits) => Visits::AtLeast(visits - 1),
    };
    entry.message.set_visits(left);
    true
}
