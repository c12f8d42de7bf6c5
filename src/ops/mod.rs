//! The side server: metrics, health checks and the console's overview.
//!
//! It runs on the main thread and outside the connection limit, so load on the broker cannot
//! silence it.

mod page;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{ALLOW, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use page::{JSON, Page, TEXT, page};
use serde_json::json;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::broker::{Broker, overview};
use crate::frontend::{Bound, console};
use crate::runtime::Runtime;
use crate::telemetry::{Scraper, Snapshot};

/// Past this many, the oldest connection is closed, so that idle ones cannot lock a probe out.
const MAX_CONNECTIONS: usize = 64;

const MAX_HEAD: usize = 16 * 1024;

/// How long a scrape waits for the list of queues before it fails.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Ops {
    runtime: Arc<Runtime>,
    broker: Arc<Broker>,
    /// Held during a scrape, so that many at once take no more memory or threads than one.
    scraping: Mutex<()>,
    /// The same for an overview, which may wait for other replicas.
    describing: Mutex<()>,
}

impl Ops {
    pub fn new(broker: Arc<Broker>) -> Rc<Self> {
        let runtime = Arc::clone(&broker.runtime);
        Rc::new(Self { runtime, broker, scraping: Mutex::default(), describing: Mutex::default() })
    }

    /// Serves for as long as the future lives.
    pub async fn serve(self: Rc<Self>, bound: Bound) {
        let mut connections = VecDeque::<AbortOnDropHandle<_>>::new();
        loop {
            let incoming = bound.accept(&self.runtime.readiness).await;
            connections.retain(|connection| !connection.is_finished());
            if connections.len() == MAX_CONNECTIONS {
                connections.pop_front();
            }
            let ops = Rc::clone(&self);
            let opening = incoming.open(self.runtime.limits.stall_timeout);
            let connection = async move {
                let (socket, peer) = opening.await.ok()?;
                let service = service_fn(async |request| {
                    Ok::<_, Infallible>(ops.respond(&request, &peer).await)
                });
                http1::Builder::new()
                    .half_close(true)
                    .max_buf_size(MAX_HEAD)
                    .serve_connection(TokioIo::new(socket), service)
                    .await
                    .ok()
            };
            connections.push_back(AbortOnDropHandle::new(actix::spawn(connection)));
        }
    }

    async fn respond(&self, request: &Request<Incoming>, peer: &str) -> Page {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut page = page(StatusCode::METHOD_NOT_ALLOWED, TEXT, "only GET is served here\n");
            page.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return page;
        }
        let asset = |kind, text: &'static str| page(StatusCode::OK, kind, text);
        let probe = |answer: Result<_, String>| {
            answer.map_or_else(
                |cause| page(StatusCode::SERVICE_UNAVAILABLE, TEXT, cause),
                |ok| asset(TEXT, ok),
            )
        };
        match request.uri().path().trim_end_matches('/') {
            "/healthz" => probe(self.runtime.health().await),
            "/readyz" => probe(self.runtime.readiness()),
            "/metrics" => self.metrics(scraper(request, peer)).await,
            "/v1/overview" => self.overview(request.uri().query().unwrap_or_default()).await,
            path => match console::file(path) {
                Some((kind, text)) => asset(kind, text),
                None => page(StatusCode::NOT_FOUND, TEXT, "try /, /metrics, /healthz or /readyz\n"),
            },
        }
    }

    /// Goes through every queue on another thread, which keeps this one free for the probes.
    async fn metrics(&self, scraper: Scraper) -> Page {
        let _lock = self.scraping.lock().await;
        let Ok(Some(snapshot)) = timeout(SNAPSHOT_TIMEOUT, self.broker.directory.snapshot()).await
        else {
            return page(StatusCode::SERVICE_UNAVAILABLE, TEXT, "the registry does not answer\n");
        };
        let runtime = Arc::clone(&self.runtime);
        let written =
            tokio::task::spawn_blocking(move || render(&runtime, snapshot, scraper)).await;
        written.unwrap_or_else(|error| {
            page(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n"))
        })
    }

    async fn overview(&self, query: &str) -> Page {
        let failure =
            |status, cause: String| page(status, JSON, json!({ "error": cause }).to_string());
        let options = match serde_urlencoded::from_str(query) {
            Ok(options) => options,
            Err(error) => return failure(StatusCode::BAD_REQUEST, error.to_string()),
        };
        let _lock = self.describing.lock().await;
        match overview::gather(&self.broker, None, options).await {
            Ok(overview) => page(StatusCode::OK, JSON, overview.to_string()),
            Err(refusal) => failure(StatusCode::SERVICE_UNAVAILABLE, refusal.to_string()),
        }
    }
}

/// Prometheus, and the agents that scrape as it does, always state their timeout.
fn scraper(request: &Request<Incoming>, peer: &str) -> Scraper {
    if request.headers().contains_key("x-prometheus-scrape-timeout-seconds") {
        Scraper::Prometheus(peer.rsplit_once(':').map_or(peer, |(host, _)| host).into())
    } else {
        Scraper::Other
    }
}

fn render(runtime: &Runtime, snapshot: Snapshot, scraper: Scraper) -> Page {
    let Runtime { metrics, memory, clock, .. } = runtime;
    metrics.memory_used.set(memory.used().try_into().unwrap_or(i64::MAX));
    metrics.memory_limit.set(memory.limit().try_into().unwrap_or(i64::MAX));
    runtime.capacity(&snapshot);
    match metrics.render(snapshot, scraper, clock.now(), clock.uptime()) {
        Ok(text) => page(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text),
        Err(error) => page(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
    }
}
