//! The cold runs of a queue, indexed by their summaries.
//!
//! Runs may overlap each other, and the entries in memory, in every order. The queue hands out an
//! entry only while no run could hold an earlier one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::model::{Position, Run, RunId, Space, Time};

type ByTime = BTreeMap<(Time, RunId), Arc<Run>>;

#[derive(Debug, Default)]
pub struct Cold {
    ready: BTreeMap<(Position, RunId), Arc<Run>>,
    /// The ready runs by their oldest arrival.
    by_age: ByTime,
    /// The ready runs by their earliest ready time.
    by_ready_time: BTreeSet<(Time, RunId)>,
    /// The runs whose messages are all delayed, by the end of the first delay.
    delayed: ByTime,
    /// The ready runs by their first deadline, if they have one.
    expiring: ByTime,
    /// The runs that must be loaded, because only some of their messages have to change or go.
    due: BTreeMap<RunId, Arc<Run>>,
    pub ready_space: Space,
    pub delayed_space: Space,
}

fn space_of(run: &Run) -> Space {
    Space {
        messages: run.len(),
        bytes: run.bytes as usize,
        memory_size: run.memory_size(),
        headers_size: 0,
    }
}

fn first_time(index: &ByTime) -> Time {
    index.first_key_value().map_or(Time::NEVER, |(&(time, _), _)| time)
}

/// Removes the first run, if its time has come.
fn pop_by(index: &mut ByTime, now: Time) -> Option<Arc<Run>> {
    index.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
}

impl Cold {
    pub fn space(&self) -> Space {
        self.ready_space + self.delayed_space
    }

    pub fn insert(&mut self, run: Arc<Run>) {
        if run.delays.first == Time(0) {
            return self.insert_ready(run);
        }
        self.delayed_space = self.delayed_space + space_of(&run);
        self.delayed.insert((run.delays.first, run.id), run);
    }

    fn insert_ready(&mut self, run: Arc<Run>) {
        self.ready_space = self.ready_space + space_of(&run);
        if run.deadlines.first != Time::NEVER {
            self.expiring.insert((run.deadlines.first, run.id), Arc::clone(&run));
        }
        self.by_age.insert((run.arrivals.first, run.id), Arc::clone(&run));
        self.by_ready_time.insert((run.ready, run.id));
        self.ready.insert((run.front, run.id), run);
    }

    pub fn contains(&self, run: &Run) -> bool {
        self.ready.contains_key(&(run.front, run.id))
            || self.delayed.contains_key(&(run.delays.first, run.id))
            || self.due.contains_key(&run.id)
    }

    /// The run must be here.
    pub fn set_due(&mut self, run: Arc<Run>) {
        self.due.insert(run.id, run);
    }

    /// Returns whether the run was here.
    pub fn remove(&mut self, run: &Run) -> bool {
        let was_due = self.due.remove(&run.id).is_some();
        if self.ready.remove(&(run.front, run.id)).is_some() {
            self.by_age.remove(&(run.arrivals.first, run.id));
            self.by_ready_time.remove(&(run.ready, run.id));
            self.expiring.remove(&(run.deadlines.first, run.id));
            self.ready_space = self.ready_space - space_of(run);
        } else if self.delayed.remove(&(run.delays.first, run.id)).is_some() || was_due {
            self.delayed_space = self.delayed_space - space_of(run);
        } else {
            return false;
        }
        true
    }

    /// The ready runs, in the order in which a consumer needs them.
    pub fn in_order(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.ready.values()
    }

    /// The ready runs, oldest first.
    pub fn by_age(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.by_age.values()
    }

    pub fn earliest_ready_time(&self) -> Time {
        self.by_ready_time.first().map_or(Time::NEVER, |&(time, _)| time)
    }

    pub fn due(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.due.values()
    }

    /// A run may come twice.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.in_order().chain(self.delayed.values()).chain(self.due())
    }

    pub fn next_deadline(&self) -> Time {
        first_time(&self.delayed).min(first_time(&self.expiring))
    }

    /// Deals with up to `most` runs that time has reached. Removes and returns those that have
    /// expired whole.
    pub fn pass_time(&mut self, now: Time, most: usize, keeps_expired: bool) -> Vec<Arc<Run>> {
        let mut expired = Vec::new();
        for _ in 0..most {
            if let Some(run) = pop_by(&mut self.delayed, now) {
                if run.delays.last <= now {
                    self.delayed_space = self.delayed_space - space_of(&run);
                    self.insert_ready(run);
                } else {
                    self.due.insert(run.id, run);
                }
            } else if let Some(run) = pop_by(&mut self.expiring, now) {
                if run.deadlines.last <= now && !keeps_expired {
                    self.remove(&run);
                    expired.push(run);
                } else {
                    self.due.insert(run.id, run);
                }
            } else {
                break;
            }
        }
        expired
    }
}
