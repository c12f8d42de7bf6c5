//! The pages of all queues: where each is, which are in memory, and which have changes to commit.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use foldhash::{HashMap, HashSet};
use rusqlite::{Error, Result};

use super::database::{Database, PageId, PageRecord, Summary, is_damage};
use super::items::ItemRows;
use super::keys::KeyRows;
use super::page::Page;
use super::runs::RunRows;
use crate::model::access::Change;
use crate::model::{Content, Entry, Hashing, Name, RunId, Time};
use crate::storage::record::{Rule, checksum_of, seal};
use crate::storage::runs::with_digests;
use crate::storage::{Changes, Digests, HASH_STEP};

/// Pages in memory beyond this are dropped as soon as they are stored.
const CACHE_SIZE: usize = 4 << 20;

/// The most runs that are cut down at a time.
const COMPACTION_STEP: usize = 8;

/// For each queue, its pages by their first arrival.
pub type Index = HashMap<Name, BTreeMap<Time, PageId>>;

pub struct Store {
    pub database: Database,
    pub summary: Summary,
    pub keys: KeyRows,
    pub cold: RunRows,
    pub items: ItemRows,
    index: Index,
    next_page: PageId,
    cache: HashMap<PageId, Page>,
    /// At least the memory of the cache.
    cached_size: usize,
    dirty: HashSet<PageId>,
    /// Sealed rules that have yet to be stored, and whether each holds.
    rules: Vec<(Vec<u8>, bool)>,
    /// Changes to pages that could not be read, to be tried again.
    postponed: Vec<(Name, Changes)>,
}

impl Store {
    pub fn new(
        database: Database,
        summary: Summary,
        keys: KeyRows,
        cold: RunRows,
        index: Index,
        next_page: PageId,
    ) -> Self {
        Self {
            database,
            summary,
            keys,
            cold,
            items: ItemRows::default(),
            index,
            next_page,
            cache: HashMap::default(),
            cached_size: 0,
            dirty: HashSet::default(),
            rules: Vec::new(),
            postponed: Vec::new(),
        }
    }

    /// Whether it holds anything that the time matters to.
    pub fn has_deadlines(&self) -> bool {
        !self.index.is_empty()
            || !self.keys.is_empty()
            || !self.cold.runs.is_empty()
            || self.items.is_used
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
            || !self.rules.is_empty()
            || !self.postponed.is_empty()
            || self.keys.is_dirty()
            || self.cold.is_dirty()
            || self.items.is_dirty()
    }

    pub fn is_idle(&self) -> bool {
        self.cache.is_empty()
            && !self.is_dirty()
            && !self.cold.runs.needs_sweep()
            && self.cold.runs.unpacked.is_empty()
    }

    /// Takes effect in memory. [`Store::commit`] stores it.
    pub fn apply(&mut self, queue: Name, mut changes: Changes) {
        self.cold.runs.absorb(&queue, &mut changes);
        self.items.absorb(&mut changes);
        self.add(&queue, &mut changes);
        self.keys.add(&queue, std::mem::take(&mut changes.keys));
        if !self.postponed.is_empty() || self.alter(&queue, &changes).is_err() {
            self.postponed.push((queue, changes));
        }
    }

    pub fn apply_access(&mut self, changes: &[Change]) {
        self.rules
            .extend(changes.iter().flat_map(Rule::of).map(|(rule, holds)| (seal(&rule), holds)));
    }

    fn add(&mut self, queue: &Name, changes: &mut Changes) {
        let bodies = std::mem::take(&mut changes.bodies);
        let envelopes = std::mem::take(&mut changes.envelopes);
        let mut heads = std::mem::take(&mut changes.added).into_iter().peekable();
        let mut rest = &bodies[..];
        while let Some(next) = heads.peek() {
            let pages = self.index.entry(queue.clone()).or_default();
            let last = pages.last_key_value().map(|(_, &id)| id);
            let id = last
                .filter(|id| {
                    self.cache
                        .get(id)
                        .is_some_and(|page| page.can_hold(next, envelopes.find(next.arrived)))
                })
                .unwrap_or_else(|| {
                    self.next_page += 1;
                    pages.insert(Time(next.arrived), self.next_page - 1);
                    self.next_page - 1
                });
            let page = self
                .cache
                .entry(id)
                .or_insert_with(|| Page::new(queue.clone(), Time(next.arrived)));
            page.reserve(heads.len(), rest.len());
            while let Some(head) =
                heads.next_if(|head| page.can_hold(head, envelopes.find(head.arrived)))
            {
                let body = rest.split_off(..head.size as usize).unwrap_or_default();
                let envelope = envelopes.find(head.arrived);
                page.push(head, body, envelope);
            }
            self.cached_size += page.memory_size();
            self.dirty.insert(id);
        }
    }

