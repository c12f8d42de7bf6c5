//! Series for each queue and room, made at each scrape, so that a name can also lose them.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, IntCounterVec, Registry};

use super::builder::{Builder, OTHER, gauge, opts};
use super::stats::{Snapshot, Stats, Traffic};
use super::streams;
use crate::model::{Kind, Time};

/// How many scrapers are told apart.
const MAX_SCRAPERS: usize = 64;

/// A scraper that first comes later than this after the start may know the series under another
/// address. To it, a zero would look like a reset.
const FIRST_SCRAPE: Duration = Duration::from_mins(5);

/// Who asks for the metrics.
pub enum Scraper {
    /// A Prometheus, at this host.
    Prometheus(Box<str>),
    Other,
}

pub struct Exposition {
    max_labels: usize,
    other_queues: Traffic,
    other_rooms: Traffic,
    /// The number of the latest scrape.
    scrape: NonZeroU64,
    /// The same for each Prometheus.
    scrapers: HashMap<Box<str>, NonZeroU64>,
}

/// One scrape, by its number.
#[derive(Clone, Copy)]
struct Scrape {
    number: NonZeroU64,
    /// Counters that have appeared after this one are shown as zero. Prometheus counts only the
    /// rise between two samples, so it would miss all that came before the first.
    previous: NonZeroU64,
}

impl Exposition {
    pub fn new(max_labels: usize) -> Self {
        Self {
            max_labels,
            other_queues: Traffic::default(),
            other_rooms: Traffic::default(),
            scrape: NonZeroU64::MIN,
            scrapers: HashMap::new(),
        }
    }

    fn start_scrape(&mut self, scraper: Scraper, uptime: Duration) -> Scrape {
        self.scrape = self.scrape.saturating_add(1);
        let number = self.scrape;
        let Scraper::Prometheus(host) = scraper else { return Scrape { number, previous: number } };
        let first = if uptime < FIRST_SCRAPE { NonZeroU64::MIN } else { number };
        let previous = self.scrapers.insert(host, number).unwrap_or(first);
        if self.scrapers.len() > MAX_SCRAPERS {
            let stalest = self.scrapers.values().min().copied();
            self.scrapers.retain(|_, last| Some(*last) != stalest);
        }
        Scrape { number, previous }
    }

    pub fn families(
        &mut self,
        Snapshot { queues, rooms, streams, mut retired }: Snapshot,
        scraper: Scraper,
        now: Time,
        uptime: Duration,
    ) -> prometheus::Result<Vec<MetricFamily>> {
        let scrape = self.start_scrape(scraper, uptime);
        let mut retired = |kind: Kind| std::mem::take(&mut retired[kind]);
        let add = Builder(Registry::new());
        add.gauge("queues", "Live queues.")?.set(gauge(queues.len() as u64));
        add.gauge("rooms", "Live rooms.")?.set(gauge(rooms.len() as u64));

        let depth = add.gauge_vec("queue_depth", "queue", "Messages that are ready to take.")?;
        let bytes =
            add.gauge_vec("queue_bytes", "queue", "The size of the bodies that the queue holds.")?;
        let age = opts("queue_oldest_age_seconds", "How long the oldest message has been ready.");
        let age = add.register(GaugeVec::new(age, &["queue"])?)?;
        let leased = add.gauge_vec("queue_leased", "queue", "Messages that are under a lease.")?;
        let delayed = add.gauge_vec("queue_delayed", "queue", "Messages that are not due yet.")?;
        let paused = add.gauge_vec("queue_paused", "queue", "1 while the queue is paused.")?;
        let waiters =
            add.gauge_vec("queue_waiters", "queue", "Consumers that wait for a message.")?;
        let counters = [
            add.counter_vec("queue_received_total", "queue", "Messages that the queue accepted.")?,
            add.counter_vec(
                "queue_delivered_total",
                "queue",
                "Messages written to the queue's consumers.",
            )?,
            add.counter_vec(
                "queue_dead_lettered_total",
                "queue",
                "Messages that the queue moved to its dead-letter queue.",
            )?,
        ];
        let queues = label(queues, retired(Kind::Queue), self.max_labels, Stats::held);
        count(&queues, &counters, &mut self.other_queues, scrape);
        for group in queues.groups() {
            depth.with_label_values(&[group.label]).set(group.sum(|queue| queue.depth.get()));
            bytes.with_label_values(&[group.label]).set(group.sum(|queue| queue.bytes.get()));
            let oldest = group.members.iter().map(|queue| queue.oldest_age(now)).max();
            age.with_label_values(&[group.label]).set(oldest.unwrap_or_default().as_secs_f64());
            leased.with_label_values(&[group.label]).set(group.sum(|queue| queue.leased.get()));
            delayed.with_label_values(&[group.label]).set(group.sum(|queue| queue.delayed.get()));
            paused.with_label_values(&[group.label]).set(group.sum(|queue| queue.paused.get()));
            waiters.with_label_values(&[group.label]).set(group.sum(|queue| queue.consumers.get()));
        }

        let subscribers = add.gauge_vec("room_subscribers", "room", "Subscribers to the room.")?;
        let counters = [
            add.counter_vec(
                "room_published_total",
                "room",
                "Messages published or forwarded to the room.",
            )?,
            add.counter_vec(
                "room_delivered_total",
                "room",
                "Copies handed to the room's subscribers.",
            )?,
        ];
        let rooms = label(rooms, retired(Kind::Room), self.max_labels, |room| room.consumers.get());
        count(&rooms, &counters, &mut self.other_rooms, scrape);
        for group in rooms.groups() {
            subscribers
                .with_label_values(&[group.label])
                .set(group.sum(|room| room.consumers.get()));
        }
        streams::add_series(&add, &streams, self.max_labels, now)?;
        Ok(add.0.gather())
    }
}

