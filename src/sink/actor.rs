//! The actor for one sink.

use std::sync::Arc;
use std::task::Poll;

use actix::{Actor, Context};
use futures_util::future::LocalBoxFuture;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::transport::OpenStream;
use super::worker::SinkWorker;
use crate::broker::Broker;
use crate::config::sinks::Sink;
use crate::runtime::timer::{Driven, start_driving};

pub struct SinkActor {
    work: LocalBoxFuture<'static, ()>,
    _is_running: DropGuard,
}

impl SinkActor {
    /// Starts it on a worker. `is_running` is dropped when it has ended.
    pub fn spawn(
        broker: &Arc<Broker>,
        settings: Sink,
        stream: OpenStream,
        finish: CancellationToken,
        is_running: DropGuard,
    ) {
        let shared = Arc::clone(broker);
        broker.runtime.workers.next().spawn_fn(move || {
            let work = Box::pin(SinkWorker::new(shared, settings, stream, finish).run());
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
