//! The metrics of the whole process. Their handles are looked up once, here.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use enum_map::EnumMap;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry, TextEncoder};

use super::builder::{Builder, for_each_label};
use super::capacity::{Capacities, Capacity};
use super::exposition::{Exposition, Scraper};
use super::histogram::QueuedTimes;
use super::history::History;
use super::hooks::HookMetrics;
use super::journals::{ClusterMetrics, DiskMetrics};
use super::refusals::{Disconnect, HttpRefusal, RefusalLog};
use super::sinks::SinkMetrics;
use super::stats::Snapshot;
use crate::config::Expiry;
use crate::model::{DropReason, FrontEnd, Refusal, Time};

pub struct Metrics {
    pub received: EnumMap<FrontEnd, IntCounter>,
    pub delivered: EnumMap<FrontEnd, IntCounter>,
    pub consumed: IntCounter,
    pub dropped: EnumMap<DropReason, IntCounter>,
    pub dead_lettered: IntCounter,
    /// By queue.
    pub reader_dropped: IntCounterVec,
    pub idempotency_keys: IntGauge,
    pub repeats: IntCounter,
    pub hooks: HookMetrics,
    pub queued_times: QueuedTimes,
    pub bytes_in: EnumMap<FrontEnd, IntCounter>,
    pub bytes_out: EnumMap<FrontEnd, IntCounter>,
    pub protocol_errors: EnumMap<FrontEnd, IntCounter>,
    pub failed_reloads: IntCounter,
    pub last_reload_successful: IntGauge,
    pub failed_logins: IntCounter,
    pub connections: EnumMap<FrontEnd, IntGauge>,
    pub disconnects: EnumMap<Disconnect, IntCounter>,
    pub memory_used: IntGauge,
    pub memory_limit: IntGauge,
    pub capacities: Capacities,
    pub history: History,
    /// How many of the HTTP connections are the console's.
    pub console_connections: AtomicI64,
    pub sinks: SinkMetrics,
    pub http_refusals: EnumMap<HttpRefusal, IntCounter>,
    pub refusal_log: RefusalLog,
    expiries: IntGaugeVec,
    cold_messages: IntGauge,
    refusals: IntCounterVec,
    registry: Registry,
    exposition: Mutex<Exposition>,
}

impl Metrics {
    /// Adds the metrics that only a broker with a data directory has.
    pub fn add_disk(&self) -> prometheus::Result<DiskMetrics> {
        DiskMetrics::new(&Builder(self.registry.clone()), Arc::clone(&self.capacities.journal))
    }

    /// Adds the metrics that only a replica of a cluster has.
    pub fn add_cluster(&self) -> prometheus::Result<ClusterMetrics> {
        ClusterMetrics::new(&Builder(self.registry.clone()), Arc::clone(&self.capacities.journal))
    }

    pub fn new(max_labels: usize) -> prometheus::Result<Self> {
        let add = Builder(Registry::new());
        add.gauge_vec("build_info", "version", "Always 1; the label tells the version.")?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        #[cfg(target_os = "linux")]
        add.0.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let refusals =
            add.counter_vec("refusals_total", "reason", "Requests that were turned down.")?;
        // A series that starts at zero lets `increase` see its first rise.
        for reason in Refusal::counted() {
            refusals.with_label_values(&[<&str>::from(reason)]);
        }
        let last_reload_successful = add.gauge(
            "last_reload_successful",
            "0 while the configuration or the script is out of date, because its reload failed.",
        )?;
        last_reload_successful.set(1);
        Ok(Self {
            last_reload_successful,
            expiries: add.gauge_vec(
                "certificate_expiry_timestamp_seconds",
                "file",
                "When the certificate that was loaded from this file expires.",
            )?,
            received: add.counters(
                "messages_received_total",
                "protocol",
                "Messages accepted from clients.",
            )?,
            delivered: add.counters(
                "messages_delivered_total",
                "protocol",
                "Messages written to consumers and subscribers.",
            )?,
            consumed: add.counter(
                "messages_consumed_total",
                "Deliveries that removed their message from the broker.",
            )?,
            dropped: add.counters(
                "messages_dropped_total",
                "reason",
                "Messages that were accepted and reached no consumer.",
            )?,
            bytes_in: add.counters(
                "received_bytes_total",
                "protocol",
                "Bytes read from clients.",
            )?,
            bytes_out: add.counters("sent_bytes_total", "protocol", "Bytes written to clients.")?,
            protocol_errors: add.counters(
                "protocol_errors_total",
                "protocol",
                "Requests that broke their protocol.",
            )?,
            failed_reloads: add.counter(
                "failed_reloads_total",
                "Reloads that kept the old configuration or script.",
            )?,
            failed_logins: add
                .counter("failed_logins_total", "Tokens that the broker did not accept.")?,
            connections: add.gauges("connections", "protocol", "Open client connections.")?,
            disconnects: add.counters(
                "disconnects_total",
                "reason",
                "Connections that the broker closed.",
            )?,
            memory_used: add.gauge("memory_used_bytes", "Memory counted against the limit.")?,
            memory_limit: add
                .gauge("memory_limit_bytes", "The memory limit, past which sends are refused.")?,
            capacities: Capacities::new(&add)?,
            history: History::default(),
            console_connections: AtomicI64::new(0),
            sinks: SinkMetrics::new(&add)?,
            http_refusals: for_each_label(&refusals),
            refusal_log: RefusalLog::default(),
            cold_messages: add
                .gauge("cold_messages", "Messages of which memory holds only a summary.")?,
            dead_lettered: add.counter(
                "messages_dead_lettered_total",
                "Messages moved to a dead-letter queue.",
            )?,
            reader_dropped: add.counter_vec(
                "reader_dropped_total",
                "queue",
                "Messages that had left the stream, or were damaged, when the reader came to them.",
            )?,
            idempotency_keys: add
                .gauge("idempotency_keys", "Idempotency keys that are remembered.")?,
            repeats: add.counter(
                "repeated_sends_total",
                "Sends that stored nothing, because their idempotency key was known.",
            )?,
            hooks: HookMetrics::new(&add, &refusals)?,
            queued_times: QueuedTimes::default(),
            refusals,
            registry: add.0,
            exposition: Mutex::new(Exposition::new(max_labels)),
        })
    }

