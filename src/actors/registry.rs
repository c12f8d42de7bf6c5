//! The actor that starts queues and rooms on demand, and each thread's cache of its answers.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use actix::{Actor, Addr, Arbiter, ArbiterHandle, Context, Handler};
use tokio::sync::oneshot;

use super::alarm::Driven;
use super::core::Core;
use super::handle::{Handle, WeakHandle};
use super::memory::Pool;
use super::queue::{Evict, QueueActor};
use super::room::RoomActor;
use crate::model::{Kind, Name, Refusal};
use crate::storage::Standing;
use crate::telemetry::{Census, Stats};

/// Roughly what an actor, its mailbox and its entry here take in memory.
const ACTOR_WEIGHT: usize = 3072;

/// How many names of each kind a thread remembers.
const CACHE_SIZE: usize = 4096;

/// An actor that serves one name.
pub trait Resident: Driven {
    const KIND: Kind;

    fn new(handle: Handle<Self>, core: Arc<Core>) -> Self;
    fn table(registry: &mut Registry) -> &mut Table<Self>;
    fn cache(caches: &mut Caches) -> &mut Cache<Self>;
}

pub type Table<A> = HashMap<Name, (WeakHandle<A>, Arc<Stats>)>;
pub type Cache<A> = foldhash::HashMap<Name, WeakHandle<A>>;

#[derive(Default)]
pub struct Caches {
    pub queues: Cache<QueueActor>,
    pub rooms: Cache<RoomActor>,
}

thread_local! {
    static CACHES: RefCell<Caches> = RefCell::default();
}

/// Empties this thread's cache, whose retired names keep scattered bits of the heap alive.
pub fn clear_cache() {
    CACHES.take();
}

/// Why a client wants a name, which decides whether a full broker starts an actor for it.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Send,
    Receive,
    /// It has no use for an actor that is not there yet, and gets [`ABSENT`] instead.
    Look,
    /// It brings messages that the broker had before, and no limit may turn those away.
    Restore,
}

const ABSENT: Refusal = Refusal::Malformed("no such queue");

/// Finds the actor for `name`, starting it on this thread if there is none.
pub async fn resolve<A: Resident>(
    core: &Core,
    name: &Name,
    purpose: Purpose,
) -> Result<Handle<A>, Refusal> {
    if let Some(handle) = CACHES.with_borrow_mut(|caches| A::cache(caches).get(name)?.current()) {
        return Ok(handle);
    }
    let (done, answer) = oneshot::channel();
    core.registry.do_send(Resolve {
        name: name.clone(),
        purpose,
        thread: Arbiter::current(),
        done,
    });
    let handle = answer.await.map_err(|_| Refusal::Draining)??;
    CACHES.with_borrow_mut(|caches| {
        let cache = A::cache(caches);
        if cache.len() >= CACHE_SIZE {
            cache.clear();
        }
        cache.insert(handle.name().clone(), handle.downgrade());
    });
    Ok(handle)
}

pub struct Registry {
    core: Arc<Core>,
    pub(super) queues: Table<QueueActor>,
    pub(super) rooms: Table<RoomActor>,
    /// The most names since memory was last handed back for their sake.
    crowd: usize,
}

impl Registry {
    pub fn new(core: Arc<Core>) -> Self {
        Self { core, queues: Table::new(), rooms: Table::new(), crowd: 0 }
    }

    fn start<A: Resident>(
        &mut self,
        name: Name,
        purpose: Purpose,
        thread: &ArbiterHandle,
    ) -> Result<Handle<A>, Refusal> {
        let core = Arc::clone(&self.core);
        let journal = if A::KIND == Kind::Queue { core.journal_of(&name)? } else { None };
        // An absent queue is empty only if it is not about to be loaded.
        if journal.as_ref().is_some_and(|journal| journal.standing() != Standing::Serving)
            && !matches!(purpose, Purpose::Restore)
        {
            return Err(Refusal::Unavailable);
        }
        if self.names() >= core.limits.max_destinations && !matches!(purpose, Purpose::Restore) {
            return Err(Refusal::TooManyDestinations);
        }
        let weight = ACTOR_WEIGHT + name.len();
        let room = match purpose {
            Purpose::Send => core.memory.room(),
            Purpose::Receive => core.memory.room_for_consumers(),
            Purpose::Restore => usize::MAX,
            Purpose::Look => return Err(ABSENT),
        };
        if room < weight {
            return Err(Refusal::Memory);
        }

        let (address, mailbox) = actix::dev::channel::channel(0);
        let stats = Arc::new(Stats::new(name.clone()));
        let handle = Handle::new(
            Addr::new(address),
            Arc::clone(&stats),
            journal,
            core.memory.charge(Pool::Messages, weight),
        );
        A::table(self).insert(name, (handle.downgrade(), stats));
        let own = handle.clone();
        thread.spawn_fn(|| drop(Context::with_receiver(mailbox).run(A::new(own, core))));
        Ok(handle)
    }

