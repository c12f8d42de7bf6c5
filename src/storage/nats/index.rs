//! Which of a slot's commits still matter, and where each message lies in them.

use std::collections::{BTreeMap, BTreeSet, HashMap, btree_map};
use std::ops::Range;

use super::commit::Commit;
use super::record::Parts;
use crate::model::queue::MESSAGE_OVERHEAD;
use crate::model::{Envelopes, Key, Name, RunId, Time};
use crate::storage::record::Options;
use crate::storage::runs::RunChange;
use crate::storage::{Changes, Head, ItemChange};

/// Roughly what these take in the stream.
const RECORD_COST: usize = 160;
const REMOVAL_COST: usize = 10;
const UPDATE_COST: usize = Changes::UPDATE_SIZE;
const RUN_COST: usize = 128;

/// Roughly what these take in memory.
const MESSAGE_SIZE: usize = 64;
const COMMIT_SIZE: usize = 224;
pub const OPTIONS_SIZE: usize = 192;

/// Waste that is not worth rewriting anything for.
const SLACK: usize = 256 * 1024;
/// The same in a journal that is past its limit.
const LEAST_WASTE: usize = 4096;

/// Cleaning rewrites the record of every cold run, so a slot with runs tolerates more waste first.
/// The extra is 1/32 of their bodies, and at most 16 MiB, since a new owner must replay it.
const COLD_SLACK_SHARE: usize = 32;
const MOST_COLD_SLACK: usize = 16 << 20;

/// Commits go by a serial number, since their records' numbers are known only once they are stored.
pub type Serial = u64;

#[derive(Default)]
pub struct Index {
    queues: HashMap<Name, Messages>,
    /// Those that have a live message, key, run or item.
    commits: BTreeMap<Serial, Stored>,
    /// The commits that have live keys, by when the last of those expires.
    key_expiries: BTreeSet<(Time, Serial)>,
    /// The commit with the latest record of each run or item, and what that record costs.
    runs: HashMap<RunId, (Serial, usize)>,
    next: Serial,
    messages: usize,
    updates: usize,
    /// What all that is live takes in the stream, and what all of `commits` do.
    live_cost: usize,
    cost: usize,
}

#[derive(Default)]
struct Messages {
    places: BTreeMap<Time, BodyLocation>,
    /// The options of messages that have changed since they were written.
    options: HashMap<Time, Options>,
}

struct BodyLocation {
    commit: Serial,
    body: Range<usize>,
}

#[derive(Default)]
struct Stored {
    parts: Parts,
    appendix: Range<usize>,
    /// Its live messages, runs and items, and one more while it has live keys.
    live: usize,
    /// The bytes that this commit takes in the stream, plus those of the dead commits after it.
    /// These cannot be trimmed while this one is live.
    cost: usize,
    /// What each message costs besides its body, with its share of the envelopes.
    overhead: usize,
    /// When its keys expire, and what they cost.
    keys: Option<(Time, usize)>,
    /// The runs and items that it has records of, live or not.
    runs: Vec<RunId>,
}

pub struct LiveCommit {
    pub serial: Serial,
    /// Present if it has live messages or keys, which only the stream has whole.
    pub parts: Option<Parts>,
    /// The runs and items whose latest record is in it.
    pub runs: Vec<RunId>,
}

/// Where a message lies.
pub struct Location<'a> {
    pub commit: Serial,
    pub parts: &'a Parts,
    pub body: Range<usize>,
    pub appendix: Range<usize>,
}

