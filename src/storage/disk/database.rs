//! The tables, and the SQL for them.
//!
//! A row holds a page: a stretch of one queue's messages. SQLite then does its work once for a batch
//! instead of once for a message.
//!
//! The table `bodies` has the bodies, ids and headers, and `heads` has the rest, so a take rewrites
//! only a small record. `runs` and `run_bodies` do the same for cold runs, and `items` and `blobs`
//! for the blocks of streams. A page or a run with only a few messages left is compacted.

use std::path::Path;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, Error, ErrorCode, OptionalExtension, Result, ToSql, ffi};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::model::RunId;
use crate::storage::Head;
use crate::storage::record::{checked, checksum_of, decode, seal, unseal};

/// The size of SQLite's pages. They are called blocks here, since a *page* is a row of messages.
pub const BLOCK: u64 = 4096;

/// The cache has space for every statement in this file, so that none is prepared twice.
const STATEMENTS: usize = 32;

/// Every sender waits while the log moves into the database. If each commit is synced anyway, more
/// checkpoints cost little, so they come after this many bytes.
const SHORT_CHECKPOINT: u64 = 2 << 20;

/// SQLite stores nothing longer.
const MAX_BLOB: u64 = 1_000_000_000;

/// Bodies have tables of their own, so that a start need not read them.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS heads (page INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS bodies (page INTEGER PRIMARY KEY, bytes BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS rules (record BLOB PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS keys (row INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS runs (run INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS run_bodies (run INTEGER PRIMARY KEY, bytes BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS items (item INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS blobs (item INTEGER PRIMARY KEY, bytes BLOB NOT NULL);
";

/// The row of `heads` that holds the [`Summary`], where it shares a block with the oldest pages.
const SUMMARY_ROW: i64 = 0;

pub type PageId = i64;

/// A row of `heads`.
#[derive(Debug, Serialize, Deserialize)]
pub struct PageRecord {
    /// Repeats the row's key, which SQLite does not protect.
    pub page: PageId,
    pub queue: String,
    /// In order of arrival, each with the offset of its body.
    pub heads: Vec<(Head, u64)>,
    /// It follows the other fields if the page has envelopes.
    #[serde(skip)]
    pub appendix: Option<Appendix>,
}

/// Describes the sealed envelopes at the end of a row of `bodies`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Appendix {
    pub offset: u32,
    pub largest_headers: u32,
}

impl PageRecord {
    /// A checksum only shows that a row is as it was written. This shows that it makes sense.
    pub fn unseal(sealed: &[u8]) -> Option<Self> {
        let is_sound = |Self { heads, .. }: &Self| {
            heads.is_sorted_by(|(a, _), (b, _)| a.arrived < b.arrived)
                && heads.iter().all(|(head, offset)| head.size.max(*offset) <= MAX_BLOB)
        };
        let (mut record, rest) = decode::<Self>(checked(sealed)?)?;
        if !rest.is_empty() {
            record.appendix = Some(decode(rest)?.0);
        }
        Some(record).filter(is_sound)
    }
}

/// Shows whether any row has gone missing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub commits: u64,
    /// The sum of the checksums of all pages, runs, items, rules and keys.
    pub checksums: u64,
}

impl Summary {
    pub fn count(&mut self, sealed: &[u8]) {
        self.checksums = self.checksums.wrapping_add(checksum_of(sealed).into());
    }

    pub fn discount(&mut self, checksum: u32) {
        self.checksums = self.checksums.wrapping_sub(checksum.into());
    }
}

pub struct Database(Connection);

