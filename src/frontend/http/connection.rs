//! The actor for one HTTP connection.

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

use super::client::HttpClient;
use super::routes::respond;
use super::socket::HyperSocket;
use super::{Accepted, Api, Broker};
use crate::model::access::Principal;
use crate::model::{DropReason, FrontEnd, Headers, Refusal};
use crate::runtime::connections::Notice;
use crate::runtime::timer::{Driven, start_driving};
use crate::session::{Published, Session};
use crate::telemetry::Disconnect;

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
                FrontEnd::Http,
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
    // Each request is a task of its own, so that a send is not cut in half when its client goes.
    let service = service_fn(|request: Request<Incoming>| {
        client.begin_request(!request.body().is_end_stream());
        client.answering.update(|count| count + 1);
        let client = Rc::clone(&client);
        actix::spawn(async move {
            let response = respond(Rc::clone(&client), request).await;
            client.answering.update(|count| count - 1);
            response
        })
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(client.runtime.limits.stall_timeout.min(Duration::from_secs(86_400)))
        .half_close(true)
        .max_buf_size(MAX_BUFFER)
        .max_headers(MAX_FIELDS)
        .serve_connection(TokioIo::new(HyperSocket::new(Rc::clone(&client))), service);
    let mut subscriber_left = std::pin::pin!(client.hung_up());
    let mut told_to_end = false;
    let served = poll_fn(|cx| {
        if client.ending.get() && !std::mem::replace(&mut told_to_end, true) {
            Pin::new(&mut connection).graceful_shutdown();
        }
        let served = Pin::new(&mut connection).poll(cx);
        if served.is_pending() && client.streaming.get() {
            subscriber_left.as_mut().poll(cx).map(Ok)
        } else {
            served
        }
    });
    if served.await.is_err_and(|error| error.is_parse()) {
        client.runtime.metrics.protocol_errors[FrontEnd::Http].inc();
    }
    if client.awaits_reset() {
        client.await_reset().await;
        let _ = poll_fn(|cx| {
            Poll::Ready(Pin::new(&mut **client.socket.borrow_mut()).poll_shutdown(cx))
        })
        .await;
    }
}

impl Actor for HttpConnection {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        start_driving(ctx);
    }

    fn stopped(&mut self, _: &mut Context<Self>) {
        let session = Rc::clone(&self.client.session);
        session.close();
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
        let client = &self.client;
        if client.ending.get() {
            return;
        }
        let keeps_up =
            client.feed.borrow_mut().push(published, client.runtime.limits.max_subscriber_buffer);
        client.hold(client.held());
        if !keeps_up {
            self.client.ending.set(true);
            self.cut_off(Disconnect::SlowSubscriber, ctx);
        }
    }
}

impl Handler<Notice> for HttpConnection {
    type Result = ();

    fn handle(&mut self, notice: Notice, ctx: &mut Context<Self>) {
        let HttpClient { session, ending, .. } = &*self.client;
        let why = match notice {
            Notice::Evicted(why) => return self.cut_off(why, ctx),
            // A client that is cut off before its answer would repeat a send that is being stored.
            Notice::LastCall if self.client.is_owed_an_answer() => return,
            Notice::LastCall => return self.cut_off(Disconnect::Stalled, ctx),
            Notice::Displaced if self.client.is_displaceable() => {
                self.client.runtime.metrics.refuse(FrontEnd::Http, &Refusal::TooManyConnections);
                return self.cut_off(Disconnect::Idle, ctx);
            }
            Notice::Shutdown => None,
            _ if ending.get() => return,
            Notice::Revoked(token) if session.who().token() == Some(token) => {
                Some(Disconnect::Revoked)
            }
            Notice::Reloaded | Notice::RightRevoked if session.end_revoked_subscriptions() => {
                Some(Disconnect::Revoked)
            }
            Notice::CutOff if session.is_subscriber() => Some(Disconnect::Cluster),
            _ => return,
        };
        why.into_iter().for_each(|why| session.record_disconnect(why));
        ending.set(true);
        session.close();
    }
}
