//! Trying again while the broker is away or full.

use std::thread;
use std::time::{Duration, Instant};

use super::complain;
use super::error::Error;
use crate::model::Backoff;

pub const FOREVER: Duration = Duration::MAX;

const BACKOFF: Backoff = Backoff::of_millis(100, 5000);

/// Repeats `attempt` while it fails in a way that may pass, for as long as `timeout` lasts.
pub fn retry<T>(timeout: Duration, attempt: impl Fn() -> Result<T, Error>) -> Result<T, Error> {
    let start = Instant::now();
    let mut backoff = BACKOFF.first;
    let mut reported = None;
    loop {
        let error = match attempt() {
            Err(error) if error.is_transient() && start.elapsed() < timeout => error,
            Ok(answer) if reported.is_some() => {
                complain(&format!("resumed after {:.1} s", start.elapsed().as_secs_f64()));
                return Ok(answer);
            }
            outcome => return outcome,
        };
        // An outage takes one line for each cause, however long it lasts.
        let cause = error.to_string();
        if reported.as_ref() != Some(&cause) {
            complain(&format!("{cause} (retrying)"));
            reported = Some(cause);
        }
        // Chance spreads out the clients that lost the same broker.
        let mut pause = backoff.mul_f64(rand::random_range(0.5..1.0));
        if let Error::Refused { retry_after: Some(asked), .. } = error {
            pause = pause.max(asked.min(BACKOFF.longest));
        }
        thread::sleep(pause.min(timeout.saturating_sub(start.elapsed())));
        backoff = BACKOFF.next(backoff);
    }
}
