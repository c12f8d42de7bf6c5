//! What a handler answers, and the body of the response.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::body::{Body, Bytes, Frame, SizeHint};
use hyper::{HeaderMap, StatusCode};
use tokio::time::{Instant, Sleep, sleep};

use super::client::{Chunk, HttpClient};
use super::events::Events;
use crate::actors::queue::Replies;
use crate::runtime::memory::ALLOWANCE;

/// How much of a subscription is encoded at a time.
const EVENT_CHUNK: usize = 32 * 1024;

/// A comment goes out after this much silence, so that proxies keep the stream open.
const HEARTBEAT: Duration = Duration::from_secs(15);

pub struct Payload {
    pub status: StatusCode,
    pub content_type: &'static str,
    /// Fields for the head, besides the usual ones.
    pub fields: Option<Box<HeaderMap>>,
    bytes: Option<Bytes>,
    /// The messages in `bytes`.
    replies: Vec<Replies>,
    /// What follows `bytes`, and when the next comment is due.
    events: Option<Box<(Events, Pin<Box<Sleep>>)>>,
    trailers: Option<Box<HeaderMap>>,
    client: Option<Rc<HttpClient>>,
}

impl Payload {
    pub fn json(value: &impl serde::Serialize) -> Self {
        // Neither the broker's own types nor a vector can fail.
        Self::whole(serde_json::to_vec(value).unwrap_or_default(), Vec::new())
    }

    /// JSON that is already text.
    pub fn encoded(json: Box<str>) -> Self {
        Self::whole(json.into_boxed_bytes().into(), Vec::new())
    }

    /// The same, with the messages that are in it.
    pub fn whole(json: Vec<u8>, replies: Vec<Replies>) -> Self {
        Self { replies, ..Self::typed("application/json", json) }
    }

    pub fn typed(content_type: &'static str, bytes: impl Into<Bytes>) -> Self {
        let bytes = Some(bytes.into()).filter(|bytes| !bytes.is_empty());
        Self {
            status: StatusCode::OK,
            content_type,
            fields: None,
            bytes,
            replies: Vec::new(),
            events: None,
            trailers: None,
            client: None,
        }
    }

    pub fn stream(events: Events) -> Self {
        let events = Some(Box::new((events, Box::pin(sleep(HEARTBEAT)))));
        Self { events, ..Self::typed("text/event-stream", ": subscribed\n\n") }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn with_fields(self, fields: HeaderMap) -> Self {
        Self { fields: Some(fields.into()), ..self }
    }

    pub fn with_trailers(self, trailers: HeaderMap) -> Self {
        Self { trailers: Some(trailers.into()), ..self }
    }

    /// For the answer to `HEAD`.
    pub fn without_body(self) -> Self {
        Self { bytes: None, replies: Vec::new(), events: None, ..self }
    }

    pub fn size(&self) -> usize {
        self.bytes.as_ref().map_or(0, Bytes::len)
    }

    pub fn is_stream(&self) -> bool {
        self.events.is_some()
    }

    pub fn over(self, client: &Rc<HttpClient>) -> Self {
        client.streaming.set(self.is_stream());
        client.stream.iter().for_each(|stream| stream.note_blocked());
        Self { client: Some(Rc::clone(client)), ..self }
    }
}

impl Body for Payload {
    type Data = Chunk;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Chunk>, Infallible>>> {
        let Self { bytes, replies, events, trailers, client: Some(client), .. } = &mut *self else {
            return Poll::Ready(None);
        };
        client.stream.iter().for_each(|stream| stream.note_polled(cx));
        let bytes = match (bytes.take(), events.as_deref_mut()) {
            (Some(bytes), _) => bytes,
            (None, Some((events, heartbeat))) if !events.is_over(client) => {
                // hyper is polled again whenever the feed grows, and after a flush.
                let budget =
                    if client.runtime.memory.is_congested() { ALLOWANCE } else { EVENT_CHUNK };
                if client.held() >= budget {
                    return Poll::Pending;
                }
                let mut chunk = events.encode(client, budget, cx);
                if chunk.is_empty() {
                    ready!(heartbeat.as_mut().poll(cx));
                    chunk.extend_from_slice(b":\n\n");
                }
                heartbeat.as_mut().reset(Instant::now() + HEARTBEAT);
                client.hold(client.held() + chunk.len());
                chunk.into()
            }
            (None, _) => return Poll::Ready(trailers.take().map(|it| Ok(Frame::trailers(*it)))),
        };
        client.unflushed.borrow_mut().append(replies);
        let stream = client
            .stream
            .as_ref()
            .inspect(|stream| stream.note_blocked())
            .map(|_| Rc::clone(client));
        Poll::Ready(Some(Ok(Frame::data(Chunk { bytes, stream }))))
    }

    fn is_end_stream(&self) -> bool {
        self.bytes.is_none() && self.events.is_none() && self.trailers.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        if self.is_stream() || self.trailers.is_some() {
            SizeHint::default()
        } else {
            SizeHint::with_exact(self.size() as u64)
        }
    }
}
