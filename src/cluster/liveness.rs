//! How long a replica may act, and when the others stop waiting for it.
//!
//! Safety does not depend on these times, because the journal refuses a former owner's writes whenever
//! they come. Liveness only keeps such an owner from handing out messages a second time.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub const HEARTBEAT: Duration = Duration::from_millis(500);

/// A replica stops this long after sending the last heartbeat that came back to it.
pub const LIVENESS: Duration = Duration::from_secs(4);

/// The others take its slots after this long without one.
pub const SILENCE: Duration = Duration::from_secs(5);

pub struct Liveness {
    pub started: Instant,
    /// When the last heartbeat that came back was sent.
    renewed: Mutex<Instant>,
    is_ended: AtomicBool,
}

impl Liveness {
    pub fn start() -> Self {
        let started = Instant::now();
        Self { started, renewed: Mutex::new(started), is_ended: AtomicBool::new(false) }
    }

    pub fn holds(&self) -> bool {
        !self.is_ended.load(Relaxed) && self.renewed.lock().elapsed() < LIVENESS
    }

    /// Liveness that has ended cannot be renewed.
    pub fn renew(&self, sent: Instant) {
        let mut renewed = self.renewed.lock();
        if renewed.elapsed() < LIVENESS {
            *renewed = sent.max(*renewed);
        }
    }

    pub fn end(&self) {
        self.is_ended.store(true, Relaxed);
    }

    /// Whether a replica that was last heard at `heard` counts as gone. Time in which this replica
    /// could not hear its own heartbeats does not count.
    pub fn has_outlived(&self, heard: Instant) -> bool {
        self.renewed.lock().saturating_duration_since(heard) >= SILENCE
    }
}
