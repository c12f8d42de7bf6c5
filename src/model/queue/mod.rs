//! The state of one queue.

mod backlog;
mod hidden;
mod leases;
mod tally;
#[cfg(test)]
mod tests;

use backlog::Backlog;
use hidden::Hidden;
use tally::Tally;

use super::{Counts, Custody, Delivery, Digest, Entry, Fetch, Hashing, Message, Time, Visits};

/// Messages in order of priority, then arrival.
///
/// Whenever the time has moved, first deal with what [`Queue::pop_lapsed`], [`Queue::pop_undelayed`]
/// and [`Queue::expire`] return.
#[derive(Debug, Default)]
pub struct Queue {
    backlog: Backlog,
    tally: Tally,
    aside: Option<Box<Aside>>,
    last_tick: Time,
}

/// What most queues never need.
#[derive(Debug, Default)]
struct Aside {
    leased: Hidden,
    delayed: Hidden,
}

impl Queue {
    /// How many messages are ready to fetch.
    pub fn depth(&self) -> usize {
        self.backlog.len()
    }

    #[inline]
    pub fn counts(&self) -> Counts {
        let (leased, delayed) =
            self.aside.as_ref().map_or((0, 0), |aside| (aside.leased.len(), aside.delayed.len()));
        Counts { depth: self.depth(), leased, delayed, bytes: self.tally.bytes }
    }

    /// How many messages it holds in any state.
    #[inline]
    pub fn held(&self) -> usize {
        let Counts { depth, leased, delayed, .. } = self.counts();
        depth + leased + delayed
    }

    /// When the oldest message arrived. This looks at every hundredth message or so.
    pub fn oldest_arrival(&self) -> Time {
        self.backlog.oldest_arrival()
    }

    /// The memory that the messages take, in bytes.
    pub fn weight(&self) -> usize {
        self.tally.weight() + (self.held() - self.depth()) * Hidden::WEIGHT
    }

    /// The memory that is kept for more of them.
    pub fn slack(&self) -> usize {
        self.backlog.slack()
    }

    /// Time changes nothing before this.
    pub fn next_deadline(&self) -> Time {
        let hidden = self
            .aside
            .as_ref()
            .map(|aside| aside.leased.next_deadline().min(aside.delayed.next_deadline()));
        self.backlog.next_deadline().min(hidden.unwrap_or(Time::NEVER))
    }

    pub fn front(&self) -> Option<&Entry> {
        self.backlog.front()
    }

    /// The ready messages, in order.
    pub fn peek(&mut self) -> impl Iterator<Item = &Entry> {
        self.backlog.in_order()
    }

    /// Takes a new message and gives it its arrival. It is queued by [`Queue::insert`].
    #[inline(always)]
    pub fn receive(&mut self, message: &mut Message, now: Time) -> Entry {
        message.start_delay(now);
        // The body may be paged out before it is inserted.
        self.tally.hashing().and_then(|hashing| message.digest(hashing));
        Entry { arrived: self.tick(now), message: std::mem::take(message) }
    }

    /// Has new messages arrive after this one, even if the clock that stamped it was ahead.
    pub fn follow(&mut self, arrival: Time) {
        self.last_tick = self.last_tick.max(arrival);
    }

    /// Puts an entry in its place in line, or among the delayed ones if it is one.
    #[inline(always)]
    pub fn insert(&mut self, mut entry: Entry) {
        self.tally.add(&mut entry.message);
        match entry.message.history().not_before {
            Time(0) => self.backlog.insert(entry),
            until => self.aside().delayed.insert(entry, until),
        }
    }

    #[inline(always)]
    pub fn fetch(&mut self, fetch: Fetch, now: Time) -> Option<Delivery> {
        let front = self.backlog.front()?;
        match fetch {
            Fetch::Lease(span) => return self.lease(span, now),
            Fetch::Read if let Some(left) = visits_left(front, now) => return self.visit(left),
            Fetch::Read | Fetch::Take => {}
        }
        self.tally.remove(&front.message);
        Some(Delivery { entry: self.backlog.pop_front()?, custody: Custody::Removed })
    }

