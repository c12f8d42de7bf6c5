//! The life of a queue, room or stream actor: its one timer, and its retirement once it is idle.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use actix::Recipient;

use super::handle::Handle;
use crate::model::{Name, Time};
use crate::runtime::Runtime;
use crate::runtime::timer::{Driven, Timer};

/// How often an evicted actor checks whether it can retire.
const EVICTED_CHECK: Duration = Duration::from_millis(10);

/// What an actor is for its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Queue,
    Room,
    Stream,
}

/// An actor that serves one name.
pub trait NamedActor: Driven {
    const ROLE: Role;
}

/// Tells the registry that an actor has stopped.
pub struct Retired(pub Role, pub Name);

impl actix::Message for Retired {
    type Result = ();
}

pub struct Lifecycle<A: NamedActor> {
    handle: Option<Handle<A>>,
    registry: Arc<Recipient<Retired>>,
    last_used: Time,
    pub is_evicted: bool,
    timer: Timer,
    /// Present while the actor sleeps on its timer.
    waker: Option<Waker>,
}

impl<A: NamedActor> Lifecycle<A> {
    pub fn new(handle: Handle<A>, registry: Arc<Recipient<Retired>>) -> Self {
        Self {
            last_used: handle.runtime().clock.now(),
            handle: Some(handle),
            registry,
            is_evicted: false,
            timer: Timer::default(),
            waker: None,
        }
    }

    /// `None` once the actor has retired.
    pub fn handle(&self) -> Option<&Handle<A>> {
        self.handle.as_ref()
    }

    /// When the actor may retire, if it holds nothing.
    pub fn retirement(&self, runtime: &Runtime) -> Time {
        self.last_used + if self.is_evicted { EVICTED_CHECK } else { runtime.limits.retire_after }
    }

    /// Wakes the actor to reset its timer, unless the timer fires by `due` anyway.
    pub fn wake_by(&mut self, due: Time) {
        if due < self.timer.fires_at()
            && let Some(waker) = self.waker.take()
        {
            waker.wake();
        }
    }

    pub fn touch(&mut self, now: Time) {
        self.last_used = now;
    }

    /// May wake early.
    pub fn poll_deadline(
        &mut self,
        deadline: Time,
        runtime: &Runtime,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let fired = self.timer.poll(deadline, &runtime.clock, cx);
        self.waker = fired.is_pending().then(|| cx.waker().clone());
        fired
    }

    /// For an actor that holds nothing. `Ready` means that it has retired and must stop.
    pub fn poll_retirement(&mut self, runtime: &Runtime, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let due = self.retirement(runtime);
            std::task::ready!(self.poll_deadline(due, runtime, cx));
            let now = runtime.clock.now();
            if now < due {
                continue;
            }
            let Some(handle) = self.handle.take() else { return Poll::Ready(()) };
            match handle.try_unwrap() {
                Ok(last) => {
                    self.registry.do_send(Retired(A::ROLE, last.stats.name.clone()));
                    return Poll::Ready(());
                }
                Err(in_use) => (self.handle, self.last_used) = (Some(in_use), now),
            }
        }
    }
}
