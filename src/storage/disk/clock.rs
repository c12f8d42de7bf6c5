//! Keeps stored deadlines right when the system's clock is set under a running broker.
//!
//! The broker's clock ignores such a step, so the times that it stores are then ahead of the system's
//! clock, or behind it. The directory records by how much, and the next broker resumes from there.

use std::sync::Arc;
use std::time::Duration;

use super::DataDir;
use crate::model::Time;
use crate::storage::{LEAST_STEP, Timekeeper};

pub struct StoredClock {
    clock: Arc<dyn Timekeeper>,
    recorded_lead: i64,
}

impl StoredClock {
    /// An empty directory has no deadlines, so it goes back to the system's time.
    pub fn resume(clock: Arc<dyn Timekeeper>, directory: &DataDir, has_deadlines: bool) -> Self {
        let recorded_lead = directory.clock_lead();
        if has_deadlines && recorded_lead != 0 {
            clock.set_lead(recorded_lead);
        }
        Self { clock, recorded_lead }
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn record_any_step(&mut self, directory: &DataDir) {
        let lead = self.clock.lead();
        if Duration::from_nanos(lead.abs_diff(self.recorded_lead)) < LEAST_STEP {
            return;
        }
        match directory.record_clock_lead(lead) {
            Ok(()) => self.recorded_lead = lead,
            Err(error) => tracing::error!(%error, "cannot record a step of the system's clock"),
        }
    }
}
