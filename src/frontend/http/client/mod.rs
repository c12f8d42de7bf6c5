//! The state of one HTTP connection, which its actor, its socket and its handlers share. In HTTP/2 each
//! stream has such a state as well.

mod streams;

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;

use hyper::header::HeaderValue;
pub use streams::{Chunk, Stream, Streams};

use crate::actors::queue::Replies;
use crate::config::{Config, Listener, Service};
use crate::frontend::probation::{Probation, REVIEW_PERIOD};
use crate::frontend::socket::{PEER_CHECK, RemoteEnd, Socket};
use crate::model::{Destination, FrontEnd, Name, Refusal, Time};
use crate::runtime::Runtime;
use crate::runtime::connections::{Activity, Permit};
use crate::runtime::memory::ALLOWANCE;
use crate::session::{Feed, Presence, Session, mark_delivered};

/// One listener's settings.
#[derive(Clone)]
pub struct Api {
    pub(super) allowed_origins: Arc<[String]>,
    pub(super) on_loopback: bool,
    pub(super) has_tls: bool,
    pub(super) front_end: FrontEnd,
    /// Where the records go whose request names no queue.
    pub(super) to: Destination,
    /// Tells clients when an idle connection is closed, so that they do not send into that.
    pub(super) keep_alive: Option<HeaderValue>,
}

impl Api {
    pub fn new(config: &Config, listener: &Listener) -> Self {
        let idle_seconds = config.limits.stall_timeout.as_secs();
        Self {
            allowed_origins: config.allowed_origins.clone().into(),
            on_loopback: listener.address.is_loopback(),
            has_tls: listener.tls.is_some(),
            front_end: if listener.service == Service::Otlp {
                FrontEnd::Otlp
            } else {
                FrontEnd::Http
            },
            to: listener.to.clone(),
            keep_alive: HeaderValue::try_from(format!("timeout={idle_seconds}")).ok(),
        }
    }
}

/// Roughly what hyper keeps for a connection whose requests and answers are small.
pub const HYPER_SIZE: usize = 14 * 1024;

/// The most that an HTTP/2 connection counts for frames that no handler has read yet.
const UNREAD_FRAMES_SIZE: usize = 128 * 1024;

/// hyper's read buffer grows for good once a read fills this much of it.
const FIRST_BUFFER: usize = 8 * 1024;
/// Keeps a large body from growing that buffer past 64 KiB.
const LARGEST_READ: usize = 64 * 1024 - 1;

/// The memory that an unfinished request counts as holding, so that it can be evicted.
const UNFINISHED_SIZE: usize = 20 * 1024;

/// How much of a request has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Arrival {
    Nothing,
    /// This many bytes, and hyper has yet to find the head's end.
    Head(usize),
    Body,
}

/// What the actor, hyper's socket and the handlers share.
pub struct HttpClient {
    pub api: Api,
    pub runtime: Arc<Runtime>,
    pub session: Rc<Session>,
    /// Whom a request without a token acts as.
    pub user: Name,
    /// What `on_connect` said.
    pub admission: Result<(), Refusal>,
    pub socket: Rc<RefCell<Box<dyn Socket>>>,
    /// Present in a stream of HTTP/2.
    pub stream: Option<Stream>,
    /// Present in a connection of HTTP/2.
    pub streams: OnceCell<Streams>,
    /// The messages in responses that hyper has been given and has not written.
    pub unflushed: RefCell<Vec<Replies>>,
    /// Present once the client has been seen to send no more.
    pub probation: RefCell<Option<Probation>>,
    pub feed: RefCell<Feed>,
    pub streaming: Cell<bool>,
    /// The current request's body has been asked for.
    pub reading_body: Cell<bool>,
    /// The current response is the last.
    pub ending: Cell<bool>,
    /// Nothing can be written any more.
    pub is_gone: Cell<bool>,
    /// The number of the current request.
    pub request: Cell<u64>,
    /// How many requests have no response yet.
    pub answering: Cell<u32>,
    arrival: Cell<Arrival>,
    /// The current request has not arrived all at once.
    unfinished: Cell<bool>,
    pub permit: Rc<RefCell<Permit>>,
    /// The bytes of the current request or response, and the start of the current stall.
    holding: Cell<(usize, Time)>,
    /// The memory of the messages that wait for a buffer to be encoded into.
    waiting: Cell<usize>,
}

impl HttpClient {
    pub fn new(
        api: Api,
        runtime: Arc<Runtime>,
        session: Session,
        user: Name,
        socket: Box<dyn Socket>,
        permit: Permit,
    ) -> Self {
        let socket = Rc::new(RefCell::new(socket));
        let permit = Rc::new(RefCell::new(permit));
        Self::with(api, runtime, session.open(), session, user, socket, permit)
    }

