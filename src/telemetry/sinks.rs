//! How the sinks are doing.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use enum_map::{Enum, EnumMap};
use parking_lot::Mutex;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec,
};
use serde::Serialize;
use strum::IntoStaticStr;

use super::builder::{Builder, opts};
use crate::model::Name;

const REQUEST_SECONDS: [f64; 11] = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];

/// A sink logs the same line at most this often, and remembers this many lines.
const QUIET_TIME: Duration = Duration::from_secs(60);
const REMEMBERED_LINES: usize = 16;

/// Why a write or a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum FailureKind {
    Unreachable,
    Timeout,
    Login,
    Url,
    Busy,
    ServerError,
    /// The destination refuses the records themselves.
    Content,
    File,
    /// The sink cannot read its own queue.
    Queue,
}

/// What became of messages that have left a sink's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Ending {
    Delivered,
    Rejected,
    PartlyStored,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum SinkState {
    Idle,
    Delivering,
    /// It waits for an outage to end.
    Retrying,
    /// The destination has refused all that it was sent of late.
    Refused,
}

#[derive(Clone, Serialize)]
pub struct SinkStatus {
    name: Name,
    /// A name, or a pattern.
    pub queue: String,
    /// How long a message may wait for its batch, although all is well.
    #[serde(skip)]
    pub linger: Duration,
    state: SinkState,
    since: String,
    delivered: u64,
    rejected: u64,
    partly_stored: u64,
    /// Present while it cannot deliver.
    pub failure: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_refusal: Option<LastRefusal>,
}

/// What the destination last wrote about messages that it did not take. It may quote them.
#[derive(Clone, Serialize)]
struct LastRefusal {
    queue: Name,
    text: String,
    time: String,
}

#[derive(Clone)]
pub struct SinkMetrics {
    up: IntGaugeVec,
    endings: EnumMap<Ending, IntCounterVec>,
    failures: IntCounterVec,
    request_times: HistogramVec,
    statuses: Arc<Mutex<BTreeMap<Name, SinkStatus>>>,
}

impl SinkMetrics {
    pub(super) fn new(add: &Builder) -> prometheus::Result<Self> {
        let counter = |name, help| add.counter_vec(name, "sink", help);
        let endings = [
            counter("sink_delivered_total", "Messages that a sink has delivered.")?,
            counter("sink_rejected_total", "Messages that a sink's destination refused for good.")?,
            counter(
                "sink_partly_stored_total",
                "Messages in batches of which a sink's destination kept only the good part.",
            )?,
        ];
        let failures = opts("sink_failures_total", "Writes and requests of a sink that failed.");
        let times = opts("sink_request_seconds", "How long a sink's writes and requests took.");
        let times = HistogramOpts::from(times).buckets(REQUEST_SECONDS.to_vec());
        Ok(Self {
            up: add.gauge_vec(
                "sink_up",
                "sink",
                "0 while a sink cannot deliver, and otherwise 1.",
            )?,
            endings: EnumMap::from_array(endings),
            failures: add.register(IntCounterVec::new(failures, &["sink", "reason"])?)?,
            request_times: add.register(HistogramVec::new(times, &["sink"])?)?,
            statuses: Arc::default(),
        })
    }

    /// A sink's last refusal is shown only if its queue passes `shows_refusals`.
    pub fn statuses(&self, shows_refusals: impl Fn(&Name) -> bool) -> Vec<SinkStatus> {
        let mut statuses = Vec::from_iter(self.statuses.lock().values().cloned());
        for status in &mut statuses {
            status.last_refusal.take_if(|refusal| !shows_refusals(&refusal.queue));
        }
        statuses
    }

    /// The sink's series last as long as the reporter.
    pub fn add(&self, name: &Name, queue: String, linger: Duration) -> SinkReporter {
        let status = SinkStatus {
            name: name.clone(),
            queue,
            linger,
            state: SinkState::Idle,
            since: now(),
            delivered: 0,
            rejected: 0,
            partly_stored: 0,
            failure: None,
            last_refusal: None,
        };
        self.statuses.lock().insert(name.clone(), status);
        let reporter = SinkReporter {
            name: name.clone(),
            up: self.up.with_label_values(&[&**name]),
            endings: EnumMap::from_fn(|ending| self.endings[ending].with_label_values(&[&**name])),
            failures: EnumMap::from_fn(|kind: FailureKind| {
                self.failures.with_label_values(&[&**name, kind.into()])
            }),
            request_times: self.request_times.with_label_values(&[&**name]),
            log: Mutex::default(),
            all: self.clone(),
        };
        reporter.up.set(1);
        reporter
    }
}

