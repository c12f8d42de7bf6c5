//! What the broker tells its operators: metrics, logs, traces and readiness.

mod builder;
mod capacity;
mod exposition;
mod histogram;
mod journals;
pub mod logs;
mod metrics;
mod overview;
mod readiness;
pub mod sinks;
mod stats;
pub mod traces;

pub use journals::{ClusterMetrics, DiskMetrics};
pub use metrics::{Disconnect, HookMetrics, HttpRefusal, Metrics};
pub use overview::Selection;
pub use readiness::{Readiness, Unready};
pub use stats::{Snapshot, Stats};
