//! Finding a body in a queue by its hash. The bodies that a queue already holds are hashed in slices.
//!
//! Bodies are hashed only when needed: with SHA-256 for `HAS`, or with the much faster keyed SipHash
//! for deduplication alone.

use super::Queue;
use super::backlog::FIRST_POSITION;
use super::tally::{DIGEST_SIZE, Tally};
use crate::model::{Digest, Entry, Hashing, Message, Position, Time};

/// What visiting a message costs, in bytes that could be hashed in that time.
const VISIT_COST: usize = 256;
/// What a message from a run takes in the queue and in the journal, without its body.
const LOADED_SIZE: usize = size_of::<Entry>() + 48;

/// How far a pass over the messages has come.
#[derive(Clone, Copy, Debug)]
pub enum Cursor {
    Ready(Position),
    /// In one of the sets of hidden messages, from this arrival on.
    Hidden(usize, Time),
}

impl Cursor {
    pub const START: Self = Self::Ready(FIRST_POSITION);
}

impl Queue {
    pub fn hashing(&self) -> Option<Hashing> {
        self.tally.hashing()
    }

    /// Whether some bodies must still be [hashed](Queue::hash_some) before any can be looked for.
    #[inline]
    pub fn has_unhashed(&self) -> bool {
        self.tally.unhashed > 0
    }

    /// Whether a body with this SHA-256 is held. The queue must be hashing with that.
    pub fn has(&self, digest: &Digest) -> bool {
        self.tally.contains(digest)
    }

    /// The queue must be hashing.
    #[inline]
    pub fn has_same_body(&self, message: &mut Message) -> bool {
        self.hash(message).is_some_and(|digest| self.tally.contains(&digest))
    }

    /// Hashes a message, if the queue hashes bodies. Call this before its body is paged out.
    #[inline]
    pub fn hash(&self, message: &mut Message) -> Option<Digest> {
        message.digest(self.tally.hashing()?)
    }

    /// The most memory that hashing the bodies that have no hash would add. Runs must be loaded for it.
    #[inline]
    pub fn cost_of_hashing(&self) -> usize {
        let cold = self.cold_space().messages;
        let unhashed =
            if self.tally.hashing().is_some() { self.tally.unhashed + cold } else { self.held() };
        unhashed * (Message::EXTRAS_SIZE + DIGEST_SIZE) + cold * LOADED_SIZE
    }

    /// From now on, hashes in at least this way. It returns at once, and leaves the held bodies unhashed.
    /// Nothing goes cold meanwhile, and the runs that there are must be loaded.
    #[inline]
    pub fn start_hashing(&mut self, hashing: Hashing) {
        if self.tally.hashing() < Some(hashing) {
            self.tally.set_hashing(Some(hashing), self.held() - self.cold_space().messages);
        }
    }

    /// Stops hashing until somebody asks again, if the queue is empty.
    #[inline]
    pub fn stop_hashing_if_empty(&mut self) {
        if self.tally.hashing().is_some() && self.held() == 0 {
            self.tally.set_hashing(None, 0);
        }
    }

    /// Hashes about `budget` bytes of bodies from `cursor` on. `stored` gives the hash of a body that
    /// is paged out, if it is known. Returns where to go on, or `None` at the end.
    ///
    /// Messages that move between slices can be missed, so a pass may have to be repeated.
    pub fn hash_some(
        &mut self,
        mut cursor: Cursor,
        mut budget: usize,
        stored: impl Fn(Time) -> Option<Digest>,
    ) -> Option<Cursor> {
        let hashing = self.tally.hashing()?;
        let tally = &mut self.tally;
        loop {
            let mut hash = |entry: &mut Entry| {
                budget = budget.saturating_sub(hash_entry(tally, entry, hashing, &stored));
                budget > 0
            };
            let (has_budget, next) = match cursor {
                Cursor::Ready(from) => {
                    let (entries, next) = self.backlog.chunk_mut(from);
                    // A chunk of large bodies takes several slices, and each skips what has been hashed.
                    let mut seen = 0;
                    for entry in entries.into_iter().flatten() {
                        seen += 1;
                        if entry.message.known_digest(hashing).is_none()
                            && !hash(entry)
                            && !entry.message.body.is_stored()
                        {
                            return Some(cursor);
                        }
                    }
                    budget = budget.saturating_sub(seen * VISIT_COST / 8);
                    (budget > 0, next.map_or(Cursor::Hidden(0, Time(0)), Cursor::Ready))
                }
                Cursor::Hidden(set, from) => {
                    let hidden = self.hidden_sets.as_mut()?.sets_mut().into_iter().nth(set)?;
                    match hidden
                        .iter_mut_from(from)
                        .find_map(|entry| (!hash(entry)).then_some(entry.arrived))
                    {
                        Some(last) => (false, Cursor::Hidden(set, Time(last.0.saturating_add(1)))),
                        None => (true, Cursor::Hidden(set + 1, Time(0))),
                    }
                }
            };
            cursor = next;
            if !has_budget {
                return Some(cursor);
            }
        }
    }
}

/// Returns what that cost.
fn hash_entry(
    tally: &mut Tally,
    entry: &mut Entry,
    hashing: Hashing,
    stored: impl Fn(Time) -> Option<Digest>,
) -> usize {
    if entry.message.known_digest(hashing).is_some() {
        return VISIT_COST;
    }
    tally.remove(entry);
    if let Some(digest) = entry.message.body.is_stored().then(|| stored(entry.arrived)).flatten() {
        entry.message.set_digest(hashing, digest);
    }
    tally.add(entry);
    VISIT_COST + entry.message.body.len()
}
