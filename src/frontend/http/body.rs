//! Reading a request's body within the limits.

use std::pin::pin;

use bytes::Bytes;
use futures_util::future::poll_immediate;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_ENCODING, HeaderValue};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::client::HttpClient;
use super::error::Error;
use super::request::ApiRequest;
use crate::model::Refusal;
use crate::protocol::compression::Compression;
use crate::runtime::memory::ALLOWANCE;
use crate::runtime::workspace::UnpackPermit;
use crate::telemetry::HttpRefusal;

/// The memory that finding the records takes for each byte of a body, if they are as short as can be.
const SWELLING: usize = 16;

/// A larger body is unpacked on the blocking pool.
const LARGE_BODY: usize = 256 * 1024;

/// The capacity that a body gets at once. Many bodies that grew in small steps would fragment the heap.
const FIRST_CAPACITY: usize = 256 * 1024;

/// What was made of a request's body, and the permit that lets it be in memory.
pub struct Received<T> {
    pub content: T,
    pub permit: UnpackPermit,
}

/// Makes something of a body. It also returns the memory that this needs until the request is answered.
pub trait Parser<T>: Fn(Bytes) -> Result<(T, usize), Error> + Clone + Send + 'static {}

impl<T, F: Fn(Bytes) -> Result<(T, usize), Error> + Clone + Send + 'static> Parser<T> for F {}

/// What a field such as `Content-Encoding` names.
pub fn compression_of(field: Option<&HeaderValue>) -> Result<Option<Compression>, Error> {
    match field.map_or("", |name| name.to_str().unwrap_or("?")).trim() {
        name if name.is_empty() || name.eq_ignore_ascii_case("identity") => Ok(None),
        name => name.parse().map(Some).map_err(|_| {
            Error::unsupported("the Content-Encoding must be gzip, deflate, zstd or snappy")
        }),
    }
}

/// The whole body, decompressed.
pub async fn read(
    client: &HttpClient,
    request: ApiRequest<'_>,
    limit: usize,
) -> Result<Received<Bytes>, Error> {
    // The message that is made of it, and the journal's copy of that.
    parse(client, request, limit, |body: Bytes| Ok((body.clone(), 2 * body.len()))).await
}

pub async fn parse<T: Send + 'static>(
    client: &HttpClient,
    ApiRequest { headers, body, .. }: ApiRequest<'_>,
    limit: usize,
    parser: impl Parser<T>,
) -> Result<Received<T>, Error> {
    let compression = compression_of(headers.get(CONTENT_ENCODING))?;
    let wire = read_wire(client, body, limit, compression.is_some()).await?;
    unpack(client, wire, compression, limit, parser).await
}

/// The body as it was sent. `limit` is for its content.
pub async fn read_wire(
    client: &HttpClient,
    body: &mut Incoming,
    limit: usize,
    is_packed: bool,
) -> Result<Bytes, Error> {
    // Bytes that do not compress grow a little.
    let wire_limit = if is_packed { limit + limit / 64 + 1024 } else { limit };
    if body.size_hint().lower() > wire_limit as u64 {
        return Err(too_large(limit));
    }
    let stalled =
        |_| Error::Http(HttpRefusal::RequestTimeout, "request was not finished in time".to_owned());
    client.reading_body.set(true);
    // A small body has usually come with its head, and then needs no timer.
    let mut collecting = pin!(collect(client, body, wire_limit));
    let bytes = match poll_immediate(&mut collecting).await {
        Some(bytes) => bytes,
        None => {
            // The socket cannot tell which of its streams is waiting.
            if client.stream.is_some() {
                client.note_silence();
            }
            timeout(client.runtime.limits.stall_timeout, collecting).await.map_err(stalled)?
        }
    }?;
    bytes.map(Bytes::from).ok_or_else(|| too_large(limit))
}

/// The size of the content is known only once it has been unpacked. So this takes a permit for a
/// guess, and starts again if that was too small.
pub async fn unpack<T: Send + 'static>(
    client: &HttpClient,
    wire: Bytes,
    compression: Option<Compression>,
    limit: usize,
    parser: impl Parser<T>,
) -> Result<Received<T>, Error> {
    if compression.is_none() && wire.len() <= ALLOWANCE {
        client.hold(0);
        return Ok(Received { content: parser(wire)?.0, permit: UnpackPermit::default() });
    }
    let stated = compression.and_then(|compression| compression.stated_size(&wire));
    let mut size = stated.unwrap_or(0).max(wire.len()).min(limit);
    let mut needed = 0;
    loop {
        let mut permit =
            client.runtime.workspace.permit(size.saturating_mul(SWELLING).max(needed)).await;
        let is_large = size.max(wire.len()) > LARGE_BODY;
        let wire = wire.clone();
        let parser = parser.clone();
        let attempt = move || match compression {
            Some(compression) => {
                let invalid = |error| {
                    Error::bad_request(format!("the body is not valid {compression}: {error}"))
                };
                compression
                    .unpack(&wire, size)
                    .map_err(invalid)?
                    .map(|plain| parser(plain.into()))
                    .transpose()
            }
            None => parser(wire).map(Some),
        };
        let parsed = if is_large {
            spawn_blocking(attempt).await.map_err(|_| Refusal::Draining)?
        } else {
            attempt()
        };
        match parsed? {
            Some((content, bytes)) if permit.resize(bytes) => {
                client.hold(0);
                return Ok(Received { content, permit });
            }
            Some((_, bytes)) => needed = bytes,
            None if size == limit => return Err(too_large(limit)),
            None => size = size.saturating_mul(8).max(ALLOWANCE).min(limit),
        }
    }
}

/// `None` if the body is longer than `limit`.
async fn collect(
    client: &HttpClient,
    body: &mut Incoming,
    limit: usize,
) -> Result<Option<Vec<u8>>, Error> {
    let declared = body.size_hint().upper().and_then(|length| usize::try_from(length).ok());
    let mut bytes = Vec::new();
    let most = declared.unwrap_or(limit);
    // hyper would report the end only after another turn of the connection.
    while !body.is_end_stream()
        && let Some(frame) = body.frame().await
    {
        let frame =
            frame.map_err(|error| Error::bad_request(format!("cannot read the body: {error}")))?;
        let Some(data) = frame.data_ref() else { continue };
        let total = bytes.len() + data.len();
        if total > limit {
            return Ok(None);
        }
        // One request may exceed the buffers' limit by itself, but not on top of others.
        if total > ALLOWANCE
            && client.runtime.memory.is_congested()
            && client.runtime.memory.buffered()
                > client.held() + client.runtime.limits.max_buffers / 2
        {
            return Err(Refusal::Memory.into());
        }
        client.runtime.metrics.bytes_in[client.session.front_end()].inc_by(data.len() as u64);
        if total > ALLOWANCE {
            bytes.reserve(most.min(FIRST_CAPACITY).saturating_sub(bytes.len()));
        }
        bytes.extend_from_slice(data);
        // Spare capacity counts, since the allocator fills it with pages that others have used.
        client.hold(bytes.capacity().min(most));
    }
    client.finish_body(client.request.get());
    Ok(Some(bytes))
}

/// Reads past what is left of a refused request, so that a client that is still sending gets the
/// response instead of a reset.
pub async fn skip(client: &HttpClient, request: u64, body: &mut Incoming) {
    let _ = timeout(client.runtime.limits.stall_timeout, async {
        while let Some(Ok(_)) = body.frame().await {}
    })
    .await;
    client.finish_body(request);
}

fn too_large(limit: usize) -> Error {
    Error::too_large(format!("the body is too large: the limit is {limit} bytes"))
}