impl Index {
    /// The commit must be [placed](Index::place) before anything is read from it.
    pub fn apply(&mut self, commit: &Commit) -> Serial {
        let serial = self.next;
        let mut cost = RECORD_COST;
        self.next += 1;
        let added = commit.sections.iter().map(|section| section.added.len()).sum::<usize>();
        let envelopes = commit.appendix.envelopes.values().map(Envelopes::size).sum::<usize>();
        let overhead = MESSAGE_OVERHEAD + envelopes.div_ceil(added.max(1));
        // It counts as live until all of it has been applied.
        let mut stored = Stored {
            appendix: commit.appendix_range.clone(),
            overhead,
            live: 1,
            ..Stored::default()
        };
        let keys = || commit.appendix.keys.iter().map(|(_, key)| key);
        if let Some(expiry) = keys().map(|key| key.expires).max() {
            let size = keys().map(Key::size).sum();
            stored.live = 2;
            stored.keys = Some((expiry, size));
            cost += size;
            self.live_cost += size;
            self.key_expiries.insert((expiry, serial));
        }
        self.commits.insert(serial, stored);
        for (section, bodies) in commit.laid_out() {
            let mut queue = self.queues.remove(&section.queue).unwrap_or_default();
            self.updates -= queue.options.len();
            for (head, body) in section.added.iter().zip(bodies) {
                self.remove(&mut queue, Time(head.arrived));
                cost += body.len() + overhead;
                self.live_cost += body.len() + overhead;
                self.messages += 1;
                self.commits.entry(serial).or_default().live += 1;
                queue.places.insert(Time(head.arrived), BodyLocation { commit: serial, body });
            }
            let known = section.updated.iter().filter(|(id, _)| queue.places.contains_key(id));
            queue.options.extend(known.cloned());
            section.removed.iter().for_each(|&id| self.remove(&mut queue, id));
            cost += section.updated.len() * UPDATE_COST + section.removed.len() * REMOVAL_COST;
            self.updates += queue.options.len();
            if !queue.places.is_empty() {
                self.queues.insert(section.queue.clone(), queue);
            }
        }
        cost += commit
            .appendix
            .runs
            .iter()
            .map(|change| self.apply_to_run(change, serial))
            .sum::<usize>();
        for change in &commit.appendix.items {
            cost += match change {
                ItemChange::Put(item) => self.put_record(item.id, item.stored_size(), serial),
                ItemChange::End(id) => {
                    self.end_record(*id);
                    REMOVAL_COST
                }
            };
        }
        self.commits.entry(serial).or_default().cost = cost;
        self.cost += cost;
        self.release(serial);
        serial
    }

    /// Returns what the change costs.
    fn apply_to_run(&mut self, change: &RunChange, serial: Serial) -> usize {
        match change {
            RunChange::Edit(_, edit) => {
                edit.updated.len() * UPDATE_COST + edit.removed.len() * REMOVAL_COST
            }
            RunChange::Put(record) if record.is_sound() => {
                self.put_record(record.run.id, RUN_COST + record.updates() * UPDATE_COST, serial)
            }
            RunChange::Put(_) => RUN_COST,
            RunChange::End(id) => {
                self.end_record(*id);
                RUN_COST
            }
        }
    }

    /// Notes the latest record of a run or an item, and returns its `cost`.
    fn put_record(&mut self, id: RunId, cost: usize, serial: Serial) -> usize {
        let stored = self.commits.entry(serial).or_default();
        stored.live += 1;
        if self.runs.get(&id).is_none_or(|&(latest, _)| latest != serial) {
            stored.runs.push(id);
        }
        self.end_record(id);
        self.live_cost += cost;
        self.runs.insert(id, (serial, cost));
        cost
    }

    fn end_record(&mut self, id: RunId) {
        if let Some((commit, cost)) = self.runs.remove(&id) {
            self.live_cost -= cost;
            self.release(commit);
        }
    }

    /// Counts one live thing less in a commit. A dead commit stays in the stream as long as an earlier one.
    fn release(&mut self, commit: Serial) {
        let btree_map::Entry::Occupied(mut stored) = self.commits.entry(commit) else { return };
        stored.get_mut().live -= 1;
        if stored.get().live == 0 {
            let cost = stored.remove().cost;
            match self.commits.range_mut(..commit).next_back() {
                Some((_, earlier)) => earlier.cost += cost,
                None => self.cost -= cost,
            }
        }
    }

    /// When the next commit's keys have all expired.
    pub fn next_key_expiry(&self) -> Option<Time> {
        self.key_expiries.first().map(|&(expiry, _)| expiry)
    }

    pub fn expire_keys(&mut self, now: Time) {
        while let Some(&(_, commit)) =
            self.key_expiries.first().filter(|(expiry, _)| *expiry <= now)
        {
            self.forget_keys(commit);
        }
    }

