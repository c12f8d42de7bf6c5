//! The actor that loads the operator's script and runs its timers, so that both happen once.

use std::sync::Arc;

use actix::{Actor, Addr, ArbiterHandle, Context, Handler, ResponseFuture};
use futures_util::FutureExt;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::task::AbortOnDropHandle;

use crate::broker::Broker;
use crate::hooks::{Hook, Interval, LoadError};

pub struct ScriptHost(Addr<ScriptActor>);

impl ScriptHost {
    pub fn start(broker: Arc<Broker>, home: &ArbiterHandle) -> Self {
        Self(ScriptActor::start_in_arbiter(home, |_| ScriptActor { broker, timers: Vec::new() }))
    }

    /// Replaces the script in use with the one that is now on disk. If that fails, the old one stays.
    pub async fn load(&self) -> Result<(), LoadError> {
        self.0.send(Load).await.unwrap_or(Ok(()))
    }

    /// Ends the timers and calls `on_stop`. The hooks stay, so that no late message slips past them.
    pub async fn stop(&self) {
        let _ = self.0.send(Stop).await;
    }
}

struct ScriptActor {
    broker: Arc<Broker>,
    timers: Vec<AbortOnDropHandle<()>>,
}

impl Actor for ScriptActor {
    type Context = Context<Self>;
}

struct Load;

impl actix::Message for Load {
    type Result = Result<(), LoadError>;
}

impl Handler<Load> for ScriptActor {
    type Result = ResponseFuture<Result<(), LoadError>>;

    fn handle(&mut self, _: Load, _: &mut Context<Self>) -> Self::Result {
        let new = match self.broker.runtime.hooks.load() {
            Ok(new) => new,
            Err(error) => return Box::pin(std::future::ready(Err(error))),
        };
        new.iter()
            .flat_map(|script| &script.warnings)
            .for_each(|warning| tracing::warn!("{warning}"));
        let timers = new.iter().flat_map(|script| script.timers());
        self.timers = timers
            .map(|timer| {
                AbortOnDropHandle::new(actix::spawn(tick(timer, Arc::clone(&self.broker))))
            })
            .collect();
        let mut outbox = new.as_ref().map(|script| script.take_outbox()).unwrap_or_default();
        if let Some(old) = self.broker.runtime.hooks.install(new) {
            old.on_stop();
            outbox.splice(..0, old.take_outbox());
        }
        self.broker.runtime.note_login_hook(self.broker.runtime.hooks.has(Hook::Auth));
        Box::pin(self.broker.post_in_background(outbox).map(|_| Ok(())))
    }
}

struct Stop;

impl actix::Message for Stop {
    type Result = ();
}

impl Handler<Stop> for ScriptActor {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: Stop, _: &mut Context<Self>) -> Self::Result {
        self.timers.clear();
        let outbox = self.broker.runtime.hooks.script().map(|script| {
            script.on_stop();
            script.take_outbox()
        });
        Box::pin(self.broker.post_in_background(outbox.unwrap_or_default()).map(drop))
    }
}

async fn tick(timer: Interval, broker: Arc<Broker>) {
    let Some(first) = Instant::now().checked_add(timer.period) else { return };
    let mut ticks = interval_at(first, timer.period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let outbox = broker.runtime.hooks.script().map(|script| {
            script.fire(&timer);
            script.take_outbox()
        });
        let _ = broker.post_in_background(outbox.unwrap_or_default()).await;
    }
}
