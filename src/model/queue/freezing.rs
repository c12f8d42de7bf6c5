//! Choosing the messages that go cold, and cutting them into runs.
//!
//! All sizes here are [weights](Entry::weight).

use std::ops::Range;
use std::time::Duration;

use super::Queue;
use crate::model::{Entry, Position, Time};

/// A message that expires or ends its delay within this would have to be loaded again at once.
const HORIZON: Duration = Duration::from_secs(1);
/// The most entries that one choice looks at.
const MOST_SCANNED: usize = 256 * 1024;
/// A run of mixed priorities is this many times smaller than a full one, because a consumer needs
/// many of them at once.
const MIXED_DIVISOR: usize = 32;
/// A consumer that goes from one priority to another is likely to jump to another page of the journal.
/// So that it finds its pages in the cache, each change of priority uses up this much of the window.
const JUMP_WEIGHT: usize = 8 * 1024;

/// What may go cold.
#[derive(Clone, Copy, Debug)]
pub struct Freezing {
    pub now: Time,
    /// The size of a full run.
    pub run_size: usize,
    /// About how much may go at once. It must be four runs or more. A larger message would gain
    /// nothing from a run but a second write.
    pub most: usize,
    /// This much at the front is kept for a consumer.
    pub window: usize,
    /// The same for messages that have never been in a run. On disk, those take their full size.
    pub uncompressed_window: usize,
    /// Messages that arrived by this time stay in memory, because `drop-oldest` will drop them
    /// next.
    pub kept_through: Time,
    /// Messages that arrived at this time or later stay in memory, because their commit may still
    /// fail.
    pub confirmed_before: Time,
    /// Memory is short, so runs need not be full.
    pub is_pressed: bool,
}

impl Freezing {
    /// The size of a run of mixed priorities, and the least for any other.
    pub fn small_run(run_size: usize) -> usize {
        run_size / MIXED_DIVISOR
    }

    /// Removes entries that should go cold, and returns them as runs. The caller gives the queue the
    /// summary of each.
    pub fn take_from(&self, queue: &mut Queue) -> Vec<Vec<Entry>> {
        if queue.hashing().is_some() {
            return Vec::new();
        }
        let candidates = self.ready_candidates(queue);
        let remove = |run: Range<usize>| {
            let first = candidates[run.start].0;
            let last = candidates[run.end - 1].0;
            queue.backlog.remove_within(first, last, |entry| {
                (first..=last).contains(&entry.position()) && self.allows(entry)
            })
        };
        let mut runs = Vec::from_iter(self.cut(&candidates).into_iter().map(remove));
        if runs.is_empty() {
            runs = self.take_delayed(queue);
        }
        runs.iter().flatten().for_each(|entry| queue.tally.remove(entry));
        runs
    }

    fn ready_candidates(&self, queue: &mut Queue) -> Vec<Candidate> {
        if queue.hot_weight() <= self.uncompressed_window {
            return Vec::new();
        }
        let cold_front = queue.cold_front();
        let mut candidates = Vec::new();
        let mut previous = None;
        let mut passed = 0;
        let mut jumps = 0;
        let mut chosen = 0;
        for entry in queue.backlog.in_order().take(MOST_SCANNED) {
            let weight = entry.weight(previous);
            // What lies before the first cold run may have been loaded for a take that is waiting.
            let is_loaded_ahead = cold_front.is_some_and(|front| entry.position() < front);
            let is_jump = previous
                .replace(entry)
                .is_some_and(|previous| previous.message.priority != entry.message.priority);
            jumps += usize::from(is_jump && !is_loaded_ahead);
            let window = if is_loaded_ahead { self.window } else { self.uncompressed_window };
            if passed + jumps * JUMP_WEIGHT < window {
                passed += weight;
            } else if self.allows(entry) {
                candidates.push((entry.position(), weight));
                chosen += weight;
                if chosen >= self.most {
                    break;
                }
            }
        }
        candidates
    }

