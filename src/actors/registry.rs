//! The actor that starts queues, rooms and streams on demand.

use std::collections::{BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use actix::{Actor, Addr, ArbiterHandle, AsyncContext, Context, Handler, Recipient};
use enum_map::EnumMap;
use tokio::sync::oneshot;

use super::handle::{Handle, Shared, WeakHandle, shrink};
use super::lifecycle::{Lifecycle, NamedActor, Retired, Role};
use super::queue::{Evict, QueueActor, QueueHost};
use super::room::RoomActor;
use super::stream::StreamActor;
use crate::model::{Kind, Name, Refusal, Spender};
use crate::runtime::Runtime;
use crate::runtime::memory::Pool;
use crate::storage::Ownership;
use crate::telemetry::{RetiredStats, Snapshot, Stats};

/// Roughly the memory of an actor, its mailbox and its row here.
const ACTOR_SIZE: usize = 3072;

/// The answer to [`Purpose::Look`] for a name that has no actor.
pub const ABSENT: Refusal = Refusal::Malformed("no such queue");

/// Why a name is wanted. This decides whether a full broker starts an actor for it.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Send,
    Receive,
    /// Only an existing actor is of use, so none is started.
    Look,
    /// The messages are already the broker's, so no limit may turn them away.
    Restore,
    /// The messages are leaving another queue, so the limit on names does not apply.
    Move,
}

/// The live actors, by name.
#[derive(Default)]
pub struct Tables {
    queues: Table<QueueActor>,
    rooms: Table<RoomActor>,
    streams: Table<StreamActor>,
}

type Table<A> = HashMap<Name, (WeakHandle<A>, Arc<Stats>)>;

/// An actor that the registry can start.
pub trait Registered: NamedActor {
    fn new(handle: &Handle<Self>, lifecycle: Lifecycle<Self>, host: Arc<dyn QueueHost>) -> Self;
    fn table(tables: &mut Tables) -> &mut Table<Self>;
}

impl Registered for QueueActor {
    fn new(handle: &Handle<Self>, lifecycle: Lifecycle<Self>, host: Arc<dyn QueueHost>) -> Self {
        Self::new(handle, lifecycle, host)
    }

    fn table(tables: &mut Tables) -> &mut Table<Self> {
        &mut tables.queues
    }
}

impl Registered for RoomActor {
    fn new(handle: &Handle<Self>, lifecycle: Lifecycle<Self>, _: Arc<dyn QueueHost>) -> Self {
        Self::new(handle, lifecycle)
    }

    fn table(tables: &mut Tables) -> &mut Table<Self> {
        &mut tables.rooms
    }
}

impl Registered for StreamActor {
    fn new(handle: &Handle<Self>, lifecycle: Lifecycle<Self>, _: Arc<dyn QueueHost>) -> Self {
        Self::new(handle, lifecycle)
    }

    fn table(tables: &mut Tables) -> &mut Table<Self> {
        &mut tables.streams
    }
}

pub struct Registry {
    runtime: Arc<Runtime>,
    host: Arc<dyn QueueHost>,
    own_address: Arc<Recipient<Retired>>,
    tables: Tables,
    retired: EnumMap<Kind, RetiredStats>,
    /// The names in the table of queues, in order.
    queue_names: BTreeSet<Name>,
    /// The most names that there have been since memory was last returned to the system.
    peak_names: usize,
}

impl Registry {
    pub fn new(runtime: Arc<Runtime>, host: Arc<dyn QueueHost>, ctx: &Context<Self>) -> Self {
        let own_address = Arc::new(ctx.address().recipient());
        let most = runtime.limits.max_metric_labels;
        let retention = runtime.limits.metric_retention;
        Self {
            retired: EnumMap::from_fn(|_| RetiredStats::new(most, retention)),
            runtime,
            host,
            own_address,
            tables: Tables::default(),
            queue_names: BTreeSet::new(),
            peak_names: 0,
        }
    }

