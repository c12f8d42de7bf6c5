//! How the sinks are doing.

use std::collections::BTreeMap;
use std::sync::Arc;

use enum_map::{Enum, EnumMap};
use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec};
use serde::Serialize;
use strum::IntoStaticStr;

use super::builder::{Builder, opts};
use crate::model::Name;

/// Why a sink could not deliver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Trouble {
    Unreachable,
    Timeout,
    Login,
    Url,
    Busy,
    ServerError,
    /// The far end refuses the records themselves.
    Content,
    File,
}

#[derive(Clone, Serialize)]
pub struct SinkStatus {
    name: Name,
    pub queue: Name,
    delivered: u64,
    rejected: u64,
    /// Present while it cannot deliver.
    failure: Option<String>,
}

#[derive(Clone)]
pub struct SinkMetrics {
    up: IntGaugeVec,
    delivered: IntCounterVec,
    rejected: IntCounterVec,
    failures: IntCounterVec,
    statuses: Arc<Mutex<BTreeMap<Name, SinkStatus>>>,
}

impl SinkMetrics {
    pub(super) fn new(add: &Builder) -> prometheus::Result<Self> {
        let failures = opts("sink_failures_total", "Writes and requests of a sink that failed.");
        Ok(Self {
            up: add.gauge_vec(
                "sink_up",
                "sink",
                "0 while a sink cannot deliver, and otherwise 1.",
            )?,
            delivered: add.counter_vec(
                "sink_delivered_total",
                "sink",
                "Messages that a sink has delivered.",
            )?,
            rejected: add.counter_vec(
                "sink_rejected_total",
                "sink",
                "Messages that a sink's far end refused for good.",
            )?,
            failures: add.register(IntCounterVec::new(failures, &["sink", "reason"])?)?,
            statuses: Arc::default(),
        })
    }

    pub fn statuses(&self) -> Vec<SinkStatus> {
        self.statuses.lock().values().cloned().collect()
    }

    /// The sink's series last as long as the reporter.
    pub fn add(&self, name: &Name, queue: &Name) -> SinkReporter {
        let status = SinkStatus {
            name: name.clone(),
            queue: queue.clone(),
            delivered: 0,
            rejected: 0,
            failure: None,
        };
        self.statuses.lock().insert(name.clone(), status);
        let reporter = SinkReporter {
            name: name.clone(),
            up: self.up.with_label_values(&[&**name]),
            delivered: self.delivered.with_label_values(&[&**name]),
            rejected: self.rejected.with_label_values(&[&**name]),
            failures: EnumMap::from_fn(|trouble: Trouble| {
                self.failures.with_label_values(&[&**name, trouble.into()])
            }),
            all: self.clone(),
        };
        reporter.up.set(1);
        reporter
    }
}

pub struct SinkReporter {
    name: Name,
    up: IntGauge,
    delivered: IntCounter,
    rejected: IntCounter,
    pub failures: EnumMap<Trouble, IntCounter>,
    all: SinkMetrics,
}

impl SinkReporter {
    fn update<R>(&self, change: impl FnOnce(&mut SinkStatus) -> R) -> Option<R> {
        self.all.statuses.lock().get_mut(&self.name).map(change)
    }

    pub fn count(&self, delivered: usize, rejected: usize) {
        self.delivered.inc_by(delivered as u64);
        self.rejected.inc_by(rejected as u64);
        self.update(|it| (it.delivered, it.rejected) = (self.delivered.get(), self.rejected.get()));
    }

    /// Logs only what has changed.
    pub fn set_failure(&self, cause: Option<&str>) {
        self.up.set(cause.is_none().into());
        let before = self.update(|it| std::mem::replace(&mut it.failure, cause.map(str::to_owned)));
        match cause {
            _ if before.flatten().as_deref() == cause => {}
            Some(cause) => tracing::warn!(
                sink = &*self.name,
                cause,
                "a sink cannot deliver; its messages stay queued"
            ),
            None => tracing::info!(sink = &*self.name, "a sink no longer fails"),
        }
    }
}

impl Drop for SinkReporter {
    fn drop(&mut self) {
        let (SinkMetrics { up, delivered, rejected, failures, statuses }, name) =
            (&self.all, &*self.name);
        statuses.lock().remove(&self.name);
        let _ = (
            up.remove_label_values(&[name]),
            delivered.remove_label_values(&[name]),
            rejected.remove_label_values(&[name]),
        );
        for (trouble, _) in &self.failures {
            let _ = failures.remove_label_values(&[name, trouble.into()]);
        }
    }
}
