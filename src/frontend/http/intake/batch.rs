//! A body of lines, a JSON array, or records with their lengths.

use std::borrow::Cow;

use bytes::Bytes;
use hyper::HeaderMap;
use serde_json::{Value, json};

use super::idempotency::Framing;
use super::{Intake, Options, Tally};
use crate::frontend::http::body::{self, Received};
use crate::frontend::http::client::HttpClient;
use crate::frontend::http::error::Error;
use crate::frontend::http::request::{ApiRequest, media_type};
use crate::model::{Headers, Message, Refusal, text};
use crate::protocol::batch::{self, BadBatch, Binary, Record};
use crate::runtime::slices::{SLICE, Slicer};
use crate::session::{Refused, Retry};

/// How many of a batch's rejections are given with their reasons.
const MAX_REASONS: usize = 100;

/// Roughly the memory of a record on its way into a queue and its journal, besides the body.
const RECORD_SIZE: usize = 256;

pub struct Batch {
    framing: Framing,
    find: Finder,
}

impl Intake for Batch {
    const RETRY: Retry = Retry::Any;

    type Decoded = Vec<Record>;

    fn of(fields: &HeaderMap) -> Result<Self, Error> {
        let media_type = media_type(fields);
        let mentions = |names: &[&str]| names.iter().any(|name| media_type.contains(name));
        if media_type == "application/json" || media_type.ends_with("+json") {
            Ok(Self { framing: Framing::Json, find: batch::json })
        } else if media_type == batch::COUNTED {
            Ok(Self { framing: Framing::Counted, find: batch::counted })
        } else if mentions(&["protobuf", "grpc"]) {
            Err(Error::unsupported(Binary::Protobuf))
        } else if mentions(&["msgpack", "messagepack", "cbor", "avro", "bson", "thrift"]) {
            Err(Error::unsupported(Binary::MessagePack))
        } else {
            Ok(Self { framing: Framing::Lines, find: batch::text })
        }
    }

    fn framing(&self) -> Framing {
        self.framing
    }

    async fn read(
        &self,
        client: &HttpClient,
        request: ApiRequest<'_>,
        _: Option<&Headers>,
    ) -> Result<Received<Records>, Error> {
        let find = self.find;
        body::parse(client, request, client.runtime.limits.max_request, move |raw| split(raw, find))
            .await
    }

    async fn messages(
        client: &HttpClient,
        body: Bytes,
        records: Vec<Record>,
        options: &Options,
    ) -> Result<(Vec<Message>, Refused), Error> {
        let template = options.message(b"");
        let max_message = client.runtime.limits.max_message;
        let sizes = records.iter().flatten().map(|range| range.len());
        client.session.check_memory(&template, sizes.filter(|&size| size <= max_message))?;
        let mut messages = Vec::with_capacity(records.len());
        let mut rejected = Vec::new();
        let mut slicer = Slicer::default();
        for slice in records.chunks(SLICE) {
            for record in slice {
                let position = messages.len() + rejected.len();
                match record {
                    Ok(range) if range.len() <= max_message => {
                        messages.push(template.with_body(&body[range.clone()]));
                    }
                    Ok(_) => rejected.push((position, Refusal::TooLarge)),
                    Err(cause) => rejected.push((position, Refusal::Malformed(cause))),
                }
            }
            slicer.count(slice.len()).await;
        }
        Ok((messages, rejected))
    }

    fn answer(tally: Tally<'_>) -> Box<str> {
        let passed_over = (0..).zip(tally.refused).take_while(|(at, (refused, _))| at == refused);
        let first_id = tally.first_id.after(passed_over.count() as u64);
        let first_id = Some(first_id).filter(|_| tally.accepted > 0);
        let mut answer = Self::counts(tally);
        first_id.into_iter().for_each(|id| answer["message_id"] = id.to_string().into());
        answer.to_string().into()
    }
}

impl Batch {
    /// The answer without an id.
    pub fn counts(Tally { accepted, rejected, refused, .. }: Tally<'_>) -> Value {
        let mut answer =
            json!({ "accepted": accepted, "rejected": rejected.len() + refused.len() });
        let mut reasons =
            Vec::from_iter(rejected.iter().take(MAX_REASONS).map(|(at, why)| (*at, why)));
        let mut skipped = 0;
        for (at, refusal) in refused.iter().take(MAX_REASONS) {
            while rejected.get(skipped).is_some_and(|&(position, _)| position <= at + skipped) {
                skipped += 1;
            }
            reasons.push((at + skipped, refusal));
        }
        reasons.sort_by_key(|&(position, _)| position);
        if !reasons.is_empty() {
            let shown = |(index, why): &(usize, &Refusal)| json!({ "index": index, "reason": why.to_string() });
            answer["errors"] = reasons.iter().take(MAX_REASONS).map(shown).collect();
        }
        answer
    }
}

/// A batch as UTF-8, and where its records are.
type Records = (Bytes, Vec<Record>);

type Finder = fn(&[u8]) -> Result<Vec<Record>, BadBatch>;

fn split(raw: Bytes, find: Finder) -> Result<(Records, usize), Error> {
    match batch::binary_format(&raw) {
        Some(packed @ Binary::Compressed(_)) => return Err(Error::bad_request(packed)),
        Some(binary) => return Err(Error::unsupported(binary)),
        None => {}
    }
    let body = match text::unmark(&raw).map_err(Error::bad_request)? {
        Cow::Borrowed(body) => raw.slice_ref(body),
        Cow::Owned(body) => body.into(),
    };
    let records = find(&body).map_err(|bad| match bad {
        BadBatch::NotJson(_) | BadBatch::NotCounted(_) => Error::bad_request(bad),
        BadBatch::TooMany => Error::too_large(bad),
    })?;
    let memory = 2 * body.len() + records.len() * RECORD_SIZE;
    Ok(((body, records), memory))
}
