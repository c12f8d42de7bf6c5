//! Why the broker should not be sent clients, if there is a reason.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Clone, Debug, Default)]
pub struct Readiness(Arc<Mutex<BTreeMap<String, usize>>>);

/// Keeps the broker unready for as long as it lives.
#[derive(Debug)]
pub struct Unready {
    readiness: Readiness,
    reason: String,
}

impl Readiness {
    pub fn withhold(&self, reason: impl Into<String>) -> Unready {
        let reason = reason.into();
        *self.0.lock().entry(reason.clone()).or_default() += 1;
        Unready { readiness: self.clone(), reason }
    }

    pub fn reasons(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }
}

impl Drop for Unready {
    fn drop(&mut self) {
        self.readiness.0.lock().retain(|reason, holders| {
            *holders -= usize::from(*reason == self.reason);
            *holders > 0
        });
    }
}
