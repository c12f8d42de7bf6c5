//! How much a sink sends at once, and when.

use std::time::Duration;

use crate::model::{Backoff, Time};

const BACKOFF: Backoff = Backoff::of_millis(100, 10_000);

/// What a sink's settings allow.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub batch: usize,
    pub concurrency: usize,
    pub timeout: Duration,
}

#[derive(Debug)]
pub struct Pace {
    limits: Limits,
    batch: usize,
    concurrency: usize,
    next_pause: Duration,
    paused_at: Time,
    paused_until: Time,
}

impl Pace {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            batch: limits.batch,
            concurrency: limits.concurrency,
            next_pause: BACKOFF.first,
            paused_at: Time(0),
            paused_until: Time(0),
        }
    }

    /// The most messages in the next batch.
    pub fn batch(&self) -> usize {
        self.batch
    }

    /// The most batches in flight.
    pub fn concurrency(&self) -> usize {
        self.concurrency
    }

    /// Nothing is sent before this.
    pub fn paused_until(&self) -> Time {
        self.paused_until
    }

    /// Whether the destination has been failing for so long that the pauses have stopped growing.
    pub fn is_slowest(&self) -> bool {
        self.next_pause == BACKOFF.longest
    }

    /// Whether a request that left at `sent` tells of the destination as it is after the latest pause.
    pub fn is_news(&self, sent: Time) -> bool {
        sent >= self.paused_at
    }

    /// `chance`, from 0 to 1, takes up to a fifth off the pause, so that brokers which failed together
    /// spread out.
    pub fn back_off(&mut self, sent: Time, now: Time, retry_after: Option<Duration>, chance: f64) {
        // Requests that were in flight together fail together, and count as one failure.
        if self.is_news(sent) {
            self.paused_at = now;
            self.paused_until = now + self.next_pause.mul_f64(1.0 - chance / 5.0);
            self.next_pause = BACKOFF.next(self.next_pause);
        }
        self.paused_until = self.paused_until.max(now + retry_after.unwrap_or_default());
        self.concurrency = 1;
    }

    /// The destination has answered a request, and not with an outage.
    pub fn speed_up(&mut self, sent: Time) {
        if self.is_news(sent) {
            self.next_pause = BACKOFF.first;
            self.concurrency = self.limits.concurrency.min(self.concurrency + 1);
        }
    }

    /// A batch of `size` was too much.
    pub fn shrink(&mut self, size: usize) {
        self.batch = self.batch.min(size / 2).max(1);
    }

    /// A batch of `size` was accepted. The nearer it came to the timeout, the less the next may grow.
    pub fn grow(&mut self, size: usize, took: Duration) {
        let step = match took {
            _ if took < self.limits.timeout / 4 => size,
            _ if took < self.limits.timeout / 2 => size / 4,
            _ => 0,
        };
        self.batch = self.batch.max(size + step.max(1)).min(self.limits.batch);
    }
}
