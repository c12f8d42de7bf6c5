//! Loki's push API.

use bytes::Bytes;
use hyper::header::CONTENT_ENCODING;
use hyper::{HeaderMap, StatusCode};

use super::idempotency::Framing;
use super::{Intake, Options, Tally, record_limits};
use crate::frontend::http::body::{self, Received};
use crate::frontend::http::client::HttpClient;
use crate::frontend::http::error::Error;
use crate::frontend::http::payload::Payload;
use crate::frontend::http::request::{ApiRequest, media_type};
use crate::model::{Headers, Message, text};
use crate::protocol::compression::Compression;
use crate::protocol::loki::{self, BadPush};
use crate::protocol::records::Records;
use crate::session::{Refused, Retry, source};

pub struct Loki {
    is_json: bool,
}

impl Intake for Loki {
    const RETRY: Retry = Retry::Whole;

    type Decoded = Records;

    fn of(fields: &HeaderMap) -> Result<Self, Error> {
        Ok(Self { is_json: media_type(fields) == "application/json" })
    }

    fn framing(&self) -> Framing {
        Framing::Loki
    }

    async fn read(
        &self,
        client: &HttpClient,
        request: ApiRequest<'_>,
        headers: Option<&Headers>,
    ) -> Result<Received<(Bytes, Records)>, Error> {
        let Self { is_json } = *self;
        let tenant = request.headers.get("x-scope-orgid").and_then(|it| it.to_str().ok());
        let headers = Headers::replacing(headers, |_| false, tenant.map(|it| ("loki.tenant", it)));
        let common = source::add_to(&client.session, headers.as_ref());
        let limits = record_limits(client);
        let parser = move |body: Bytes| {
            let records = match is_json {
                true => loki::from_json(
                    &text::unmark(&body).map_err(Error::bad_request)?,
                    common.as_ref(),
                    limits,
                ),
                false => loki::from_protobuf(&body, common.as_ref(), limits),
            };
            let records = records.map_err(|bad| match bad {
                BadPush::TooLarge(_) => Error::too_large(bad),
                _ => Error::bad_request(bad),
            })?;
            let memory = 2 * records.memory_size;
            Ok(((body, records), memory))
        };
        let limit = client.runtime.limits.max_request;
        if is_json {
            return body::parse(client, request, limit, parser).await;
        }
        // Protobuf always comes in Snappy, whether the request says so or not.
        let packed = match body::compression_of(request.headers.get(CONTENT_ENCODING))? {
            None | Some(Compression::Snappy) => {
                body::read_wire(client, request.body, limit, true).await?
            }
            Some(_) => body::read(client, request, limit).await?.content,
        };
        client.hold(packed.len());
        body::unpack(client, packed, Some(Compression::Snappy), limit, parser).await
    }

    async fn messages(
        _: &HttpClient,
        _: Bytes,
        records: Records,
        options: &Options,
    ) -> Result<(Vec<Message>, Refused), Error> {
        Ok(options.apply_to_all(records))
    }

    fn answer(Tally { accepted, rejected, refused, .. }: Tally<'_>) -> Box<str> {
        let Some((_, why)) = rejected.first().or(refused.first()) else { return Box::default() };
        let count = rejected.len() + refused.len();
        format!("{accepted} entries were accepted and {count} rejected, the first because: {why}")
            .into()
    }

    /// As Loki does, it keeps the good entries and answers 400, which senders log and do not repeat.
    fn respond(&self, answer: Box<str>) -> Payload {
        let status =
            if answer.is_empty() { StatusCode::NO_CONTENT } else { StatusCode::BAD_REQUEST };
        Payload::typed("text/plain; charset=utf-8", String::from(answer)).with_status(status)
    }
}
