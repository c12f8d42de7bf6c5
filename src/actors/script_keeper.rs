//! The actor that loads the operator's script and runs its timers, so that both happen once.

use std::sync::Arc;

use actix::{Actor, Addr, ArbiterHandle, Context, Handler};
use tokio::sync::oneshot;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::task::AbortOnDropHandle;

use super::core::Core;
use super::session::Session;
use crate::hooks::{LoadError, Timer};

pub struct ScriptKeeper(Addr<Keeper>);

impl ScriptKeeper {
    pub fn start(core: Arc<Core>, home: &ArbiterHandle) -> Self {
        Self(Keeper::start_in_arbiter(home, |_| Keeper { core, timers: Vec::new() }))
    }

    /// Puts the script, as it is now on disk, in place of the one in use. On failure that one stays.
    pub async fn load(&self) -> Result<(), LoadError> {
        self.replace(true).await
    }

    pub async fn unload(&self) {
        let _ = self.replace(false).await;
    }

    async fn replace(&self, load: bool) -> Result<(), LoadError> {
        let (done, result) = oneshot::channel();
        self.0.do_send(Replace { load, done });
        result.await.unwrap_or(Ok(()))
    }
}

struct Keeper {
    core: Arc<Core>,
    timers: Vec<AbortOnDropHandle<()>>,
}

impl Actor for Keeper {
    type Context = Context<Self>;
}

struct Replace {
    load: bool,
    done: oneshot::Sender<Result<(), LoadError>>,
}

impl actix::Message for Replace {
    type Result = ();
}

impl Handler<Replace> for Keeper {
    type Result = ();

    fn handle(&mut self, Replace { load, done }: Replace, _: &mut Context<Self>) {
        let new = match if load { self.core.hooks.load() } else { Ok(None) } {
            Ok(new) => new,
            Err(error) => return drop(done.send(Err(error))),
        };
        let timers = new.iter().flat_map(|script| script.timers());
        self.timers = timers
            .map(|timer| AbortOnDropHandle::new(actix::spawn(tick(timer, Arc::clone(&self.core)))))
            .collect();
        let mut outbox = new.as_ref().map(|script| script.take_outbox()).unwrap_or_default();
        if let Some(old) = self.core.hooks.install(new) {
            old.on_stop();
            outbox.splice(..0, old.take_outbox());
        }
        let posted = Session::internal(&self.core).post(outbox);
        actix::spawn(async {
            posted.await;
            let _ = done.send(Ok(()));
        });
    }
}

async fn tick(timer: Timer, core: Arc<Core>) {
    let Some(first) = Instant::now().checked_add(timer.period) else { return };
    let mut ticks = interval_at(first, timer.period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let outbox = core.hooks.script().map(|script| {
            script.fire(&timer);
            script.take_outbox()
        });
        // A task of its own, so that a reload cannot cut it short.
        let _ = actix::spawn(Session::internal(&core).post(outbox.unwrap_or_default())).await;
    }
}
