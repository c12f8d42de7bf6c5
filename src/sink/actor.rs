//! The actor for one sink.

use std::task::Poll;

use actix::{Actor, Context};
use futures_util::future::{FutureExt, LocalBoxFuture};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::delivery::Equipment;
use super::uploader;
use super::worker::SinkWorker;
use crate::runtime::timer::{Driven, start_driving};

pub struct SinkActor {
    work: LocalBoxFuture<'static, ()>,
    _is_running: DropGuard,
}

impl SinkActor {
    /// Starts it on a worker. `is_running` is dropped when it has ended.
    pub fn spawn(equipment: Equipment, finish: CancellationToken, is_running: DropGuard) {
        let thread = equipment.broker.runtime.workers.next().clone();
        thread.spawn_fn(move || {
            let work = match equipment.settings.bucket() {
                Some(_) => uploader::run(equipment, finish).boxed_local(),
                None => SinkWorker::new(equipment, finish).run().boxed_local(),
            };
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
