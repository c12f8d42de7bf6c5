//! A mock that answers as Loki does.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use prost::Message;

use super::{HOUR, Store, await_distinct, files, send};
use crate::support::eventually;
use crate::support::otlp::{Export, text};
use crate::support::receiver::Receiver;

#[derive(Message)]
struct Status {
    #[prost(string, tag = "2")]
    message: String,
}

#[derive(Default)]
struct Stream {
    newest: u64,
    lines: Vec<String>,
}

struct MockLoki {
    receiver: Receiver,
    /// By the resource's first attribute, as text.
    streams: Arc<Mutex<HashMap<String, Stream>>>,
    loses_next_answer: Arc<AtomicBool>,
}

impl MockLoki {
    fn start() -> Self {
        let streams = Arc::new(Mutex::new(HashMap::new()));
        let loses_next_answer = Arc::new(AtomicBool::new(false));
        let (own, loses) = (Arc::clone(&streams), Arc::clone(&loses_next_answer));
        let receiver = Receiver::start(move |request| {
            let is_refused =
                push(&mut own.lock().unwrap(), &Export::decode(&*request.body).unwrap());
            let message =
                "entry with timestamp … ignored, reason: 'entry too far behind'".to_owned();
            let answer = match is_refused {
                true => (
                    "400 Bad Request\r\nContent-Type: application/octet-stream",
                    Status { message },
                ),
                false => ("204 No Content", Status::default()),
            };
            (!loses.swap(false, SeqCst)).then(|| (answer.0.to_owned(), answer.1.encode_to_vec()))
        });
        Self { receiver: receiver.unwrap(), streams, loses_next_answer }
    }
}

/// Stores the good records. As in Loki, only the last stream decides whether the request is refused.
fn push(streams: &mut HashMap<String, Stream>, request: &Export) -> bool {
    let mut is_refused = false;
    for logs in &request.resource_logs {
        let labels = format!("{:?}", logs.resource.as_ref().unwrap().attributes[0]);
        let stream = streams.entry(labels).or_default();
        is_refused = false;
        for record in logs.scope_logs.iter().flat_map(|scope| &scope.log_records) {
            if record.time_unix_nano + (HOUR.as_nanos() as u64) < stream.newest {
                is_refused = true;
            } else {
                stream.newest = stream.newest.max(record.time_unix_nano);
                stream.lines.push(text(record).to_owned());
            }
        }
    }
    is_refused
}

impl Store for MockLoki {
    fn address(&self) -> SocketAddr {
        self.receiver.address
    }

    fn otlp_path(&self) -> &'static str {
        "/otlp/v1/logs"
    }

    fn lines(&self, service: &str) -> Vec<String> {
        let streams = self.streams.lock().unwrap();
        let own = streams.iter().filter(|(labels, _)| labels.contains(&format!("{service:?}")));
        own.flat_map(|(_, stream)| stream.lines.clone()).collect()
    }
}

#[test]
fn a_late_node_does_not_stop_the_others() {
    super::loki_refuses_a_late_node_and_gets_the_others(&MockLoki::start());
}

#[test]
fn an_outage_and_a_kill_lose_nothing() {
    super::an_outage_and_a_kill_lose_nothing(&MockLoki::start());
}

#[test]
fn a_lost_answer_to_a_batch_that_spans_an_hour_stops_nothing() {
    let loki = MockLoki::start();
    let broker = files(&loki, loki.address(), "batch = 200\nlinger = '2s'").serve().start();
    loki.loses_next_answer.store(true, SeqCst);
    send(&broker, "shop", 0..100, 2 * HOUR);
    send(&broker, "shop", 100..400, Duration::ZERO);
    await_distinct(&loki, "shop", 400);
    eventually("the repeats that came too late", || broker.http().counts("dead")[0] == 100);
}
