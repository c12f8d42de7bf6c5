//! What the rounds of one sink share.

use super::pace::{Limits, Pace};
use super::refusals::Refusals;

/// Steps of this size cover the range from 0 to 1 more evenly than any other.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

#[derive(Debug)]
pub struct Retries {
    pub pace: Pace,
    pub refusals: Refusals,
    /// The destination stores the good records of a batch that it refuses.
    pub(super) keeps_partial: bool,
    chance: f64,
}

impl Retries {
    /// `seed` is from 0 to 1.
    pub fn new(limits: Limits, keeps_partial: bool, seed: f64) -> Self {
        Self { pace: Pace::new(limits), refusals: Refusals::default(), keeps_partial, chance: seed }
    }

    /// A number from 0 to 1, far from the last few.
    pub(super) fn chance(&mut self) -> f64 {
        self.chance = (self.chance + GOLDEN_RATIO).fract();
        self.chance
    }
}