    /// One for a new stream of this connection.
    fn fork(&self, stream: Stream) -> Self {
        let Self { api, runtime, admission, session, user, socket, permit, .. } = self;
        let socket = Rc::clone(socket);
        let permit = Rc::clone(permit);
        let fork = Self::with(
            api.clone(),
            Arc::clone(runtime),
            admission.clone(),
            session.fork(),
            user.clone(),
            socket,
            permit,
        );
        Self { stream: Some(stream), ..fork }
    }

    fn with(
        api: Api,
        runtime: Arc<Runtime>,
        admission: Result<(), Refusal>,
        session: Session,
        user: Name,
        socket: Rc<RefCell<Box<dyn Socket>>>,
        permit: Rc<RefCell<Permit>>,
    ) -> Self {
        Self {
            api,
            runtime,
            admission,
            session: Rc::new(session),
            user,
            socket,
            stream: None,
            streams: OnceCell::new(),
            unflushed: RefCell::default(),
            probation: RefCell::default(),
            feed: RefCell::default(),
            streaming: Cell::new(false),
            reading_body: Cell::new(false),
            ending: Cell::new(false),
            is_gone: Cell::new(false),
            request: Cell::new(0),
            answering: Cell::new(0),
            arrival: Cell::new(Arrival::Nothing),
            unfinished: Cell::new(false),
            permit,
            waiting: Cell::new(0),
            holding: Cell::new((0, Time::NEVER)),
        }
    }

    /// hyper has read a request's head.
    pub fn begin_request(&self, has_body: bool) {
        self.request.update(|number| number + 1);
        self.permit.borrow().report(Activity::Busy);
        self.set_arrival(if has_body { Arrival::Body } else { Arrival::Nothing });
    }

    /// Is called before a write that may hand over messages.
    pub fn check_on_client(&self) {
        let mut probation = self.probation.borrow_mut();
        if probation.is_none()
            && self.unflushed.borrow().iter().any(|replies| replies.address().is_some())
            && Probation::applies_to(&**self.socket.borrow())
            && self.has_hung_up()
        {
            *probation = Some(Probation::default());
        }
    }

    /// All that hyper was given has been written.
    pub fn finish_response(&self) {
        for replies in self.unflushed.take().into_iter().filter(|_| !self.is_gone.get()) {
            let count = replies.outcomes().len();
            match &mut *self.probation.borrow_mut() {
                Some(probation) => probation.add(replies, &self.session),
                None => mark_delivered(&self.session, replies, count),
            }
        }
        if let Some(streams) = self.streams.get() {
            streams.finish_responses(self.is_gone.get());
        }
        self.hold(0);
        self.report_if_idle();
    }

    pub fn report_if_idle(&self) {
        let is_awaited = self.streaming.get() || self.awaits_reset() || self.answering.get() > 0;
        if !is_awaited && self.stream.is_none() && self.streams.get().is_none_or(Streams::is_empty)
        {
            self.permit.borrow().report(Activity::Idle(self.runtime.clock.now()));
        }
    }

    pub fn awaits_reset(&self) -> bool {
        self.probation.borrow().as_ref().is_some_and(|probation| !probation.is_empty())
    }

    /// Waits until it is known whether the client has got its last messages.
    pub async fn await_reset(&self) {
        loop {
            if let Some(probation) = &mut *self.probation.borrow_mut() {
                probation.review(&**self.socket.borrow(), &self.session);
            }
            if !self.awaits_reset() {
                return;
            }
            tokio::time::sleep(REVIEW_PERIOD).await;
        }
    }

    pub fn is_displaceable(&self) -> bool {
        self.permit.borrow().is_displaceable() && self.socket.borrow().unread() == 0
    }

    /// Whether a request has arrived whole and is still running.
    pub fn is_owed_an_answer(&self) -> bool {
        (self.answering.get() > 0 && self.arrival.get() != Arrival::Body)
            || self.streams().iter().any(|stream| stream.is_owed_an_answer())
    }

    pub fn streams(&self) -> Vec<Rc<Self>> {
        self.streams.get().map(Streams::all).unwrap_or_default()
    }

    /// A write has failed. Messages go back to their queues, and the sends that have arrived still run.
    pub fn give_up_writing(&self) {
        self.is_gone.set(true);
        self.probation.take();
        self.session.close_write_side();
    }

    pub fn held(&self) -> usize {
        self.holding.get().0
    }

