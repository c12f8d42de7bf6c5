//! The connection's socket as hyper sees it. It tells when a response has been written.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep, timeout};

use super::client::HttpClient;
use crate::runtime::memory::ALLOWANCE;
use crate::telemetry::Disconnect;

/// The connection's socket, as hyper sees it.
pub struct HyperSocket {
    client: Rc<HttpClient>,
    /// Runs while a write is blocked.
    blocked: Option<Pin<Box<Sleep>>>,
    /// Something has been written since the last flush.
    dirty: bool,
    /// What has been read ahead of hyper.
    peeked: Bytes,
}

impl HyperSocket {
    pub fn new(client: Rc<HttpClient>) -> Self {
        Self { client, blocked: None, dirty: false, peeked: Bytes::new() }
    }

    /// The first bytes, once they show whether they start with `expected`. hyper reads them again.
    /// `None` if the client goes or stalls first, or the connection is to end.
    pub async fn peek(&mut self, expected: &[u8]) -> Option<&[u8]> {
        let client = Rc::clone(&self.client);
        let mut start = Vec::new();
        let reading = poll_fn(|cx| {
            while start.len() < expected.len() && expected.starts_with(&start) {
                let mut space = [0; ALLOWANCE];
                let mut read = ReadBuf::new(&mut space);
                match Pin::new(&mut *self).poll_read(cx, &mut read) {
                    Poll::Pending if !client.ending.get() => return Poll::Pending,
                    Poll::Ready(Ok(())) if !read.filled().is_empty() => start.extend(read.filled()),
                    _ => break,
                }
            }
            Poll::Ready(())
        });
        timeout(client.runtime.limits.stall_timeout, reading).await.ok()?;
        self.peeked = start.into();
        Some(&self.peeked[..]).filter(|start| !start.is_empty())
    }

    /// Fails a write that has not moved for too long.
    fn watch<T>(
        &mut self,
        progress: Poll<io::Result<T>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<T>> {
        if let Poll::Ready(Err(_)) = progress {
            self.client.probation.take();
        }
        if progress.is_ready() {
            self.blocked = None;
            return progress;
        }
        let timeout = self.client.runtime.limits.stall_timeout;
        ready!(self.blocked.get_or_insert_with(|| Box::pin(sleep(timeout))).as_mut().poll(cx));
        self.client.session.record_disconnect(Disconnect::Stalled);
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for HyperSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.peeked.is_empty() {
            let length = self.peeked.len().min(buffer.remaining());
            buffer.put_slice(&self.peeked.split_to(length));
            return Poll::Ready(Ok(()));
        }
        let client = &self.client;
        let limit = client.read_limit();
        if limit == 0 {
            client.session.record_disconnect(Disconnect::Buffers);
            return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
        }
        let read = tokio_util::io::poll_read_buf(
            Pin::new(&mut **client.socket.borrow_mut()),
            cx,
            &mut buffer.limit(limit),
        );
        match read {
            Poll::Ready(Ok(count)) => {
                if client.note_read(count).is_err() {
                    client.session.record_disconnect(Disconnect::Buffers);
                    return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
                }
            }
            Poll::Ready(Err(ref error)) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            Poll::Ready(Err(_)) => drop(client.probation.take()),
            Poll::Pending => client.note_silence(),
        }
        read.map_ok(drop)
    }
}

impl AsyncWrite for HyperSocket {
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
        self.client.check_on_client();
        let progress =
            Pin::new(&mut **self.client.socket.borrow_mut()).poll_write_vectored(cx, slices);
        if let Poll::Ready(Err(_)) = progress {
            // hyper would stop here, with pipelined requests unread.
            self.client.give_up_writing();
            self.dirty = true;
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        let count = ready!(self.watch(progress, cx))?;
        self.dirty = true;
        self.client.runtime.metrics.bytes_out[self.client.session.front_end()].inc_by(count as u64);
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only once its own buffer is empty, so all that it was given has been written.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let progress = Pin::new(&mut **self.client.socket.borrow_mut()).poll_flush(cx);
        if let Poll::Ready(Err(_)) = progress {
            self.client.give_up_writing();
        } else {
            ready!(self.watch(progress, cx))?;
        }
        if std::mem::take(&mut self.dirty) {
            self.client.finish_response();
            if self.client.streaming.get() {
                cx.waker().wake_by_ref();
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let HttpClient { probation, socket, .. } = &*self.client;
        if probation.borrow().as_ref().is_some_and(|held| held.forbids_shutdown(&**socket.borrow()))
        {
            return Poll::Ready(Ok(()));
        }
        let progress = Pin::new(&mut **self.client.socket.borrow_mut()).poll_shutdown(cx);
        self.watch(progress, cx)
    }
}