pub struct SinkReporter {
    name: Name,
    up: IntGauge,
    endings: EnumMap<Ending, IntCounter>,
    pub failures: EnumMap<FailureKind, IntCounter>,
    pub request_times: Histogram,
    log: Mutex<Log>,
    all: SinkMetrics,
}

/// What a sink has logged. A destination at its rate limit takes and refuses requests by turns, which
/// is one lasting state.
#[derive(Default)]
struct Log {
    /// The failure that the last line told of.
    failure: Option<String>,
    recent: VecDeque<(Instant, String)>,
}

impl Log {
    /// Remembers `line`, unless it is among the recent ones.
    fn admit(&mut self, line: &str) -> bool {
        self.recent.retain(|(time, _)| time.elapsed() < QUIET_TIME);
        let is_new =
            self.recent.len() < REMEMBERED_LINES && self.recent.iter().all(|(_, it)| it != line);
        self.recent.extend(is_new.then(|| (Instant::now(), line.to_owned())));
        is_new
    }
}

impl SinkReporter {
    fn update(&self, change: impl FnOnce(&mut SinkStatus)) {
        self.all.statuses.lock().get_mut(&self.name).map(change);
    }

    pub fn count(&self, ending: Ending, messages: usize) {
        self.endings[ending].inc_by(messages as u64);
        self.update(|status| {
            status.delivered = self.endings[Ending::Delivered].get();
            status.rejected = self.endings[Ending::Rejected].get();
            status.partly_stored = self.endings[Ending::PartlyStored].get();
        });
    }

    pub fn is_failing(&self) -> bool {
        let state = self.all.statuses.lock().get(&self.name).map(|status| status.state);
        matches!(state, Some(SinkState::Retrying | SinkState::Refused))
    }

    /// Changes between idle and delivering. A sink that is failing stays so.
    pub fn set_busy(&self, is_busy: bool) {
        self.update(|status| {
            if matches!(status.state, SinkState::Idle | SinkState::Delivering) {
                status.enter(if is_busy { SinkState::Delivering } else { SinkState::Idle });
            }
        });
    }

    /// With a `failure`, the sink counts as down. That must not have anything that the destination
    /// wrote.
    pub fn set_state(&self, state: SinkState, failure: Option<&str>) {
        self.up.set(failure.is_none().into());
        self.update(|status| {
            status.enter(state);
            status.failure = failure.map(str::to_owned);
        });
        let mut log = self.log.lock();
        let sink = &*self.name;
        match failure {
            _ if log.failure.as_deref() == failure => return,
            Some(cause) if !log.admit(cause) => return,
            Some(cause) => {
                tracing::warn!(sink, cause, "a sink cannot deliver; its messages stay queued")
            }
            None => tracing::info!(sink, "a sink no longer fails"),
        }
        log.failure = failure.map(str::to_owned);
    }

    /// Keeps what the destination wrote, for those who may see the queue's secrets.
    pub fn note_refusal(&self, queue: &Name, text: &str) {
        let refusal = LastRefusal { queue: queue.clone(), text: text.to_owned(), time: now() };
        self.update(|status| status.last_refusal = Some(refusal));
    }

    pub fn log_rejection(&self, cause: &str) {
        if self.log.lock().admit(&format!("rejected: {cause}")) {
            tracing::warn!(sink = &*self.name, cause, "a sink's destination has refused records");
        }
    }
}

impl SinkStatus {
    fn enter(&mut self, state: SinkState) {
        if self.state != state {
            self.state = state;
            self.since = now();
        }
    }
}

fn now() -> String {
    humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string()
}

impl Drop for SinkReporter {
    fn drop(&mut self) {
        let SinkMetrics { up, endings, failures, request_times, statuses } = &self.all;
        let name = &*self.name;
        statuses.lock().remove(&self.name);
        let _ = up.remove_label_values(&[name]);
        let _ = request_times.remove_label_values(&[name]);
        for counters in endings.values() {
            let _ = counters.remove_label_values(&[name]);
        }
        for (kind, _) in &self.failures {
            let _ = failures.remove_label_values(&[name, kind.into()]);
        }
    }
}