    fn start<A: Registered>(
        &mut self,
        name: Name,
        purpose: Purpose,
        thread: &ArbiterHandle,
    ) -> Result<Handle<A>, Refusal> {
        let runtime = Arc::clone(&self.runtime);
        let Runtime { limits, memory, .. } = &*runtime;
        let journal = if A::ROLE == Role::Room { None } else { self.host.journal_of(&name)? };
        let is_restoring = matches!(purpose, Purpose::Restore);
        // An absent queue is empty only if it is not about to be loaded.
        if journal.as_ref().is_some_and(|journal| journal.ownership() != Ownership::Serving)
            && !is_restoring
        {
            return Err(Refusal::Unavailable);
        }
        if self.names() >= limits.max_destinations
            && !matches!(purpose, Purpose::Restore | Purpose::Move)
        {
            return Err(Refusal::TooManyDestinations);
        }
        let size = ACTOR_SIZE + name.len();
        let available = match purpose {
            Purpose::Send => memory.available(Spender::Sender),
            Purpose::Receive => memory.available(Spender::Consumer),
            Purpose::Move => memory.available(Spender::Mover),
            Purpose::Restore => usize::MAX,
            Purpose::Look => return Err(ABSENT),
        };
        if available < size {
            return Err(Refusal::Memory);
        }

        let (address, mailbox) = actix::dev::channel::channel(0);
        let earlier = self.retired_of(A::ROLE).and_then(|retired| retired.remove(&name));
        let stats = earlier.unwrap_or_else(|| Arc::new(Stats::new(name.clone())));
        let handle = Handle::new(Shared {
            address: Addr::new(address),
            runtime: Arc::clone(&self.runtime),
            stats: Arc::clone(&stats),
            journal,
            _memory: memory.reserve(Pool::Messages, size),
        });
        if A::ROLE == Role::Queue {
            self.queue_names.insert(name.clone());
        }
        A::table(&mut self.tables).insert(name, (handle.downgrade(), stats));
        let own = handle.clone();
        let host = Arc::clone(&self.host);
        let registry = Arc::clone(&self.own_address);
        thread.spawn_fn(move || {
            let actor = A::new(&own, Lifecycle::new(own.clone(), registry), host);
            Context::with_receiver(mailbox).run(actor);
        });
        Ok(handle)
    }

    fn names(&self) -> usize {
        self.tables.queues.len() + self.tables.rooms.len() + self.tables.streams.len()
    }

    /// A stream has no counters to keep.
    fn retired_of(&mut self, role: Role) -> Option<&mut RetiredStats> {
        match role {
            Role::Queue => Some(&mut self.retired[Kind::Queue]),
            Role::Room => Some(&mut self.retired[Kind::Room]),
            Role::Stream => None,
        }
    }

    fn evict_fenced(&mut self) {
        self.tables.queues.retain(|name, (queue, _)| {
            let fenced = queue.upgrade().filter(Handle::is_fenced);
            let Some(queue) = fenced else { return true };
            queue.tell(Evict());
            self.queue_names.remove(name);
            false
        });
        shrink(&mut self.tables.queues);
        self.tables.streams.retain(|_, (stream, _)| {
            let fenced = stream.upgrade().filter(Handle::is_fenced);
            fenced.inspect(|stream| stream.tell(Evict())).is_none()
        });
    }

    fn forget<A: Registered>(&mut self, name: &Name) {
        let table = A::table(&mut self.tables);
        // A new actor may have been started for the name before the news came.
        if table.get(name).is_some_and(|(handle, _)| handle.is_retired())
            && let Some((_, stats)) = table.remove(name)
        {
            let now = self.runtime.clock.now();
            self.retired_of(A::ROLE).into_iter().for_each(|it| it.insert(Arc::clone(&stats), now));
            if A::ROLE == Role::Queue {
                self.queue_names.remove(name);
            }
        }
        shrink(A::table(&mut self.tables));
    }
}

impl Actor for Registry {
    type Context = Context<Self>;
}

