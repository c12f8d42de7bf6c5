//! The actor for one HTTP connection.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use actix::{Actor, ActorContext, AsyncContext, Context, Handler};
use futures_util::future::LocalBoxFuture;
use hyper::Request;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};

use super::Api;
use super::error::Error;
use super::queues::accepted;
use super::routes::respond;
use super::wire::Wire;
use crate::actors::{
    ALLOWANCE, Client, Core, Driven, Feed, Notice, PEER_CHECK, Parcel, Peer, Replies, Seat,
    Session, Socket, start_driving,
};
use crate::model::access::Principal;
use crate::model::{Command, DropReason, FrontEnd, Name, Refusal, Time};
use crate::telemetry::Disconnect;

/// Bounds a request's head, and what hyper buffers in either direction.
const MAX_BUFFER: usize = 64 * 1024;

/// Roughly what hyper keeps for a connection.
pub const HYPER_WEIGHT: usize = 28 * 1024;

/// hyper's read buffer grows, and for good, once it is filled with this much.
const FIRST_BUFFER: usize = 8 * 1024;

/// What a request counts as holding while the rest of it is awaited, so that it can be evicted.
const UNFINISHED_WEIGHT: usize = 20 * 1024;

/// How much of a request has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Arrival {
    Nothing,
    /// This many bytes, and hyper has yet to find the head's end.
    Head(usize),
    Body,
}

/// What the actor, hyper's socket and the handlers share.
pub struct Link {
    pub api: Api,
    pub core: Arc<Core>,
    pub session: Rc<Session>,
    /// Whom a request without a token acts as.
    pub user: Name,
    /// What `on_connect` said.
    pub admission: Result<(), Refusal>,
    pub socket: RefCell<Box<dyn Socket>>,
    /// The messages in responses that hyper has been given and has not written.
    pub unflushed: RefCell<Vec<Replies>>,
    pub feed: RefCell<Feed>,
    pub streaming: Cell<bool>,
    /// The current request's body has been asked for.
    pub reading_body: Cell<bool>,
    /// The current response is the last.
    pub ending: Cell<bool>,
    /// The number of the current request.
    pub request: Cell<u64>,
    arrival: Cell<Arrival>,
    /// The current request has had to be waited for.
    unfinished: Cell<bool>,
    seat: RefCell<Seat>,
    /// The bytes of the current request or response, and since when it or the feed has held any.
    holding: Cell<(usize, Time)>,
    /// The weight of the messages that wait for buffers to be encoded into.
    waiting: Cell<usize>,
}

impl Link {
    pub fn held(&self) -> usize {
        self.holding.get().0
    }

    pub fn hold(&self, bytes: usize) {
        let shared = self.feed.borrow().weight() + self.waiting.get();
        let mut own = bytes + if self.unfinished.get() { UNFINISHED_WEIGHT } else { 0 };
        if own + shared > 0 {
            own += self.seat.borrow().hidden_buffers();
        }
        let since = match self.holding.get().1 {
            _ if own + shared == 0 => Time::NEVER,
            Time::NEVER => self.core.clock.now(),
            since => since,
        };
        self.holding.set((bytes, since));
        self.seat.borrow_mut().hold(own, shared, since);
    }

    /// Waits until buffers are within their limit, and is meanwhile known to hold `weight`.
    pub async fn await_buffers(&self, weight: usize) {
        self.waiting.set(weight);
        self.hold(self.held());
        Arc::clone(&self.core.memory).uncongested().await;
        self.waiting.set(0);
    }

    /// The next request may have begun by the time that the last one's body has been dealt with.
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
        let is_short = self.core.memory.is_congested() || self.core.memory.is_crowded();
        match self.arrival.get() {
            _ if !is_short => usize::MAX,
            Arrival::Head(length) => FIRST_BUFFER.saturating_sub(length).min(ALLOWANCE),
            Arrival::Nothing | Arrival::Body => ALLOWANCE,
        }
    }

    /// Charges for what hyper has read into its buffer.
    pub fn note_read(&self, count: usize) {
        let buffered = match self.arrival.get() {
            Arrival::Head(length) => length + count,
            Arrival::Nothing | Arrival::Body => count,
        };
        if self.arrival.get() != Arrival::Body {
            self.arrival.set(Arrival::Head(buffered));
        }
        if buffered >= FIRST_BUFFER {
            self.seat.borrow_mut().weigh_more(HYPER_WEIGHT + 2 * buffered);
        }
    }

    /// hyper wanted to read, and the client had sent nothing.
    pub fn note_silence(&self) {
        if self.arrival.get() != Arrival::Nothing && !self.unfinished.replace(true) {
            self.hold(self.held());
        }
    }

    /// Runs a command that waits, and ends the wait if the client closes.
    pub async fn run_while_connected(&self, command: Command) -> Result<Replies, Error> {
        let mut running = std::pin::pin!(self.session.run(command));
        let progress = tokio::select! {
            biased;
            progress = &mut running => progress,
            () = self.hung_up() => {
                self.session.go_deaf();
                running.await
            }
        };
        let is_gone = progress.waited && self.has_hung_up();
        if is_gone { Ok(Replies::default()) } else { accepted(progress.replies) }
    }

    pub fn has_hung_up(&self) -> bool {
        self.socket.borrow().peer() != Peer::Open
    }

    /// hyper does not read while it awaits a response, so the socket is watched from here.
    async fn hung_up(&self) {
        loop {
            poll_fn(|cx| self.socket.borrow().poll_readable(cx)).await;
            if self.has_hung_up() {
                return;
            }
            tokio::time::sleep(PEER_CHECK).await;
        }
    }
}