    /// Removes the message that arrived first, whatever its priority, of those that are not leased.
    pub fn pop_oldest(&mut self) -> Option<Entry> {
        let delayed = self.aside.as_ref().and_then(|aside| aside.delayed.oldest_arrival());
        let oldest = match delayed.filter(|&delayed| delayed < self.backlog.oldest_arrival()) {
            Some(delayed) => self.aside().delayed.remove(delayed),
            None => self.backlog.pop_oldest(),
        };
        oldest.inspect(|entry| self.tally.remove(&entry.message))
    }

    /// Removes the messages that are `unwanted`, in any state.
    pub fn remove_where(&mut self, unwanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let mut removed = self.backlog.remove_where(&unwanted);
        for hidden in
            self.aside.iter_mut().flat_map(|aside| [&mut aside.leased, &mut aside.delayed])
        {
            let ids: Vec<_> = hidden
                .iter_mut()
                .filter(|entry| unwanted(entry))
                .map(|entry| entry.arrived)
                .collect();
            removed.extend(ids.into_iter().filter_map(|id| hidden.remove(id)));
        }
        removed.iter().for_each(|entry| self.tally.remove(&entry.message));
        removed
    }

    /// Copies the front message, which stays with `left` visits.
    fn visit(&mut self, left: Visits) -> Option<Delivery> {
        let mut entry = self.backlog.pop_front()?;
        self.tally.remove(&entry.message);
        entry.message.set_visits(left);
        self.insert(entry.clone());
        Some(Delivery { entry, custody: Custody::Visited })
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
        message.digest(hashing).is_some_and(|digest| self.tally.contains(&digest))
    }

    /// At most what starting to hash would add to the weight.
    #[inline]
    pub fn cost_of_hashing(&self) -> usize {
        if self.tally.hashing().is_some() {
            0
        } else {
            self.held() * (Message::RARE_WEIGHT + tally::DIGEST_WEIGHT)
        }
    }

    /// Hashes all bodies in at least this way. Returns false if some are paged out, and their SHA-256
    /// must be [learnt](Queue::learn_digests) first.
    pub fn start_hashing(&mut self, hashing: Hashing) -> bool {
        self.hash_with(self.tally.hashing().map_or(hashing, |current| current.max(hashing)));
        if self.tally.unhashed > 0 {
            self.hash_with(Hashing::Sha256);
        }
        self.tally.unhashed == 0
    }

    /// `digests` are in order of arrival. A body that is not among them is damaged, and matches none.
    pub fn learn_digests(&mut self, digests: &[(Time, Digest)]) {
        self.recount(Hashing::Sha256, |Entry { arrived, message }| {
            if message.digest(Hashing::Sha256).is_none() {
                let found = digests.binary_search_by_key(arrived, |&(arrived, _)| arrived);
                message
                    .set_digest(Hashing::Sha256, found.map_or(Digest([0; 32]), |at| digests[at].1));
            }
        });
    }

    #[inline]
    fn hash_with(&mut self, hashing: Hashing) {
        if self.tally.hashing() != Some(hashing) {
            self.recount(hashing, |_| {});
        }
    }

    fn recount(&mut self, hashing: Hashing, prepare: impl Fn(&mut Entry)) {
        self.tally = Tally::new(hashing);
        let hidden = self
            .aside
            .iter_mut()
            .flat_map(|aside| aside.leased.iter_mut().chain(aside.delayed.iter_mut()));
        for entry in self.backlog.iter_mut().chain(hidden) {
            prepare(entry);
            self.tally.add(&mut entry.message);
        }
    }

    /// Stops hashing bodies until somebody asks again, if that costs nothing to undo.
    pub fn rest(&mut self) {
        if self.tally.hashing().is_some() && self.held() == 0 {
            self.tally = Tally::default();
        }
    }

    /// The time, made later than any that was returned before.
    fn tick(&mut self, now: Time) -> Time {
        self.last_tick = now.max(Time(self.last_tick.0.saturating_add(1)));
        self.last_tick
    }

    fn aside(&mut self) -> &mut Aside {
        self.aside.get_or_insert_default()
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
