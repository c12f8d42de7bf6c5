//! Messages that a queue holds and does not offer: leased, delayed, parked or exhausted.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::ops::Bound::{Excluded, Unbounded};

use super::RangeInclusive;
use crate::model::{Entry, Time};

#[derive(Debug, Default)]
pub struct Hidden {
    /// By arrival, each with the time at which it stops being hidden.
    entries: BTreeMap<Time, (Time, Entry)>,
    schedule: BTreeSet<(Time, Time)>,
    bytes: usize,
    /// How many of them a sink's destination has refused.
    refused: usize,
}

impl Hidden {
    /// Roughly what the two trees take for each entry, beyond the entry itself.
    pub const OVERHEAD: usize = 112;

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn next_deadline(&self) -> Time {
        self.schedule.first().map_or(Time::NEVER, |&(until, _)| until)
    }

    /// The size of the bodies.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, arrived: Time) -> Option<&Entry> {
        self.entries.get(&arrived).map(|(_, entry)| entry)
    }

    /// In order of arrival.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.arrived_after(Time(0))
    }

    pub fn arrived_after(&self, time: Time) -> impl Iterator<Item = &Entry> {
        self.entries.range((Excluded(time), Unbounded)).map(|(_, (_, entry))| entry)
    }

    /// The entries that arrived at `from` or later, in that order.
    pub fn iter_mut_from(&mut self, from: Time) -> impl Iterator<Item = &mut Entry> {
        self.entries.range_mut(from..).map(|(_, (_, entry))| entry)
    }

    /// The entries that stay hidden past `time`, each with its end, in that order.
    pub fn scheduled_after(&self, time: Time) -> impl Iterator<Item = &(Time, Entry)> {
        self.scheduled_behind((time, Time::NEVER))
    }

    /// The same for those that come after this end and this arrival.
    pub fn scheduled_behind(&self, place: (Time, Time)) -> impl Iterator<Item = &(Time, Entry)> {
        self.schedule
            .range((Excluded(place), Unbounded))
            .filter_map(|(_, arrived)| self.entries.get(arrived))
    }

    /// Removes the entry that arrived first within `arrivals`.
    pub fn pop_within(&mut self, arrivals: RangeInclusive<Time>) -> Option<Entry> {
        let (&arrived, _) = self.entries.range(arrivals).next()?;
        self.remove(arrived)
    }

    /// Removes the oldest entry that a sink's destination has refused, if that is among the first
    /// `most`.
    pub fn pop_refused(&mut self, most: usize) -> Option<Entry> {
        let mut first = self.entries.values().take(if self.refused > 0 { most } else { 0 });
        let arrived = first.find(|(_, entry)| is_refused(entry))?.1.arrived;
        self.remove(arrived)
    }

    pub fn insert(&mut self, entry: Entry, until: Time) {
        self.bytes += entry.message.body.size();
        self.refused += usize::from(is_refused(&entry));
        self.schedule.insert((until, entry.arrived));
        self.entries.insert(entry.arrived, (until, entry));
    }

    pub fn remove(&mut self, arrived: Time) -> Option<Entry> {
        self.remove_if(arrived, |_| true)
    }

    pub fn remove_if(&mut self, arrived: Time, is_meant: impl Fn(&Entry) -> bool) -> Option<Entry> {
        let btree_map::Entry::Occupied(place) = self.entries.entry(arrived) else { return None };
        let (until, entry) = is_meant(&place.get().1).then(|| place.remove())?;
        self.bytes -= entry.message.body.size();
        self.refused -= usize::from(is_refused(&entry));
        self.schedule.remove(&(until, arrived));
        Some(entry)
    }

    /// Removes an entry whose time has come.
    pub fn pop_due(&mut self, now: Time) -> Option<Entry> {
        let &(_, arrived) = self.schedule.first().filter(|&&(until, _)| until <= now)?;
        self.remove(arrived)
    }
}

fn is_refused(entry: &Entry) -> bool {
    entry.message.history().refused_since().is_some()
}
