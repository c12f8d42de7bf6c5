//! Rescuing what is left of a damaged directory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::OpenError;
use super::database::{BLOCK, Database, PageId, Summary};
use super::directory::{DataDir, private_file};
use super::items::decode_item;
use super::keys::KeyRow;
use super::page::Page;
use super::recovery::decode;
use super::runs::decode_run;
use crate::model::Time;
use crate::storage::record::{Rule, seal, unseal};
use crate::storage::runs::{RunRecord, unpack};
use crate::storage::{Item, Value, block};

/// Where SQLite's header gives the size of the file. With zero there, the file's own size counts.
const SIZE_FIELD: std::ops::Range<usize> = 28..32;

/// What a salvage kept and what it had to leave.
#[derive(Debug, Default)]
pub struct Salvage {
    pub messages: usize,
    pub rules: usize,
    /// Messages, pages, runs, blocks and stretches of the file that were found damaged.
    pub faults: usize,
    pub old_file: PathBuf,
}

/// Replaces the database with a copy of all that is intact in it. The old one is kept beside it.
pub fn salvage(path: &Path) -> Result<Salvage, OpenError> {
    let directory = DataDir::claim_existing(path)?;
    let current = directory.database();
    let fresh = path.join("salvaged.db");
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
    directory.forget_progress().map_err(io)?;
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
    let mut database = create(mended)?;
    let mut log = create(&log_of(mended))?;
    io::copy(&mut File::open(damaged)?, &mut database)?;
    if log_of(damaged).exists() {
        io::copy(&mut File::open(log_of(damaged))?, &mut log)?;
    }
    database.write_all_at(&block, 0)
}

/// What can be read of a database. The rules and keys are sealed.
struct Intact {
    pages: Vec<(PageId, Page)>,
    runs: Vec<RunRecord>,
    items: Vec<Item>,
    rules: Vec<Vec<u8>>,
    keys: Vec<Vec<u8>>,
}

/// Goes through a table with `each`, which starts at a key. `take` returns false for a damaged row.
/// Returns the number of faults.
fn scan_table(
    each: impl Fn(i64, &mut dyn FnMut(i64, &[u8])) -> rusqlite::Result<()>,
    mut take: impl FnMut(i64, &[u8]) -> bool,
) -> usize {
    // SQLite stops at a damaged block, so the scan starts again, ever further on.
    let mut next = 0_i64;
    let mut gap = 1_i64;
    let mut faults = 0;
    while next < i64::MAX {
        let scan = each(next, &mut |key, sealed| {
            if key >= next && take(key, sealed) {
                next = key.saturating_add(1);
                gap = 1;
            } else {
                faults += 1;
            }
        });
        if scan.is_ok() {
            break;
        }
        faults += usize::from(gap == 1);
        next = next.saturating_add(gap);
        gap = gap.saturating_add(1 + gap / 16);
    }
    faults
}

/// Reads a database that should hold `commits`.
fn scan(old: &Database, commits: u64, faults: &mut usize) -> Intact {
    let mut pages = Vec::new();
    let mut rules = Vec::new();
    let mut keys = Vec::new();
    let mut found = Summary::default();
    *faults += scan_table(
        |first, visit| old.each_page(first, visit),
        |id, sealed| {
            decode(id, sealed)
                .inspect(|_| found.count(sealed))
                .map(|page| pages.push((id, page)))
                .is_some()
        },
    );
    let mut runs = Vec::new();
    *faults += scan_table(
        |first, visit| old.each_run(first, visit),
        |id, sealed| {
            sealed.is_empty()
                || decode_run(id, sealed)
                    .inspect(|_| found.count(sealed))
                    .map(|run| runs.push(run))
                    .is_some()
        },
    );
    let mut items = Vec::new();
    *faults += scan_table(
        |first, visit| old.each_item(first, visit),
        |id, sealed| {
            let item = decode_item(id, sealed).inspect(|_| found.count(sealed));
            item.map(|item| items.push(item)).is_some()
        },
    );
    let scan = old.each_rule(|sealed| {
        found.count(sealed);
        unseal::<Rule>(sealed).map_or_else(|| *faults += 1, |_| rules.push(sealed.to_vec()))
    });
    *faults += usize::from(scan.is_err());

    let scan = old.each_row_of_keys(|_, sealed| {
        found.count(sealed);
        unseal::<KeyRow>(sealed).map_or_else(|| *faults += 1, |_| keys.push(sealed.to_vec()));
        true
    });
    *faults += usize::from(scan.is_err());

    // Rows and commits can vanish without any error.
    let summary = old.summary().ok().flatten();
    if !summary.is_some_and(|kept| kept.checksums == found.checksums && kept.commits >= commits) {
        *faults = (*faults).max(1);
    }
    Intact { pages, runs, items, rules, keys }
}

fn copy_intact(old: Option<Database>, to: &Path, commits: u64) -> rusqlite::Result<Salvage> {
    let new = Database::open(to)?;
    new.prepare(false, 16 << 20)?;
    let mut report = Salvage::default();
    let Some(old) = old else {
        return new.checkpoint(true).map(|()| Salvage { faults: 1, ..report });
    };
    let Intact { pages, runs, items, rules, keys } = scan(&old, commits, &mut report.faults);

    let mut summary = Summary::default();
    for (id, mut page) in pages {
        let bodies = old.bodies(id).ok().flatten().unwrap_or_default();
        page.load(bodies.clone());
        let damaged: Vec<_> = page
            .cells()
            .filter(|cell| page.body(cell).is_none())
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
    for record in runs {
        let id = record.run.id;
        let packed = old.run_body(id).ok().flatten().unwrap_or_default();
        let Some(entries) = unpack(id, &packed) else {
            report.faults += 1;
            continue;
        };
        report.messages += record.current(entries).count();
        let sealed = seal(&record);
        summary.count(&sealed);
        new.commit(|| {
            new.put_run(id, &sealed).and_then(|()| new.put_run_body(id, &packed)).map(|()| summary)
        })?;
    }
    for mut item in items {
        let blob = intact_blob(&old, &mut item, &mut report);
        let sealed = seal(&item);
        summary.count(&sealed);
        new.commit(|| {
            new.put_item(item.id, &sealed)?;
            blob.iter().try_for_each(|blob| new.put_blob(item.id, blob)).map(|()| summary)
        })?;
    }
    new.commit(|| {
        for sealed in &rules {
            if new.set_rule(sealed, true)? {
                summary.count(sealed);
                report.rules += 1;
            }
        }
        for sealed in &keys {
            new.add_keys(sealed)?;
            summary.count(sealed);
        }
        Ok(summary)
    })?;
    new.checkpoint(true).map(|()| report)
}

/// A damaged block keeps its summary and is marked as lost, so that its offsets are not used again.
fn intact_blob(old: &Database, item: &mut Item, report: &mut Salvage) -> Option<Vec<u8>> {
    match &mut item.value {
        Value::Block(block) if !block.is_lost() => {
            let blob = old.blob(item.id).ok().flatten().filter(|it| block::is_intact(it, block));
            if blob.is_some() {
                report.messages += block.count as usize;
            } else {
                block.size = 0;
                report.faults += 1;
            }
            blob
        }
        Value::LooseBlock(block, _) => {
            report.messages += block.count as usize;
            None
        }
        _ => None,
    }
}
