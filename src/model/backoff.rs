//! Pauses that double with each failure.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    pub const DEFAULT_LONGEST: Duration = Duration::from_mins(5);

    pub const fn of_millis(first: u64, longest: u64) -> Self {
        Self { first: Duration::from_millis(first), longest: Duration::from_millis(longest) }
    }

    /// The pause that follows `pause`.
    pub fn next(self, pause: Duration) -> Duration {
        pause.saturating_mul(2).min(self.longest)
    }

    /// How long a message is held back after this many failed attempts.
    ///
    /// `chance`, from 0 to 1, takes up to a fifth off, so that messages which failed together spread out.
    pub fn after(self, attempts: u32, chance: f64) -> Duration {
        let doubled = self.first.saturating_mul(2u32.saturating_pow(attempts.saturating_sub(1)));
        let most = doubled.saturating_add(doubled / 4).min(self.longest);
        (most - (most / 5).mul_f64(chance)).max(self.first)
    }
}