    pub fn set_expiries(&self, expiries: &[Expiry]) {
        self.expiries.reset();
        for Expiry { file, time } in expiries {
            let seconds = time.as_secs().try_into().unwrap_or(i64::MAX);
            self.expiries.with_label_values(&[file.to_string_lossy()]).set(seconds);
        }
    }

    pub fn drop_messages(&self, reason: DropReason, count: usize) {
        if count > 0 {
            self.dropped[reason].inc_by(count as u64);
        }
    }

    pub fn dropped_counts(&self) -> EnumMap<DropReason, u64> {
        EnumMap::from_fn(|reason| self.dropped[reason].get())
    }

    /// Counts messages that were read from a client and dropped before they reached a destination.
    pub fn discard(&self, from: FrontEnd, reason: DropReason, count: usize) {
        self.received[from].inc_by(count as u64);
        self.drop_messages(reason, count);
    }

    /// Counts and logs that the broker is closing a connection.
    pub fn disconnect(&self, front_end: FrontEnd, peer: &str, why: Disconnect) {
        self.disconnects[why].inc();
        let (protocol, reason): (&str, &str) = (front_end.into(), why.into());
        tracing::warn!(peer, protocol, reason, "disconnected a client");
    }

    pub fn refuse(&self, front_end: FrontEnd, refusal: &Refusal) {
        match refusal {
            Refusal::Malformed(_) => self.protocol_errors[front_end].inc(),
            _ => self.refusals.with_label_values(&[<&str>::from(refusal)]).inc(),
        }
    }

    /// How many requests have been refused for each reason.
    pub fn refusal_counts(&self) -> BTreeMap<&'static str, u64> {
        let reasons = Refusal::counted().into_iter().map(<&str>::from);
        let reasons = reasons.chain(self.http_refusals.iter().map(|(refusal, _)| refusal.into()));
        reasons.map(|reason| (reason, self.refusals.with_label_values(&[reason]).get())).collect()
    }

    /// How many messages have been received, and how many delivered.
    pub fn traffic(&self) -> [u64; 2] {
        [&self.received, &self.delivered]
            .map(|counters| counters.values().map(IntCounter::get).sum())
    }

    /// Adds a sample to the history.
    pub fn record(&self, now: Time, capacity: Vec<Capacity>, snapshot: &Snapshot) {
        self.history.add(now, self.traffic(), capacity, snapshot);
    }

    /// The number of clients on each protocol, other than the console.
    pub fn client_counts(&self) -> BTreeMap<&'static str, i64> {
        let open = self.connections.iter().filter(|(protocol, _)| {
            !matches!(protocol, FrontEnd::Hook | FrontEnd::Sink | FrontEnd::Sqs)
        });
        let consoles = |protocol| {
            if protocol == FrontEnd::Http { self.console_connections.load(Relaxed) } else { 0 }
        };
        open.map(|(protocol, open)| (protocol.into(), open.get() - consoles(protocol))).collect()
    }

    /// Counts and logs that a client is not served, because of what it speaks.
    pub fn break_off(&self, front_end: FrontEnd, peer: &str, why: &dyn Display) {
        self.protocol_errors[front_end].inc();
        tracing::warn!(peer, protocol = <&str>::from(front_end), "{why}");
    }

    /// Everything, in Prometheus's text format.
    pub fn render(
        &self,
        snapshot: Snapshot,
        scraper: Scraper,
        now: Time,
        uptime: Duration,
    ) -> prometheus::Result<String> {
        let cold = snapshot.queues.iter().map(|queue| queue.cold.get()).sum::<u64>();
        self.cold_messages.set(cold.try_into().unwrap_or(i64::MAX));
        let mut families = self.registry.gather();
        families.extend(self.exposition.lock().families(snapshot, scraper, now, uptime)?);
        families.push(self.queued_times.family());
        TextEncoder::new().encode_to_string(&families)
    }
}
