//! Sinks, against destinations that the tests play.

mod batches;
mod files;
mod holding;
mod http;
mod patterns;
mod pipes;
mod refusals;
mod settings;
mod status;
mod webhooks;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Condvar, Mutex};

use serde_json::Value;

use crate::support::receiver::Request;
use crate::support::{Destination, LONG_TIMEOUT, Site, eventually};

const BODIES: &str = "format = 'body'\ntoken = 'hunter3'";
const DELIVERED: &str = "quintet_sink_delivered_total";

fn failures(site: &Site, reason: &str) -> u64 {
    site.metric(&format!("quintet_sink_failures_total{{reason=\"{reason}\",sink=\"out\"}}"))
}

fn status(site: &Site) -> Value {
    site.http().get("/v1/overview").ok()["sinks"][0].clone()
}

fn text(request: &Request) -> String {
    String::from_utf8_lossy(&request.body).into_owned()
}

/// Refuses each request that has `bad` in it.
fn choosy(status: &'static str) -> Destination {
    Destination::start(move |request| {
        if text(request).contains("bad") { status } else { "200 OK" }.into()
    })
}

/// A line for each number.
fn numbered(numbers: impl IntoIterator<Item = usize>) -> String {
    numbers.into_iter().map(|number| format!("{number}\n")).collect()
}

/// Holds requests until it is told how to answer.
#[derive(Default)]
struct Gate {
    answer: Mutex<Option<&'static str>>,
    opened: Condvar,
    arrived: AtomicUsize,
}

impl Gate {
    fn with_destination() -> (Arc<Self>, Destination) {
        let gate = Arc::new(Self::default());
        let own = Arc::clone(&gate);
        let destination = Destination::start(move |_| {
            own.arrived.fetch_add(1, SeqCst);
            let answer = own.answer.lock().unwrap();
            let waited = own.opened.wait_timeout_while(answer, LONG_TIMEOUT, |it| it.is_none());
            waited.unwrap().0.unwrap_or_default().to_owned()
        });
        (gate, destination)
    }

    fn answer(&self, status: &'static str) {
        *self.answer.lock().unwrap() = Some(status);
        self.opened.notify_all();
    }

    fn requests(&self) -> usize {
        self.arrived.load(SeqCst)
    }

    #[track_caller]
    fn await_requests(&self, count: usize) {
        eventually("the requests", || self.requests() >= count);
    }
}
