//! A journal's cold runs, apart from where it keeps their bytes.
//!
//! A run is cold while its queue has only the summary, and open once the queue has loaded it. The
//! queue then names the messages by arrival, as it does any others, and this finds their run.
//!
//! Runs are packed by the disk's thread or, in a cluster, by one thread for all slots. So messages
//! that are taken soon are never compressed, and single sends are compressed together. A send that is
//! not confirmed yet never goes cold, since it may have to be withdrawn.

mod freeze;
mod pack;
mod record;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

pub use freeze::{Freeze, Unpacked};
pub use pack::{pack, unpack};
use record::{Edit, content_of};
pub use record::{RunChange, RunRecord};

use super::Digests;
use super::changes::Changes;
use crate::model::{Content, Digest, Entry, Hashing, Name, Run, RunId, Time};

/// The weight of the runs that are kept unpacked for reads.
const CACHE_SIZE: usize = 3 << 20;
/// The memory for finding one message of an open run.
const PLACE_SIZE: usize = 48;
/// The memory for the latest options of one of them.
const UPDATE_SIZE: usize = 240;
/// An open run is packed anew once no more than one in this many of its messages is left.
const SPARSE: usize = 4;
/// How many messages of open runs are hashed for one request.
const HASH_STEP: usize = 512;

/// Where a message of an open run lies.
#[derive(Clone, Copy)]
pub struct RunPosition {
    pub run: RunId,
    number: u32,
}

#[derive(Default)]
pub struct Runs {
    records: HashMap<RunId, RunRecord>,
    places: HashMap<Name, BTreeMap<Time, RunPosition>>,
    /// The open runs, and whether each has changed since the last look for sparse ones.
    open: HashMap<RunId, bool>,
    /// `None` stands for a run that is damaged.
    cache: VecDeque<(Arc<Run>, Option<Vec<Entry>>)>,
    /// What the journal has yet to store.
    changes: Vec<RunChange>,
    /// The runs that have ended, each with its address. The journal has yet to delete their bytes.
    pub ended: Vec<(RunId, u64)>,
    /// They wait until the journal has dealt with its other requests.
    pub unpacked: VecDeque<Unpacked>,
    place_count: usize,
    update_count: usize,
    bytes: usize,
}

impl Runs {
    pub fn get(&self, id: RunId) -> Option<&RunRecord> {
        self.records.get(&id)
    }

