//! What the broker holds, and whether that builds up.

use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

use crate::support::{Broker, TIMEOUT};

const MIB: u64 = 1 << 20;
/// The token that `rooms::grants` bars stays barred, and is charged for.
const BARRED_TOKEN: u64 = 512;
/// SQLite and Luau keep their caches, and the allocator keeps pages that are partly in use.
const WARM_HEAP: u64 = 8 * MIB;

#[derive(Clone, Copy)]
pub struct Sample {
    resident: u64,
    /// Resident memory less the program's own pages, which come in as code first runs.
    heap: u64,
    /// `quintet_memory_used_bytes`.
    used: u64,
    descriptors: u64,
    series: u64,
}

impl Sample {
    pub fn take(broker: &Broker) -> Self {
        let process = format!("/proc/{}", broker.process.pid());
        // Before the scrape, which takes one.
        let descriptors = fs::read_dir(format!("{process}/fd")).unwrap().count() as u64;
        let status = fs::read_to_string(format!("{process}/status")).unwrap();
        let page = broker.metrics();
        Self {
            resident: number_after(&status, "VmRSS:") * 1024,
            heap: number_after(&status, "RssAnon:") * 1024,
            used: number_after(&page, "quintet_memory_used_bytes "),
            descriptors,
            series: page.lines().filter(|line| !line.starts_with('#')).count() as u64,
        }
    }

    /// Each figure's own percentile.
    fn percentile(samples: &[Self], percent: usize) -> Self {
        let of = |figure: fn(&Self) -> u64| {
            let mut values = Vec::from_iter(samples.iter().map(figure));
            values.sort_unstable();
            values[values.len() * percent / 100]
        };
        Self {
            resident: of(|sample| sample.resident),
            heap: of(|sample| sample.heap),
            used: of(|sample| sample.used),
            descriptors: of(|sample| sample.descriptors),
            series: of(|sample| sample.series),
        }
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { used, descriptors, series, .. } = self;
        let [resident, heap] = [self.resident, self.heap].map(|bytes| bytes as f64 / MIB as f64);
        write!(out, "{resident:.1} MiB resident ({heap:.1} heap), {used} bytes used, ")?;
        write!(out, "{descriptors} descriptors, {series} series")
    }
}

fn number_after(text: &str, label: &str) -> u64 {
    let rest = text.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

/// The figures swing with the backlog and with the machine's load, so the last third's median is
/// held against the middle third's high end. That finds a steep leak while under load. A slow one shows
/// in [`expect_release`] and [`expect_heap_back`].
pub fn expect_late_median_within_earlier_range(samples: &[Sample]) {
    let third = samples.len() / 3;
    let (middle, last) = (&samples[third..2 * third], &samples[2 * third..]);
    let (high, late) = (Sample::percentile(middle, 90), Sample::percentile(last, 50));
    println!("middle third, median: {}", Sample::percentile(middle, 50));
    println!("middle third, 90th percentile: {high}");
    println!("last third, median: {late}");
    assert!(late.heap <= high.heap + MIB, "resident memory keeps growing");
    assert!(late.used <= high.used + MIB, "used memory keeps growing");
    assert!(late.descriptors <= high.descriptors + 8, "descriptors keep growing");
    assert!(late.series <= high.series + high.series / 4, "series keep growing");
}

/// Waits for connections to close and names to retire.
pub fn expect_release(broker: &Broker, start: Sample) {
    settle(broker, start, "retired", |end| {
        (end.descriptors, end.series) == (start.descriptors, start.series)
            && end.used <= start.used + BARRED_TOKEN
    });
}

pub fn expect_heap_back(broker: &Broker, start: Sample) {
    settle(broker, start, "end", |end| end.heap <= start.heap + WARM_HEAP);
}

#[track_caller]
fn settle(broker: &Broker, start: Sample, stage: &str, is_back: impl Fn(Sample) -> bool) {
    let began = Instant::now();
    loop {
        let end = Sample::take(broker);
        if is_back(end) {
            return println!("{stage}: {end}");
        }
        assert!(began.elapsed() < TIMEOUT, "started at {start}\nand stays at {end}");
        thread::sleep(Duration::from_millis(200));
    }
}
