//! The side server: metrics, health checks and the status page.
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
use prometheus::IntCounter;
use serde_json::json;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::actors::Directory;
use crate::frontend::Bound;
use crate::runtime::Runtime;
use crate::telemetry::{Scraper, Selection, Snapshot};

/// Past this many, the oldest connection is closed, so that idle ones cannot lock a probe out.
const MAX_CONNECTIONS: usize = 64;

const MAX_HEAD: usize = 16 * 1024;

/// How long a scrape waits for the list of queues before it fails.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Ops {
    runtime: Arc<Runtime>,
    directory: Directory,
    /// Held during a report, so that many at once take no more memory or threads than one.
    reporting: tokio::sync::Mutex<()>,
}

impl Ops {
    pub fn new(runtime: Arc<Runtime>, directory: Directory) -> Rc<Self> {
        Rc::new(Self { runtime, directory, reporting: tokio::sync::Mutex::default() })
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
            "/metrics" => {
                let scraper = scraper(request, peer);
                self.report(|runtime, snapshot| metrics(runtime, snapshot, scraper)).await
            }
            "/stats" => match serde_urlencoded::from_str(request.uri().query().unwrap_or_default())
            {
                Ok(selection) => {
                    self.report(move |runtime, snapshot| stats(runtime, &snapshot, &selection))
                        .await
                }
                Err(error) => page(StatusCode::BAD_REQUEST, TEXT, format!("{error}\n")),
            },
            "" => asset("text/html; charset=utf-8", include_str!("status/index.html")),
            "/status.js" => {
                asset("text/javascript; charset=utf-8", include_str!("status/status.js"))
            }
            "/status.css" => asset("text/css; charset=utf-8", include_str!("status/status.css")),
            _ => page(StatusCode::NOT_FOUND, TEXT, "try /, /metrics, /healthz or /readyz\n"),
        }
    }

    /// Goes through every queue on another thread, which keeps this one free for the probes.
    async fn report(
        &self,
        write: impl FnOnce(&Runtime, Snapshot) -> Page + Send + 'static,
    ) -> Page {
        let _lock = self.reporting.lock().await;
        let Ok(Some(snapshot)) = timeout(SNAPSHOT_TIMEOUT, self.directory.snapshot()).await else {
            return page(StatusCode::SERVICE_UNAVAILABLE, TEXT, "the registry does not answer\n");
        };
        let runtime = Arc::clone(&self.runtime);
        let written = tokio::task::spawn_blocking(move || write(&runtime, snapshot)).await;
        written.unwrap_or_else(|error| {
            page(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n"))
        })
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

fn metrics(
    Runtime { metrics, memory, clock, .. }: &Runtime,
    snapshot: Snapshot,
    scraper: Scraper,
) -> Page {
    metrics.memory_used.set(memory.used().try_into().unwrap_or(i64::MAX));
    metrics.memory_limit.set(memory.limit().try_into().unwrap_or(i64::MAX));
    metrics.capacities.measure(memory.used() as u64, memory.limit() as u64, &snapshot);
    match metrics.render(snapshot, scraper, clock.now(), clock.uptime()) {
        Ok(text) => page(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text),
        Err(error) => page(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
    }
}

fn stats(runtime: &Runtime, snapshot: &Snapshot, selection: &Selection) -> Page {
    let (queues, rooms) = match selection.tables(snapshot, runtime.clock.now()) {
        Ok(tables) => tables,
        Err(cause) => return page(StatusCode::BAD_REQUEST, TEXT, cause + "\n"),
    };
    let metrics = &runtime.metrics;
    let stats = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_seconds": runtime.clock.uptime().as_secs_f64(),
        "unready": runtime.readiness.reasons(),
        "memory": { "used": runtime.memory.used(), "limit": runtime.memory.limit() },
        "capacity": metrics.capacities.measure(runtime.memory.used() as u64, runtime.memory.limit() as u64, snapshot),
        "connections": metrics.client_counts(),
        "totals": {
            "depth": snapshot.queues.iter().map(|queue| queue.depth.get()).sum::<u64>(),
            "leased": snapshot.queues.iter().map(|queue| queue.leased.get()).sum::<u64>(),
            "delayed": snapshot.queues.iter().map(|queue| queue.delayed.get()).sum::<u64>(),
            "dead_lettered": metrics.dead_lettered.get(),
            "received": metrics.received.values().map(IntCounter::get).sum::<u64>(),
            "delivered": metrics.delivered.values().map(IntCounter::get).sum::<u64>(),
            "dropped": metrics.dropped.values().map(IntCounter::get).sum::<u64>(),
        },
        "sinks": metrics.sinks.statuses(|_| false),
        "queues": queues,
        "rooms": rooms,
    });
    page(StatusCode::OK, JSON, stats.to_string())
}