    /// Returns whether the commit had live keys.
    pub fn forget_keys(&mut self, commit: Serial) -> bool {
        let Some(stored) = self.commits.get_mut(&commit) else { return false };
        let Some((expiry, cost)) = stored.keys.take() else { return false };
        self.live_cost -= cost;
        self.release(commit);
        self.key_expiries.remove(&(expiry, commit))
    }

    fn remove(&mut self, queue: &mut Messages, id: Time) {
        let Some(BodyLocation { commit, body }) = queue.places.remove(&id) else { return };
        if !queue.options.is_empty() {
            queue.options.remove(&id);
        }
        self.messages -= 1;
        self.live_cost -=
            self.commits.get(&commit).map_or(0, |stored| body.len() + stored.overhead);
        self.release(commit);
    }

    pub fn place(&mut self, commit: Serial, parts: Parts) {
        self.commits.entry(commit).and_modify(|stored| stored.parts = parts);
    }

    /// The first record of the first commit that matters, if that has been placed.
    pub fn floor(&self) -> Option<u64> {
        self.commits.first_key_value()?.1.parts.first().map(|&(record, _)| record)
    }

    pub fn is_empty(&self) -> bool {
        self.commits.is_empty()
    }

    /// The memory that this takes.
    pub fn memory_size(&self) -> usize {
        self.messages * MESSAGE_SIZE
            + self.commits.len() * COMMIT_SIZE
            + self.updates * OPTIONS_SIZE
    }

    pub fn find(&self, queue: &Name, id: Time) -> Option<Location<'_>> {
        let BodyLocation { commit, body } = self.queues.get(queue)?.places.get(&id)?;
        let Stored { parts, appendix, .. } = self.commits.get(commit)?;
        Some(Location { commit: *commit, parts, body: body.clone(), appendix: appendix.clone() })
    }

    /// The queue's first message that arrived at `from` or later.
    pub fn first_id(&self, queue: &Name, from: Time) -> Option<Time> {
        self.queues.get(queue)?.places.range(from..).next().map(|(&id, _)| id)
    }

    /// The head as it stands now. `None` if the message has gone, or has moved to another commit.
    pub fn current(&self, queue: &Name, head: &Head, commit: Serial) -> Option<Head> {
        let queue = self.queues.get(queue)?;
        let id = Time(head.arrived);
        queue.places.get(&id).filter(|place| place.commit == commit)?;
        Some(Head { options: queue.options.get(&id).unwrap_or(&head.options).clone(), ..*head })
    }

    /// Whether old records keep so much waste from being trimmed that they should be written anew.
    /// `cold` is the size of the bodies in runs, and `slack` is more waste to bear.
    pub fn is_wasteful(&self, cold: usize, slack: usize) -> bool {
        let cold_slack = (cold / COLD_SLACK_SHARE).min(MOST_COLD_SLACK);
        self.waste() > self.live_cost / 2 + SLACK + slack + cold_slack
    }

    /// The same for a journal that is past its limit, where even a little waste is too much.
    pub fn has_waste(&self) -> bool {
        self.waste() > self.live_cost / 50 + LEAST_WASTE
    }

    /// How much of the records from the floor on is not needed any more.
    pub fn waste(&self) -> usize {
        self.cost - self.live_cost
    }

    /// Roughly the size of the records from the floor on.
    pub fn size(&self) -> usize {
        self.cost
    }

    /// The size of the first commit that matters.
    pub fn oldest_size(&self) -> usize {
        self.commits
            .values()
            .next()
            .and_then(|stored| stored.parts.last())
            .map_or(0, |&(_, end)| end)
    }

    /// The most that rewriting the first commit could write.
    pub fn oldest_live_size(&self) -> usize {
        self.oldest_size().min(self.live_cost)
    }

    /// The commits that matter, oldest first.
    pub fn live_commits(&self) -> impl Iterator<Item = LiveCommit> {
        self.commits.iter().map(|(&serial, stored)| {
            let runs =
                Vec::from_iter(
                    stored.runs.iter().copied().filter(|id| {
                        self.runs.get(id).is_some_and(|&(latest, _)| latest == serial)
                    }),
                );
            LiveCommit {
                serial,
                parts: (stored.live > runs.len()).then(|| stored.parts.clone()),
                runs,
            }
        })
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
