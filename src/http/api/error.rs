//! Requests that fail, and the statuses that say why.

use hyper::StatusCode;

use crate::model::Refusal;

pub enum Error {
    Refused(Refusal),
    /// What the core has no word for.
    Other(StatusCode, String),
}

impl Error {
    pub fn bad_request(cause: impl ToString) -> Self {
        Self::Other(StatusCode::BAD_REQUEST, cause.to_string())
    }

    /// Log shippers retry on 429 and 5xx and give up on other errors, so only what a retry cannot
    /// mend is any other 4xx.
    pub fn status(&self, logged_in: bool) -> StatusCode {
        match self {
            Self::Other(status, _) => *status,
            Self::Refused(refusal) => match refusal {
                Refusal::Malformed(_) => StatusCode::BAD_REQUEST,
                Refusal::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
                Refusal::Permission if logged_in => StatusCode::FORBIDDEN,
                Refusal::Permission => StatusCode::UNAUTHORIZED,
                Refusal::Hook(_) => StatusCode::FORBIDDEN,
                Refusal::HookFailed => StatusCode::INTERNAL_SERVER_ERROR,
                full if full.is_full() => StatusCode::TOO_MANY_REQUESTS,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            },
        }
    }

    pub fn cause(&self) -> String {
        match self {
            Self::Refused(refusal) => refusal.to_string(),
            Self::Other(_, cause) => cause.clone(),
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
