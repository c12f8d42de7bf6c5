//! The body of a response.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::body::{Body, Bytes, Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep};

use super::client::HttpClient;
use super::events::EventCursor;
use crate::actors::queue::Replies;
use crate::runtime::memory::ALLOWANCE;

/// How much of a subscription is encoded at a time.
const EVENT_CHUNK: usize = 32 * 1024;

/// A comment goes out after this much silence, so that proxies keep the stream open.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// A response's body.
pub struct Payload {
    bytes: Option<Bytes>,
    /// The messages in `bytes`.
    replies: Vec<Replies>,
    /// Present if the connection's feed follows.
    heartbeat: Option<Pin<Box<Sleep>>>,
    cursor: EventCursor,
    client: Option<Rc<HttpClient>>,
}

impl Payload {
    pub fn json(value: &serde_json::Value) -> Self {
        Self::whole(value.to_string().into(), Vec::new())
    }

    /// JSON that is already text.
    pub fn encoded(json: Box<str>) -> Self {
        Self::whole(json.into_boxed_bytes().into(), Vec::new())
    }

    pub fn whole(bytes: Vec<u8>, replies: Vec<Replies>) -> Self {
        Self {
            bytes: Some(bytes.into()),
            replies,
            heartbeat: None,
            cursor: EventCursor::default(),
            client: None,
        }
    }

    pub fn stream(cursor: EventCursor) -> Self {
        Self {
            cursor,
            heartbeat: Some(Box::pin(sleep(HEARTBEAT))),
            ..Self::whole(": subscribed\n\n".into(), Vec::new())
        }
    }

    pub fn size(&self) -> usize {
        self.bytes.as_ref().map_or(0, Bytes::len)
    }

    pub fn is_stream(&self) -> bool {
        self.heartbeat.is_some()
    }

    pub fn over(self, client: &Rc<HttpClient>) -> Self {
        client.streaming.set(self.is_stream());
        Self { client: Some(Rc::clone(client)), ..self }
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Self { bytes, replies, heartbeat, cursor, client: Some(client) } = &mut *self else {
            return Poll::Ready(None);
        };
        let bytes = match (bytes.take(), heartbeat) {
            (Some(bytes), _) => bytes,
            (None, Some(heartbeat)) if !client.ending.get() || !client.feed.borrow().is_empty() => {
                // hyper is polled again whenever the feed grows, and after a flush.
                let budget =
                    if client.runtime.memory.is_congested() { ALLOWANCE } else { EVENT_CHUNK };
                if client.held() >= budget {
                    return Poll::Pending;
                }
                let mut chunk =
                    cursor.encode(&mut client.feed.borrow_mut(), budget, &client.session);
                if chunk.is_empty() {
                    ready!(heartbeat.as_mut().poll(cx));
                    chunk.extend_from_slice(b":\n\n");
                }
                heartbeat.as_mut().reset(Instant::now() + HEARTBEAT);
                client.hold(client.held() + chunk.len());
                chunk.into()
            }
            (None, _) => return Poll::Ready(None),
        };
        client.unflushed.borrow_mut().append(replies);
        Poll::Ready(Some(Ok(Frame::data(bytes))))
    }

    fn size_hint(&self) -> SizeHint {
        if self.is_stream() {
            SizeHint::default()
        } else {
            SizeHint::with_exact(self.size() as u64)
        }
    }
}
