//! The broker's clock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use crate::model::Time;

/// Tells the wall-clock time as of the start, advanced by the monotonic clock. Setting the
/// system's clock therefore moves no deadline.
#[derive(Debug)]
pub struct Clock {
    started: Instant,
    started_at: AtomicU64,
}

impl Clock {
    pub fn start() -> Self {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            started: Instant::now(),
            started_at: AtomicU64::new((Time::default() + since_epoch).0),
        }
    }

    pub fn now(&self) -> Time {
        Time(self.started_at.load(Relaxed)) + self.started.elapsed()
    }

    /// Keeps arrivals in order if the system's clock was set back while the broker was down.
    pub fn start_no_earlier_than(&self, time: Time) {
        self.started_at.fetch_max(time.0, Relaxed);
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.started + time.since(Time(self.started_at.load(Relaxed)))
    }
}
