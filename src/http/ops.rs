//! The side server: metrics and health checks.
//!
//! It runs on the main thread and outside the connection limit, so load on the broker cannot
//! silence it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio_util::task::AbortOnDropHandle;

use crate::actors::Core;
use crate::net::Bound;

/// Past this many, the oldest connection makes way, so that idle ones cannot lock a probe out.
const MAX_CONNECTIONS: usize = 64;

const MAX_HEAD: usize = 16 * 1024;

const TEXT: &str = "text/plain; charset=utf-8";

type Page = Response<Full<Bytes>>;

pub struct Ops {
    core: Arc<Core>,
}

impl Ops {
    pub fn new(core: Arc<Core>) -> Rc<Self> {
        Rc::new(Self { core })
    }

    /// Serves for as long as the future lives.
    pub async fn serve(self: Rc<Self>, bound: Bound) {
        let mut connections = VecDeque::<AbortOnDropHandle<_>>::new();
        loop {
            let Ok(socket) = bound.accept().await.open() else { continue };
            connections.retain(|connection| !connection.is_finished());
            if connections.len() == MAX_CONNECTIONS {
                connections.pop_front();
            }
            let ops = Rc::clone(&self);
            let service = service_fn(move |request| {
                let ops = Rc::clone(&ops);
                async move { Ok::<_, Infallible>(ops.respond(&request).await) }
            });
            let connection = http1::Builder::new()
                .half_close(true)
                .max_buf_size(MAX_HEAD)
                .serve_connection(TokioIo::new(socket), service);
            connections.push_back(AbortOnDropHandle::new(actix::spawn(connection)));
        }
    }

    async fn respond(&self, request: &Request<Incoming>) -> Page {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut page = page(StatusCode::METHOD_NOT_ALLOWED, TEXT, "only GET is served here\n");
            page.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return page;
        }
        match request.uri().path() {
            "/healthz" => page(StatusCode::OK, TEXT, "ok\n"),
            "/readyz" if self.core.is_draining() => {
                page(StatusCode::SERVICE_UNAVAILABLE, TEXT, "draining\n")
            }
            "/readyz" => page(StatusCode::OK, TEXT, "ready\n"),
            "/metrics" => self.metrics().await,
            _ => page(StatusCode::NOT_FOUND, TEXT, "try /metrics, /healthz or /readyz\n"),
        }
    }

    async fn metrics(&self) -> Page {
        let Core { metrics, memory, .. } = &*self.core;
        let census = self.core.census().await.unwrap_or_default();
        metrics.memory_used.set(memory.used().try_into().unwrap_or(i64::MAX));
        metrics.memory_limit.set(memory.limit().try_into().unwrap_or(i64::MAX));
        match metrics.render(census) {
            Ok(text) => page(StatusCode::OK, prometheus::TEXT_FORMAT, text),
            Err(error) => page(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
        }
    }
}

fn page(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Page {
    let mut page = Response::new(Full::new(body.into()));
    *page.status_mut() = status;
    page.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    page
}
