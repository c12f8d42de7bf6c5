//! A time to live in four bytes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The top bit picks the unit: milliseconds for up to 24 days, or else seconds for up to 68 years.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShortTtl(u32);

const IN_SECONDS: u32 = 1 << 31;

impl ShortTtl {
    pub const NONE: Self = Self(u32::MAX);

    /// Stands for one that has no exact short form, and is kept elsewhere.
    pub const LONG: Self = Self(u32::MAX - 1);

    #[inline]
    pub fn new(ttl: Duration) -> Self {
        let seconds = ttl.as_secs();
        let nanos = ttl.subsec_nanos();
        if nanos == 0 && seconds < u64::from(Self::LONG.0 - IN_SECONDS) {
            Self(IN_SECONDS | seconds as u32)
        } else if nanos.is_multiple_of(1_000_000) && ttl.as_millis() < IN_SECONDS.into() {
            Self(ttl.as_millis() as u32)
        } else {
            Self::LONG
        }
    }

    /// It must be neither of the two constants.
    #[inline]
    pub fn nanos(self) -> u64 {
        let unit = if self.0 < IN_SECONDS { 1_000_000 } else { 1_000_000_000 };
        u64::from(self.0 & !IN_SECONDS) * unit
    }
}
