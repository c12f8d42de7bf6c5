//! A body that is one message.

use bytes::Bytes;
use hyper::HeaderMap;

use super::idempotency::Framing;
use super::{Intake, Options, Tally};
use crate::frontend::http::body::{self, Received};
use crate::frontend::http::client::HttpClient;
use crate::frontend::http::error::Error;
use crate::frontend::http::request::ApiRequest;
use crate::model::{Headers, Message};
use crate::session::{Refused, Retry};

pub struct Single;

impl Intake for Single {
    const RETRY: Retry = Retry::Any;
    const IS_BATCH: bool = false;

    type Decoded = ();

    fn of(_: &HeaderMap) -> Result<Self, Error> {
        Ok(Self)
    }

    fn framing(&self) -> Framing {
        Framing::Single
    }

    async fn read(
        &self,
        client: &HttpClient,
        request: ApiRequest<'_>,
        _: Option<&Headers>,
    ) -> Result<Received<(Bytes, ())>, Error> {
        let Received { content, permit } =
            body::read(client, request, client.runtime.limits.max_message).await?;
        Ok(Received { content: (content, ()), permit })
    }

    async fn messages(
        _: &HttpClient,
        body: Bytes,
        (): (),
        options: &Options,
    ) -> Result<(Vec<Message>, Refused), Error> {
        Ok((vec![options.message(&body)], Refused::new()))
    }

    fn answer(Tally { first_id, .. }: Tally<'_>) -> Box<str> {
        format!(r#"{{"accepted":1,"rejected":0,"message_id":"{first_id}"}}"#).into()
    }
}
