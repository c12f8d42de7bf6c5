//! Reading the directory at start.

use super::OpenError;
use super::database::{Database, PageId, PageRecord, Summary, is_damage};
use super::directory::{CommitCounts, DataDir};
use super::items::decode_item;
use super::keys::{KeyRow, KeyRows};
use super::page::Page;
use super::runs::RunRows;
use super::store::{Index, Store};
use crate::model::{Name, Time};
use crate::storage::Recovered;
use crate::storage::record::{Rule, checksum_of, unseal};

/// The page in a row of `heads`, unless it is damaged.
pub fn decode(id: PageId, sealed: &[u8]) -> Option<Page> {
    let record = PageRecord::unseal(sealed).filter(|record| record.page == id)?;
    let queue = record.queue.parse::<Name>().ok()?;
    let first = Time(record.heads.first()?.0.arrived);
    Some(Page::stored(queue, first, record, checksum_of(sealed)))
}

/// Reads and checks all but the bodies, the cold runs and the blobs. Changes nothing.
pub fn recover(directory: &DataDir) -> Result<(Store, Recovered), OpenError> {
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
    let CommitCounts { written, synced } = directory.progress();
    if directory.database_is_empty() && (written > 0 || was_interrupted) {
        return Err(damaged("it is empty"));
    }
    let database = Database::open(&path).map_err(failed)?;

    let mut recovered = Recovered::default();
    let mut index = Index::default();
    let mut found = Summary::default();
    let mut bad = 0;
    let mut next_page = 1;
    let mut summary = Summary::default();
    let mut cold = RunRows::default();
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
            recovered.messages.push((queue.key().clone(), page.entries()));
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
        let keys = database.each_row_of_keys(|_, sealed| {
            found.count(sealed);
            unseal::<KeyRow>(sealed).map_or_else(|| bad += 1, |keys| recovered.keys.extend(keys));
            true
        });
        keys.map_err(failed)?;
        let runs = database.each_run(i64::MIN, |id, sealed| {
            found.count(sealed);
            bad += usize::from(!cold.recover(id, sealed));
        });
        runs.map_err(failed)?;
        let items = database.each_item(i64::MIN, |id, sealed| {
            found.count(sealed);
            decode_item(id, sealed).map_or_else(|| bad += 1, |item| recovered.items.push(item));
        });
        items.map_err(failed)?;
    }
    if bad > 0 {
        return Err(damaged(&format!("records that fail their checksums: {bad}")));
    }
    if found.checksums != summary.checksums {
        return Err(damaged("records are missing"));
    }

    // Only the last commit can have been under way at a crash. A gap of more is damage.
    if summary.commits + 1 < synced {
        let file = if was_interrupted { directory.log() } else { path };
        return Err(OpenError::Damaged(
            file,
            format!("the last {} commits are unreadable", written - summary.commits),
        ));
    }
    if summary.commits < written {
        tracing::warn!(
            file = &*directory.log().to_string_lossy(),
            commits_lost = written - summary.commits,
            "cut off a torn tail"
        );
    } else if was_interrupted {
        tracing::info!(
            file = &*directory.log().to_string_lossy(),
            "recovered from an unclean stop; any unfinished write was cut off"
        );
    }
    for id in cold.runs.changed() {
        let stored = cold.load(&database, id).map_err(failed)?;
        recovered.messages.extend(cold.runs.restore(id, stored));
    }
    recovered.runs = cold.runs.cold();
    recovered.was_closed = directory.closed_at() == Some(summary.commits);
    let keys = KeyRows::new(!recovered.keys.is_empty());
    let mut store = Store::new(database, summary, keys, cold, index, next_page);
    store.items.is_used = !recovered.items.is_empty();
    Ok((store, recovered))
}