    /// Removes delayed entries as runs, each of which is loaded whole when its first delay ends. So
    /// a run whose first message is due in an hour takes only messages that are due within two.
    fn take_delayed(&self, queue: &mut Queue) -> Vec<Vec<Entry>> {
        let Some(hidden_sets) = &mut queue.hidden_sets else { return Vec::new() };
        let mut runs = Vec::new();
        let mut run = Vec::new();
        let mut weight = 0;
        let mut latest = Time(0);
        let scheduled =
            hidden_sets.delayed.scheduled_after(self.now + HORIZON).take(MOST_SCANNED / 4);
        let mut previous = None;
        // A group must know of its delayed messages, since its later ones wait for those.
        let may_go = |entry: &Entry| {
            self.allows(entry) && (queue.tally.groups.is_none() || entry.message.group().is_none())
        };
        for (until, entry) in scheduled.filter(|(_, entry)| may_go(entry)) {
            if run.is_empty() || *until > latest {
                run = Vec::new();
                weight = 0;
                latest = *until + until.since(self.now);
                previous = None;
            }
            run.push(entry.arrived);
            weight += entry.weight(previous.replace(entry));
            if weight >= self.run_size {
                runs.push(std::mem::take(&mut run));
                if runs.len() * self.run_size >= self.most {
                    break;
                }
            }
        }
        if self.is_pressed && !run.is_empty() && weight >= Self::small_run(self.run_size) {
            runs.push(run);
        }
        let remove = |run: Vec<Time>| {
            run.into_iter().filter_map(|arrived| hidden_sets.delayed.remove(arrived)).collect()
        };
        runs.into_iter().map(remove).collect()
    }

    fn allows(&self, entry: &Entry) -> bool {
        // One deadline loads a whole run. The margin grows with age, so that a run of many different
        // deadlines is not written anew for each of them.
        let margin =
            if self.is_pressed { Duration::ZERO } else { self.now.since(entry.arrived) / 4 };
        entry.arrived < self.confirmed_before
            && entry.arrived > self.kept_through
            && entry.message.body.size() <= self.most
            && entry.message.history().open_lease().is_none()
            && entry.deadline() > self.now + HORIZON + margin
    }

    /// Cuts candidates, which are in delivery order, into runs.
    fn cut(&self, candidates: &[Candidate]) -> Vec<Range<usize>> {
        let mut runs = Vec::new();
        let mut partial = Vec::new();
        let mut scattered = Vec::<Range<usize>>::new();
        let weight_of = |range: &Range<usize>| {
            candidates[range.clone()].iter().map(|&(_, weight)| weight).sum::<usize>()
        };
        let mut start = 0;
        for level in candidates.chunk_by(|((a, _), _), ((b, _), _)| a == b) {
            let level = start..start + level.len();
            start = level.end;
            if weight_of(&level) >= Self::small_run(self.run_size) {
                partial.push(cut_full(candidates, level, self.run_size, &mut runs));
            } else if let Some(stretch) =
                scattered.last_mut().filter(|last| last.end == level.start)
            {
                stretch.end = level.end;
            } else {
                scattered.push(level);
            }
        }
        // Waiting for this much keeps the number of runs that overlap low.
        let enough = 2 * self.run_size;
        let scattered_weight = scattered.iter().map(weight_of).sum::<usize>();
        if self.is_pressed
            || partial.iter().map(weight_of).sum::<usize>() + scattered_weight >= enough
        {
            // The last priority may go on past the candidates.
            partial.retain(|rest| {
                weight_of(rest) >= Self::small_run(self.run_size)
                    && (self.is_pressed || rest.end < candidates.len())
            });
            runs.append(&mut partial);
        }
        for stretch in scattered.into_iter().filter(|_| scattered_weight >= enough) {
            cut_full(candidates, stretch, Self::small_run(self.run_size), &mut runs);
        }
        runs
    }
}

type Candidate = (Position, usize);

/// Adds as many runs of `size` as `range` holds, and returns the rest of it.
fn cut_full(
    candidates: &[Candidate],
    range: Range<usize>,
    size: usize,
    runs: &mut Vec<Range<usize>>,
) -> Range<usize> {
    let mut start = range.start;
    let mut weight = 0;
    for at in range.clone() {
        weight += candidates[at].1;
        if weight >= size {
            runs.push(start..at + 1);
            start = at + 1;
            weight = 0;
        }
    }
    start..range.end
}
