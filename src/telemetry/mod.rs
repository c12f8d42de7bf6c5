//! What the broker tells its operators: metrics and logs.

mod exposition;
pub mod logs;
mod metrics;
mod stats;

pub use metrics::{Disconnect, Metrics};
pub use stats::{Census, Stats};
