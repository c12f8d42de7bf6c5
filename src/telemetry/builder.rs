//! Making metrics and registering them.

use enum_map::{Enum, EnumMap};
use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

/// The label under which names past the cap are summed.
pub const OTHER: &str = "__other__";

pub(super) struct Builder(pub Registry);

impl Builder {
    pub fn register<C: Collector + Clone + 'static>(&self, collector: C) -> prometheus::Result<C> {
        self.0.register(Box::new(collector.clone()))?;
        Ok(collector)
    }

    pub fn counter(&self, name: &str, help: &str) -> prometheus::Result<IntCounter> {
        self.register(IntCounter::with_opts(opts(name, help))?)
    }

    pub fn gauge(&self, name: &str, help: &str) -> prometheus::Result<IntGauge> {
        self.register(IntGauge::with_opts(opts(name, help))?)
    }

    pub fn counter_vec(
        &self,
        name: &str,
        label: &str,
        help: &str,
    ) -> prometheus::Result<IntCounterVec> {
        self.register(IntCounterVec::new(opts(name, help), &[label])?)
    }

    pub fn gauge_vec(
        &self,
        name: &str,
        label: &str,
        help: &str,
    ) -> prometheus::Result<IntGaugeVec> {
        self.register(IntGaugeVec::new(opts(name, help), &[label])?)
    }

    pub fn counters<K: Enum + Into<&'static str>>(
        &self,
        name: &str,
        label: &str,
        help: &str,
    ) -> prometheus::Result<EnumMap<K, IntCounter>> {
        Ok(for_each_label(&self.counter_vec(name, label, help)?))
    }

    pub fn gauges<K: Enum + Into<&'static str>>(
        &self,
        name: &str,
        label: &str,
        help: &str,
    ) -> prometheus::Result<EnumMap<K, IntGauge>> {
        Ok(for_each_label(&self.gauge_vec(name, label, help)?))
    }
}

pub(super) fn gauge(value: u64) -> i64 {
    i64::try_from(value).unwrap_or(i64::MAX)
}

pub(super) fn opts(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("quintet")
}

pub(super) fn for_each_label<B: MetricVecBuilder, K: Enum + Into<&'static str>>(
    family: &MetricVec<B>,
) -> EnumMap<K, B::M> {
    EnumMap::from_fn(|key: K| family.with_label_values(&[key.into()]))
}