    /// Can be repeated after a failure.
    fn alter(&mut self, queue: &Name, changes: &Changes) -> Result<()> {
        for (message, options) in &changes.updated {
            if let Some((id, page)) = self.find(queue, *message)? {
                page.edit(*message).into_iter().for_each(|head| head.options = options.clone());
                self.dirty.insert(id);
            }
        }
        let mut removed = &changes.removed[..];
        while let Some(&first) = removed.split_off_first() {
            let Some((id, page)) = self.find(queue, first)? else { continue };
            page.remove(first);
            while let Some(&next) = removed.first().filter(|&&next| page.covers(next)) {
                page.remove(next);
                removed = &removed[1..];
            }
            self.dirty.insert(id);
        }
        Ok(())
    }

    /// The page that would hold `message`, with its heads in memory.
    fn find(&mut self, queue: &Name, message: Time) -> Result<Option<(PageId, &mut Page)>> {
        let Some((&first, &id)) =
            self.index.get(queue).and_then(|pages| pages.range(..=message).next_back())
        else {
            return Ok(None);
        };
        if !self.cache.contains_key(&id) {
            let sealed = self.database.heads(id)?.unwrap_or_default();
            let record = PageRecord::unseal(&sealed).ok_or_else(corrupt)?;
            let page = Page::stored(queue.clone(), first, record, checksum_of(&sealed));
            self.cached_size += page.memory_size();
            self.cache.insert(id, page);
        }
        Ok(self.cache.get_mut(&id).map(|page| {
            page.used = true;
            (id, page)
        }))
    }

    /// Bodies that SQLite finds damaged are loaded as none at all, and then fail their checksums.
    fn load_bodies(&mut self, id: PageId) -> Result<Option<&mut Page>> {
        let Some(page) = self.cache.get_mut(&id) else { return Ok(None) };
        if !page.is_loaded() {
            page.load(match self.database.bodies(id) {
                Err(error) if is_damage(&error) => Vec::new(),
                bodies => bodies?.unwrap_or_default(),
            });
            self.cached_size += page.memory_size();
        }
        Ok(Some(page))
    }

    /// `None` stands for a message that is damaged.
    pub fn read(&mut self, queue: &Name, messages: &[Time]) -> Result<Vec<Option<Content>>> {
        let mut contents = vec![None; messages.len()];
        for at in self.cold.runs.reading_order(queue, messages) {
            contents[at] = match self.cold.read(&self.database, queue, messages[at])? {
                Some(content) => content,
                None => self.read_from_page(queue, messages[at])?,
            };
        }
        Ok(contents)
    }

    fn read_from_page(&mut self, queue: &Name, message: Time) -> Result<Option<Content>> {
        self.trim_cache();
        let Some((id, _)) = self.find(queue, message)? else { return Ok(None) };
        Ok(self.load_bodies(id)?.and_then(|page| page.content(message)))
    }

    pub fn hash(&mut self, queue: &Name, hashing: Hashing, from: Time) -> Result<Digests> {
        let mut digests = Vec::new();
        let mut bytes = 0;
        let pages = self.index.get(queue);
        let start =
            pages.and_then(|pages| pages.range(..=from).next_back().or(pages.first_key_value()));
        let mut next = start.map(|(&first, _)| first);
        while let Some(first) = next.filter(|_| digests.is_empty() || bytes < HASH_STEP) {
            self.trim_cache();
            if let Some((id, _)) = self.find(queue, first)?
                && let Some(page) = self.load_bodies(id)?
            {
                let wanted = page.cells().filter(|cell| cell.head.arrived >= from.0);
                digests.extend(wanted.filter_map(|cell| {
                    Some((Time(cell.head.arrived), hashing.digest(page.body(cell)?)))
                }));
                bytes += page.memory_size();
            }
            let later = self
                .index
                .get(queue)
                .and_then(|pages| pages.range((Excluded(first), Unbounded)).next());
            next = later.map(|(&first, _)| first);
        }
        let in_runs = self.cold.runs.to_hash(queue, from, &mut digests);
        let contents = self.read(queue, &in_runs)?;
        Ok(with_digests(digests, hashing, in_runs, contents))
    }

    /// Packs the runs of the oldest request for that, and returns their weight. If a body cannot be read,
    /// the request stays for another try.
    pub fn pack_next(&mut self) -> Result<usize> {
        let Some(mut next) = self.cold.runs.unpacked.pop_front() else { return Ok(0) };
        let arrivals = next.paged_out();
        let weight = next.weight();
        match self.read(&next.queue, &arrivals) {
            Ok(contents) => self.apply(next.queue.clone(), next.load(&arrivals, contents)),
            Err(error) => {
                self.cold.runs.unpacked.push_back(next);
                return Err(error);
            }
        }
        next.runs.into_iter().for_each(|run| self.cold.add(&next.queue, run));
        let _ = next.done.send(Ok(()));
        Ok(weight)
    }

    /// Opens all of the runs or none. Also returns how many of their messages were damaged.
    pub fn thaw(&mut self, ids: &[RunId]) -> Result<(Vec<Vec<Entry>>, usize)> {
        let stored =
            ids.iter().map(|&id| self.cold.load(&self.database, id)).collect::<Result<_>>()?;
        Ok(self.cold.runs.thaw(ids, stored))
    }

