//! Reading the directory at start, and rescuing what is left of a damaged one.

use std::path::Path;

use super::OpenError;
use super::database::{Database, PageId, PageRecord, Summary};
use super::directory::{Directory, Progress, private_file};
use super::page::Page;
use super::store::{Index, Store, is_damage};
use crate::model::{Name, Time};
use crate::storage::Recovered;
use crate::storage::record::{Rule, checksum_of, unseal};

/// How many page numbers in a row may be unreadable before a salvage gives up on the rest.
const MAX_GAP: PageId = 1 << 40;

/// The page in a row of `heads`, unless it is damaged.
fn decode(id: PageId, sealed: &[u8]) -> Option<Page> {
    let record = unseal::<PageRecord>(sealed).filter(|record| record.page == id)?;
    let (queue, first) =
        (record.queue.parse::<Name>().ok()?, Time(record.heads.first()?.0.arrived));
    Some(Page::stored(queue, first, record, checksum_of(sealed)))
}

/// Reads and checks all but the bodies. Changes nothing.
pub fn recover(directory: &Directory) -> Result<(Store, Recovered), OpenError> {
    let path = directory.database();
    let damaged = |cause: &str| OpenError::Damaged(path.clone(), cause.to_owned());
    let failed = |error: rusqlite::Error| {
        if is_damage(&error) {
            damaged(&error.to_string())
        } else {
            OpenError::Engine(path.clone(), error)
        }
    };
    let was_interrupted = directory.log().metadata().is_ok_and(|log| log.len() > 0);
    let database = Database::open(&path).map_err(failed)?;

    let (mut recovered, mut index) = (Recovered::default(), Index::default());
    let (mut found, mut bad, mut next_page) = (Summary::default(), 0, 1);
    let mut summary = Summary::default();
    if !database.is_new().map_err(failed)? {
        summary = database
            .summary()
            .map_err(failed)?
            .ok_or_else(|| damaged("its summary fails its checksum"))?;
        let pages = database.each_page(0, |id, sealed| {
            let Some(page) = decode(id, sealed) else { return bad += 1 };
            found.count(sealed);
            next_page = id.saturating_add(1);
            let queue = index.entry(page.queue.clone());
            recovered
                .messages
                .push((queue.key().clone(), page.slots().map(|slot| slot.head.entry()).collect()));
            queue.or_default().insert(page.first, id);
        });
        pages.map_err(failed)?;
        let rules = database.each_rule(|sealed| {
            found.count(sealed);
            unseal::<Rule>(sealed)
                .and_then(|rule| rule.change())
                .map_or_else(|| bad += 1, |change| recovered.access.push(change));
        });
        rules.map_err(failed)?;
    }
    if bad > 0 {
        return Err(damaged(&format!("{bad} records fail their checksums")));
    }
    if found.checksums != summary.checksums {
        return Err(damaged("records are missing"));
    }

    // Only the last commit can have been under way at a crash. A gap of more is damage.
    let Progress { written, synced } = directory.progress();
    if summary.commits + 1 < synced {
        let file = if was_interrupted { directory.log() } else { path };
        return Err(OpenError::Damaged(
            file,
            format!("the last {} commits are unreadable", written - summary.commits),
        ));
    }
    if summary.commits < written {
        tracing::warn!(file = ?directory.log(), commits_lost = written - summary.commits, "cut off a torn tail");
    } else if was_interrupted {
        tracing::info!(file = ?directory.log(), "recovered from an unclean stop; any unfinished write was cut off");
    }
    Ok((Store::new(database, summary, index, next_page), recovered))
}

/// What a salvage kept and what it had to leave.
#[derive(Debug, Default)]
pub struct Salvage {
    pub messages: usize,
    pub rules: usize,
    /// Messages, pages and stretches of the file that were found damaged.
    pub faults: usize,
    pub old_file: std::path::PathBuf,
}

/// Replaces the database with a copy of all that is intact in it. The old one is kept beside it.
pub fn salvage(path: &Path) -> Result<Salvage, OpenError> {
    if !path.is_dir() {
        return Err(OpenError::Io(path.to_owned(), std::io::ErrorKind::NotFound.into()));
    }
    let directory = Directory::claim(path)?;
    let (current, fresh) = (directory.database(), path.join("salvaged.db"));
    let io = |source| OpenError::Io(path.to_owned(), source);
    for leftover in [&fresh, &fresh.with_extension("db-wal")] {
        private_file(leftover).and_then(|file| file.set_len(0)).map_err(io)?;
    }
    let mut report =
        copy_intact(&current, &fresh).map_err(|error| OpenError::Engine(fresh.clone(), error))?;

    report.old_file = (1..)
        .map(|n| path.join(format!("damaged-{n}.db")))
        .find(|old| !old.exists())
        .unwrap_or_default();
    if directory.log().exists() {
        std::fs::rename(directory.log(), report.old_file.with_extension("db-wal")).map_err(io)?;
    }
    std::fs::rename(&current, &report.old_file).map_err(io)?;
    std::fs::rename(&fresh, &current).map_err(io)?;
    let _ = std::fs::remove_file(fresh.with_extension("db-wal"));
    directory.record_progress(Progress::default()).and_then(|()| directory.sync()).map_err(io)?;
    Ok(report)
}

fn copy_intact(from: &Path, to: &Path) -> rusqlite::Result<Salvage> {
    let new = Database::open(to)?;
    new.prepare(false, 16 << 20)?;
    let mut report = Salvage::default();
    let Ok(old) = Database::open(from) else {
        return new.checkpoint(true).map(|()| Salvage { faults: 1, ..report });
    };

    let (mut pages, mut rules) = (Vec::new(), Vec::new());
    // SQLite stops at a damaged block, so the scan starts again, ever further on.
    let (mut next, mut gap): (PageId, PageId) = (0, 1);
    while gap < MAX_GAP {
        let scan = old.each_page(next, |id, sealed| {
            let Some(page) = decode(id, sealed).filter(|_| id >= next) else {
                return report.faults += 1;
            };
            pages.push((id, page));
            (next, gap) = (id.saturating_add(1), 1);
        });
        if scan.is_ok() {
            break;
        }
        report.faults += usize::from(gap == 1);
        (next, gap) = (next.saturating_add(gap), gap + 1 + gap / 16);
    }
    let scan = old.each_rule(|sealed| {
        unseal::<Rule>(sealed).map_or_else(|| report.faults += 1, |_| rules.push(sealed.to_vec()))
    });
    report.faults += usize::from(scan.is_err());

    let mut summary = Summary::default();
    for (id, mut page) in pages {
        let bodies = old.bodies(id).ok().flatten().unwrap_or_default();
        let damaged: Vec<_> = page
            .slots()
            .filter(|slot| slot.body(&bodies).is_none())
            .map(|slot| Time(slot.head.arrived))
            .collect();
        report.faults += damaged.len();
        damaged.into_iter().for_each(|message| page.remove(message));
        report.messages += page.slots().count();
        if !page.is_empty() {
            let sealed = page.seal(id);
            summary.count(&sealed);
            new.commit(|| {
                new.put_heads(id, &sealed)
                    .and_then(|()| new.put_bodies(id, &bodies))
                    .map(|()| summary)
            })?;
        }
    }
    new.commit(|| {
        for sealed in &rules {
            if new.set_rule(sealed, true)? {
                summary.count(sealed);
                report.rules += 1;
            }
        }
        Ok(summary)
    })?;
    new.checkpoint(true).map(|()| report)
}
