//! The journal in a directory, on SQLite.
//!
//! Two other engines were tried. fjall used 40% less CPU, but five times the disk, which would make
//! `--max-disk` a guess. redb has no commit that survives a kill without a sync, so it cannot offer
//! `--sync 1s`.

mod clock;
mod database;
mod directory;
mod fills;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod items;
mod keys;
mod page;
mod recovery;
mod runs;
mod salvage;
mod space;
mod store;
mod writer;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::time::Instant;

use clock::StoredClock;

pub use directory::DataDir;
use directory::FORMAT;
use enum_map::EnumMap;
use parking_lot::{Condvar, Mutex};
pub use salvage::salvage;
use space::Space;
use writer::Writer;

use super::{Gate, Journal, Recovered, Request};
use crate::config::Storage;
use crate::model::{Refusal, RunId, Spender};
use crate::storage::Timekeeper;
use crate::telemetry::DiskMetrics;

/// How often a thread polls its sockets for more writes before it wakes the writer.
const MAX_GATHERING_ROUNDS: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot use the data directory {0:?}: {1}")]
    Io(PathBuf, io::Error),
    #[error("the data directory {0:?} is in use by another broker")]
    InUse(PathBuf),
    #[error(
        "the data directory {path:?} has format version {found}, which is newer than this broker's {known}"
    )]
    Newer { path: PathBuf, found: u32, known: u32 },
    #[error("{0:?} is missing or holds no format version")]
    Format(PathBuf),
    #[error("{0:?} is damaged: {1}; `quintet salvage` keeps what is intact")]
    Damaged(PathBuf, String),
    #[error("cannot use {0:?}: {1}")]
    Engine(PathBuf, rusqlite::Error),
}

pub struct Disk(Arc<Shared>);

/// What actors and the writer share.
#[derive(Default)]
struct Shared {
    gate: Gate,
    inbox: Mutex<Vec<Request>>,
    bell: Condvar,
    /// A task is about to ring the bell.
    ringing: AtomicBool,
    closed: AtomicBool,
    /// Bytes that one more commit could take, as of the last one.
    available: EnumMap<Spender, AtomicUsize>,
    /// What senders could store in any number of commits.
    space_left: AtomicU64,
    capacity: AtomicUsize,
    /// Items are numbered in order, so that new rows go to the end and a salvage can step over a gap.
    last_item: AtomicI64,
    /// Bytes that have been submitted and are not stored.
    queued_bytes: AtomicUsize,
    /// Why the last write failed, if it did.
    failure: Mutex<Option<Refusal>>,
}

impl Shared {
    /// Waits for requests, but not past `deadline`.
    fn take_requests(&self, deadline: Option<Instant>) -> Vec<Request> {
        let mut inbox = self.inbox.lock();
        match deadline {
            _ if !inbox.is_empty() => {}
            Some(deadline) => drop(self.bell.wait_until(&mut inbox, deadline)),
            None => self.bell.wait(&mut inbox),
        }
        std::mem::take(&mut inbox)
    }
}

impl Disk {
    /// Reads what the directory holds, which blocks, and starts the writer. That tells
    /// `report_memory` how much it takes, besides its caches.
    pub fn open(
        directory: DataDir,
        settings: Storage,
        metrics: DiskMetrics,
        clock: Arc<dyn Timekeeper>,
        report_memory: Box<dyn FnMut(usize) + Send>,
    ) -> Result<(Self, Recovered), OpenError> {
        let (store, recovered) = recovery::recover(&directory)?;
        let shared = Arc::<Shared>::default();
        shared.last_item.store(recovered.items.last().map_or(0, |item| item.id.0), Relaxed);
        let path = directory.database();
        let clock = StoredClock::resume(clock, &directory, store.has_deadlines());
        // Every row of an older format is a row of this one, so none is rewritten. The mark goes first,
        // so that the older release never opens what this one has changed.
        let from = Some(directory.format).filter(|&from| from < FORMAT);
        if let Some(from) = from {
            let messages = recovered.message_count();
            tracing::info!(
                from,
                to = FORMAT,
                messages,
                "migrating the data directory, step 1 of 2: the format version"
            );
            directory.raise_format()?;
            tracing::info!("migrating the data directory, step 2 of 2: the new tables");
        }
        let space = Space::new(&directory, settings.max_disk)
            .map_err(|error| OpenError::Io(path.clone(), error))?;
        let writer =
            Writer::new(directory, space, store, settings, Arc::clone(&shared), metrics, clock)
                .map_err(|error| OpenError::Engine(path.clone(), error))?;
        from.inspect(|_| tracing::info!(format = FORMAT, "migrated the data directory"));
        let thread = std::thread::Builder::new().name("disk".to_owned());
        thread.spawn(|| writer.run(report_memory)).map_err(|error| OpenError::Io(path, error))?;
        Ok((Self(shared), recovered))
    }
}

impl Journal for Disk {
    fn available(&self, spender: Spender) -> Result<usize, Refusal> {
        let available = self.0.available[spender]
            .load(Relaxed)
            .saturating_sub(self.0.queued_bytes.load(Relaxed));
        self.0.failure.lock().clone().map_or(Ok(available), Err)
    }

    /// A write lies in the log and in the database at once, so it needs twice its size.
    fn shortfall(&self, bytes: usize) -> usize {
        let needed = 2 * (bytes + self.0.queued_bytes.load(Relaxed)) as u64;
        needed.saturating_sub(self.space_left()) as usize
    }

    fn space_left(&self) -> u64 {
        self.0.space_left.load(Relaxed)
    }

    fn new_item_id(&self) -> RunId {
        RunId(self.0.last_item.fetch_add(1, Relaxed).saturating_add(1))
    }

    fn capacity(&self) -> usize {
        self.0.capacity.load(Relaxed)
    }

    fn reserve_bytes(&self, bytes: usize) {
        self.0.queued_bytes.fetch_add(bytes, Relaxed);
    }

    fn gate(&self) -> &Gate {
        &self.0.gate
    }

    fn append(&self, mut requests: Vec<Request>) {
        let closes = requests.iter().any(|request| matches!(request, Request::Close { .. }));
        if self.0.closed.fetch_or(closes, Relaxed) {
            return;
        }
        self.0.inbox.lock().append(&mut requests);
        // The bell rings once this thread's clients have stopped bringing more, so that what they write
        // shares one commit.
        if !self.0.ringing.swap(true, Relaxed) {
            let shared = Arc::clone(&self.0);
            tokio::task::spawn_local(async move {
                for _ in 0..MAX_GATHERING_ROUNDS {
                    let gathered = shared.inbox.lock().len();
                    tokio::task::yield_now().await;
                    if shared.inbox.lock().len() <= gathered {
                        break;
                    }
                }
                shared.ringing.store(false, Relaxed);
                let _inbox = shared.inbox.lock();
                shared.bell.notify_one();
            });
        }
    }
}
