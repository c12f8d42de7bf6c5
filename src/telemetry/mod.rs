//! What the broker tells its operators: metrics, logs, traces and readiness.

mod exposition;
mod histogram;
pub mod logs;
mod metrics;
mod overview;
mod readiness;
mod stats;
pub mod traces;

pub use metrics::{Disconnect, DiskMetrics, HookMetrics, Metrics};
pub use overview::Selection;
pub use readiness::Readiness;
pub use stats::{Census, Stats};
