//! The metrics of the operator's script.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec};

use super::builder::{Builder, OTHER};
use crate::model::{Name, Refusal};

/// How many names `quintet.count` keeps apart.
const MAX_HOOK_COUNTERS: usize = 100;

#[derive(Clone)]
pub struct HookMetrics {
    failures: IntCounterVec,
    counters: IntCounterVec,
    names: Arc<Mutex<HashSet<Name>>>,
    /// Refusals of what the script sends.
    pub too_large: IntCounter,
    pub no_memory: IntCounter,
}

impl HookMetrics {
    pub(super) fn new(add: &Builder, refusals: &IntCounterVec) -> prometheus::Result<Self> {
        Ok(Self {
            failures: add.counter_vec(
                "hook_failures_total",
                "hook",
                "Calls into the script that failed.",
            )?,
            counters: add.counter_vec(
                "hook_events_total",
                "name",
                "What the script counts with quintet.count.",
            )?,
            names: Arc::default(),
            too_large: refusals.with_label_values(&[<&str>::from(Refusal::TooLarge)]),
            no_memory: refusals.with_label_values(&[<&str>::from(Refusal::Memory)]),
        })
    }

    pub fn fail(&self, hook: &str) {
        self.failures.with_label_values(&[hook]).inc();
    }

    pub fn count(&self, name: &Name) {
        let mut names = self.names.lock();
        let own =
            names.contains(name) || (names.len() < MAX_HOOK_COUNTERS && names.insert(name.clone()));
        self.counters.with_label_values(&[if own { name } else { OTHER }]).inc();
    }
}