struct Labelled {
    own: Vec<Arc<Stats>>,
    other: Vec<Arc<Stats>>,
}

struct Group<'a> {
    label: &'a str,
    members: &'a [Arc<Stats>],
}

impl Labelled {
    fn groups(&self) -> impl Iterator<Item = Group<'_>> {
        let own = self
            .own
            .iter()
            .map(|stats| Group { label: &stats.name, members: std::slice::from_ref(stats) });
        own.chain((!self.other.is_empty()).then_some(Group { label: OTHER, members: &self.other }))
    }
}

impl Group<'_> {
    fn sum(&self, figure: impl Fn(&Stats) -> u64) -> i64 {
        gauge(self.members.iter().map(|stats| figure(stats)).sum())
    }
}

/// Gives labels to the `most` largest. A name that has one counts double, so that series do not
/// come and go with every scrape. Retired names get the labels that are left.
fn label(
    mut all: Vec<Arc<Stats>>,
    retired: Vec<Arc<Stats>>,
    most: usize,
    size: impl Fn(&Stats) -> u64,
) -> Labelled {
    if all.len() > most {
        all.sort_by_cached_key(|stats| match stats.reported.lock().labelled {
            Some(_) => Reverse(2 * size(stats) + 1),
            None => Reverse(size(stats)),
        });
    }
    all.extend(retired);
    let mut other: Vec<_> = all.extract_if(.., |stats| &*stats.name == OTHER).collect();
    other.extend(all.drain(most.min(all.len())..));
    Labelled { own: all, other }
}

/// Books each name's growth since the last scrape to its own series or to [`OTHER`]'s, so that no
/// counter falls or jumps when a name gains or loses its label.
fn count(names: &Labelled, counters: &[IntCounterVec], other: &mut Traffic, scrape: Scrape) {
    for (group, is_labelled) in [(&names.own, true), (&names.other, false)] {
        for stats in group {
            let mut reported = stats.reported.lock();
            reported.labelled = is_labelled.then(|| reported.labelled.unwrap_or(scrape.number));
            let traffic = [&stats.received, &stats.delivered, &stats.dead_lettered];
            for (index, counter) in counters.iter().enumerate() {
                let now = traffic[index].get();
                let growth = now - std::mem::replace(&mut reported.seen[index], now);
                if let Some(since) = reported.labelled {
                    let own = now - reported.as_other[index];
                    let shown = if since > scrape.previous { 0 } else { own };
                    counter.with_label_values(&[&*stats.name]).inc_by(shown);
                } else {
                    reported.as_other[index] += growth;
                    other[index] += growth;
                }
            }
        }
    }
    if !names.other.is_empty() || *other != Traffic::default() {
        for (counter, total) in counters.iter().zip(*other) {
            counter.with_label_values(&[OTHER]).inc_by(total);
        }
    }
}
