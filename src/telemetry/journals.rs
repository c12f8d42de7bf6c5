//! The metrics that come with a data directory, or with a cluster.

use std::sync::Arc;

use prometheus::{Histogram, HistogramOpts, IntCounter, IntGauge};

use super::builder::{Builder, opts};
use super::capacity::JournalSpace;

pub struct DiskMetrics {
    pub space: Arc<JournalSpace>,
    pub used: IntGauge,
    pub limit: IntGauge,
    pub errors: IntCounter,
    pub sync_seconds: Histogram,
}

impl DiskMetrics {
    pub(super) fn new(add: &Builder, space: Arc<JournalSpace>) -> prometheus::Result<Self> {
        Ok(Self {
            space,
            used: add.gauge("disk_used_bytes", "The part of the data directory that is in use.")?,
            limit: add
                .gauge("disk_limit_bytes", "The size that the data directory could reach.")?,
            errors: add
                .counter("disk_errors_total", "Reads and writes that failed or found damage.")?,
            sync_seconds: write_times(
                add,
                "disk_sync_seconds",
                "Time to write and sync one group of changes.",
            )?,
        })
    }
}

#[derive(Clone)]
pub struct ClusterMetrics {
    pub space: Arc<JournalSpace>,
    pub connected: IntGauge,
    pub replicas: IntGauge,
    pub owned_slots: IntGauge,
    pub unowned_slots: IntGauge,
    pub damaged_slots: IntGauge,
    pub stored_bytes: IntGauge,
    pub limit_bytes: IntGauge,
    pub claims: IntCounter,
    pub lost_slots: IntCounter,
    pub rebalanced_slots: IntCounter,
    pub moves: IntCounter,
    pub forwarded: IntCounter,
    pub errors: IntCounter,
    pub write_seconds: Histogram,
}

impl ClusterMetrics {
    pub(super) fn new(add: &Builder, space: Arc<JournalSpace>) -> prometheus::Result<Self> {
        Ok(Self {
            space,
            connected: add.gauge("cluster_connected", "1 while this replica is in the cluster.")?,
            replicas: add.gauge("cluster_replicas", "Live replicas, this one included.")?,
            owned_slots: add.gauge("cluster_owned_slots", "Slots whose queues run here.")?,
            unowned_slots: add
                .gauge("cluster_unowned_slots", "Slots that have records and no live owner.")?,
            damaged_slots: add.gauge(
                "cluster_damaged_slots",
                "Slots that refuse service, because records are missing.",
            )?,
            stored_bytes: add.gauge("cluster_stored_bytes", "The size of the journal's stream.")?,
            limit_bytes: add
                .gauge("cluster_limit_bytes", "The size past which sends are refused.")?,
            claims: add.counter("cluster_claims_total", "Slots that this replica has claimed.")?,
            lost_slots: add.counter(
                "cluster_lost_slots_total",
                "Slots that it has lost without a handover.",
            )?,
            rebalanced_slots: add.counter(
                "cluster_rebalanced_slots_total",
                "Slots that it has handed to a replica with fewer.",
            )?,
            moves: add
                .counter("cluster_moves_total", "Times that it has moved to another NATS node.")?,
            forwarded: add.counter("cluster_forwarded_total", "Requests to other replicas.")?,
            errors: add
                .counter("cluster_errors_total", "Failed requests to NATS, and lost frames.")?,
            write_seconds: write_times(
                add,
                "cluster_write_seconds",
                "Time for JetStream to store one group of changes.",
            )?,
        })
    }
}

fn write_times(add: &Builder, name: &str, help: &str) -> prometheus::Result<Histogram> {
    let buckets = prometheus::exponential_buckets(0.000_25, 2.5, 12)?;
    add.register(Histogram::with_opts(HistogramOpts::from(opts(name, help)).buckets(buckets))?)
}
