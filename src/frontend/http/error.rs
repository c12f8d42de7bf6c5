//! Requests that fail, and the statuses that say why.

use hyper::StatusCode;
use serde_json::{Value, json};

use crate::actors::queue::Replies;
use crate::model::{Outcome, Refusal};

pub enum Error {
    Refused(Refusal),
    /// An error that only HTTP has.
    Other(StatusCode, String),
}

impl Error {
    pub fn bad_request(cause: impl ToString) -> Self {
        Self::Other(StatusCode::BAD_REQUEST, cause.to_string())
    }

    /// Log shippers retry on 429 and 5xx, and give up on other errors. So any other 4xx is only for
    /// what a retry cannot fix.
    pub fn status(&self, logged_in: bool) -> StatusCode {
        match self {
            Self::Other(status, _) => *status,
            Self::Refused(refusal) => match refusal {
                Refusal::Malformed(_) => StatusCode::BAD_REQUEST,
                Refusal::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
                Refusal::KeyReused => StatusCode::UNPROCESSABLE_ENTITY,
                Refusal::Permission if logged_in => StatusCode::FORBIDDEN,
                Refusal::Permission => StatusCode::UNAUTHORIZED,
                Refusal::Hook(_) => StatusCode::FORBIDDEN,
                Refusal::HookFailed => StatusCode::INTERNAL_SERVER_ERROR,
                full if full.is_full() => StatusCode::TOO_MANY_REQUESTS,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            },
        }
    }

    /// The body of an answer with this `status`.
    pub fn to_json(&self, status: StatusCode) -> Value {
        let (cause, is_uncertain) = match self {
            Self::Refused(refusal) => (refusal.to_string(), refusal.is_uncertain()),
            Self::Other(_, cause) => (cause.clone(), false),
        };
        let mut body = json!({ "error": cause });
        if status == StatusCode::SERVICE_UNAVAILABLE {
            body["outcome"] = if is_uncertain { "unknown" } else { "not_stored" }.into();
        }
        body
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// The replies, unless they start with a refusal.
pub fn accepted(replies: Replies) -> Result<Replies, Error> {
    match replies.outcomes().first() {
        Some(Outcome::Refused(refusal)) => Err(refusal.clone().into()),
        _ => Ok(replies),
    }
}
