//! What hyper writes and what it writes to. Between them they tell when a response has left.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::body::{Body, Bytes, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::bytes::BufMut;

use super::connection::Link;
use super::events::Progress;
use crate::actors::{ALLOWANCE, Replies};
use crate::model::FrontEnd;
use crate::telemetry::Disconnect;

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
    progress: Progress,
    link: Option<Rc<Link>>,
}

impl Payload {
    pub fn json(value: &serde_json::Value) -> Self {
        Self::whole(value.to_string().into(), Vec::new())
    }

    pub fn whole(bytes: Vec<u8>, replies: Vec<Replies>) -> Self {
        Self {
            bytes: Some(bytes.into()),
            replies,
            heartbeat: None,
            progress: Progress::default(),
            link: None,
        }
    }

    pub fn stream() -> Self {
        Self {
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

    pub fn over(self, link: &Rc<Link>) -> Self {
        link.streaming.set(self.is_stream());
        Self { link: Some(Rc::clone(link)), ..self }
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Self { bytes, replies, heartbeat, progress, link: Some(link) } = &mut *self else {
            return Poll::Ready(None);
        };
        let bytes = match (bytes.take(), heartbeat) {
            (Some(bytes), _) => bytes,
            (None, Some(heartbeat)) if !link.ending.get() || !link.feed.borrow().is_empty() => {
                // hyper is polled again whenever the feed grows, and after a flush.
                let budget = if link.core.memory.is_congested() { ALLOWANCE } else { EVENT_CHUNK };
                if link.held() >= budget {
                    return Poll::Pending;
                }
                let mut chunk = progress.encode(&mut link.feed.borrow_mut(), budget);
                if chunk.is_empty() {
                    ready!(heartbeat.as_mut().poll(cx));
                    chunk.extend_from_slice(b":\n\n");
                }
                heartbeat.as_mut().reset(Instant::now() + HEARTBEAT);
                link.hold(link.held() + chunk.len());
                chunk.into()
            }
            (None, _) => return Poll::Ready(None),
        };
        link.unflushed.borrow_mut().append(replies);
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

/// The connection's socket, as hyper sees it.
pub struct Wire {
    link: Rc<Link>,
    /// Runs while a write is blocked.
    blocked: Option<Pin<Box<Sleep>>>,
    /// Something has been written since the last flush.
    dirty: bool,
}

impl Wire {
    pub fn new(link: Rc<Link>) -> Self {
        Self { link, blocked: None, dirty: false }
    }

    /// Fails a write that has not moved for too long.
    fn watch<T>(
        &mut self,
        progress: Poll<io::Result<T>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<T>> {
        if progress.is_ready() {
            self.blocked = None;
            return progress;
        }
        let patience = self.link.core.limits.stall_timeout;
        ready!(self.blocked.get_or_insert_with(|| Box::pin(sleep(patience))).as_mut().poll(cx));
        self.link.session.record_disconnect(Disconnect::Stalled);
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let link = &self.link;
        let limit = link.read_limit();
        if limit == 0 {
            link.session.record_disconnect(Disconnect::Buffers);
            return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
        }
        let read = tokio_util::io::poll_read_buf(
            Pin::new(&mut **link.socket.borrow_mut()),
            cx,
            &mut buffer.limit(limit),
        );
        match read {
            Poll::Ready(Ok(count)) => link.note_read(count),
            Poll::Ready(Err(_)) => {}
            Poll::Pending => link.note_silence(),
        }
        read.map_ok(drop)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let progress =
            Pin::new(&mut **self.link.socket.borrow_mut()).poll_write_vectored(cx, slices);
        let count = ready!(self.watch(progress, cx))?;
        self.dirty = true;
        self.link.core.metrics.bytes_out[FrontEnd::Http].inc_by(count as u64);
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only once its own buffer is empty, so all that it was given has been written.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let progress = Pin::new(&mut **self.link.socket.borrow_mut()).poll_flush(cx);
        ready!(self.watch(progress, cx))?;
        if std::mem::take(&mut self.dirty) {
            for replies in self.link.unflushed.take() {
                let count = replies.outcomes().len();
                replies.settle(count, &self.link.session);
            }
            self.link.hold(0);
            if self.link.streaming.get() {
                cx.waker().wake_by_ref();
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let progress = Pin::new(&mut **self.link.socket.borrow_mut()).poll_shutdown(cx);
        self.watch(progress, cx)
    }
}
