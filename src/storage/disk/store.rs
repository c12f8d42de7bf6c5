//! The pages of all queues: where each is, which are in memory, and which have changes to commit.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use rusqlite::{Error, ErrorCode, Result};

use super::database::{Database, PageId, PageRecord, Summary};
use super::page::Page;
use crate::model::access::Change;
use crate::model::{Body, Digest, Name, Time};
use crate::storage::Changes;
use crate::storage::record::{Rule, checksum_of, seal};

/// Pages in memory beyond this are dropped as soon as they are stored.
const CACHE_WEIGHT: usize = 4 << 20;

/// For each queue, its pages by their first arrival.
pub type Index = HashMap<Name, BTreeMap<Time, PageId>>;

pub struct Store {
    pub database: Database,
    pub summary: Summary,
    index: Index,
    next_page: PageId,
    cache: HashMap<PageId, Page>,
    /// At least the weight of the cache.
    cached_weight: usize,
    dirty: HashSet<PageId>,
    /// Sealed rules that have yet to be stored, and whether each holds.
    rules: Vec<(Vec<u8>, bool)>,
    /// Changes to pages that could not be read, to be tried again.
    postponed: Vec<(Name, Changes)>,
}

impl Store {
    pub fn new(database: Database, summary: Summary, index: Index, next_page: PageId) -> Self {
        let (cache, dirty, rules, postponed) = Default::default();
        Self {
            database,
            summary,
            index,
            next_page,
            cache,
            cached_weight: 0,
            dirty,
            rules,
            postponed,
        }
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty() || !self.rules.is_empty() || !self.postponed.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.cache.is_empty() && !self.is_dirty()
    }

    /// Takes effect in memory. [`Store::commit`] stores it.
    pub fn apply(&mut self, queue: Name, mut changes: Changes) {
        self.add(&queue, &mut changes);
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
        let (mut heads, mut rest) =
            (std::mem::take(&mut changes.added).into_iter().peekable(), &bodies[..]);
        while let Some(next) = heads.peek() {
            let pages = self.index.entry(queue.clone()).or_default();
            let last = pages.last_key_value().map(|(_, &id)| id);
            let id = last
                .filter(|id| self.cache.get(id).is_some_and(|page| page.has_room_for(next)))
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
            while let Some(head) = heads.next_if(|head| page.has_room_for(head)) {
                let body = rest.split_off(..head.size as usize).unwrap_or_default();
                page.push(head, body);
            }
            self.cached_weight += page.weight();
            self.dirty.insert(id);
        }
    }

    /// Can be repeated after a failure.
    fn alter(&mut self, queue: &Name, changes: &Changes) -> Result<()> {
        for (message, terms) in &changes.updated {
            if let Some((id, page)) = self.find(queue, *message)? {
                page.edit(*message).into_iter().for_each(|head| head.terms = terms.clone());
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
            self.cached_weight += page.weight();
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
        if page.bodies.is_none() {
            page.bodies = Some(match self.database.bodies(id) {
                Err(error) if is_damage(&error) => Vec::new(),
                bodies => bodies?.unwrap_or_default(),
            });
            self.cached_weight += page.weight();
        }
        Ok(Some(page))
    }

    /// `None` stands for a body that is damaged.
    pub fn read(&mut self, queue: &Name, messages: &[Time]) -> Result<Vec<Option<Body>>> {
        let read = |&message: &Time| {
            self.make_room();
            let Some((id, _)) = self.find(queue, message)? else { return Ok(None) };
            let page = self.load_bodies(id)?;
            Ok(page
                .and_then(|page| page.get(message)?.body(page.bodies.as_deref()?).map(Body::from)))
        };
        messages.iter().map(read).collect()
    }

    pub fn hash(&mut self, queue: &Name) -> Result<Vec<(Time, Digest)>> {
        let mut digests = Vec::new();
        for (first, id) in self.index.get(queue).cloned().unwrap_or_default() {
            self.make_room();
            self.find(queue, first)?;
            let Some(page) = self.load_bodies(id)? else { continue };
            let bodies = page.bodies.as_deref().unwrap_or_default();
            digests.extend(page.cells().filter_map(|cell| {
                Some((Time(cell.head.arrived), Digest::of(cell.body(bodies)?)))
            }));
        }
        Ok(digests)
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
        // Deletions go first, so that their room can be used at once.
        let mut dirty: Vec<_> =
            self.dirty.iter().filter_map(|id| Some((*id, self.cache.get(id)?))).collect();
        dirty.sort_unstable_by_key(|&(id, page)| (!page.is_empty(), id));
        let mut stored = Vec::with_capacity(dirty.len());
        self.summary = self.database.commit(|| {
            let mut summary = Summary { commits: self.summary.commits + 1, ..self.summary };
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
            Ok(summary)
        })?;
        self.dirty.clear();
        self.rules = Vec::new();
        for (id, checksum) in stored {
            self.note_stored(id, checksum);
        }
        self.make_room();
        Ok(())
    }

    /// Returns the checksum of the page's row, if it still has one.
    fn write_page(&self, id: PageId, page: &Page, summary: &mut Summary) -> Result<Option<u32>> {
        page.stored.inspect(|&old| summary.discount(old));
        if page.is_empty() {
            return page.stored.map(|_| self.database.delete_page(id)).transpose().map(|_| None);
        }
        let sealed = page.seal(id);
        summary.count(&sealed);
        self.database.put_heads(id, &sealed)?;
        if let Some(bodies) = page.bodies.as_ref().filter(|_| page.bodies_changed) {
            self.database.put_bodies(id, bodies)?;
        }
        Ok(Some(checksum_of(&sealed)))
    }

    fn note_stored(&mut self, id: PageId, checksum: Option<u32>) {
        if let Some(page) = self.cache.get_mut(&id).filter(|_| checksum.is_some()) {
            (page.stored, page.bodies_changed) = (checksum, false);
        } else if let Some(page) = self.cache.remove(&id)
            && let Some(pages) = self.index.get_mut(&page.queue)
        {
            pages.remove(&page.first);
            if pages.is_empty() {
                self.index.remove(&page.queue);
            }
        }
    }

    fn make_room(&mut self) {
        if self.cached_weight > CACHE_WEIGHT {
            self.sweep();
        }
    }

    /// Drops the pages that have not been used since the last sweep. Those that a few lingering
    /// messages keep alive are first cut down to these, so that disk use levels off.
    pub fn sweep(&mut self) {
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
        self.cached_weight =
            self.cache.values().map(Page::weight).sum::<usize>().min(CACHE_WEIGHT / 2);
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

/// Whether the data is bad, as opposed to the device failing to give it.
pub fn is_damage(error: &Error) -> bool {
    matches!(
        error.sqlite_error_code(),
        None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
    )
}
