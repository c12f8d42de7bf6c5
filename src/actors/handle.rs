//! References to queue, room and stream actors.
//!
//! Every actor message carries a strong [`Handle`], and an actor retires only when it holds the last
//! one. After that no [`WeakHandle`] upgrades, so senders ask the registry and get a new actor. No
//! message can be left in a dead mailbox.

use std::sync::{Arc, Weak};

use actix::{Addr, Handler};
use tokio::sync::oneshot;

use crate::model::{Name, Refusal, Time};
use crate::runtime::Runtime;
use crate::runtime::memory::Reservation;
use crate::runtime::timer::Driven;
use crate::storage::{Journal, Ownership};
use crate::telemetry::Stats;

pub struct Handle<A: Driven>(Arc<Shared<A>>);

pub struct WeakHandle<A: Driven>(Weak<Shared<A>>);

/// What can be known of an actor without asking it.
pub struct Shared<A: Driven> {
    pub address: Addr<A>,
    pub runtime: Arc<Runtime>,
    pub stats: Arc<Stats>,
    /// Absent for a room, and for whatever is kept in memory only.
    pub journal: Option<Arc<dyn Journal>>,
    /// The memory of the actor itself.
    pub _memory: Reservation,
}

/// A message for actor `A`. It keeps `A` from retiring until it has been handled.
pub struct ActorMessage<A: Driven, M> {
    _to: Handle<A>,
    pub content: M,
}

impl<A: Driven, M> actix::Message for ActorMessage<A, M> {
    type Result = ();
}

impl<A: Driven> Handle<A> {
    pub(super) fn new(shared: Shared<A>) -> Self {
        Self(Arc::new(shared))
    }

    #[inline]
    pub fn journal(&self) -> Option<&Arc<dyn Journal>> {
        self.0.journal.as_ref()
    }

    #[inline]
    pub fn is_fenced(&self) -> bool {
        self.journal().is_some_and(|journal| journal.ownership() == Ownership::Fenced)
    }

    /// The time by the queue's clock.
    #[inline]
    pub fn now(&self) -> Time {
        self.0.runtime.clock.now()
    }

    pub fn name(&self) -> &Name {
        &self.0.stats.name
    }

    pub fn stats(&self) -> &Arc<Stats> {
        &self.0.stats
    }

    pub(super) fn runtime(&self) -> &Arc<Runtime> {
        &self.0.runtime
    }

    pub(super) fn downgrade(&self) -> WeakHandle<A> {
        WeakHandle(Arc::downgrade(&self.0))
    }

    /// Succeeds only for the last handle. No other can be made after that.
    pub(super) fn try_unwrap(self) -> Result<Shared<A>, Self> {
        Arc::try_unwrap(self.0).map_err(Self)
    }

    pub fn tell<M: Send + 'static>(&self, content: M)
    where
        A: Handler<ActorMessage<A, M>>,
    {
        self.0.address.do_send(ActorMessage { _to: self.clone(), content });
    }

    /// Sends the message at once. The answer fails only if the broker is stopping.
    pub fn ask<M: Send + 'static, R, F: FnOnce(oneshot::Sender<R>) -> M>(
        &self,
        content: F,
    ) -> impl Future<Output = Result<R, Refusal>> + use<A, M, R, F>
    where
        A: Handler<ActorMessage<A, M>>,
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

    pub fn is_retired(&self) -> bool {
        self.0.strong_count() == 0
    }
}

/// Frees the capacity that a large number of names has left behind.
pub fn shrink<V, S: std::hash::BuildHasher>(table: &mut std::collections::HashMap<Name, V, S>) {
    if table.capacity() > 1024.max(table.len() * 8) {
        table.shrink_to(table.len() * 2);
    }
}
