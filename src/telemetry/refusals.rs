//! Why clients are refused or disconnected, and the log of that.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use enum_map::Enum;
use parking_lot::Mutex;
use strum::IntoStaticStr;

use crate::model::{FrontEnd, text};

/// Why the broker closed a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Disconnect {
    SlowSubscriber,
    Buffers,
    Stalled,
    Idle,
    Revoked,
    /// A subscriber, whose replica has lost touch with the others.
    Cluster,
}

/// Why an HTTP request was refused, where no [`Refusal`] says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum HttpRefusal {
    BadRequest,
    Unauthorized,
    WebPage,
    NotFound,
    MethodNotAllowed,
    RequestTimeout,
    TooLarge,
    UnsupportedMediaType,
}

/// Each kind of refusal is logged once in this time.
const REFUSAL_LOG_PERIOD: Duration = Duration::from_secs(600);

/// When each kind of refusal was last logged, by protocol and reason.
#[derive(Default)]
pub struct RefusalLog(Mutex<HashMap<(&'static str, &'static str), Instant>>);

impl RefusalLog {
    /// Log shippers often drop a refused batch without a word, so this line may be the only sign.
    pub fn write(&self, front_end: FrontEnd, peer: &str, reason: &'static str, cause: &str) {
        let protocol = front_end.into();
        let now = Instant::now();
        let mut logged = self.0.lock();
        if logged.get(&(protocol, reason)).is_none_or(|&at| now - at >= REFUSAL_LOG_PERIOD) {
            logged.insert((protocol, reason), now);
            let cause = text::start(cause, 300);
            tracing::warn!(
                peer,
                protocol,
                reason,
                cause,
                "refused a request; more of its kind are only counted"
            );
        }
    }
}