/// Finds the actor for a name, or starts one on `thread`.
pub struct Resolve<A: Registered> {
    pub name: Name,
    pub purpose: Purpose,
    pub thread: ArbiterHandle,
    pub done: oneshot::Sender<Result<Handle<A>, Refusal>>,
}

impl<A: Registered> actix::Message for Resolve<A> {
    type Result = ();
}

impl<A: Registered> Handler<Resolve<A>> for Registry {
    type Result = ();

    fn handle(
        &mut self,
        Resolve { name, purpose, thread, done }: Resolve<A>,
        _: &mut Context<Self>,
    ) {
        let known = A::table(&mut self.tables).get(&name).map(|(handle, _)| handle.upgrade());
        match known {
            Some(Some(handle)) if !handle.is_fenced() => return drop(done.send(Ok(handle))),
            Some(Some(_)) => self.evict_fenced(),
            Some(None) => self.forget::<A>(&name),
            None => {}
        }
        let _ = done.send(self.start(name, purpose, &thread));
    }
}

impl Handler<Retired> for Registry {
    type Result = ();

    fn handle(&mut self, Retired(role, name): Retired, _: &mut Context<Self>) {
        self.peak_names = self.peak_names.max(self.names());
        match role {
            Role::Queue => self.forget::<QueueActor>(&name),
            Role::Room => self.forget::<RoomActor>(&name),
            Role::Stream => self.forget::<StreamActor>(&name),
        }
        if self.names() <= self.peak_names / 2 {
            self.peak_names = 0;
            self.runtime.memory.note_names_halved();
        }
    }
}

/// Stops the queues and streams whose journals are fenced.
pub struct EvictFenced;

impl actix::Message for EvictFenced {
    type Result = ();
}

impl Handler<EvictFenced> for Registry {
    type Result = ();

    fn handle(&mut self, _: EvictFenced, _: &mut Context<Self>) {
        self.evict_fenced();
    }
}

pub struct TakeSnapshot(pub oneshot::Sender<Snapshot>);

impl actix::Message for TakeSnapshot {
    type Result = ();
}

impl Handler<TakeSnapshot> for Registry {
    type Result = ();

    fn handle(&mut self, TakeSnapshot(done): TakeSnapshot, _: &mut Context<Self>) {
        let now = self.runtime.clock.now();
        let _ = done.send(Snapshot {
            retired: EnumMap::from_fn(|kind| self.retired[kind].list(now)),
            queues: self.tables.queues.values().map(|(_, stats)| Arc::clone(stats)).collect(),
            rooms: self.tables.rooms.values().map(|(_, stats)| Arc::clone(stats)).collect(),
            streams: self.tables.streams.values().map(|(_, stats)| Arc::clone(stats)).collect(),
        });
    }
}

/// Gets the figures of the first `most` queues from a name on, in order of name.
pub struct ListQueues {
    pub from: Bound<String>,
    pub most: usize,
    pub done: oneshot::Sender<Vec<Arc<Stats>>>,
}

impl actix::Message for ListQueues {
    type Result = ();
}

impl Handler<ListQueues> for Registry {
    type Result = ();

    fn handle(&mut self, ListQueues { from, most, done }: ListQueues, _: &mut Context<Self>) {
        let names =
            self.queue_names.range::<str, _>((from.as_ref().map(String::as_str), Bound::Unbounded));
        let queues = names
            .filter_map(|name| self.tables.queues.get(name))
            .map(|(_, stats)| Arc::clone(stats));
        let _ = done.send(queues.take(most).collect());
    }
}

pub struct ListStreams(pub oneshot::Sender<Vec<Handle<StreamActor>>>);

impl actix::Message for ListStreams {
    type Result = ();
}

impl Handler<ListStreams> for Registry {
    type Result = ();

    fn handle(&mut self, ListStreams(done): ListStreams, _: &mut Context<Self>) {
        let streams = self.tables.streams.values().filter_map(|(stream, _)| stream.upgrade());
        let _ = done.send(streams.collect());
    }
}
