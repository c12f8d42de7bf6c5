//! What the broker's counters should say, from what its clients saw.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Site, TIMEOUT};

const RECEIVED: &str = "quintet_messages_received_total";
const DELIVERED: &str = "quintet_messages_delivered_total";
const CONSUMED: &str = "quintet_messages_consumed_total";
const DROPPED: &str = "quintet_messages_dropped_total";
const DEAD_LETTERED: &str = "quintet_messages_dead_lettered_total";
const REFUSALS: &str = "quintet_refusals_total";
const DISCONNECTS: &str = "quintet_disconnects_total";
const HOOK_EVENTS: &str = "quintet_hook_events_total";

/// A series of these that the ledger has no entry for must be zero.
const AUDITED: [&str; 12] = [
    RECEIVED,
    DELIVERED,
    CONSUMED,
    DROPPED,
    DEAD_LETTERED,
    REFUSALS,
    DISCONNECTS,
    HOOK_EVENTS,
    "quintet_hook_failures_total",
    "quintet_protocol_errors_total",
    "quintet_failed_logins_total",
    "quintet_disk_errors_total",
];

#[derive(Default)]
pub struct Ledger(Mutex<BTreeMap<String, usize>>);

impl Ledger {
    pub fn sent(&self, protocol: &str, count: usize) {
        self.add(format!("{RECEIVED}{{protocol=\"{protocol}\"}}"), count);
    }

    /// Written to a client, and no more than that: a subscriber's copy, for one.
    pub fn delivered(&self, protocol: &str, count: usize) {
        self.add(format!("{DELIVERED}{{protocol=\"{protocol}\"}}"), count);
    }

    /// Delivered from a queue that still holds it.
    pub fn read(&self, protocol: &str, count: usize) {
        self.delivered(protocol, count);
        self.hook_ran("deliver", count);
    }

    pub fn consumed(&self, count: usize) {
        self.add(CONSUMED.into(), count);
    }

    pub fn taken(&self, protocol: &str, count: usize) {
        self.read(protocol, count);
        self.consumed(count);
    }

    pub fn dropped(&self, reason: &str, count: usize) {
        self.add(format!("{DROPPED}{{reason=\"{reason}\"}}"), count);
    }

    pub fn dead_lettered(&self, count: usize) {
        self.add(DEAD_LETTERED.into(), count);
    }

    pub fn refused(&self, reason: &str, count: usize) {
        self.add(format!("{REFUSALS}{{reason=\"{reason}\"}}"), count);
    }

    pub fn disconnected(&self, reason: &str) {
        self.add(format!("{DISCONNECTS}{{reason=\"{reason}\"}}"), 1);
    }

    pub fn hook_ran(&self, name: &str, count: usize) {
        self.add(format!("{HOOK_EVENTS}{{name=\"{name}\"}}"), count);
    }

    fn add(&self, series: String, count: usize) {
        *self.0.lock().unwrap().entry(series).or_default() += count;
    }

    fn total(&self, prefix: &str) -> usize {
        let entries = self.0.lock().unwrap();
        entries.iter().filter(|entry| entry.0.starts_with(prefix)).map(|entry| entry.1).sum()
    }

    pub fn summary(&self) -> String {
        let [sent, delivered, dropped] = [RECEIVED, DELIVERED, DROPPED].map(|it| self.total(it));
        let connections = self.total(&format!("{HOOK_EVENTS}{{name=\"connect\""));
        format!("{sent} sent, {delivered} delivered, {dropped} dropped, {connections} connections")
    }

    /// Waits, because a counter may move just after the reply that it counts.
    pub fn expect_agreement(&self, site: &Site) {
        let began = Instant::now();
        loop {
            let differences = self.differences(&site.metrics());
            if differences.is_empty() {
                return;
            }
            assert!(began.elapsed() < TIMEOUT, "the counters disagree: {differences:#?}");
            thread::sleep(Duration::from_millis(100));
        }
    }

    fn differences(&self, page: &str) -> Vec<String> {
        let mut expected = self.0.lock().unwrap().clone();
        let mut differences = Vec::new();
        for line in page.lines().filter(|line| AUDITED.iter().any(|it| line.starts_with(it))) {
            let (series, value) = line.rsplit_once(' ').unwrap();
            // The script counts each event once as it starts.
            let initial = usize::from(series.starts_with(HOOK_EVENTS));
            let count = initial + expected.remove(series).unwrap_or(0);
            if value.parse() != Ok(count) {
                differences.push(format!("{line}, expected {count}"));
            }
        }
        differences.extend(expected.into_keys().map(|series| format!("{series} is absent")));
        differences
    }
}
