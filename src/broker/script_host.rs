//! The actor that loads the operator's script and runs its timers, so that both happen once.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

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
    timers: Vec<Timer>,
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
        let mut earlier = std::mem::take(&mut self.timers).into_iter();
        self.timers = timers.map(|it| Timer::start(it, earlier.next(), &self.broker)).collect();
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

struct Timer {
    period: Duration,
    /// When it last fired, or else started.
    since: Rc<Cell<Instant>>,
    _task: AbortOnDropHandle<()>,
}

impl Timer {
    /// It keeps the beat of the timer in the same place of the `earlier` script, if that had the same
    /// period. Frequent reloads would otherwise keep it from ever firing.
    fn start(interval: Interval, earlier: Option<Self>, broker: &Arc<Broker>) -> Self {
        let period = interval.period;
        let earlier = earlier.filter(|earlier| earlier.period == period);
        let since =
            earlier.map_or_else(|| Cell::new(Instant::now()).into(), |earlier| earlier.since);
        let task = actix::spawn(tick(interval, Rc::clone(&since), Arc::clone(broker)));
        Self { period, since, _task: AbortOnDropHandle::new(task) }
    }
}

async fn tick(timer: Interval, since: Rc<Cell<Instant>>, broker: Arc<Broker>) {
    let Some(first) = since.get().checked_add(timer.period) else { return };
    let mut ticks = interval_at(first, timer.period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        since.set(ticks.tick().await);
        let outbox = broker.runtime.hooks.script().map(|script| {
            script.fire(&timer);
            script.take_outbox()
        });
        let _ = broker.post_in_background(outbox.unwrap_or_default()).await;
    }
}
