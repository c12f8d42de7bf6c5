//! Reading a request's body within the limits.

use std::io::Read;

use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_ENCODING, HeaderMap};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::connection::Link;
use super::error::Error;
use crate::actors::ALLOWANCE;
use crate::model::{FrontEnd, Refusal};

/// What a byte of a batch can come to if its records are very short.
const SWELLING: usize = 8;

/// The room that a body gets at once. Many that grew in small steps would leave garbage of every size.
const FIRST_ROOM: usize = 256 * 1024;

/// Deflate cannot do better than this.
const MAX_INFLATION: usize = 1032;

/// A request's body, and the turn that lets it and the messages made of it be in memory.
pub struct Received {
    pub bytes: Vec<u8>,
    pub turn: Option<OwnedSemaphorePermit>,
}

impl Link {
    /// The whole body, decompressed.
    pub async fn read_body(
        &self,
        headers: &HeaderMap,
        body: &mut Incoming,
        limit: usize,
    ) -> Result<Received, Error> {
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
        let bytes = timeout(self.core.limits.stall_timeout, self.collect(body, wire_limit))
            .await
            .unwrap_or(Err(stalled))?
            .ok_or_else(|| self.too_large(limit))?;
        let size = if gzip { limit } else { bytes.len() };
        let mut turn = if size > ALLOWANCE {
            self.core.memory.workspace(size.saturating_mul(SWELLING)).await
        } else {
            None
        };
        self.hold(0);
        if !gzip {
            return Ok(Received { bytes, turn });
        }
        // Untouched pages cost nothing, and growing would hold the old and the new buffer at once.
        let mut plain =
            Vec::with_capacity((limit + 1).min(bytes.len().saturating_mul(MAX_INFLATION)));
        let unpacked =
            MultiGzDecoder::new(&bytes[..]).take(limit as u64 + 1).read_to_end(&mut plain);
        unpacked
            .map_err(|error| Error::bad_request(format!("the body is not valid gzip: {error}")))?;
        if plain.len() > limit {
            return Err(self.too_large(limit));
        }
        // Only now is it known how much of the turn was needed.
        let needed = (plain.len() * SWELLING).div_ceil(1024);
        let turn = turn.as_mut().and_then(|turn| turn.split(needed.min(turn.num_permits())));
        Ok(Received { bytes: plain, turn })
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
                && self.core.memory.is_congested()
                && self.core.memory.buffered() > self.held() + self.core.limits.max_buffers / 2
            {
                return Err(Refusal::Memory.into());
            }
            self.core.metrics.bytes_in[FrontEnd::Http].inc_by(data.len() as u64);
            if total > ALLOWANCE {
                bytes.reserve(most.min(FIRST_ROOM).saturating_sub(bytes.len()));
            }
            bytes.extend_from_slice(data);
            // Spare capacity counts, since the allocator fills it with pages that others have used.
            self.hold(bytes.capacity().min(most));
        }
        self.finish_body(self.request.get());
        Ok(Some(bytes))
    }

    fn too_large(&self, limit: usize) -> Error {
        self.core.metrics.refuse(FrontEnd::Http, &Refusal::TooLarge);
        Error::Other(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is too large: the limit is {limit} bytes"),
        )
    }

    /// Reads past what is left of a refused request, so that a client that is still sending gets the
    /// response instead of a reset.
    pub async fn skip_body(&self, request: u64, body: &mut Incoming) {
        let _ = timeout(self.core.limits.stall_timeout, async {
            while let Some(Ok(_)) = body.frame().await {}
        })
        .await;
        self.finish_body(request);
    }
}
