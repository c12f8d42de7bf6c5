//! How much capacity is left under the memory and disk limits, and which will be met first.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use prometheus::{GaugeVec, IntGauge, IntGaugeVec};
use serde::Serialize;

use super::builder::{Builder, gauge, opts};
use super::stats::Snapshot;

/// What a journal says about its space. All figures are zero without one.
#[derive(Debug, Default)]
pub struct JournalSpace {
    size: AtomicU64,
    available: AtomicU64,
    /// The spare history of the streams on other replicas.
    spare_elsewhere: AtomicU64,
}

impl JournalSpace {
    /// `size` is what sends could use if it were empty.
    pub fn set(&self, size: u64, available: u64) {
        self.size.store(size.max(1), Relaxed);
        self.available.store(available, Relaxed);
    }
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Capacity {
    pub limit: &'static str,
    /// Bytes, until sends are refused.
    pub available: u64,
    /// The share that the backlog has taken. It grows in proportion to the backlog.
    pub used_ratio: f64,
}

pub struct Capacities {
    pub(super) journal: Arc<JournalSpace>,
    available: IntGaugeVec,
    spare_history: IntGauge,
    used_ratio: GaugeVec,
}

impl Capacities {
    pub(super) fn new(add: &Builder) -> prometheus::Result<Self> {
        let used_ratio = opts(
            "capacity_used_ratio",
            "The share of a limit that the backlog has taken. The highest is met first.",
        );
        Ok(Self {
            journal: Arc::default(),
            available: add.gauge_vec(
                "capacity_available_bytes",
                "limit",
                "What is left under a limit until sends are refused.",
            )?,
            spare_history: add.gauge(
                "spare_history_bytes",
                "History that every reader has finished with. It goes when the space is needed.",
            )?,
            used_ratio: add.register(GaugeVec::new(used_ratio, &["limit"])?)?,
        })
    }

    pub fn set_spare_elsewhere(&self, bytes: u64) {
        self.journal.spare_elsewhere.store(bytes, Relaxed);
    }

    /// Updates the metrics, and returns the limits in the order in which they will be met.
    pub fn measure(
        &self,
        memory_used: u64,
        memory_limit: u64,
        snapshot: &Snapshot,
    ) -> Vec<Capacity> {
        let [size, available] =
            [&self.journal.size, &self.journal.available].map(|figure| figure.load(Relaxed));
        // Spare history goes before any send is refused, so it is as good as free space.
        let spare = snapshot.streams.iter().map(|it| it.stream_status().spare).sum::<u64>()
            + self.journal.spare_elsewhere.load(Relaxed);
        self.spare_history.set(gauge(spare));
        let available = available.saturating_add(spare).min(size);
        let memory_used = if size > 0 { memory_used } else { memory_used.saturating_sub(spare) };
        let mut taken = memory_used;
        if size > 0 {
            // Most messages in memory would go cold in time. Queues start on that at half of the limit,
            // so from there on what remains counts more and more.
            let lasting =
                snapshot.queues.iter().map(|queue| queue.lasting_memory.get()).sum::<u64>();
            taken = lasting.max(memory_used.saturating_sub(memory_limit / 2).saturating_mul(2));
        }
        let ratio = |part: u64, whole: u64| (part as f64 / whole.max(1) as f64).min(1.0);
        let memory = Capacity {
            limit: "memory",
            available: memory_limit.saturating_sub(memory_used),
            used_ratio: ratio(taken, memory_limit),
        };
        let disk = Capacity {
            limit: "disk",
            available,
            used_ratio: ratio(size.saturating_sub(available), size),
        };
        let mut limits = if size > 0 { vec![disk, memory] } else { vec![memory] };
        limits.sort_by(|a, b| b.used_ratio.total_cmp(&a.used_ratio));
        for Capacity { limit, available, used_ratio } in &limits {
            self.available.with_label_values(&[limit]).set(gauge(*available));
            self.used_ratio.with_label_values(&[limit]).set(*used_ratio);
        }
        limits
    }
}
