//! Reading a request's body within the limits.

use std::io::Read;

use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::CONTENT_ENCODING;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::client::HttpClient;
use super::error::Error;
use super::request::ApiRequest;
use crate::model::{FrontEnd, Refusal};
use crate::runtime::memory::ALLOWANCE;
use crate::runtime::workspace::Turn;

/// The memory that finding the records takes for each byte of a body, if they are as short as can be.
const SWELLING: usize = 16;

/// A larger body is unpacked on the blocking pool.
const LARGE_BODY: usize = 256 * 1024;

/// The capacity that a body gets at once. Many bodies that grew in small steps would fragment the heap.
const FIRST_CAPACITY: usize = 256 * 1024;

/// What was made of a request's body, and the turn that lets it be in memory.
pub struct Received<T> {
    pub content: T,
    pub turn: Turn,
}

/// Makes something of a body. It also returns the memory that this needs until the request is answered.
pub type Parser<T> = fn(Bytes) -> Result<(T, usize), Error>;

impl HttpClient {
    /// The whole body, decompressed.
    pub async fn read_body(
        &self,
        request: ApiRequest<'_>,
        limit: usize,
    ) -> Result<Received<Bytes>, Error> {
        // The message that is made of it, and the journal's copy of that.
        self.read_and_parse(request, limit, |body| Ok((body.clone(), 2 * body.len()))).await
    }

    pub async fn read_and_parse<T: Send + 'static>(
        &self,
        ApiRequest { headers, body, .. }: ApiRequest<'_>,
        limit: usize,
        parse: Parser<T>,
    ) -> Result<Received<T>, Error> {
        let encoding =
            headers.get(CONTENT_ENCODING).map(|encoding| encoding.as_bytes().to_ascii_lowercase());
        let gzip = match encoding.as_deref() {
            None | Some(b"identity" | b"") => false,
            Some(b"gzip" | b"x-gzip") => true,
            Some(_) => {
                return Err(Error::Other(
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    "the only Content-Encoding is gzip".to_owned(),
                ));
            }
        };
        // Bytes that do not compress grow a little.
        let wire_limit = if gzip { limit + limit / 64 + 1024 } else { limit };
        if body.size_hint().lower() > wire_limit as u64 {
            return Err(self.too_large(limit));
        }
        let stalled = Error::Other(
            StatusCode::REQUEST_TIMEOUT,
            "request was not finished in time".to_owned(),
        );
        self.reading_body.set(true);
        let bytes = timeout(self.runtime.limits.stall_timeout, self.collect(body, wire_limit))
            .await
            .unwrap_or(Err(stalled))?
            .ok_or_else(|| self.too_large(limit))?;
        self.unpack(bytes.into(), gzip, limit, parse).await
    }

    /// The size of the content is known only once it has been unpacked. So this takes a turn for a
    /// guess, and starts again if that was too small.
    async fn unpack<T: Send + 'static>(
        &self,
        wire: Bytes,
        gzip: bool,
        limit: usize,
        parse: Parser<T>,
    ) -> Result<Received<T>, Error> {
        if !gzip && wire.len() <= ALLOWANCE {
            self.hold(0);
            return Ok(Received { content: parse(wire)?.0, turn: Turn::default() });
        }
        let mut size =
            if gzip { stated_size(&wire).max(wire.len()).min(limit) } else { wire.len() };
        let mut needed = 0;
        loop {
            let mut turn =
                self.runtime.workspace.turn(size.saturating_mul(SWELLING).max(needed)).await;
            let (wire, is_large) = (wire.clone(), size.max(wire.len()) > LARGE_BODY);
            let attempt = move || {
                if gzip {
                    inflate(&wire, size)?.map(parse).transpose()
                } else {
                    parse(wire).map(Some)
                }
            };
            let parsed = if is_large {
                spawn_blocking(attempt).await.map_err(|_| Refusal::Draining)?
            } else {
                attempt()
            };
            match parsed? {
                Some((content, bytes)) if turn.resize(bytes) => {
                    self.hold(0);
                    return Ok(Received { content, turn });
                }
                Some((_, bytes)) => needed = bytes,
                None if size == limit => return Err(self.too_large(limit)),
                None => size = size.saturating_mul(8).max(ALLOWANCE).min(limit),
            }
        }
    }

    /// `None` if the body is longer than `limit`.
    async fn collect(&self, body: &mut Incoming, limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let declared = body.size_hint().upper().and_then(|length| usize::try_from(length).ok());
        let (mut bytes, most) = (Vec::new(), declared.unwrap_or(limit));
        while let Some(frame) = body.frame().await {
            let frame = frame
                .map_err(|error| Error::bad_request(format!("cannot read the body: {error}")))?;
            let Some(data) = frame.data_ref() else { continue };
            let total = bytes.len() + data.len();
            if total > limit {
                return Ok(None);
            }
            // One request may exceed the buffers' limit by itself, but not on top of others.
            if total > ALLOWANCE
                && self.runtime.memory.is_congested()
                && self.runtime.memory.buffered()
                    > self.held() + self.runtime.limits.max_buffers / 2
            {
                return Err(Refusal::Memory.into());
            }
            self.runtime.metrics.bytes_in[FrontEnd::Http].inc_by(data.len() as u64);
            if total > ALLOWANCE {
                bytes.reserve(most.min(FIRST_CAPACITY).saturating_sub(bytes.len()));
            }
            bytes.extend_from_slice(data);
            // Spare capacity counts, since the allocator fills it with pages that others have used.
            self.hold(bytes.capacity().min(most));
        }
        self.finish_body(self.request.get());
        Ok(Some(bytes))
    }

    fn too_large(&self, limit: usize) -> Error {
        self.runtime.metrics.refuse(FrontEnd::Http, &Refusal::TooLarge);
        Error::Other(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is too large: the limit is {limit} bytes"),
        )
    }

    /// Reads past what is left of a refused request, so that a client that is still sending gets the
    /// response instead of a reset.
    pub async fn skip_body(&self, request: u64, body: &mut Incoming) {
        let _ = timeout(self.runtime.limits.stall_timeout, async {
            while let Some(Ok(_)) = body.frame().await {}
        })
        .await;
        self.finish_body(request);
    }
}

/// What gzip's trailer says. It covers only the last member, and may be false.
fn stated_size(gzip: &[u8]) -> usize {
    gzip.last_chunk().map_or(0, |&size| u32::from_le_bytes(size) as usize)
}

/// `None` if the content is longer than `most`.
fn inflate(gzip: &[u8], most: usize) -> Result<Option<Bytes>, Error> {
    // Untouched pages cost nothing, and growing would hold the old and the new buffer at once.
    let mut plain = Vec::with_capacity(most + 1);
    let read = MultiGzDecoder::new(gzip).take(most as u64 + 1).read_to_end(&mut plain);
    read.map_err(|error| Error::bad_request(format!("the body is not valid gzip: {error}")))?;
    Ok((plain.len() <= most).then(|| plain.into()))
}
