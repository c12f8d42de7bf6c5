//! The broker's clock.
//!
//! It reads the wall clock at startup, and advances it by the monotonic clock. Each actor has one
//! timer, set to its earliest deadline. An idle single node has no timer running, except that a data
//! directory with messages looks at the wall clock each second.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use crate::model::{MessageId, Time};
use crate::storage::{LEAST_STEP, Timekeeper};

/// Tells the wall-clock time as of the start, advanced by the monotonic clock. Setting the
/// system's clock therefore moves no deadline.
#[derive(Debug)]
pub struct Clock {
    started: Instant,
    started_at: AtomicU64,
}

impl Clock {
    pub fn start() -> Self {
        Self { started: Instant::now(), started_at: AtomicU64::new(system_time().0) }
    }

    pub fn now(&self) -> Time {
        Time(self.started_at.load(Relaxed)) + self.started.elapsed()
    }

    /// The system's time, which other machines go by too.
    pub fn time_of_day() -> Time {
        system_time()
    }

    /// The first id of a run of messages that is accepted now. Ids tell the system's time.
    pub fn new_id() -> MessageId {
        MessageId { time: system_time().max(Time(1)), scope: rand::random() }
    }

    /// Whether the system's clock has been set, so that `now` is not the time of day.
    #[inline]
    pub fn is_stepped(&self, now: Time) -> bool {
        Duration::from_nanos(system_time().0.abs_diff(now.0)) > LEAST_STEP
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

impl Timekeeper for Clock {
    fn now(&self) -> Time {
        self.now()
    }

    fn lead(&self) -> i64 {
        self.now().0.wrapping_sub(system_time().0).cast_signed()
    }

    fn set_lead(&self, lead: i64) {
        let started_at = self.started_at.load(Relaxed);
        let shift = lead.saturating_sub(self.lead());
        self.started_at.store(started_at.saturating_add_signed(shift), Relaxed);
    }
}

fn system_time() -> Time {
    Time::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
