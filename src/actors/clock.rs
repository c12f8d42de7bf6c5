//! The broker's clock.

use std::time::{Duration, Instant, SystemTime};

use crate::model::Time;

/// Tells the wall-clock time as of the start, advanced by the monotonic clock. Setting the
/// system's clock therefore moves no deadline.
#[derive(Debug)]
pub struct Clock {
    started: Instant,
    started_at: Time,
}

impl Clock {
    pub fn start() -> Self {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { started: Instant::now(), started_at: Time::default() + since_epoch }
    }

    pub fn now(&self) -> Time {
        self.started_at + self.started.elapsed()
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.started + time.since(self.started_at)
    }
}
