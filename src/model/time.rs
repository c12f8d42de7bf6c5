//! The model's notion of time.

use std::ops::Add;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// A moment, in nanoseconds since the Unix epoch.
///
/// The broker reads the wall clock once, at start, and advances it with the monotonic clock.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Time(pub u64);

impl Time {
    /// Later than every deadline.
    pub const NEVER: Self = Self(u64::MAX);

    /// As RFC 3339 in UTC, to the millisecond.
    pub fn display(self) -> impl std::fmt::Display {
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.0))
    }

    /// As RFC 3339 in UTC, to the nanosecond.
    pub fn display_exactly(self) -> impl std::fmt::Display {
        humantime::format_rfc3339_nanos(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.0))
    }

    /// How long ago `earlier` was, or zero if it is still to come.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Saturates at [`Time::NEVER`], because clients choose the durations.
impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

/// The nanoseconds in `span`, saturating after 584 years.
pub(super) fn nanos(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}