    fn names(&self) -> usize {
        self.queues.len() + self.rooms.len()
    }

    fn evict_deposed(&mut self) {
        self.queues.retain(|_, (queue, _)| {
            let deposed = queue.upgrade().filter(|queue| queue.standing() == Standing::Deposed);
            deposed.inspect(|queue| queue.tell(Evict())).is_none()
        });
        shrink(&mut self.queues);
    }

    fn forget<A: Resident>(&mut self, name: &Name) {
        let table = A::table(self);
        // A successor may have been started before the news came.
        if table.get(name).is_some_and(|(handle, _)| handle.is_retired()) {
            table.remove(name);
        }
        shrink(table);
    }
}

/// Frees the room that a crowd of names has left behind.
pub fn shrink<V, S: BuildHasher>(table: &mut HashMap<Name, V, S>) {
    if table.capacity() > 1024.max(table.len() * 8) {
        table.shrink_to(table.len() * 2);
    }
}

impl Actor for Registry {
    type Context = Context<Self>;
}

struct Resolve<A: Resident> {
    name: Name,
    purpose: Purpose,
    thread: ArbiterHandle,
    done: oneshot::Sender<Result<Handle<A>, Refusal>>,
}

impl<A: Resident> actix::Message for Resolve<A> {
    type Result = ();
}

impl<A: Resident> Handler<Resolve<A>> for Registry {
    type Result = ();

    fn handle(
        &mut self,
        Resolve { name, purpose, thread, done }: Resolve<A>,
        _: &mut Context<Self>,
    ) {
        let found = match A::table(self).get(&name).map(|(handle, _)| handle.upgrade()) {
            Some(Some(handle)) if handle.standing() != Standing::Deposed => Ok(handle),
            Some(Some(_)) => {
                self.evict_deposed();
                self.start(name, purpose, &thread)
            }
            known => {
                if known.is_some() {
                    self.forget::<A>(&name);
                }
                self.start(name, purpose, &thread)
            }
        };
        let _ = done.send(found);
    }
}

pub struct Retired(pub Kind, pub Name);

impl actix::Message for Retired {
    type Result = ();
}

impl Handler<Retired> for Registry {
    type Result = ();

    fn handle(&mut self, Retired(kind, name): Retired, _: &mut Context<Self>) {
        self.crowd = self.crowd.max(self.names());
        match kind {
            Kind::Queue => self.forget::<QueueActor>(&name),
            Kind::Room => self.forget::<RoomActor>(&name),
        }
        if self.names() <= self.crowd / 2 {
            self.crowd = 0;
            self.core.memory.note_desertion();
        }
    }
}

/// Some queues are no longer this replica's.
pub struct EvictDeposed;

impl actix::Message for EvictDeposed {
    type Result = ();
}

impl Handler<EvictDeposed> for Registry {
    type Result = ();

    fn handle(&mut self, _: EvictDeposed, _: &mut Context<Self>) {
        self.evict_deposed();
    }
}

pub struct TakeCensus(pub oneshot::Sender<Census>);

impl actix::Message for TakeCensus {
    type Result = ();
}

impl Handler<TakeCensus> for Registry {
    type Result = ();

    fn handle(&mut self, TakeCensus(done): TakeCensus, _: &mut Context<Self>) {
        let _ = done.send(Census {
            queues: self.queues.values().map(|(_, stats)| Arc::clone(stats)).collect(),
            rooms: self.rooms.values().map(|(_, stats)| Arc::clone(stats)).collect(),
        });
    }
}
