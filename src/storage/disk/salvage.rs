//! Rescuing what is left of a damaged directory.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::OpenError;
use super::database::{BLOCK, Database, PageId, Summary};
use super::directory::{Directory, Progress, private_file};
use super::page::Page;
use super::recovery::decode;
use crate::model::Time;
use crate::storage::record::{Rule, unseal};

/// How many page numbers in a row may be unreadable before a salvage gives up on the rest.
const MAX_GAP: PageId = 1 << 40;

/// Where SQLite's header gives the size of the file. With zero there, the file's own size counts.
const SIZE_FIELD: std::ops::Range<usize> = 28..32;

/// What a salvage kept and what it had to leave.
#[derive(Debug, Default)]
pub struct Salvage {
    pub messages: usize,
    pub rules: usize,
    /// Messages, pages and stretches of the file that were found damaged.
    pub faults: usize,
    pub old_file: PathBuf,
}

/// Replaces the database with a copy of all that is intact in it. The old one is kept beside it.
pub fn salvage(path: &Path) -> Result<Salvage, OpenError> {
    let directory = Directory::claim_existing(path)?;
    let (current, fresh) = (directory.database(), path.join("salvaged.db"));
    let io = |source| OpenError::Io(path.to_owned(), source);
    let copy_from = |old: Option<Database>| {
        create(&fresh).and_then(|_| create(&log_of(&fresh))).map_err(io)?;
        copy_intact(old, &fresh, directory.progress().written)
            .map_err(|error| OpenError::Engine(fresh.clone(), error))
    };
    let old = (!directory.database_is_empty()).then(|| Database::open_damaged(&current).ok());
    let mut report = copy_from(old.flatten())?;
    if report.messages + report.rules == 0 && report.faults > 0 {
        let mended = path.join("mended.db");
        let second_try = mend_first_block(&current, &fresh, &mended)
            .map_err(io)
            .and_then(|()| copy_from(Database::open_damaged(&mended).ok()));
        let _ = (fs::remove_file(log_of(&mended)), fs::remove_file(&mended));
        report = second_try?;
        report.faults = report.faults.max(1);
    }

    report.old_file = (1..)
        .map(|n| path.join(format!("damaged-{n}.db")))
        .find(|old| !old.exists())
        .unwrap_or_default();
    if directory.log().exists() {
        fs::rename(directory.log(), log_of(&report.old_file)).map_err(io)?;
    }
    fs::rename(&current, &report.old_file).map_err(io)?;
    fs::rename(&fresh, &current).map_err(io)?;
    let _ = fs::remove_file(log_of(&fresh));
    directory.record_progress(Progress::default()).and_then(|()| directory.sync()).map_err(io)?;
    Ok(report)
}

fn log_of(database: &Path) -> PathBuf {
    database.with_extension("db-wal")
}

fn create(path: &Path) -> io::Result<File> {
    private_file(path).and_then(|file| file.set_len(0).map(|()| file))
}

/// Copies `damaged` to `mended`, with the first block of `sound`. Nothing can be read without that
/// block, but all that a reader needs from it is the same in every database of ours.
fn mend_first_block(damaged: &Path, sound: &Path, mended: &Path) -> io::Result<()> {
    let mut block = vec![0; BLOCK as usize];
    File::open(sound)?.read_exact_at(&mut block, 0)?;
    block[SIZE_FIELD].fill(0);
    let (mut database, mut log) = (create(mended)?, create(&log_of(mended))?);
    io::copy(&mut File::open(damaged)?, &mut database)?;
    if log_of(damaged).exists() {
        io::copy(&mut File::open(log_of(damaged))?, &mut log)?;
    }
    database.write_all_at(&block, 0)
}

/// The pages and the sealed rules that can be read, in a database that should hold `commits`.
fn scan(old: &Database, commits: u64, faults: &mut usize) -> (Vec<(PageId, Page)>, Vec<Vec<u8>>) {
    let (mut pages, mut rules, mut found) = (Vec::new(), Vec::new(), Summary::default());
    // SQLite stops at a damaged block, so the scan starts again, ever further on.
    let (mut next, mut gap): (PageId, PageId) = (0, 1);
    while gap < MAX_GAP {
        let scan = old.each_page(next, |id, sealed| {
            let Some(page) = decode(id, sealed).filter(|_| id >= next) else { return *faults += 1 };
            found.count(sealed);
            pages.push((id, page));
            (next, gap) = (id.saturating_add(1), 1);
        });
        if scan.is_ok() {
            break;
        }
        *faults += usize::from(gap == 1);
        (next, gap) = (next.saturating_add(gap), gap + 1 + gap / 16);
    }
    let scan = old.each_rule(|sealed| {
        found.count(sealed);
        unseal::<Rule>(sealed).map_or_else(|| *faults += 1, |_| rules.push(sealed.to_vec()))
    });
    *faults += usize::from(scan.is_err());

    // Rows and commits can vanish without any error.
    let summary = old.summary().ok().flatten();
    if !summary.is_some_and(|kept| kept.checksums == found.checksums && kept.commits >= commits) {
        *faults = (*faults).max(1);
    }
    (pages, rules)
}

fn copy_intact(old: Option<Database>, to: &Path, commits: u64) -> rusqlite::Result<Salvage> {
    let new = Database::open(to)?;
    new.prepare(false, 16 << 20)?;
    let mut report = Salvage::default();
    let Some(old) = old else {
        return new.checkpoint(true).map(|()| Salvage { faults: 1, ..report });
    };
    let (pages, rules) = scan(&old, commits, &mut report.faults);

    let mut summary = Summary::default();
    for (id, mut page) in pages {
        let bodies = old.bodies(id).ok().flatten().unwrap_or_default();
        let damaged: Vec<_> = page
            .cells()
            .filter(|cell| cell.body(&bodies).is_none())
            .map(|cell| Time(cell.head.arrived))
            .collect();
        report.faults += damaged.len();
        damaged.into_iter().for_each(|message| page.remove(message));
        report.messages += page.cells().count();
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