    pub fn hold(&self, bytes: usize) {
        let mut shared = self.feed.borrow().memory_size() + self.waiting.get();
        let mut own = bytes + if self.unfinished.get() { UNFINISHED_SIZE } else { 0 };
        if let Some(stream) = &self.stream {
            self.holding.set((bytes, Time::NEVER));
            return stream.hold(own, shared);
        }
        let of_streams = self.streams.get().map_or((0, 0), Streams::held);
        own += of_streams.0;
        shared += of_streams.1;
        // With this, a connection whose streams have stalled counts for all that it takes.
        if of_streams.0 >= UNFINISHED_SIZE {
            own += UNREAD_FRAMES_SIZE;
        }
        if own + shared > 0 {
            own += self.permit.borrow().hidden_buffers();
        }
        let since = match self.holding.get().1 {
            _ if own + shared == 0 => Time::NEVER,
            Time::NEVER => self.runtime.clock.now(),
            since => since,
        };
        self.holding.set((bytes, since));
        self.permit.borrow_mut().hold(own, shared, since);
    }

    /// The connection has got something done, so its stall starts anew.
    pub fn note_progress(&self) {
        self.holding.set((self.held(), Time::NEVER));
        self.hold(self.held());
    }

    /// Waits until buffers are within their limit. Meanwhile the connection counts as holding
    /// `memory_size`.
    pub async fn await_buffers(&self, memory_size: usize) {
        self.waiting.set(memory_size);
        self.hold(self.held());
        // An evicted client that went on waiting would be chosen again and again, in place of those
        // that hold the buffers.
        tokio::select! {
            () = Arc::clone(&self.runtime.memory).uncongested() => {}
            () = self.session.closed() => {}
        }
        self.waiting.set(0);
    }

    /// Does nothing if the next request has already begun.
    pub fn finish_body(&self, request: u64) {
        if self.request.get() == request && self.arrival.get() == Arrival::Body {
            self.set_arrival(Arrival::Nothing);
        }
    }

    fn set_arrival(&self, arrival: Arrival) {
        self.arrival.set(arrival);
        if arrival == Arrival::Nothing && self.unfinished.take() {
            self.hold(self.held());
        }
    }

    /// How much hyper may read at once. While memory is short, that is too little to grow its buffer.
    pub fn read_limit(&self) -> usize {
        let is_short = self.runtime.memory.is_congested() || self.runtime.memory.is_crowded();
        match self.arrival.get() {
            _ if !is_short => LARGEST_READ,
            Arrival::Head(length) => FIRST_BUFFER.saturating_sub(length).min(ALLOWANCE),
            Arrival::Nothing | Arrival::Body => ALLOWANCE,
        }
    }

    /// Reserves memory for what hyper has read into its buffer.
    pub fn note_read(&self, count: usize) -> Result<(), Refusal> {
        if let Some(streams) = self.streams.get() {
            streams.note_read(count);
            return self
                .charge_for_http2(streams.count(), self.runtime.memory.available_to_input());
        }
        let buffered = match self.arrival.get() {
            Arrival::Head(length) => length + count,
            Arrival::Nothing | Arrival::Body => count,
        };
        if self.arrival.get() != Arrival::Body {
            self.arrival.set(Arrival::Head(buffered));
        }
        // Pages of that buffer are resident only once they have been written.
        let touched = if buffered < FIRST_BUFFER { buffered } else { FIRST_BUFFER + 2 * buffered };
        self.permit.borrow_mut().raise_idle_size(HYPER_SIZE + touched);
        Ok(())
    }

    /// Counts what the connection takes with this many streams, unless that grows by more than is
    /// `available`.
    pub fn charge_for_http2(&self, streams: usize, available: usize) -> Result<(), Refusal> {
        let size = self.streams.get().map_or(0, |all| all.memory_size(streams));
        let charged = self.permit.borrow_mut().try_set_idle_size(size, available);
        charged.inspect_err(|refusal| self.runtime.metrics.refuse(self.api.front_end, refusal))
    }

    /// hyper wanted to read, and the client had sent nothing.
    pub fn note_silence(&self) {
        if self.arrival.get() != Arrival::Nothing && !self.unfinished.replace(true) {
            self.hold(self.held());
        }
    }
}

impl Presence for HttpClient {
    fn has_hung_up(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.reset.is_cancelled())
            || self.socket.borrow().remote_end() != RemoteEnd::Open
    }

    /// hyper does not read while it awaits a response, so the socket is watched from here.
    async fn hung_up(&self) {
        if let Some(stream) = &self.stream {
            return stream.reset.cancelled().await;
        }
        loop {
            poll_fn(|cx| self.socket.borrow().poll_readable(cx)).await;
            if self.has_hung_up() {
                return;
            }
            tokio::time::sleep(PEER_CHECK).await;
        }
    }
}
