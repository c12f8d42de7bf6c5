//! References to queue and room actors, and the retirement that they make safe.
//!
//! Every letter to an actor carries a strong [`Handle`], and the actor can only retire by proving
//! that it holds the last one. From then on no [`WeakHandle`] upgrades, so senders go back to the
//! registry and get a successor. No letter can be left in a dead mailbox.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use actix::{Addr, Handler};
use tokio::sync::oneshot;

use super::alarm::{Alarm, Driven};
use super::core::Core;
use super::memory::Charge;
use super::registry::{Resident, Retired};
use crate::model::{Name, Refusal, Time};
use crate::storage::{Journal, Standing};
use crate::telemetry::Stats;

/// How often an actor that has been evicted looks whether it can retire.
const HASTE: Duration = Duration::from_millis(10);

pub struct Handle<A: Driven>(Arc<Inner<A>>);

pub struct WeakHandle<A: Driven>(Weak<Inner<A>>);

struct Inner<A: Driven> {
    address: Addr<A>,
    stats: Arc<Stats>,
    /// A queue's, if it has one.
    journal: Option<Arc<dyn Journal>>,
    _own_weight: Charge,
}

/// A message for actor `A`, which keeps `A` from retiring until it has been handled.
pub struct Letter<A: Driven, M> {
    _to: Handle<A>,
    pub content: M,
}

impl<A: Driven, M> actix::Message for Letter<A, M> {
    type Result = ();
}

impl<A: Driven> Handle<A> {
    pub fn new(
        address: Addr<A>,
        stats: Arc<Stats>,
        journal: Option<Arc<dyn Journal>>,
        own_weight: Charge,
    ) -> Self {
        Self(Arc::new(Inner { address, stats, journal, _own_weight: own_weight }))
    }

    #[inline]
    pub fn journal(&self) -> Option<&dyn Journal> {
        self.0.journal.as_deref()
    }

    pub fn shared_journal(&self) -> Option<Arc<dyn Journal>> {
        self.0.journal.clone()
    }

    #[inline]
    pub fn standing(&self) -> Standing {
        self.journal().map_or(Standing::Serving, Journal::standing)
    }

    pub fn name(&self) -> &Name {
        &self.0.stats.name
    }

    pub fn stats(&self) -> &Arc<Stats> {
        &self.0.stats
    }

    pub fn downgrade(&self) -> WeakHandle<A> {
        WeakHandle(Arc::downgrade(&self.0))
    }

    pub fn tell<M: Send + 'static>(&self, content: M)
    where
        A: Handler<Letter<A, M>>,
    {
        self.0.address.do_send(Letter { _to: self.clone(), content });
    }

    /// Sends a letter at once, and returns its answer. Only a broker that is stopping gives none.
    pub fn ask<M: Send + 'static, R, F: FnOnce(oneshot::Sender<R>) -> M>(
        &self,
        content: F,
    ) -> impl Future<Output = Result<R, Refusal>> + use<A, M, R, F>
    where
        A: Handler<Letter<A, M>>,
    {
        let (done, answer) = oneshot::channel();
        self.tell(content(done));
        async { answer.await.map_err(|_| Refusal::Draining) }
    }
}

impl<A: Driven> Clone for Handle<A> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<A: Driven> WeakHandle<A> {
    pub fn upgrade(&self) -> Option<Handle<A>> {
        self.0.upgrade().map(Handle)
    }

    /// The same, but not for an actor that has lost its name to another replica.
    pub fn current(&self) -> Option<Handle<A>> {
        self.upgrade().filter(|handle| handle.standing() != Standing::Deposed)
    }

    pub fn is_retired(&self) -> bool {
        self.0.strong_count() == 0
    }
}

/// An actor's hold on its name, and its one timer.
pub struct Tenure<A: Resident> {
    handle: Option<Handle<A>>,
    last_used: Time,
    pub is_evicted: bool,
    alarm: Alarm,
    /// Is taken when it is used, and is left again when the actor next sets its timer.
    waker: Option<Waker>,
}

impl<A: Resident> Tenure<A> {
    pub fn new(handle: Handle<A>, now: Time) -> Self {
        Self {
            handle: Some(handle),
            last_used: now,
            is_evicted: false,
            alarm: Alarm::default(),
            waker: None,
        }
    }

    /// Is gone once the actor has retired.
    pub fn handle(&self) -> Option<&Handle<A>> {
        self.handle.as_ref()
    }

    /// When the actor may retire, if it holds nothing.
    pub fn retirement(&self, core: &Core) -> Time {
        self.last_used + if self.is_evicted { HASTE } else { core.limits.retire_after }
    }

    /// Has the actor set its timer anew, unless that rings by `due` anyway.
    pub fn wake_by(&mut self, due: Time) {
        if due < self.alarm.rings_at()
            && let Some(waker) = self.waker.take()
        {
            waker.wake();
        }
    }

    pub fn touch(&mut self, now: Time) {
        self.last_used = now;
    }

    /// Is ready by `deadline`, and perhaps sooner.
    pub fn poll_deadline(&mut self, deadline: Time, core: &Core, cx: &mut Context<'_>) -> Poll<()> {
        let rung = self.alarm.poll(deadline, &core.clock, cx);
        self.waker = rung.is_pending().then(|| cx.waker().clone());
        rung
    }

    /// For an actor that holds nothing: is ready once it has retired, and must stop.
    pub fn poll_retirement(&mut self, core: &Core, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let due = self.retirement(core);
            std::task::ready!(self.poll_deadline(due, core, cx));
            let now = core.clock.now();
            if now < due {
                continue;
            }
            let Some(Handle(inner)) = self.handle.take() else { return Poll::Ready(()) };
            match Arc::try_unwrap(inner) {
                Ok(last) => {
                    core.registry.do_send(Retired(A::KIND, last.stats.name.clone()));
                    return Poll::Ready(());
                }
                Err(in_use) => (self.handle, self.last_used) = (Some(Handle(in_use)), now),
            }
        }
    }
}
