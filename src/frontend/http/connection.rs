//! The actor for one HTTP connection.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use actix::{Actor, ActorContext, AsyncContext, Context, Handler};
use futures_util::future::LocalBoxFuture;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};

use super::client::HttpClient;
use super::serving::start_responding;
use super::socket::HyperSocket;
use super::{Accepted, Api, Broker, http2};
use crate::model::access::Principal;
use crate::model::{DropReason, Headers, Refusal};
use crate::protocol::{Foreign, proxy};
use crate::runtime::connections::Notice;
use crate::runtime::timer::{Driven, start_driving};
use crate::session::{Presence, Published, Session};
use crate::telemetry::{Disconnect, HttpRefusal};

/// Bounds a request's head, and what hyper buffers in either direction. A message's headers fit.
const MAX_BUFFER: usize = 2 * Headers::MAX_BYTES;
const MAX_FIELDS: usize = 2 * Headers::MAX_COUNT;

pub struct HttpConnection {
    client: Rc<HttpClient>,
    serving: LocalBoxFuture<'static, ()>,
}

impl HttpConnection {
    pub fn start(
        api: Api,
        Accepted { socket, permit, peer, user, record_source, .. }: Accepted,
        broker: Arc<Broker>,
    ) {
        let runtime = Arc::clone(&broker.runtime);
        Self::create(|ctx| {
            permit.listen(ctx.address().recipient());
            let inbox = Some(ctx.address().recipient());
            let session = Session::new(
                broker,
                api.front_end,
                permit.id,
                peer,
                Principal::user(user.clone()),
                inbox,
            )
            .recording_source(record_source);
            let client = Rc::new(HttpClient::new(api, runtime, session, user, socket, permit));
            Self { serving: Box::pin(serve(Rc::clone(&client))), client }
        });
    }

    fn cut_off(&self, why: Disconnect, ctx: &mut Context<Self>) {
        self.client.session.record_disconnect(why);
        self.client.feed.borrow_mut().discard(DropReason::SlowSubscriber);
        ctx.stop();
    }
}

async fn serve(client: Rc<HttpClient>) {
    let mut socket = HyperSocket::new(Rc::clone(&client));
    let Some(start) = socket.peek(http2::PREFACE).await else { return };
    let metrics = &client.runtime.metrics;
    let front_end = client.api.front_end;
    let peer = client.session.peer();
    let served = match start {
        _ if proxy::starts_with_header(start) == Some(true) => {
            return metrics.break_off(front_end, peer, &Foreign::Proxy);
        }
        _ if start.starts_with(http2::PREFACE) => http2::serve(&client, socket).await,
        _ => serve_http1(&client, socket).await,
    };
    if let Some(error) = served.err().filter(hyper::Error::is_parse) {
        let reason = if error.is_parse_too_large() {
            HttpRefusal::TooLarge
        } else {
            HttpRefusal::BadRequest
        };
        metrics.protocol_errors[front_end].inc();
        metrics.http_refusals[reason].inc();
        metrics.refusal_log.write(front_end, peer, reason.into(), &error.to_string());
    }
    if client.awaits_reset() {
        client.await_reset().await;
        let _ = poll_fn(|cx| {
            Poll::Ready(Pin::new(&mut **client.socket.borrow_mut()).poll_shutdown(cx))
        })
        .await;
    }
}

async fn serve_http1(client: &Rc<HttpClient>, socket: HyperSocket) -> hyper::Result<()> {
    let service = service_fn(|request| start_responding(Rc::clone(client), request));
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(client.runtime.limits.stall_timeout.min(Duration::from_secs(86_400)))
        .half_close(true)
        .max_buf_size(MAX_BUFFER)
        .max_headers(MAX_FIELDS)
        .serve_connection(TokioIo::new(socket), service);
    let mut subscriber_left = std::pin::pin!(client.hung_up());
    let mut told_to_end = false;
    poll_fn(|cx| {
        if client.ending.get() && !std::mem::replace(&mut told_to_end, true) {
            Pin::new(&mut connection).graceful_shutdown();
        }
        let served = Pin::new(&mut connection).poll(cx);
        if served.is_pending() && client.streaming.get() {
            subscriber_left.as_mut().poll(cx).map(Ok)
        } else {
            served
        }
    })
    .await
}

