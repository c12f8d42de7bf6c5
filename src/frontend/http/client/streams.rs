//! The streams of an HTTP/2 connection.
//!
//! Each has an [`HttpClient`] and a session of its own, so handlers need not know of the others. What the
//! streams hold counts as their connection's.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio_util::sync::CancellationToken;

use super::{HttpClient, UNREAD_FRAMES_SIZE};
use crate::model::Time;

/// Roughly what hyper keeps for a connection that has no stream.
const QUIET_SIZE: usize = 23 * 1024;

/// Roughly the memory of a stream besides its bodies, and how much of that is its request's head.
const STREAM_SIZE: usize = 12 * 1024;
const USUAL_HEAD: usize = 2048;

/// What hyper keeps for good, for each stream that a connection has had at once.
const SLOT_SIZE: usize = 512;

/// hyper's read buffer grows for good, by up to this much, with the largest request.
const MOST_BUFFER_GROWTH: usize = 32 * 1024;

/// How long a client has to answer a GOAWAY, if others need its place.
const LEAVING_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Streams {
    /// By the ids of their sessions.
    open: RefCell<HashMap<u64, Weak<HttpClient>>>,
    /// Those whose data has gone into the connection's buffer since the last flush.
    written: RefCell<Vec<Rc<HttpClient>>>,
    /// The sums of what they hold: their own, and what is shared.
    held: Cell<(usize, usize)>,
    /// When the last one ended.
    pub ended_at: Cell<Time>,
    /// The bytes that have been read since there was last no stream. hyper may still hold them.
    input: Cell<usize>,
    /// The most that each of these has been: that input, a request's head, and the number of streams.
    largest_input: Cell<usize>,
    largest_head: Cell<usize>,
    most_streams: Cell<usize>,
    asked_to_leave: Cell<Option<Time>>,
}

pub struct Stream {
    pub connection: Rc<HttpClient>,
    /// Cancelled if the client gives the request up before its response.
    pub reset: CancellationToken,
    held: Cell<(usize, usize)>,
    /// Since when its response has been waiting for the client to take more.
    pub blocked_since: Cell<Time>,
    /// The task that polls its response.
    waker: Cell<Option<Waker>>,
}

impl Streams {
    pub fn add(&self, connection: &Rc<HttpClient>, reset: CancellationToken) -> Rc<HttpClient> {
        let stream = Stream {
            connection: Rc::clone(connection),
            reset,
            held: Cell::new((0, 0)),
            blocked_since: Cell::new(Time::NEVER),
            waker: Cell::new(None),
        };
        let client = Rc::new(connection.fork(stream));
        self.open.borrow_mut().insert(client.session.id(), Rc::downgrade(&client));
        client
    }

    pub fn note_read(&self, count: usize) {
        self.input.update(|input| UNREAD_FRAMES_SIZE.min(input + count));
        self.largest_input.update(|largest| largest.max(self.input.get()));
    }

    /// `refused` streams came with it.
    pub fn note_request(&self, head_size: usize, refused: usize) {
        self.largest_head.update(|largest| largest.max(head_size));
        self.most_streams.update(|most| most.max(self.count() + refused + 1));
    }

    /// What the connection takes with this many streams.
    pub fn memory_size(&self, streams: usize) -> usize {
        let large_head = self.largest_head.get().saturating_sub(USUAL_HEAD);
        let kept =
            self.largest_input.get().min(MOST_BUFFER_GROWTH) + self.most_streams.get() * SLOT_SIZE;
        QUIET_SIZE + kept + large_head + self.input.get() + streams * (STREAM_SIZE + large_head)
    }

    /// Returns false if the client has been asked before.
    pub fn ask_to_leave(&self, now: Time) -> bool {
        let asked = self.asked_to_leave.get();
        self.asked_to_leave.set(asked.or(Some(now)));
        asked.is_none()
    }

    pub fn is_overdue(&self, now: Time) -> bool {
        self.asked_to_leave.get().is_some_and(|asked| now.since(asked) > LEAVING_TIME)
    }

    pub fn count(&self) -> usize {
        self.open.borrow().len()
    }

    pub fn is_empty(&self) -> bool {
        self.open.borrow().is_empty()
    }

    pub fn all(&self) -> Vec<Rc<HttpClient>> {
        self.open.borrow().values().filter_map(Weak::upgrade).collect()
    }

    pub fn get(&self, id: u64) -> Option<Rc<HttpClient>> {
        self.open.borrow().get(&id)?.upgrade()
    }

    pub fn held(&self) -> (usize, usize) {
        self.held.get()
    }

    /// The buffer has been flushed. If the client `is_gone`, the messages go back instead.
    pub fn finish_responses(&self, is_gone: bool) {
        for client in self.written.take() {
            client.is_gone.set(is_gone);
            client.finish_response();
            client.wake();
        }
    }
}

impl Stream {
    pub fn hold(&self, own: usize, shared: usize) {
        let before = self.held.replace((own, shared));
        let Some(streams) = self.connection.streams.get() else { return };
        streams.held.update(|sums| (sums.0 + own - before.0, sums.1 + shared - before.1));
        self.connection.hold(0);
    }

    pub fn note_polled(&self, cx: &Context<'_>) {
        self.waker.set(Some(cx.waker().clone()));
    }

    /// It has something to send, and waits for the client.
    pub fn note_blocked(&self) {
        self.blocked_since.update(|since| since.min(self.connection.runtime.clock.now()));
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.hold(0, 0);
        if let Some(streams) = self.connection.streams.get() {
            streams.open.borrow_mut().retain(|_, client| client.strong_count() > 0);
            streams.ended_at.set(self.connection.runtime.clock.now());
            if streams.is_empty() {
                streams.input.set(0);
            }
            // It only shrinks.
            let _ = self.connection.charge_for_http2(streams.count(), usize::MAX);
        }
        self.connection.note_progress();
        self.connection.report_if_idle();
    }
}

impl HttpClient {
    /// Has the response of a stream polled again. That of HTTP/1 is polled with its actor.
    pub fn wake(&self) {
        self.stream.iter().filter_map(|stream| stream.waker.take()).for_each(Waker::wake);
    }
}

/// A piece of a response. hyper takes it long before the client's window lets it out, so it tells its
/// stream when that has happened.
pub struct Chunk {
    pub bytes: Bytes,
    pub stream: Option<Rc<HttpClient>>,
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        let Some((client, stream)) =
            self.stream.as_ref().and_then(|it| Some((it, it.stream.as_ref()?)))
        else {
            return;
        };
        if !self.bytes.is_empty() {
            stream.blocked_since.set(client.runtime.clock.now());
        } else if let Some(streams) = stream.connection.streams.get() {
            stream.blocked_since.set(Time::NEVER);
            streams.written.borrow_mut().push(Rc::clone(client));
        }
    }
}
