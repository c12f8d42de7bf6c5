//! Messages that come back from an archive, with their own ids and headers.

use std::time::Duration;

use bytes::Bytes;
use hyper::HeaderMap;

use super::idempotency::Framing;
use super::{Batch, Intake, Options, Tally, record_limits};
use crate::frontend::http::body::{self, Received};
use crate::frontend::http::client::HttpClient;
use crate::frontend::http::error::Error;
use crate::frontend::http::request::ApiRequest;
use crate::model::{Headers, Message, text};
use crate::protocol::records::Records;
use crate::protocol::{batch, restore};
use crate::session::{Refused, Retry};

/// How far ahead the clock of the broker that wrote a file may have been.
const CLOCK_SKEW: Duration = Duration::from_hours(1);

pub struct Restore;

impl Intake for Restore {
    const RETRY: Retry = Retry::Any;

    type Decoded = Records;

    fn of(_: &HeaderMap) -> Result<Self, Error> {
        Ok(Self)
    }

    fn framing(&self) -> Framing {
        Framing::Restored
    }

    async fn read(
        &self,
        client: &HttpClient,
        request: ApiRequest<'_>,
        headers: Option<&Headers>,
    ) -> Result<Received<(Bytes, Records)>, Error> {
        let who = client.session.who();
        let added = Headers::pairs(headers).chain([(restore::RESTORED_BY, who.label())]);
        let added = Headers::layer(&mut added.collect(), Box::default(), None);
        let limits = record_limits(client);
        let latest = client.runtime.clock.now() + CLOCK_SKEW;
        let parser = move |raw: Bytes| {
            if let Some(binary) = batch::binary_format(&raw) {
                return Err(Error::bad_request(binary));
            }
            let text = text::unmark(&raw).map_err(Error::bad_request)?;
            let lines = batch::lines(&text).map_err(Error::too_large)?;
            let lines = lines.into_iter().flatten().map(|line| &text[line]);
            let records = restore::read(lines, &added, latest, limits).map_err(Error::too_large)?;
            let memory = 2 * records.memory_size;
            Ok(((raw, records), memory))
        };
        body::parse(client, request, client.runtime.limits.max_request, parser).await
    }

    async fn messages(
        _: &HttpClient,
        _: Bytes,
        records: Records,
        options: &Options,
    ) -> Result<(Vec<Message>, Refused), Error> {
        Ok(options.apply_to_all(records))
    }

    fn answer(tally: Tally<'_>) -> Box<str> {
        Batch::counts(tally).to_string().into()
    }
}
