//! Why a sink could not deliver.

use std::time::Duration;

use crate::telemetry::sinks::Trouble;

pub struct Failure {
    pub trouble: Trouble,
    /// For the log and the status page. It has nothing that the far end wrote, which may quote a secret.
    pub cause: String,
    /// For a dead letter: the cause, and what the far end wrote.
    pub detail: String,
    pub retry_after: Option<Duration>,
}

impl Failure {
    pub fn new(trouble: Trouble, cause: String) -> Self {
        Self { trouble, detail: cause.clone(), cause, retry_after: None }
    }
}
