//! Which groups of an ordered queue must wait.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Entry, GroupId, LeaseId, Time};

/// A message, by its group and its arrival.
type Member = (GroupId, Time);

/// The number of the last lease before a take began. The leases of a take do not hold up the rest of it.
#[derive(Clone, Copy)]
pub struct TakeStart(pub(super) u64);

#[derive(Debug, Default)]
pub struct Groups {
    /// Each with the number of its lease. Those of one group are from one take.
    leased: BTreeMap<Member, u64>,
    delayed: BTreeSet<Member>,
    parked: BTreeSet<Member>,
    /// The leases that have ended, and could still be settled.
    lapsed: BTreeMap<LeaseId, GroupId>,
    /// For the groups that have such leases, or had some until just now.
    lapses: BTreeMap<GroupId, Lapses>,
    /// The groups with parked messages or lapses that have lost a message since they were last looked at.
    changed: BTreeSet<GroupId>,
}

#[derive(Debug, Default)]
struct Lapses {
    count: usize,
    /// The number of the group's latest lease, and the arrival of its message.
    latest: (u64, Time),
}

fn all_of(group: GroupId) -> std::ops::RangeInclusive<Member> {
    (group, Time(0))..=(group, Time::NEVER)
}

impl Groups {
    /// Roughly what a tree takes for one message.
    const NODE_SIZE: usize = 40;

    pub fn memory_size(&self) -> usize {
        let Self { leased, delayed, parked, lapsed, lapses, changed } = self;
        let members = leased.len() + delayed.len() + parked.len() + lapsed.len();
        (members + lapses.len() + changed.len()) * Self::NODE_SIZE
    }

    pub fn add(&mut self, entry: &Entry) {
        let history = entry.message.history();
        if history.not_before == Time(0) && history.open_lease().is_none() {
            return;
        }
        let Some(group) = entry.message.group() else { return };
        if history.is_leased() {
            return self.hold(entry, history.lease.number);
        }
        self.delayed.extend((history.not_before != Time(0)).then_some((group, entry.arrived)));
        if let Some(lease) = history.open_lease() {
            self.lapsed.insert(lease, group);
            // A restart brings a group's leases back in any order.
            let running = self.leased.range(all_of(group)).next_back();
            let running = running.map(|(&(_, arrived), &number)| (number, arrived));
            let lapses = self.lapses.entry(group).or_default();
            lapses.count += 1;
            lapses.latest =
                lapses.latest.max((lease.number, entry.arrived)).max(running.unwrap_or_default());
        }
    }

    /// Has the entry's group wait until it is removed.
    pub fn hold(&mut self, entry: &Entry, number: u64) {
        let Some(group) = entry.message.group() else { return };
        self.leased.insert((group, entry.arrived), number);
        self.lapses
            .entry(group)
            .and_modify(|lapses| lapses.latest = lapses.latest.max((number, entry.arrived)));
    }

    pub fn remove(&mut self, entry: &Entry) {
        let Some(group) = entry.message.group() else { return };
        let member = (group, entry.arrived);
        self.leased.remove(&member);
        self.delayed.remove(&member);
        self.parked.remove(&member);
        let had_lapsed = self.lapsed.remove(&entry.message.history().lease).is_some();
        if had_lapsed {
            self.lapses.entry(group).and_modify(|lapses| lapses.count -= 1);
        }
        if had_lapsed || self.first_parked(group).is_some() {
            self.changed.insert(group);
        }
    }

    pub fn note_parked(&mut self, entry: &Entry) {
        self.parked.extend(entry.message.group().map(|group| (group, entry.arrived)));
    }

    pub fn note_unparked(&mut self, entry: &Entry) {
        entry
            .message
            .group()
            .into_iter()
            .for_each(|it| _ = self.parked.remove(&(it, entry.arrived)));
    }

    fn first_parked(&self, group: GroupId) -> Option<Time> {
        self.parked.range(all_of(group)).next().map(|&(_, arrived)| arrived)
    }

    fn lease_of(&self, group: GroupId) -> Option<u64> {
        self.leased.range(all_of(group)).next().map(|(_, &number)| number)
    }

    pub fn holds_back(&self, entry: &Entry, take: TakeStart) -> bool {
        entry.message.group().is_some_and(|group| self.must_wait((group, entry.arrived), take))
    }

    fn must_wait(&self, member @ (group, _): Member, TakeStart(start): TakeStart) -> bool {
        let has_earlier =
            |set: &BTreeSet<Member>| set.range((group, Time(0))..member).next().is_some();
        self.lease_of(group).is_some_and(|number| number <= start)
            || has_earlier(&self.delayed)
            || has_earlier(&self.parked)
    }

    /// Looks at one group that has changed, if there is any. It gives the arrival of that group's first
    /// parked message, if this may go now.
    pub fn next_change(&mut self, take: TakeStart) -> Option<Option<Time>> {
        let group = self.changed.pop_first()?;
        // A message that only changes its state is removed and added again, so this has to wait until now.
        if self.lapses.get(&group).is_some_and(|lapses| lapses.count == 0) {
            self.lapses.remove(&group);
        }
        Some(self.first_parked(group).filter(|&arrived| !self.must_wait((group, arrived), take)))
    }

    /// Whether a lease has ended, and its group has gone to another worker since.
    pub fn is_overtaken(&self, lease: LeaseId) -> bool {
        let lapses = self.lapsed.get(&lease).and_then(|group| self.lapses.get(group));
        // A take leases in order of arrival, so a later lease of an earlier message is another take's.
        lapses.is_some_and(|&Lapses { latest: (number, arrived), .. }| {
            number > lease.number && arrived < lease.message
        })
    }
}