pub struct HttpConnection {
    link: Rc<Link>,
    serving: LocalBoxFuture<'static, ()>,
}

impl HttpConnection {
    pub fn start(api: Api, Client { socket, seat, peer, user, .. }: Client, core: Arc<Core>) {
        Self::create(|ctx| {
            seat.listen(ctx.address().recipient());
            let inbox = Some(ctx.address().recipient());
            let session = Session::new(
                Arc::clone(&core),
                FrontEnd::Http,
                seat.id,
                peer,
                Principal::user(user.clone()),
                inbox,
            );
            let link = Rc::new(Link {
                api,
                core,
                admission: session.open(),
                session: Rc::new(session),
                user,
                socket: RefCell::new(socket),
                unflushed: RefCell::default(),
                feed: RefCell::default(),
                streaming: Cell::new(false),
                reading_body: Cell::new(false),
                ending: Cell::new(false),
                request: Cell::new(0),
                arrival: Cell::new(Arrival::Nothing),
                unfinished: Cell::new(false),
                seat: RefCell::new(seat),
                waiting: Cell::new(0),
                holding: Cell::new((0, Time::NEVER)),
            });
            Self { serving: Box::pin(serve(Rc::clone(&link))), link }
        });
    }

    fn cut_off(&self, why: Disconnect, ctx: &mut Context<Self>) {
        self.link.session.record_disconnect(why);
        self.link.feed.borrow_mut().discard(DropReason::SlowSubscriber);
        ctx.stop();
    }
}

async fn serve(link: Rc<Link>) {
    // Each request is a task of its own, so that a send is not cut in half when its client goes.
    let service = service_fn(|request: Request<Incoming>| {
        link.request.update(|number| number + 1);
        let is_whole = request.body().is_end_stream();
        link.set_arrival(if is_whole { Arrival::Nothing } else { Arrival::Body });
        actix::spawn(respond(Rc::clone(&link), request))
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(link.core.limits.stall_timeout.min(Duration::from_secs(86_400)))
        .half_close(true)
        .max_buf_size(MAX_BUFFER)
        .serve_connection(TokioIo::new(Wire::new(Rc::clone(&link))), service);
    let mut subscriber_left = std::pin::pin!(link.hung_up());
    let mut told_to_end = false;
    let served = poll_fn(|cx| {
        if link.ending.get() && !std::mem::replace(&mut told_to_end, true) {
            Pin::new(&mut connection).graceful_shutdown();
        }
        let served = Pin::new(&mut connection).poll(cx);
        if served.is_pending() && link.streaming.get() {
            subscriber_left.as_mut().poll(cx).map(Ok)
        } else {
            served
        }
    });
    if served.await.is_err_and(|error| error.is_parse()) {
        link.core.metrics.protocol_errors[FrontEnd::Http].inc();
    }
}

impl Actor for HttpConnection {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        start_driving(ctx);
    }

    fn stopped(&mut self, _: &mut Context<Self>) {
        let session = Rc::clone(&self.link.session);
        session.close();
        actix::spawn(async move { session.end().await });
    }
}

impl Driven for HttpConnection {
    fn drive(&mut self, cx: &mut std::task::Context<'_>) -> Poll<()> {
        self.serving.as_mut().poll(cx)
    }
}

impl Handler<Parcel> for HttpConnection {
    type Result = ();

    fn handle(&mut self, parcel: Parcel, ctx: &mut Context<Self>) {
        let link = &self.link;
        if link.ending.get() {
            return;
        }
        let keeps_up = link.feed.borrow_mut().push(parcel, link.core.limits.max_subscriber_buffer);
        link.hold(link.held());
        if !keeps_up {
            self.link.ending.set(true);
            self.cut_off(Disconnect::SlowSubscriber, ctx);
        }
    }
}

impl Handler<Notice> for HttpConnection {
    type Result = ();

    fn handle(&mut self, notice: Notice, ctx: &mut Context<Self>) {
        match notice {
            Notice::Evicted(why) => return self.cut_off(why, ctx),
            Notice::Revoked(token) if self.link.session.who().token() != Some(token) => return,
            Notice::Revoked(_) => self.link.session.record_disconnect(Disconnect::Revoked),
            Notice::CutOff if !self.link.session.is_subscriber() => return,
            Notice::CutOff => self.link.session.record_disconnect(Disconnect::Cluster),
            Notice::Shutdown => {}
        }
        self.link.ending.set(true);
        self.link.session.close();
    }
}
