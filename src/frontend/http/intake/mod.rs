//! The requests that bring messages. Each format is an [`Intake`], and [`ingest`] has the steps that
//! they all take.

mod batch;
mod idempotency;
mod loki;
pub mod otlp;
mod restore;
mod single;

pub use batch::Batch;
use bytes::Bytes;
use hyper::HeaderMap;
use idempotency::{Framing, Try, key_of, recall};
pub use loki::Loki;
pub use otlp::Otlp;
pub use restore::Restore;
use serde::Deserialize;
pub use single::Single;

use super::body::Received;
use super::client::HttpClient;
use super::error::Error;
use super::payload::Payload;
use super::request::{ApiRequest, DurationOption};
use crate::model::{Destination, Headers, Message, MessageId, Refusal};
use crate::protocol::records::{Limits, Records};
use crate::session::{Refused, Retry, Storing, explain};

/// A format in which requests bring messages.
pub trait Intake: Sized {
    const RETRY: Retry;
    /// Whether a request can succeed although some of its records are refused.
    const IS_BATCH: bool = true;

    /// The records of a body.
    type Decoded;

    /// Fails if the request's head names a variant that is not supported.
    fn of(fields: &HeaderMap) -> Result<Self, Error>;

    fn framing(&self) -> Framing;

    /// Reads and decodes the body. It returns the body too, since an idempotency key stands for that.
    /// `headers` are those that the sender gives all the messages.
    async fn read(
        &self,
        client: &HttpClient,
        request: ApiRequest<'_>,
        headers: Option<&Headers>,
    ) -> Result<Received<(Bytes, Self::Decoded)>, Error>;

    /// Returns the messages, and the records that cannot become one.
    async fn messages(
        client: &HttpClient,
        body: Bytes,
        decoded: Self::Decoded,
        options: &Options,
    ) -> Result<(Vec<Message>, Refused), Error>;

    /// What the sender is told, in the form in which it is kept for repeats.
    fn answer(tally: Tally<'_>) -> Box<str>;

    fn respond(&self, answer: Box<str>) -> Payload {
        Payload::encoded(answer)
    }
}

/// What has become of a request's records.
pub struct Tally<'a> {
    first_id: MessageId,
    accepted: usize,
    /// Those that did not become messages, by position in the request.
    rejected: &'a Refused,
    /// The messages that were refused on their own, by position among the messages.
    refused: &'a Refused,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Options {
    pub priority: Option<u64>,
    pub ttl: Option<DurationOption>,
    pub delay: Option<DurationOption>,
}

impl Options {
    pub fn message(&self, body: &[u8]) -> Message {
        let mut message = Message::new(body);
        self.apply_to(&mut message);
        message
    }

    fn apply_to_all(
        &self,
        Records { mut messages, rejected, .. }: Records,
    ) -> (Vec<Message>, Refused) {
        messages.iter_mut().for_each(|message| self.apply_to(message));
        (messages, rejected)
    }

    fn apply_to(&self, message: &mut Message) {
        message.priority = self.priority.unwrap_or(Message::DEFAULT_PRIORITY);
        message.set_ttl(self.ttl.map(|ttl| ttl.0));
        message.set_delay(self.delay.unwrap_or_default().0);
    }
}

fn record_limits(client: &HttpClient) -> Limits {
    let own = &client.runtime.limits;
    Limits { max_message: own.max_message, memory: (4 * own.max_request).min(own.max_memory / 2) }
}

pub async fn ingest<I: Intake>(
    client: &HttpClient,
    to: Destination,
    request: ApiRequest<'_>,
) -> Result<Payload, Error> {
    let (options, headers): (Options, _) = request.options_and_headers(&client.session)?;
    let key = key_of(request.headers, &to)?;
    client.session.check_send(&to)?;
    let intake = I::of(request.headers)?;
    // The permit is named first so that it ends last.
    let Received { mut permit, content: (body, decoded) } =
        intake.read(client, request, headers.as_ref()).await?;
    let claim =
        match recall(&client.session, &to, key, &body, intake.framing(), &mut permit).await? {
            Try::Repeat(answer) => return Ok(intake.respond(answer)),
            Try::First(claim) => claim,
        };
    let (messages, rejected) = I::messages(client, body, decoded, &options).await?;

    let size = explain::Size::of(&messages);
    let answer = |first_id, refused: &Refused| {
        I::answer(Tally {
            first_id,
            accepted: size.messages - refused.len(),
            rejected: &rejected,
            refused,
        })
    };
    let storing = Storing { headers, claim, permit, retry: I::RETRY, answer: &answer };
    let (answer, refused) = match client.session.store(to.clone(), messages, storing).await {
        Ok(stored) => stored,
        Err(Refusal::TooLarge) if !I::IS_BATCH => return Err(Refusal::TooLarge.into()),
        Err(refusal) => {
            let cause = Box::pin(explain::send(&client.session, &to, size, &refusal)).await;
            return Err(Error::Refused(refusal, Some(cause)));
        }
    };
    let mut refusals = rejected.into_iter().chain(refused).map(|(_, refusal)| refusal);
    match refusals.next().map(Error::from) {
        Some(error) if I::IS_BATCH => error.report(&client.session),
        Some(error) => return Err(error),
        None => {}
    }
    refusals.for_each(|refusal| client.runtime.metrics.refuse(client.api.front_end, &refusal));
    Ok(intake.respond(answer))
}
