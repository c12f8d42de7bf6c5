//! HTTP/2, in which a connection runs many requests at once.

use std::cell::Cell;
use std::future::{poll_fn, ready};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::Either;
use hyper::body::Incoming;
use hyper::header::{HOST, HeaderName, HeaderValue, RETRY_AFTER};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio_util::sync::CancellationToken;

use super::client::{HttpClient, Streams};
use super::payload::Payload;
use super::serving::start_responding;
use super::socket::HyperSocket;
use crate::model::{Headers, Refusal};
use crate::telemetry::Disconnect;

/// What a client sends first.
pub const PREFACE: &[u8] = b"PRI * HTTP/2";

const MAX_STREAMS: u32 = 100;

/// How much a client may send that no handler has read.
const WINDOW: u32 = 512 * 1024;

const LONGEST_WATCH_PERIOD: Duration = Duration::from_secs(1);

/// Runs the streams of a connection on its thread.
#[derive(Clone, Default)]
struct Executor {
    /// Set while the stream that comes next is one that has been refused.
    is_refused: Rc<Cell<bool>>,
}

impl<F: Future + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, stream: F) {
        let mut stream = Box::pin(stream);
        // Nothing counts the memory of a refusal, so it must not wait behind other connections.
        let is_answered = self.is_refused.take() && stream.as_mut().now_or_never().is_some();
        if !is_answered {
            actix::spawn(stream);
        }
    }
}

fn head_size(request: &Request<Incoming>) -> usize {
    let field_size = size_of::<(HeaderName, HeaderValue)>();
    let fields = request
        .headers()
        .iter()
        .map(|(name, value)| field_size + name.as_str().len() + value.len());
    fields.sum::<usize>() + request.uri().path_and_query().map_or(0, |path| path.as_str().len())
}

/// For a stream that gets no state of its own. gRPC takes it for `UNAVAILABLE`, and retries.
fn unavailable() -> Response<Payload> {
    let mut response = Response::new(Payload::typed("text/plain", ""));
    *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
    response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    response
}

pub async fn serve(client: &Rc<HttpClient>, socket: HyperSocket) -> hyper::Result<()> {
    let streams = client.streams.get_or_init(Streams::default);
    let runtime = &client.runtime;
    streams.ended_at.set(runtime.clock.now());
    client.begin_request(false);
    if runtime.memory.available_to_http2() == 0 {
        runtime.metrics.refuse(client.api.front_end, &Refusal::TooManyConnections);
        return Ok(());
    }
    client.report_if_idle();
    let executor = Executor::default();
    // The streams refused in this turn, all of which hyper has had open at once.
    let refused = Cell::new(0);
    let service = service_fn(|mut request: Request<Incoming>| {
        streams.note_request(head_size(&request), refused.get());
        // A connection that has been let in can always have one request.
        let available = match streams.is_empty() {
            true => runtime.memory.available_to_input(),
            false => runtime.memory.available_to_http2(),
        };
        if client.charge_for_http2(streams.count() + 1, available).is_err() {
            executor.is_refused.set(true);
            refused.update(|count| count + 1);
            return Either::Left(ready(Ok(unavailable())));
        }
        let reset = CancellationToken::new();
        let unanswered = reset.clone().drop_guard();
        let stream = streams.add(client, reset);
        let host =
            request.uri().authority().and_then(|host| HeaderValue::try_from(host.as_str()).ok());
        request.headers_mut().extend(host.map(|host| (HOST, host)));
        let responding = start_responding(stream, request);
        Either::Right(async move { responding.await.inspect(|_| _ = unanswered.disarm()) })
    });
    let mut connection = pin!(
        http2::Builder::new(executor.clone())
            .max_concurrent_streams(MAX_STREAMS)
            .initial_connection_window_size(WINDOW)
            .initial_stream_window_size(WINDOW)
            .max_header_list_size(2 * Headers::MAX_BYTES as u32)
            .serve_connection(TokioIo::new(socket), service)
    );
    let timeout = runtime.limits.stall_timeout;
    let mut watch =
        tokio::time::interval((timeout / 4).clamp(Duration::from_millis(1), LONGEST_WATCH_PERIOD));
    let mut told_to_end = false;
    poll_fn(|cx| {
        while watch.poll_tick(cx).is_ready() {
            let now = runtime.clock.now();
            let idle =
                if streams.is_empty() { now.since(streams.ended_at.get()) } else { Duration::ZERO };
            let is_stalled = |it: &Rc<HttpClient>| {
                it.stream
                    .as_ref()
                    .is_some_and(|stream| now.since(stream.blocked_since.get()) > timeout)
            };
            if streams.all().iter().any(is_stalled) {
                client.session.record_disconnect(Disconnect::Stalled);
                return Poll::Ready(Ok(()));
            } else if idle > timeout.saturating_mul(2) {
                // It has not answered the notice that the connection is ending.
                return Poll::Ready(Ok(()));
            }
            client.ending.update(|ending| ending || idle > timeout);
        }
        if client.ending.get() && !std::mem::replace(&mut told_to_end, true) {
            connection.as_mut().graceful_shutdown();
        }
        let polled = connection.as_mut().poll(cx);
        // hyper keeps the slots of refused streams too, and only an end gives those back.
        let can_keep_slots = || {
            client.charge_for_http2(streams.count(), runtime.memory.available_to_input()).is_ok()
        };
        match polled {
            Poll::Pending if refused.take() > 0 && !can_keep_slots() => Poll::Ready(Ok(())),
            polled => polled,
        }
    })
    .await
}
