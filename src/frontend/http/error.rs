//! Requests that fail, and the statuses that say why.

use hyper::StatusCode;
use serde_json::{Value, json};

use crate::model::Refusal;
use crate::session::Session;
use crate::telemetry::HttpRefusal;

pub enum Error {
    /// With words that say more than its own, if there are any.
    Refused(Refusal, Option<String>),
    /// A refusal that only HTTP has, and its cause.
    Http(HttpRefusal, String),
    /// Nobody answered a question.
    NoReply,
}

impl Error {
    pub fn bad_request(cause: impl ToString) -> Self {
        Self::Http(HttpRefusal::BadRequest, cause.to_string())
    }

    pub fn unsupported(cause: impl ToString) -> Self {
        Self::Http(HttpRefusal::UnsupportedMediaType, cause.to_string())
    }

    pub fn too_large(cause: impl ToString) -> Self {
        Self::Http(HttpRefusal::TooLarge, cause.to_string())
    }

    /// Log shippers retry on 429 and 5xx, and give up on other errors. So any other 4xx is only for
    /// what a retry cannot fix.
    pub fn status(&self, logged_in: bool) -> StatusCode {
        match self {
            Self::NoReply => StatusCode::GATEWAY_TIMEOUT,
            Self::Http(refusal, _) => match refusal {
                HttpRefusal::BadRequest => StatusCode::BAD_REQUEST,
                HttpRefusal::Unauthorized => StatusCode::UNAUTHORIZED,
                HttpRefusal::WebPage => StatusCode::FORBIDDEN,
                HttpRefusal::NotFound => StatusCode::NOT_FOUND,
                HttpRefusal::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
                HttpRefusal::RequestTimeout => StatusCode::REQUEST_TIMEOUT,
                HttpRefusal::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
                HttpRefusal::UnsupportedMediaType => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            },
            Self::Refused(refusal, _) => match refusal {
                Refusal::Malformed(_) => StatusCode::BAD_REQUEST,
                Refusal::TooLarge | Refusal::BatchTooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
                Refusal::NoStream => StatusCode::NOT_FOUND,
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

    pub fn cause(&self) -> String {
        match self {
            Self::Refused(refusal, None) => refusal.to_string(),
            Self::Refused(_, Some(cause)) | Self::Http(_, cause) => cause.clone(),
            Self::NoReply => "no reply came in time".to_owned(),
        }
    }

    /// Counts it, and logs the first of its kind.
    pub fn report(&self, session: &Session) {
        let metrics = &session.runtime().metrics;
        let front_end = session.front_end();
        let reason = match self {
            Self::Refused(refusal, _) => {
                metrics.refuse(front_end, refusal);
                refusal.into()
            }
            &Self::Http(refusal, _) => {
                metrics.http_refusals[refusal].inc();
                metrics.protocol_errors[front_end]
                    .inc_by((refusal == HttpRefusal::BadRequest).into());
                refusal.into()
            }
            Self::NoReply => return,
        };
        metrics.refusal_log.write(front_end, session.peer(), reason, &self.cause());
    }

    /// The body of an answer with this `status`.
    pub fn to_json(&self, status: StatusCode) -> Value {
        let is_uncertain = matches!(self, Self::Refused(refusal, _) if refusal.is_uncertain());
        let mut body = json!({ "error": self.cause() });
        if status == StatusCode::SERVICE_UNAVAILABLE {
            body["outcome"] = if is_uncertain { "unknown" } else { "not_stored" }.into();
        }
        body
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal, None)
    }
}
