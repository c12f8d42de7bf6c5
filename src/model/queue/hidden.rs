//! Messages that a queue holds and does not offer: leased ones and delayed ones.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Entry, Time};

#[derive(Debug, Default)]
pub struct Hidden {
    /// By arrival, each with the time at which it stops being hidden.
    entries: BTreeMap<Time, (Time, Entry)>,
    schedule: BTreeSet<(Time, Time)>,
}

impl Hidden {
    /// Roughly what the two trees take for each entry, beyond the entry itself.
    pub const WEIGHT: usize = 112;

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn next_deadline(&self) -> Time {
        self.schedule.first().map_or(Time::NEVER, |&(until, _)| until)
    }

    pub fn oldest_arrival(&self) -> Option<Time> {
        self.entries.keys().next().copied()
    }

    pub fn get(&self, arrived: Time) -> Option<&Entry> {
        self.entries.get(&arrived).map(|(_, entry)| entry)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.entries.values_mut().map(|(_, entry)| entry)
    }

    pub fn insert(&mut self, entry: Entry, until: Time) {
        self.schedule.insert((until, entry.arrived));
        self.entries.insert(entry.arrived, (until, entry));
    }

    pub fn remove(&mut self, arrived: Time) -> Option<Entry> {
        let (until, entry) = self.entries.remove(&arrived)?;
        self.schedule.remove(&(until, arrived));
        Some(entry)
    }

    /// Removes an entry whose time has come.
    pub fn pop_due(&mut self, now: Time) -> Option<Entry> {
        let &(_, arrived) = self.schedule.first().filter(|&&(until, _)| until <= now)?;
        self.remove(arrived)
    }
}
