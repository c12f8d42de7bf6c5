//! How long messages were queued.
//!
//! The `prometheus` crate's histogram costs several atomic operations for each observation. This
//! one takes a batch at a time, whose messages mostly share a bucket.

use std::time::Duration;

use prometheus::proto::{Bucket, Histogram, Metric, MetricFamily, MetricType};

use super::stats::Figure;

const BOUNDS_MICROS: [u64; 14] = [
    100,
    1_000,
    5_000,
    25_000,
    100_000,
    500_000,
    2_500_000,
    10_000_000,
    30_000_000,
    120_000_000,
    600_000_000,
    3_600_000_000,
    21_600_000_000,
    86_400_000_000,
];

#[derive(Debug, Default)]
pub struct QueuedTimes {
    /// The last one has no bound.
    buckets: [Figure; BOUNDS_MICROS.len() + 1],
    sum_micros: Figure,
}

impl QueuedTimes {
    pub fn observe(&self, times: impl Iterator<Item = Duration>) {
        let mut bucket = 0;
        let mut run = 0;
        let mut sum = 0u64;
        for time in times {
            let micros = time
                .as_secs()
                .saturating_mul(1_000_000)
                .saturating_add(time.subsec_micros().into());
            let found = BOUNDS_MICROS.iter().take_while(|&&bound| bound < micros).count();
            if found != bucket && run > 0 {
                self.buckets[bucket].add(std::mem::take(&mut run));
            }
            bucket = found;
            run += 1;
            sum = sum.wrapping_add(micros);
        }
        self.buckets[bucket].add(run);
        self.sum_micros.add(sum);
    }

    pub(super) fn family(&self) -> MetricFamily {
        let mut histogram = Histogram::default();
        let mut buckets = Vec::new();
        let mut count = 0;
        for (index, observed) in self.buckets.iter().enumerate() {
            count += observed.get();
            buckets.extend(BOUNDS_MICROS.get(index).map(|&bound| {
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(bound as f64 / 1e6);
                bucket.set_cumulative_count(count);
                bucket
            }));
        }
        histogram.set_bucket(buckets);
        histogram.set_sample_count(count);
        histogram.set_sample_sum(self.sum_micros.get() as f64 / 1e6);

        let mut metric = Metric::default();
        let mut family = MetricFamily::default();
        metric.set_histogram(histogram);
        family.set_name("quintet_message_queued_seconds".to_owned());
        family.set_help("Time from a message's arrival to each of its deliveries.".to_owned());
        family.set_field_type(MetricType::HISTOGRAM);
        family.set_metric(vec![metric]);
        family
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_cumulative_and_include_their_bound() {
        let times = QueuedTimes::default();
        times.observe([100, 101, 1_000, 50, 90_000_000_000].into_iter().map(Duration::from_micros));
        let text = prometheus::TextEncoder::new().encode_to_string(&[times.family()]).unwrap();
        for line in [
            r#"{le="0.0001"} 2"#,
            r#"{le="0.001"} 4"#,
            r#"{le="86400"} 4"#,
            r#"{le="+Inf"} 5"#,
            "_sum 90000.001251",
        ] {
            assert!(text.contains(line), "no {line} in {text}");
        }
    }
}
