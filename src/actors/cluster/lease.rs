//! How long a replica may act, and when the others stop waiting for it.
//!
//! Safety does not rest on these times: the journal refuses a former owner's writes whenever they
//! come. The lease only keeps such an owner from handing out messages a second time.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub const HEARTBEAT: Duration = Duration::from_millis(500);

/// A replica stops this long after sending the last heartbeat that came back to it.
pub const LEASE: Duration = Duration::from_secs(4);

/// The others take its slots after this long without one.
const SILENCE: Duration = Duration::from_secs(5);

pub struct Lease {
    pub started: Instant,
    /// When the last heartbeat that came back was sent.
    renewed: Mutex<Instant>,
    is_ended: AtomicBool,
}

impl Lease {
    pub fn start() -> Self {
        let started = Instant::now();
        Self { started, renewed: Mutex::new(started), is_ended: AtomicBool::new(false) }
    }

    pub fn holds(&self) -> bool {
        !self.is_ended.load(Relaxed) && self.renewed.lock().elapsed() < LEASE
    }

    /// A lease that has ended stays so.
    pub fn renew(&self, sent: Instant) {
        let mut renewed = self.renewed.lock();
        if renewed.elapsed() < LEASE {
            *renewed = sent.max(*renewed);
        }
    }

    pub fn end(&self) {
        self.is_ended.store(true, Relaxed);
    }

    /// Whether a replica that was last heard at `heard` counts as gone. Only time in which this one
    /// could hear itself counts against it.
    pub fn has_outlived(&self, heard: Instant) -> bool {
        self.renewed.lock().saturating_duration_since(heard) >= SILENCE
    }
}
