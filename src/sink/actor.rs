//! The actor for one sink.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use actix::{Actor, Context};
use futures_util::future::LocalBoxFuture;
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::delivery::SinkWorker;
use crate::broker::Broker;
use crate::config::sinks::Sink;
use crate::runtime::timer::{Driven, start_driving};

/// How long a sink that is told to finish may go on. Then its messages go back to their queue.
const GRACE: Duration = Duration::from_secs(3);

pub struct SinkActor {
    work: LocalBoxFuture<'static, ()>,
    _is_running: DropGuard,
}

impl SinkActor {
    /// Starts it on a worker. `is_running` is dropped when it has ended.
    pub fn spawn(
        broker: &Arc<Broker>,
        settings: Sink,
        finish: CancellationToken,
        is_running: DropGuard,
    ) {
        let shared = Arc::clone(broker);
        broker.runtime.workers.next().spawn_fn(move || {
            let mut worker = SinkWorker::new(shared, settings, finish.clone());
            let work = Box::pin(async move {
                tokio::select! {
                    () = worker.run() => {}
                    () = async { finish.cancelled().await; sleep(GRACE).await } => {}
                }
            });
            Self { work, _is_running: is_running }.start();
        });
    }
}

impl Actor for SinkActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        start_driving(ctx);
    }
}

impl Driven for SinkActor {
    fn drive(&mut self, cx: &mut std::task::Context<'_>) -> Poll<()> {
        self.work.as_mut().poll(cx)
    }
}