impl Actor for HttpConnection {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        start_driving(ctx);
    }

    fn stopped(&mut self, _: &mut Context<Self>) {
        let session = Rc::clone(&self.client.session);
        session.close();
        if let Some(streams) = self.client.streams.get() {
            streams.finish_responses(true);
        }
        if let Some(probation) = &mut *self.client.probation.borrow_mut() {
            probation.end(&**self.client.socket.borrow(), &session);
        }
        actix::spawn(
            self.client.runtime.unfinished.track_future(async move { session.end().await }),
        );
    }
}

impl Driven for HttpConnection {
    fn drive(&mut self, cx: &mut std::task::Context<'_>) -> Poll<()> {
        self.serving.as_mut().poll(cx)
    }
}

impl Handler<Published> for HttpConnection {
    type Result = ();

    fn handle(&mut self, published: Published, ctx: &mut Context<Self>) {
        let id = published.tag().try_into().map_or(0, u64::from_le_bytes);
        let client =
            self.client.streams.get().map_or(Some(Rc::clone(&self.client)), |all| all.get(id));
        let Some(client) = client.filter(|client| !client.ending.get()) else { return };
        let keeps_up =
            client.feed.borrow_mut().push(published, client.runtime.limits.max_subscriber_buffer);
        if !keeps_up {
            client.ending.set(true);
            client.session.record_disconnect(Disconnect::SlowSubscriber);
            client.feed.borrow_mut().discard(DropReason::SlowSubscriber);
            if client.stream.is_none() {
                ctx.stop();
            }
        }
        client.hold(client.held());
        client.wake();
    }
}

impl Handler<Notice> for HttpConnection {
    type Result = ();

    fn handle(&mut self, notice: Notice, ctx: &mut Context<Self>) {
        let client = &self.client;
        match notice {
            Notice::Evicted(why) => self.cut_off(why, ctx),
            // A client that is cut off before its answer would repeat a send that is being stored.
            Notice::LastCall if client.is_owed_an_answer() => {}
            Notice::LastCall => self.cut_off(Disconnect::Stalled, ctx),
            // GOAWAY lets a request that is on its way be sent again elsewhere. A client that does not
            // answer it is cut off by a later notice.
            Notice::Displaced
                if let Some(streams) = client.streams.get()
                    && client.is_displaceable() =>
            {
                if streams.ask_to_leave(client.runtime.clock.now()) {
                    client.session.record_disconnect(Disconnect::Idle);
                    client.ending.set(true);
                } else if streams.is_overdue(client.runtime.clock.now()) {
                    ctx.stop();
                }
            }
            Notice::Displaced if client.is_displaceable() => {
                client.runtime.metrics.refuse(client.api.front_end, &Refusal::TooManyConnections);
                self.cut_off(Disconnect::Idle, ctx);
            }
            _ => client
                .streams()
                .iter()
                .chain([client])
                .for_each(|client| end_if_told(client, notice)),
        }
    }
}

/// Makes the current response the last, if `notice` concerns the client.
fn end_if_told(client: &HttpClient, notice: Notice) {
    let HttpClient { session, ending, streaming, .. } = client;
    // A tail checks its right whenever it is polled.
    client.wake();
    let why = match notice {
        Notice::Shutdown => None,
        _ if ending.get() => return,
        Notice::Revoked(token) if session.who().token() == Some(token) => Some(Disconnect::Revoked),
        Notice::Reloaded | Notice::RightRevoked if session.end_revoked_subscriptions() => {
            Some(Disconnect::Revoked)
        }
        Notice::CutOff if session.is_subscriber() || streaming.get() => Some(Disconnect::Cluster),
        _ => return,
    };
    why.into_iter().for_each(|why| session.record_disconnect(why));
    ending.set(true);
    session.close();
}
