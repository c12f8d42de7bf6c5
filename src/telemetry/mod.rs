//! What the broker tells its operators: metrics, logs, traces and readiness.

mod builder;
mod capacity;
mod exporter;
mod exposition;
mod histogram;
pub mod history;
mod hooks;
mod journals;
pub mod logs;
mod metrics;
mod readiness;
mod refusals;
mod retired;
mod sampler;
pub mod sinks;
mod stats;
mod streams;
pub mod traces;

pub use capacity::Capacity;
pub use exporter::Exporter;
pub use exposition::Scraper;
pub use hooks::HookMetrics;
pub use journals::{ClusterMetrics, DiskMetrics};
pub use metrics::Metrics;
pub use readiness::{Readiness, Unready};
pub use refusals::{Disconnect, HttpRefusal};
pub use retired::RetiredStats;
pub use sampler::Sampler;
pub use stats::{Snapshot, Stats};