    /// Stores all changes so far. If that fails they stay in memory, for the next try.
    pub fn commit(&mut self) -> Result<()> {
        while let Some((queue, changes)) = self
            .postponed
            .first_mut()
            .map(|(queue, changes)| (queue.clone(), std::mem::take(changes)))
        {
            let altered = self.alter(&queue, &changes);
            self.postponed[0].1 = changes;
            altered?;
            self.postponed.remove(0);
        }
        // Deletions go first, so that their space can be used at once.
        let mut dirty: Vec<_> =
            self.dirty.iter().filter_map(|id| Some((*id, self.cache.get(id)?))).collect();
        dirty.sort_unstable_by_key(|&(id, page)| (!page.is_empty(), id));
        self.cold.gather();
        let mut stored = Vec::with_capacity(dirty.len());
        let mut keys = Time::NEVER;
        self.summary = self.database.commit(|| {
            let mut summary = Summary { commits: self.summary.commits + 1, ..self.summary };
            self.items.write(&self.database, &mut summary)?;
            for (id, page) in dirty {
                stored.push((id, self.write_page(id, page, &mut summary)?));
            }
            for (sealed, holds) in &self.rules {
                match (self.database.set_rule(sealed, *holds)?, holds) {
                    (true, true) => summary.count(sealed),
                    (true, false) => summary.discount(checksum_of(sealed)),
                    (false, _) => {}
                }
            }
            self.cold.write(&self.database, &mut summary)?;
            keys = self.keys.write(&self.database, &mut summary)?;
            Ok(summary)
        })?;
        self.keys.note_stored(keys);
        self.cold.note_stored();
        self.items.note_stored();
        self.dirty.clear();
        self.rules = Vec::new();
        for (id, checksum) in stored {
            self.note_stored(id, checksum);
        }
        self.trim_cache();
        Ok(())
    }

    /// Returns the checksum of the page's row, if it still has one.
    fn write_page(&self, id: PageId, page: &Page, summary: &mut Summary) -> Result<Option<u32>> {
        page.stored.inspect(|&old| summary.discount(old));
        if page.is_empty() {
            return page.stored.map(|_| self.database.delete_page(id)).transpose().map(|_| None);
        }
        if page.is_compacted {
            // SQLite merges half-empty blocks after a deletion, but not when a row shrinks.
            self.database.delete_page(id)?;
        }
        let sealed = page.seal(id);
        summary.count(&sealed);
        self.database.put_heads(id, &sealed)?;
        if let Some(bodies) = page.bodies_changed.then(|| page.row_of_bodies()).flatten() {
            self.database.put_bodies(id, &bodies)?;
        }
        Ok(Some(checksum_of(&sealed)))
    }

    fn note_stored(&mut self, id: PageId, checksum: Option<u32>) {
        if let Some(page) = self.cache.get_mut(&id).filter(|_| checksum.is_some()) {
            page.stored = checksum;
            page.bodies_changed = false;
            page.is_compacted = false;
        } else if let Some(page) = self.cache.remove(&id)
            && let Some(pages) = self.index.get_mut(&page.queue)
        {
            pages.remove(&page.first);
            if pages.is_empty() {
                self.index.remove(&page.queue);
            }
        }
    }

    fn trim_cache(&mut self) {
        if self.cached_size > CACHE_SIZE {
            self.sweep_pages();
        }
    }

    /// Frees the memory and the space that have not been used since the last call.
    pub fn sweep(&mut self) {
        self.sweep_pages();
        for id in self.cold.runs.sweep(COMPACTION_STEP) {
            self.cold.compact(&self.database, id);
        }
    }

    /// Frees the space around lingering messages without waiting to see whether they go too.
    pub fn compact(&mut self) {
        let sparse = self.dirty.iter().filter(|id| self.cache.get(id).is_some_and(Page::is_sparse));
        for id in Vec::from_iter(sparse.copied()) {
            self.load_bodies(id).into_iter().flatten().for_each(Page::compact);
        }
        for id in Vec::from_iter(self.cold.runs.sparse().take(COMPACTION_STEP)) {
            self.cold.compact(&self.database, id);
        }
    }

    /// Drops the pages that have not been used since the last sweep. Those that a few lingering
    /// messages keep alive are first cut down to these, so that disk use levels off.
    fn sweep_pages(&mut self) {
        let unused = |(id, page): (&PageId, &mut Page)| {
            (!std::mem::take(&mut page.used) && !self.dirty.contains(id))
                .then(|| (*id, page.is_sparse()))
        };
        for (id, sparse) in self.cache.iter_mut().filter_map(unused).collect::<Vec<_>>() {
            if sparse && let Ok(Some(page)) = self.load_bodies(id) {
                page.compact();
                self.dirty.insert(id);
            } else {
                self.cache.remove(&id);
            }
        }
        // What is left counts as half at most, so that the next sweep does not follow at once.
        self.cached_size =
            self.cache.values().map(Page::memory_size).sum::<usize>().min(CACHE_SIZE / 2);
        self.cache.shrink_to(self.cache.len() * 2);
        self.index.shrink_to(self.index.len() * 2);
    }
}

fn corrupt() -> Error {
    Error::SqliteFailure(
        rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CORRUPT),
        Some("a page fails its checksum".to_owned()),
    )
}
