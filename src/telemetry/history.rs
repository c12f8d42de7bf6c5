//! The last hour of a few figures, so that the console's charts are whole as soon as it opens.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use parking_lot::Mutex;

use super::capacity::Capacity;
use super::stats::Snapshot;
use crate::model::Time;

const PERIOD: Duration = Duration::from_secs(10);
const SAMPLES: usize = 361;

/// A sample has the depths of this many queues, so that its size does not depend on how many there are.
const DEEPEST: usize = 32;

/// A forecast goes by the slower growth of these two spans. So a burst that is over forecasts nothing.
const TRENDS: [Duration; 2] = [Duration::from_mins(1), Duration::from_mins(10)];

/// Samples are taken when the clock shows a multiple of the period, so those of replicas can be added up.
pub fn until_next_sample(now: Time) -> Duration {
    PERIOD - Duration::from_nanos(now.0 % PERIOD.as_nanos() as u64)
}

struct Sample {
    time: Time,
    /// The messages that have been received, and delivered.
    traffic: [u64; 2],
    depth: u64,
    /// By the hashes of their names. Empty queues are left out.
    deepest: Box<[(u64, u64)]>,
    capacity: Vec<Capacity>,
}

/// Seconds since 1970, messages in and out a second, and a depth if that is known.
pub type Point = (u64, f64, f64, Option<u64>);

pub struct History {
    /// Tells this process's counters from those of another, and from those before a restart.
    pub process: u64,
    samples: Mutex<VecDeque<Sample>>,
    hasher: RandomState,
}

impl Default for History {
    fn default() -> Self {
        Self { process: rand::random(), samples: Mutex::default(), hasher: RandomState::new() }
    }
}

impl History {
    pub(super) fn add(
        &self,
        time: Time,
        traffic: [u64; 2],
        capacity: Vec<Capacity>,
        snapshot: &Snapshot,
    ) {
        let depths = snapshot.queues.iter().map(|queue| (&*queue.name, queue.depth.get()));
        let mut depths = Vec::from_iter(depths.filter(|&(_, depth)| depth > 0));
        let depth = depths.iter().map(|(_, depth)| depth).sum();
        if depths.len() > DEEPEST {
            depths.select_nth_unstable_by_key(DEEPEST, |&(_, depth)| Reverse(depth));
        }
        let deepest =
            depths.iter().take(DEEPEST).map(|&(name, depth)| (self.hasher.hash_one(name), depth));
        let mut samples = self.samples.lock();
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back(Sample { time, traffic, depth, deepest: deepest.collect(), capacity });
    }

    /// The depth is that of `queue`, or else of all.
    pub fn points(&self, queue: Option<&str>) -> Vec<Point> {
        let hash = queue.map(|name| self.hasher.hash_one(name));
        let samples = self.samples.lock();
        let points = samples.iter().zip(samples.iter().skip(1)).map(|(before, sample)| {
            // The first sample is taken at the start, and so may be only just before the second.
            let seconds = sample.time.since(before.time).max(PERIOD).as_secs_f64();
            let rate = |at: usize| {
                (10.0 * (sample.traffic[at] - before.traffic[at]) as f64 / seconds).round() / 10.0
            };
            let depth = match hash {
                None => Some(sample.depth),
                Some(hash) => {
                    let own = sample.deepest.iter().find(|it| it.0 == hash).map(|it| it.1);
                    own.or((sample.deepest.len() < DEEPEST).then_some(0))
                }
            };
            let period = PERIOD.as_secs();
            (sample.time.0 / 1_000_000_000 / period * period, rate(0), rate(1), depth)
        });
        points.collect()
    }

    /// `None` unless the use of that limit grows.
    pub fn seconds_until_full(&self, now: Time, capacity: &Capacity) -> Option<u64> {
        let samples = self.samples.lock();
        let growth = |trend: Duration| {
            let sample = samples.iter().find(|sample| now.since(sample.time) <= trend)?;
            let before = sample.capacity.iter().find(|it| it.limit == capacity.limit)?;
            let span = Some(now.since(sample.time)).filter(|span| *span >= PERIOD)?;
            Some((capacity.used_ratio - before.used_ratio) / span.as_secs_f64())
        };
        let growth = growth(TRENDS[0])?.min(growth(TRENDS[1])?);
        (growth > 0.0).then(|| ((1.0 - capacity.used_ratio) / growth) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::telemetry::Stats;

    fn at(seconds: u64) -> Time {
        Time(seconds * 1_000_000_000)
    }

    fn disk(used_ratio: f64) -> Capacity {
        Capacity { limit: "disk", available: 0, used_ratio }
    }

    #[test]
    fn it_keeps_an_hour_and_knows_the_depths_of_the_deepest_queues() {
        let queue = |depth: usize| {
            let stats = Stats::new(format!("q{depth}").parse().unwrap());
            stats.depth.set(depth);
            stats.into()
        };
        let history = History::default();
        for step in 0..400 {
            let count = if step < 399 { 3 } else { 40 };
            let snapshot =
                Snapshot { queues: (1..=count).map(queue).collect(), ..Snapshot::default() };
            history.add(at(10 * step), [25 * step, step], Vec::new(), &snapshot);
        }
        let points = history.points(None);
        assert_eq!((points.len(), points[0]), (360, (400, 2.5, 0.1, Some(6))));
        let last_two = |queue| [358, 359].map(|at| history.points(Some(queue))[at].3);
        assert_eq!([last_two("q2"), last_two("q40")], [[Some(2), None], [Some(0), Some(40)]]);
    }

    #[test]
    fn only_growth_that_goes_on_gives_a_forecast() {
        let history = History::default();
        let used = |seconds: u64| seconds.min(512) as f64 / 1024.0;
        for seconds in (0..=600).step_by(10) {
            let forecast = history.seconds_until_full(at(seconds), &disk(used(seconds)));
            match seconds {
                0 | 580.. => assert_eq!(forecast, None),
                ..=510 => assert_eq!(forecast, Some(1024 - seconds)),
                _ => assert!(forecast > Some(512)),
            }
            history.add(at(seconds), [0; 2], vec![disk(used(seconds))], &Snapshot::default());
        }
    }
}
