//! Which of a slot's commits still matter, and where each message lies in them.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::chain::Parts;
use super::commit::Commit;
use crate::model::{Name, Time};
use crate::storage::record::Terms;
use crate::storage::{Changes, Head, MESSAGE_OVERHEAD};

/// Roughly what these take in the stream.
const RECORD_COST: usize = 160;
const REMOVAL_COST: usize = 10;
const UPDATE_COST: usize = 48;

/// Roughly what these take in memory.
const MESSAGE_WEIGHT: usize = 64;
const COMMIT_WEIGHT: usize = 160;
const TERMS_WEIGHT: usize = 192;

/// Waste that is not worth rewriting anything for.
const SLACK: usize = 256 * 1024;

/// Commits go by a serial number, since their records' numbers are known only once they are stored.
pub type Serial = u64;

#[derive(Default)]
pub struct Index {
    queues: HashMap<Name, Messages>,
    /// From the first that has a live message on.
    commits: BTreeMap<Serial, Stored>,
    next: Serial,
    messages: usize,
    updates: usize,
    /// What the live messages take in the stream, and what all of `commits` do.
    live_cost: usize,
    cost: usize,
}

#[derive(Default)]
struct Messages {
    places: BTreeMap<Time, Place>,
    /// Where they are no longer those that the message was written with.
    terms: HashMap<Time, Terms>,
}

struct Place {
    commit: Serial,
    body: Range<usize>,
}

#[derive(Default)]
struct Stored {
    parts: Parts,
    live: usize,
    cost: usize,
}

impl Index {
    /// The commit must be [placed](Index::place) before anything is read from it.
    pub fn apply(&mut self, commit: &Commit) -> Serial {
        let (serial, mut cost) = (self.next, RECORD_COST);
        self.next += 1;
        self.commits.insert(serial, Stored::default());
        for (section, bodies) in commit.laid_out() {
            let mut queue = self.queues.remove(&section.queue).unwrap_or_default();
            self.updates -= queue.terms.len();
            for (head, body) in section.added.iter().zip(bodies) {
                self.remove(&mut queue, Time(head.arrived));
                cost += body.len() + MESSAGE_OVERHEAD;
                self.live_cost += body.len() + MESSAGE_OVERHEAD;
                self.messages += 1;
                self.commits.entry(serial).or_default().live += 1;
                queue.places.insert(Time(head.arrived), Place { commit: serial, body });
            }
            let known = section.updated.iter().filter(|(id, _)| queue.places.contains_key(id));
            queue.terms.extend(known.cloned());
            section.removed.iter().for_each(|&id| self.remove(&mut queue, id));
            cost += section.updated.len() * UPDATE_COST + section.removed.len() * REMOVAL_COST;
            self.updates += queue.terms.len();
            if !queue.places.is_empty() {
                self.queues.insert(section.queue.clone(), queue);
            }
        }
        self.commits.entry(serial).or_default().cost = cost;
        self.cost += cost;
        while let Some(first) = self.commits.first_entry().filter(|first| first.get().live == 0) {
            self.cost -= first.remove().cost;
        }
        serial
    }

    fn remove(&mut self, queue: &mut Messages, id: Time) {
        let Some(Place { commit, body }) = queue.places.remove(&id) else { return };
        if !queue.terms.is_empty() {
            queue.terms.remove(&id);
        }
        self.messages -= 1;
        self.live_cost -= body.len() + MESSAGE_OVERHEAD;
        self.commits.entry(commit).and_modify(|stored| stored.live -= 1);
    }

    pub fn place(&mut self, commit: Serial, parts: Parts) {
        self.commits.entry(commit).and_modify(|stored| stored.parts = parts);
    }

    /// The first record of the first commit that matters, if that has been placed.
    pub fn floor(&self) -> Option<u64> {
        self.commits.first_key_value()?.1.parts.first().map(|&(record, _)| record)
    }

    pub fn is_empty(&self) -> bool {
        self.messages == 0
    }

    /// The memory that this takes.
    pub fn weight(&self) -> usize {
        self.messages * MESSAGE_WEIGHT
            + self.commits.len() * COMMIT_WEIGHT
            + self.updates * TERMS_WEIGHT
    }

    pub fn find(&self, queue: &Name, id: Time) -> Option<(&Parts, Range<usize>)> {
        let Place { commit, body } = self.queues.get(queue)?.places.get(&id)?;
        Some((&self.commits.get(commit)?.parts, body.clone()))
    }

    /// In order of arrival.
    pub fn ids(&self, queue: &Name) -> Vec<Time> {
        self.queues.get(queue).into_iter().flat_map(|queue| queue.places.keys().copied()).collect()
    }

    /// The head as it stands now. `None` if the message has gone, or has moved to another commit.
    pub fn current(&self, queue: &Name, head: &Head, commit: Serial) -> Option<Head> {
        let (queue, id) = (self.queues.get(queue)?, Time(head.arrived));
        queue.places.get(&id).filter(|place| place.commit == commit)?;
        Some(Head { terms: queue.terms.get(&id).unwrap_or(&head.terms).clone(), ..*head })
    }

    /// Whether old messages keep so much waste from being trimmed that they should be written anew.
    pub fn is_wasteful(&self) -> bool {
        self.cost - self.live_cost > self.live_cost / 2 + SLACK
    }

    /// The commits that have live messages, oldest first.
    pub fn live_commits(&self) -> impl Iterator<Item = (Serial, &Parts)> {
        let live = self.commits.iter().filter(|(_, stored)| stored.live > 0);
        live.map(|(&serial, stored)| (serial, &stored.parts))
    }

    /// Changes that remove the messages of a commit.
    pub fn removal_of(&self, commit: Serial) -> impl Iterator<Item = (Name, Changes)> {
        self.queues.iter().filter_map(move |(name, queue)| {
            let its = queue.places.iter().filter(|(_, place)| place.commit == commit);
            let changes =
                Changes { removed: its.map(|(&id, _)| id).collect(), ..Changes::default() };
            (!changes.is_empty()).then(|| (name.clone(), changes))
        })
    }
}