    pub fn records(&self) -> impl Iterator<Item = &RunRecord> {
        self.records.values()
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// The size of their bodies, as they were sent.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Without the cache, and without the records, which the queues account for.
    pub fn memory_size(&self) -> usize {
        self.place_count * PLACE_SIZE + self.update_count * UPDATE_SIZE
    }

    pub fn cached_size(&self) -> usize {
        self.cache.iter().map(|(run, _)| run.weight()).sum()
    }

    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    pub fn take_changes(&mut self) -> Vec<RunChange> {
        std::mem::take(&mut self.changes)
    }

    /// Takes a change that is already stored.
    pub fn replay(&mut self, change: &RunChange) {
        match change {
            RunChange::Put(record) if record.is_sound() => {
                self.forget(record.run.id);
                self.bytes += record.run.bytes as usize;
                self.update_count += record.updates();
                self.records.insert(record.run.id, record.clone());
            }
            RunChange::Put(_) => {}
            RunChange::Edit(id, edit) => _ = self.edit_record(*id, edit),
            RunChange::End(id) => self.forget(*id),
        }
    }

    fn forget(&mut self, id: RunId) {
        if let Some(record) = self.records.remove(&id) {
            self.bytes -= record.run.bytes as usize;
            self.update_count -= record.updates();
        }
    }

    /// Returns how many of the run's messages are left.
    fn edit_record(&mut self, id: RunId, edit: &Edit) -> Option<usize> {
        let record = self.records.get_mut(&id)?;
        self.update_count -= record.updates();
        record.edit(edit);
        self.update_count += record.updates();
        Some(record.live())
    }

    fn change(&mut self, change: RunChange) {
        self.replay(&change);
        self.changes.push(change);
    }

    /// Adds a run, or has its record stored again.
    pub fn put(&mut self, record: RunRecord) {
        self.change(RunChange::Put(record));
    }

    /// Removes a run with all that is left in it.
    pub fn end(&mut self, id: RunId) {
        let Some(record) = self.records.get(&id) else { return };
        self.ended.push((id, record.address));
        if self.open.remove(&id).is_some()
            && record.live() > 0
            && let Some(places) = self.places.get_mut(&record.queue)
        {
            let Run { arrivals, .. } = *record.run;
            self.place_count -= places
                .extract_if(arrivals.first..=arrivals.last, |_, place| place.run == id)
                .count();
        }
        if self.places.get(&record.queue).is_some_and(BTreeMap::is_empty) {
            self.places.remove(&record.queue);
        }
        self.cache.retain(|(run, _)| run.id != id);
        self.change(RunChange::End(id));
        if self.records.capacity() > 64.max(4 * self.records.len()) {
            self.records.shrink_to_fit();
        }
    }

    /// Opens a run, and returns what is left of its `stored` entries. Those that are missing from
    /// them are gone for good.
    pub fn open(&mut self, id: RunId, stored: Option<Vec<Entry>>) -> Vec<Entry> {
        let Some(record) = self.records.get(&id) else { return Vec::new() };
        let stored = stored.unwrap_or_default();
        let missing = Vec::from_iter((stored.len() as u32)..record.run.count);
        let places = self.places.entry(record.queue.clone()).or_default();
        let before = places.len();
        let mut entries = Vec::with_capacity(record.live());
        for (number, entry) in record.current(stored) {
            places.insert(entry.arrived, RunPosition { run: id, number });
            entries.push(entry);
        }
        self.place_count += places.len() - before;
        self.open.insert(id, true);
        if !missing.is_empty() {
            self.edit(id, Edit { removed: missing, ..Edit::default() });
        }
        entries
    }

    /// Answers a request for runs, given what is `stored` of each. Also returns how many of their
    /// messages were damaged.
    pub fn thaw(
        &mut self,
        ids: &[RunId],
        stored: Vec<Option<Vec<Entry>>>,
    ) -> (Vec<Vec<Entry>>, usize) {
        let mut damaged = 0;
        let thaw = |(&id, stored)| {
            self.cancel(id).unwrap_or_else(|| {
                let expected = self.get(id).map_or(0, RunRecord::live);
                let entries = self.open(id, stored);
                damaged += expected.saturating_sub(entries.len());
                entries
            })
        };
        (ids.iter().zip(stored).map(thaw).collect(), damaged)
    }

    fn edit(&mut self, id: RunId, edit: Edit) {
        self.open.insert(id, true);
        match self.edit_record(id, &edit) {
            Some(0) => self.end(id),
            Some(_) => self.changes.push(RunChange::Edit(id, edit)),
            None => {}
        }
    }

    /// Applies the part of `changes` that concerns runs, and leaves the rest.
    pub fn absorb(&mut self, queue: &Name, changes: &mut Changes) {
        for id in std::mem::take(&mut changes.ended_runs) {
            match self.cancel(id) {
                Some(entries) => changes.removed.extend(entries.iter().map(|entry| entry.arrived)),
                None => self.end(id),
            }
        }
        if let Some(places) = self.places.get_mut(queue) {
            let (mut edits, before) = (BTreeMap::<RunId, Edit>::new(), places.len());
            changes.updated.retain(|(arrived, options)| {
                let update = |place: &RunPosition| {
                    edits
                        .entry(place.run)
                        .or_default()
                        .updated
                        .push((place.number, options.clone()))
                };
                places.get(arrived).map(update).is_none()
            });
            changes.removed.retain(|arrived| {
                let remove = |place: RunPosition| {
                    edits.entry(place.run).or_default().removed.push(place.number)
                };
                places.remove(arrived).map(remove).is_none()
            });
            self.place_count -= before - places.len();
            edits.into_iter().for_each(|(id, edit)| self.edit(id, edit));
        }
    }

    /// Returns the entries of a run that has yet to be packed, and then it never is.
    fn cancel(&mut self, id: RunId) -> Option<Vec<Entry>> {
        self.unpacked.iter_mut().find_map(|unpacked| unpacked.cancel(id))
    }

    /// A copy of the entries of a run that has yet to be packed. Some may be paged out.
    pub fn copy_unpacked(&self, id: RunId) -> Option<Vec<Entry>> {
        let mut waiting = self.unpacked.iter().flat_map(|unpacked| &unpacked.runs);
        waiting.find(|freeze| freeze.run.id == id).map(|freeze| freeze.entries.clone())
    }

    /// What is left of a run's `stored` entries. Damage is dealt with when the run is opened.
    pub fn current(&self, id: RunId, stored: Option<Vec<Entry>>) -> Option<Vec<Entry>> {
        Some(self.get(id)?.current(stored.unwrap_or_default()).map(|(_, entry)| entry).collect())
    }

    pub fn locate(&self, queue: &Name, arrived: Time) -> Option<RunPosition> {
        self.places.get(queue)?.get(&arrived).copied()
    }

    /// The indexes of `messages`, in an order in which no run has to be unpacked twice.
    pub fn reading_order(&self, queue: &Name, messages: &[Time]) -> Vec<usize> {
        let mut order = Vec::from_iter(0..messages.len());
        if let Some(places) = self.places.get(queue) {
            order.sort_by_cached_key(|&at| places.get(&messages[at]).map(|place| place.run));
        }
        order
    }

    pub fn clear_cache(&mut self) {
        self.cache = VecDeque::new();
    }

    pub fn is_cached(&self, id: RunId) -> bool {
        self.cache.iter().rev().any(|(run, _)| run.id == id)
    }

    pub fn cache(&mut self, id: RunId, stored: Option<Vec<Entry>>) {
        while self.cached_size() > CACHE_SIZE {
            self.cache.pop_front();
        }
        self.cache.extend(self.records.get(&id).map(|record| (Arc::clone(&record.run), stored)));
    }

    /// `None` if the run is damaged. It must be cached.
    pub fn content(&self, place: RunPosition) -> Option<Content> {
        let (_, entries) = self.cache.iter().rev().find(|(run, _)| run.id == place.run)?;
        entries.as_ref()?.get(place.number as usize).map(content_of)
    }

    /// `digests` has the queue's next hashes from outside the runs. Returns the messages in runs that
    /// belong among them, and cuts `digests` short if those are too many.
    pub fn to_hash(
        &self,
        queue: &Name,
        from: Time,
        digests: &mut Vec<(Time, Digest)>,
    ) -> Vec<Time> {
        let until = digests.last().map_or(Time::NEVER, |&(last, _)| last);
        let places =
            self.places.get(queue).into_iter().flat_map(|places| places.range(from..=until));
        let arrivals = Vec::from_iter(places.map(|(&arrived, _)| arrived).take(HASH_STEP));
        if let Some(&last) = arrivals.get(HASH_STEP - 1) {
            digests.retain(|&(arrived, _)| arrived < last);
        }
        arrivals
    }

    /// Whether [`Runs::sweep`] may find something to do.
    pub fn needs_sweep(&self) -> bool {
        !self.cache.is_empty() || self.sparse().next().is_some()
    }

    /// The open runs that a few lingering messages keep alive.
    pub fn sparse(&self) -> impl Iterator<Item = RunId> {
        self.open.keys().copied().filter(|&id| self.is_sparse(id))
    }

    fn is_sparse(&self, id: RunId) -> bool {
        self.get(id).is_some_and(|record| record.live() * SPARSE <= record.run.len())
    }

    /// Empties the cache. Returns up to `most` sparse runs that have not changed since the last call.
    pub fn sweep(&mut self, most: usize) -> Vec<RunId> {
        self.clear_cache();
        let idle =
            self.open.iter().filter(|&(&id, &has_changed)| !has_changed && self.is_sparse(id));
        let sparse = idle.map(|(&id, _)| id).take(most).collect();
        self.open.values_mut().for_each(|has_changed| *has_changed = false);
        sparse
    }

    /// What is left of a run, as the messages of a new one. `None` if it is damaged, and then it is
    /// not offered again: its queue finds the damage if it needs a body.
    pub fn remainder(
        &mut self,
        id: RunId,
        stored: Option<Vec<Entry>>,
    ) -> Option<(RunRecord, Vec<Entry>)> {
        let record = self.records.get(&id)?;
        let entries =
            Vec::from_iter(record.current(stored.unwrap_or_default()).map(|(_, entry)| entry));
        if entries.is_empty() {
            self.open.remove(&id);
            return None;
        }
        let new =
            RunRecord::new(record.queue.clone(), Run::of(RunId::random(), &entries).into(), 0);
        // Its messages may be leased, which a summary cannot tell.
        Some((RunRecord { progress: Some(Box::default()), ..new }, entries))
    }

    /// Puts the [remainder](Runs::remainder) of a run in its place.
    pub fn replace(&mut self, old: RunId, new: RunRecord, entries: Vec<Entry>) {
        let id = new.run.id;
        self.end(old);
        self.put(new);
        self.open(id, Some(entries));
    }

    /// The runs that a start must read, because their summaries are out of date.
    pub fn changed(&self) -> Vec<RunId> {
        self.records()
            .filter(|record| record.progress.is_some())
            .map(|record| record.run.id)
            .collect()
    }

    /// Opens one of those for a queue that is being restored, and pages its entries out.
    pub fn restore(&mut self, id: RunId, stored: Option<Vec<Entry>>) -> Option<(Name, Vec<Entry>)> {
        let queue = self.get(id)?.queue.clone();
        // A damaged run stays cold, so that its queue counts the loss when it gets there.
        let mut entries = self.open(id, Some(stored?));
        entries.iter_mut().for_each(|entry| entry.message.page_out());
        Some((queue, entries))
    }

    /// The summaries of the runs that are not open.
    pub fn cold(&self) -> Vec<(Name, Arc<Run>)> {
        let cold = self
            .records()
            .filter(|record| !self.open.contains_key(&record.run.id) && record.live() > 0);
        cold.map(|record| {
            (
                record.queue.clone(),
                match record.progress {
                    None => Arc::clone(&record.run),
                    Some(_) => Arc::new(record.run.remnant(record.live())),
                },
            )
        })
        .collect()
    }
}

/// The arrivals of the entries whose bodies only the journal has.
pub fn paged_out(entries: &[Entry]) -> Vec<Time> {
    entries.iter().filter(|entry| entry.message.body.is_stored()).map(|it| it.arrived).collect()
}

/// Gives those their `contents`, and leaves out the ones that are damaged.
pub fn loaded(mut entries: Vec<Entry>, contents: Vec<Option<Content>>) -> Vec<Entry> {
    let mut contents = contents.into_iter();
    entries.retain_mut(|Entry { message, .. }| {
        !message.body.is_stored() || contents.next().flatten().map(|it| message.load(it)).is_some()
    });
    entries
}

/// Adds the hashes of the messages that [`Runs::to_hash`] named. A damaged one matches nothing.
pub fn with_digests(
    mut digests: Digests,
    hashing: Hashing,
    arrivals: Vec<Time>,
    contents: Vec<Option<Content>>,
) -> Digests {
    let digest = |content: Option<Content>| {
        content.map_or(Digest([0; 32]), |content| hashing.digest(&content.body))
    };
    digests.extend(arrivals.into_iter().zip(contents.into_iter().map(digest)));
    digests.sort_by_key(|&(arrived, _)| arrived);
    digests
}