impl Database {
    /// Changes nothing in a database that exists, so that a damaged one stays as it was found.
    pub fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.set_prepared_statement_cache_capacity(STATEMENTS);
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA cell_size_check = ON; PRAGMA fullfsync = ON;",
        )?;
        if connection.query_row("PRAGMA page_count", [], |row| row.get::<_, i64>(0))? == 0 {
            connection.execute_batch(&format!(
                "PRAGMA page_size = {BLOCK}; PRAGMA auto_vacuum = INCREMENTAL;"
            ))?;
        }
        Ok(Self(connection))
    }

    /// Reads even a file that has lost its end, which SQLite otherwise refuses as a whole.
    pub fn open_damaged(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_WRITABLE_SCHEMA, true)?;
        connection
            .execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA cell_size_check = ON;")?;
        Ok(Self(connection))
    }

    pub fn is_new(&self) -> Result<bool> {
        self.0.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))
    }

    /// Readies it for writing, with a log of about `log_size` bytes.
    pub fn prepare(&self, sync_each_commit: bool, log_size: u64) -> Result<()> {
        let synchronous = if sync_each_commit { "FULL" } else { "NORMAL" };
        let checkpoint = if sync_each_commit { log_size.min(SHORT_CHECKPOINT) } else { log_size };
        let blocks = checkpoint / BLOCK;
        self.0.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous}; PRAGMA wal_autocheckpoint = {blocks};
             PRAGMA journal_size_limit = {}; BEGIN; {SCHEMA} COMMIT;",
            log_size + log_size / 4
        ))
    }

    /// Does all of `work` and stores the summary that it returns, or does nothing.
    pub fn commit(&self, work: impl FnOnce() -> Result<Summary>) -> Result<Summary> {
        let run = |sql| self.0.prepare_cached(sql)?.execute([]);
        let committed = run("BEGIN").and_then(|_| {
            let summary = work()?;
            self.put_heads(SUMMARY_ROW, &seal(&summary))?;
            run("COMMIT").map(|_| summary)
        });
        if !self.0.is_autocommit() {
            let _ = run("ROLLBACK");
        }
        committed
    }

    /// `None` if it is damaged.
    pub fn summary(&self) -> Result<Option<Summary>> {
        Ok(self.heads(SUMMARY_ROW)?.map_or(Some(Summary::default()), |sealed| unseal(&sealed)))
    }

    pub fn heads(&self, page: PageId) -> Result<Option<Vec<u8>>> {
        self.0
            .prepare_cached("SELECT record FROM heads WHERE page = ?")?
            .query_row([page], |row| row.get(0))
            .optional()
    }

    pub fn bodies(&self, page: PageId) -> Result<Option<Vec<u8>>> {
        self.read_blob("SELECT bytes FROM bodies WHERE page = ?", page)
    }

    /// SQLite reports a read that the device failed as corruption. Damaged messages are dropped, so
    /// this tells the two apart by `errno`.
    fn read_blob(&self, query: &str, key: impl ToSql) -> Result<Option<Vec<u8>>> {
        let mut statement = self.0.prepare_cached(query)?;
        errno::set_errno(errno::Errno(0));
        statement.query_row([key], |row| row.get(0)).optional().map_err(|error| {
            let cause = errno::errno();
            let device = [Errno::IO, Errno::NXIO, Errno::RANGE].map(Errno::raw_os_error);
            match is_damage(&error) && device.contains(&cause.0) {
                true => Error::SqliteFailure(
                    ffi::Error::new(ffi::SQLITE_IOERR_READ),
                    Some(cause.to_string()),
                ),
                false => error,
            }
        })
    }

    pub fn put_heads(&self, page: PageId, sealed: &[u8]) -> Result<()> {
        self.0.prepare_cached("REPLACE INTO heads VALUES (?, ?)")?.execute((page, sealed)).map(drop)
    }

    pub fn put_bodies(&self, page: PageId, bytes: &[u8]) -> Result<()> {
        self.0.prepare_cached("REPLACE INTO bodies VALUES (?, ?)")?.execute((page, bytes)).map(drop)
    }

    pub fn delete_page(&self, page: PageId) -> Result<()> {
        self.0.prepare_cached("DELETE FROM heads WHERE page = ?")?.execute([page])?;
        self.0.prepare_cached("DELETE FROM bodies WHERE page = ?")?.execute([page]).map(drop)
    }

    /// Adds or removes a rule. Returns whether that changed anything.
    pub fn set_rule(&self, sealed: &[u8], holds: bool) -> Result<bool> {
        let sql = if holds {
            "INSERT OR IGNORE INTO rules VALUES (?)"
        } else {
            "DELETE FROM rules WHERE record = ?"
        };
        Ok(self.0.prepare_cached(sql)?.execute([sealed])? > 0)
    }

    /// Goes through the pages from `first` on, in order.
    pub fn each_page(&self, first: PageId, mut visit: impl FnMut(PageId, &[u8])) -> Result<()> {
        let mut statement =
            self.0.prepare("SELECT page, record FROM heads WHERE page >= ? ORDER BY page")?;
        let mut rows = statement.query([first.max(SUMMARY_ROW + 1)])?;
        while let Some(row) = rows.next()? {
            visit(row.get(0)?, row.get_ref(1)?.as_blob().unwrap_or_default());
        }
        Ok(())
    }

    pub fn each_rule(&self, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let mut statement = self.0.prepare("SELECT record FROM rules")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            visit(row.get_ref(0)?.as_blob().unwrap_or_default());
        }
        Ok(())
    }

    pub fn add_keys(&self, sealed: &[u8]) -> Result<()> {
        self.0.prepare_cached("INSERT INTO keys (record) VALUES (?)")?.execute([sealed]).map(drop)
    }

    pub fn delete_keys_through(&self, row: i64) -> Result<()> {
        self.0.prepare_cached("DELETE FROM keys WHERE row <= ?")?.execute([row]).map(drop)
    }

    /// Goes through the rows of keys, oldest first, while `visit` returns true. Format 1 has none.
    pub fn each_row_of_keys(&self, mut visit: impl FnMut(i64, &[u8]) -> bool) -> Result<()> {
        if !self.0.table_exists(None, "keys")? {
            return Ok(());
        }
        let mut statement = self.0.prepare_cached("SELECT row, record FROM keys ORDER BY row")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()?
            && visit(row.get(0)?, row.get_ref(1)?.as_blob().unwrap_or_default())
        {}
        Ok(())
    }

    pub fn run(&self, RunId(id): RunId) -> Result<Option<Vec<u8>>> {
        self.0
            .prepare_cached("SELECT record FROM runs WHERE run = ?")?
            .query_row([id], |row| row.get(0))
            .optional()
    }

    pub fn run_body(&self, RunId(id): RunId) -> Result<Option<Vec<u8>>> {
        self.read_blob("SELECT bytes FROM run_bodies WHERE run = ?", id)
    }

    /// An empty record marks a run that has ended, and whose body has yet to be deleted.
    pub fn put_run(&self, RunId(id): RunId, sealed: &[u8]) -> Result<()> {
        self.0.prepare_cached("REPLACE INTO runs VALUES (?, ?)")?.execute((id, sealed)).map(drop)
    }

    pub fn put_run_body(&self, RunId(id): RunId, packed: &[u8]) -> Result<()> {
        self.0
            .prepare_cached("REPLACE INTO run_bodies VALUES (?, ?)")?
            .execute((id, packed))
            .map(drop)
    }

    pub fn delete_run(&self, RunId(id): RunId) -> Result<()> {
        self.0.prepare_cached("DELETE FROM runs WHERE run = ?")?.execute([id])?;
        self.0.prepare_cached("DELETE FROM run_bodies WHERE run = ?")?.execute([id]).map(drop)
    }

    /// Goes through the runs from the id `first` on, in order.
    pub fn each_run(&self, first: i64, visit: impl FnMut(i64, &[u8])) -> Result<()> {
        self.each_record("runs", "run", first, visit)
    }

    pub fn item(&self, RunId(id): RunId) -> Result<Option<Vec<u8>>> {
        self.0
            .prepare_cached("SELECT record FROM items WHERE item = ?")?
            .query_row([id], |row| row.get(0))
            .optional()
    }

    pub fn blob(&self, RunId(id): RunId) -> Result<Option<Vec<u8>>> {
        self.read_blob("SELECT bytes FROM blobs WHERE item = ?", id)
    }

    pub fn put_item(&self, RunId(id): RunId, sealed: &[u8]) -> Result<()> {
        self.0.prepare_cached("REPLACE INTO items VALUES (?, ?)")?.execute((id, sealed)).map(drop)
    }

    pub fn put_blob(&self, RunId(id): RunId, blob: &[u8]) -> Result<()> {
        self.0.prepare_cached("REPLACE INTO blobs VALUES (?, ?)")?.execute((id, blob)).map(drop)
    }

    pub fn delete_item(&self, RunId(id): RunId) -> Result<()> {
        self.0.prepare_cached("DELETE FROM items WHERE item = ?")?.execute([id])?;
        self.0.prepare_cached("DELETE FROM blobs WHERE item = ?")?.execute([id]).map(drop)
    }

    /// Goes through the items from the id `first` on, in order.
    pub fn each_item(&self, first: i64, visit: impl FnMut(i64, &[u8])) -> Result<()> {
        self.each_record("items", "item", first, visit)
    }

    /// An older format may lack the table.
    fn each_record(
        &self,
        table: &str,
        key: &str,
        first: i64,
        mut visit: impl FnMut(i64, &[u8]),
    ) -> Result<()> {
        if !self.0.table_exists(None, table)? {
            return Ok(());
        }
        let query = format!("SELECT {key}, record FROM {table} WHERE {key} >= ? ORDER BY {key}");
        let mut statement = self.0.prepare(&query)?;
        let mut rows = statement.query([first])?;
        while let Some(row) = rows.next()? {
            visit(row.get(0)?, row.get_ref(1)?.as_blob().unwrap_or_default());
        }
        Ok(())
    }

    /// The bytes in the file that hold data, and those that are free for more.
    pub fn usage(&self) -> Result<(u64, u64)> {
        let blocks = |sql| {
            self.0
                .prepare_cached(sql)?
                .query_row([], |row| row.get::<_, u32>(0))
                .map(|blocks| u64::from(blocks) * BLOCK)
        };
        let all = blocks("PRAGMA page_count")?;
        let free = blocks("PRAGMA freelist_count")?;
        Ok((all.saturating_sub(free), free))
    }

    /// Gives up to `bytes` of free space back to the file system.
    pub fn shrink(&self, bytes: u64) -> Result<()> {
        let mut statement =
            self.0.prepare(&format!("PRAGMA incremental_vacuum({})", (bytes / BLOCK).max(1)))?;
        let mut steps = statement.query([])?;
        while steps.next()?.is_some() {}
        Ok(())
    }

    /// Empties SQLite's cache.
    pub fn release_memory(&self) {
        let _ = self.0.execute_batch("PRAGMA shrink_memory");
    }

    /// Syncs the log and moves it into the database. `truncate` also frees the log's file.
    pub fn checkpoint(&self, truncate: bool) -> Result<()> {
        self.0.query_row(
            if truncate {
                "PRAGMA wal_checkpoint(TRUNCATE)"
            } else {
                "PRAGMA wal_checkpoint(RESTART)"
            },
            [],
            |_| Ok(()),
        )
    }
}

/// Whether the data is bad, as opposed to the device failing to give it.
pub fn is_damage(error: &Error) -> bool {
    matches!(
        error.sqlite_error_code(),
        None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
    )
}
