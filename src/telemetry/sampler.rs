//! Which messages are traced. The SDK's samplers would want a span built for each one first.

use opentelemetry::trace::{SpanId, TraceId};
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    /// A trace is sampled if its [`rank`] is below this.
    bound: u64,
    follows_parent: bool,
}

const RANKS: u64 = 1 << 63;

/// OpenTelemetry's SDKs for Go and Rust compare the same bits, so they pick the same traces.
fn rank(trace_id: [u8; 16]) -> u64 {
    u128::from_be_bytes(trace_id) as u64 >> 1
}

impl Sampler {
    pub(super) fn new(ratio: f64, follows_parent: bool) -> Self {
        Self { bound: (ratio * RANKS as f64) as u64, follows_parent }
    }

    /// For a message that starts a trace.
    pub fn samples_root(self) -> bool {
        rand::random_range(0..RANKS) < self.bound
    }

    /// For a message in a caller's trace.
    pub(super) fn samples_child(self, trace_id: [u8; 16], is_parent_sampled: bool) -> bool {
        if self.follows_parent { is_parent_sampled } else { rank(trace_id) < self.bound }
    }
}

/// A trace is started only once it has been sampled. Its id must be one that a consumer with the
/// same ratio samples too.
impl IdGenerator for Sampler {
    fn new_trace_id(&self) -> TraceId {
        let low = rand::random_range(0..self.bound.max(1)) << 1 | u64::from(rand::random::<bool>());
        let high = rand::random_range(1..=u64::MAX);
        TraceId::from(u128::from(high) << 64 | u128::from(low))
    }

    fn new_span_id(&self) -> SpanId {
        RandomIdGenerator::default().new_span_id()
    }
}
