//! What a sink knows of its destination's refusals, and the share of its time that repeats get.

use std::time::Duration;

use crate::model::Time;

/// After this many fresh batches in a row are refused, older proofs no longer hold.
const SUSPICIOUS_STREAK: usize = 5;

/// How often a sink without a proof searches a refused batch for a record that is accepted.
const PROBING_INTERVAL: Duration = Duration::from_secs(2);

/// Repeats are this many request times apart, so that fresh messages never wait behind many of them.
const REPEAT_SPACING: u32 = 2;

/// They are also this far apart while the destination may be refusing everything.
const LEAST_UNPROVEN_SPACING: Duration = Duration::from_millis(2);

/// Splitting repeats may go on for this long at a stretch, and gets half of the time after that.
const SPLITTING_BURST: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Refusals {
    /// When the latest request that was accepted left.
    proof: Time,
    /// The fresh batches that were refused since then, and their records.
    streak: usize,
    streak_records: usize,
    next_probing: Time,
    /// A moving mean of the sink's time that a refusal takes.
    request_time: Duration,
    next_repeat: Time,
    /// Each request that splits a repeat moves this on.
    splitting_paid_until: Time,
}

impl Refusals {
    /// Whether the destination has accepted a request that left after `refused_since`. One that left
    /// earlier proves nothing, even if its answer came later.
    pub fn has_proof(&self, refused_since: Time) -> bool {
        self.proof > refused_since && self.streak < SUSPICIOUS_STREAK
    }

    /// Whether the destination is known to work, but for one record that has just been refused.
    pub fn is_lone(&self) -> bool {
        self.proof != Time(0) && self.streak_records <= 1
    }

    /// Nothing that was set aside is left.
    pub fn forget_repeats(&mut self) {
        self.next_repeat = Time(0);
    }

    pub(super) fn note_acceptance(&mut self, sent: Time) {
        self.proof = self.proof.max(sent);
        self.streak = 0;
        self.streak_records = 0;
        self.next_probing = Time(0);
    }

    pub(super) fn note_refusal(&mut self, took: Duration) {
        self.request_time = (7 * self.request_time + took) / 8;
    }

    pub(super) fn note_fresh_refusal(&mut self, records: usize) {
        self.streak += 1;
        self.streak_records += records;
    }

    /// Returns whether it is time for a thorough probing.
    pub(super) fn start_probing(&mut self, now: Time) -> bool {
        let is_due = self.next_probing <= now;
        if is_due {
            self.next_probing = now + PROBING_INTERVAL;
        }
        is_due
    }

    pub(super) fn may_split_repeat(&self, now: Time) -> bool {
        self.splitting_paid_until < now + SPLITTING_BURST
    }

    pub(super) fn pay_for_splitting(&mut self, took: Duration, now: Time) {
        self.splitting_paid_until = self.splitting_paid_until.max(now) + 2 * took;
    }

    /// When a part that is set aside now, for at least `delay`, is due.
    pub(super) fn schedule(&mut self, refused_since: Time, delay: Duration, now: Time) -> Time {
        let least =
            if self.has_proof(refused_since) { Duration::ZERO } else { LEAST_UNPROVEN_SPACING };
        self.next_repeat =
            self.next_repeat.max(now) + least.max(REPEAT_SPACING * self.request_time);
        self.next_repeat.max(now + delay)
    }
}
