//! The ways out: each sink consumes queues, and delivers to a file, an HTTP endpoint, OTLP or S3.
//!
//! The `worker` takes batches from its `source`. A `delivery` passes each through the `encoder` and the
//! `transport`, and does what `retry` makes of the `verdict`. An S3 sink has the `uploader` instead,
//! which makes `objects` of ranges of its stream.

mod actor;
mod delivery;
pub mod encoder;
mod objects;
mod retry;
mod source;
mod transport;
mod uploader;
mod verdict;
mod webhook;
mod worker;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use actor::SinkActor;
use delivery::Equipment;
use tokio_util::sync::CancellationToken;
use transport::OpenStream;

use crate::broker::Broker;
use crate::config::sinks::Sink;

/// The sinks that are running.
pub struct Sinks {
    broker: Arc<Broker>,
    running: Vec<Running>,
    all_batches: Arc<AtomicUsize>,
}

struct Running {
    settings: Sink,
    stream: OpenStream,
    finish: CancellationToken,
    has_ended: CancellationToken,
}

impl Sinks {
    pub fn new(broker: Arc<Broker>) -> Self {
        Self { broker, running: Vec::new(), all_batches: Arc::default() }
    }

    /// Ends those that are not in `wanted`, and then starts those that are new. The others go on.
    pub async fn set(&mut self, wanted: Vec<Sink>) {
        let ending =
            Vec::from_iter(self.running.extract_if(.., |sink| !wanted.contains(&sink.settings)));
        ending.iter().for_each(|sink| sink.finish.cancel());
        for sink in &ending {
            sink.has_ended.cancelled().await;
        }
        self.all_batches.store(wanted.iter().map(|sink| sink.concurrency).sum(), Relaxed);
        for settings in wanted {
            if self.running.iter().all(|sink| sink.settings != settings) {
                // Closing a pipe would make its reader leave.
                let replaced = ending.iter().find(|old| old.settings.path() == settings.path());
                let stream = replaced.map(|old| old.stream.clone()).unwrap_or_default();
                let finish = CancellationToken::new();
                let has_ended = CancellationToken::new();
                let equipment = Equipment {
                    broker: Arc::clone(&self.broker),
                    settings: settings.clone(),
                    stream: stream.clone(),
                    all_batches: Arc::clone(&self.all_batches),
                };
                SinkActor::spawn(equipment, finish.clone(), has_ended.clone().drop_guard());
                self.running.push(Running { settings, stream, finish, has_ended });
            }
        }
    }
}
