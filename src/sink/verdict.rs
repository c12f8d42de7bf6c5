//! What came of a write or a request.

use std::time::Duration;

use crate::telemetry::sinks::FailureKind;

pub enum Verdict {
    Accepted,
    /// The destination took the request, and has said this about it. OTLP tells how many records it
    /// rejects, and not which.
    AcceptedWithRemark {
        rejected: usize,
        remark: String,
    },
    Failed(Failure),
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: FailureKind,
    pub blame: Blame,
    /// For the log and the console. It has nothing that the destination wrote, which may quote a
    /// secret.
    pub cause: String,
    /// The cause with what the destination wrote, if it answered.
    pub detail: Option<String>,
}

/// Whose fault a failure may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// No message can be at fault.
    Outage { retry_after: Option<Duration> },
    /// A gateway has given the request up. A smaller one might be in time.
    GatewayTimeout,
    /// The request timed out, or its connection broke. It may have been too large, and a message may
    /// be what hangs or crashes the destination.
    NoAnswer,
    /// A message may be at fault, or the destination may be refusing everything.
    Refusal(RefusalKind),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    /// The destination says that the content is bad.
    Invalid,
    /// The same, from one that has kept the good part.
    PartlyKept,
    TooLarge,
    /// The same message may be accepted another time.
    Other,
}

impl Failure {
    pub fn outage(kind: FailureKind, cause: String) -> Self {
        Self { kind, blame: Blame::Outage { retry_after: None }, cause, detail: None }
    }
}
