//! What every operation needs: its client, and the wording of answers and failures.

use hyper::header::{HOST, HeaderName, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use serde::Serialize;

use crate::frontend::http::client::HttpClient;
use crate::frontend::http::error::Error;
use crate::frontend::http::payload::Payload;
use crate::model::access::Right;
use crate::model::{Destination, Kind, Name, Refusal};
use crate::protocol::sqs::{Code, Fault, QueueUrl};
use crate::session::{Session, explain};
use crate::telemetry::HttpRefusal;

pub const JSON: &str = "application/x-amz-json-1.0";

pub struct Context<'a> {
    pub client: &'a HttpClient,
    pub fields: &'a HeaderMap,
    /// The one that the client has signed for.
    pub region: &'a str,
}

impl Context<'_> {
    pub fn session(&self) -> &Session {
        &self.client.session
    }

    /// Fails with the name of the right.
    pub fn need(&self, right: Right, queue: &Name) -> Result<(), Failure> {
        self.session().check(right, Kind::Queue, queue).map_err(|refusal| {
            let cause =
                explain::missing_right(self.session(), right, &Destination::queue(queue.clone()));
            Error::Refused(refusal, Some(cause)).into()
        })
    }

    /// A queue's URL, at the address that the client has used.
    pub fn url(&self, queue: &str) -> String {
        let is_secure = self.client.api.has_tls
            || self.fields.get("x-forwarded-proto").is_some_and(|it| it == "https");
        let host = self
            .fields
            .get(HOST)
            .and_then(|host| host.to_str().ok())
            .filter(|host| host.len() <= 260);
        let origin = format!(
            "{}://{}",
            if is_secure { "https" } else { "http" },
            host.unwrap_or("localhost")
        );
        QueueUrl::text(&origin, queue)
    }
}

pub enum Failure {
    /// One that only SQS has.
    Own(Fault),
    Common(Error),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Own(fault)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Common(error)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Common(refusal.into())
    }
}

impl Failure {
    /// Counts and logs it as any other refusal, and words it for the client.
    pub fn report(self, client: &HttpClient) -> Fault {
        match self {
            Self::Common(error) => {
                error.report(&client.session);
                fault_of(&error)
            }
            Self::Own(fault) => {
                let kind = match fault.code {
                    Code::QueueDoesNotExist
                    | Code::ResourceNotFoundException
                    | Code::MessageNotInflight => HttpRefusal::NotFound,
                    code if code.status() == 403 => HttpRefusal::Unauthorized,
                    _ => HttpRefusal::BadRequest,
                };
                Error::Http(kind, fault.message.clone()).report(&client.session);
                fault
            }
        }
    }
}

fn fault_of(error: &Error) -> Fault {
    let code = match error.status(true).as_u16() {
        401 | 403 => Code::AccessDenied,
        429 => Code::RequestThrottled,
        500 => Code::InternalError,
        408 | 501.. => Code::ServiceUnavailable,
        _ => Code::InvalidParameterValue,
    };
    code.because(error.cause())
}

pub fn answer(value: &impl Serialize) -> Payload {
    let mut payload = Payload::json(value);
    payload.content_type = JSON;
    payload
}

pub fn refusal(fault: &Fault) -> Payload {
    let name = const { HeaderName::from_static("x-amzn-query-error") };
    let field = HeaderValue::try_from(fault.query_error()).map(|value| (name, value));
    let status = StatusCode::from_u16(fault.code.status()).unwrap_or(StatusCode::BAD_REQUEST);
    answer(&fault.to_json()).with_status(status).with_fields(field.into_iter().collect())
}

/// For a request that is refused before it is looked at.
pub fn failure(_: &HeaderMap, error: &Error, _: StatusCode) -> Payload {
    refusal(&fault_of(error))
}
