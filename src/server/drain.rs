//! When a drain is over. Sends are refused for as long as it lasts, so it ends once nothing can use it.

use std::time::{Duration, Instant};

use crate::model::rules::Glob;
use crate::runtime::Runtime;
use crate::telemetry::{Snapshot, Stats};

/// A consumer that has taken nothing for this long is not at work.
const QUIET: Duration = Duration::from_millis(500);

pub struct Drain<'a> {
    runtime: &'a Runtime,
    is_durable: bool,
    /// How many messages had been delivered, and since when.
    progress: (u64, Instant),
}

impl<'a> Drain<'a> {
    pub fn new(runtime: &'a Runtime, is_durable: bool) -> Self {
        let [_, delivered] = runtime.metrics.traffic();
        Self { runtime, is_durable, progress: (delivered, Instant::now()) }
    }

    pub fn is_over(&mut self, snapshot: &Snapshot) -> bool {
        let [_, delivered] = self.runtime.metrics.traffic();
        if delivered != self.progress.0 {
            self.progress = (delivered, Instant::now());
        }
        let could_leave =
            |queue: &Stats| if queue.paused.get() > 0 { queue.leased.get() } else { queue.held() };
        if snapshot.queues.iter().all(|queue| could_leave(queue) == 0) {
            return true;
        }
        // Messages that are only in memory would be lost, so a consumer that has yet to come gets its time.
        self.is_durable && self.progress.1.elapsed() >= QUIET && !self.has_work_under_way(snapshot)
    }

    /// What a sink holds counts as leased, even while its destination is away.
    fn has_work_under_way(&self, snapshot: &Snapshot) -> bool {
        let sinks = self.runtime.metrics.sinks.statuses(|_| false);
        let failing = sinks.iter().filter(|sink| sink.failure.is_some());
        let stuck = Vec::from_iter(failing.filter_map(|sink| sink.queue.parse::<Glob>().ok()));
        let mut leasing = snapshot.queues.iter().filter(|queue| queue.leased.get() > 0);
        leasing.any(|queue| !stuck.iter().any(|glob| glob.matches(&queue.name)))
    }
}
