//! The actor for one room.
//!
//! It wraps each published batch once, and sends every subscriber a reference to it, which is encoded
//! only as fast as the subscriber reads. Rights have a version number, and a subscription checks its
//! right again whenever that has changed, before the room delivers anything.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::task::Poll;

use actix::{Actor, Context, Handler};
use tokio::sync::oneshot;

use super::handle::{ActorMessage, Handle};
use super::lifecycle::{Lifecycle, NamedActor, Role};
use crate::model::{Body, DropReason, Envelopes, Headers, Message, MessageId, Name, Time, Trace};
use crate::runtime::Runtime;
use crate::runtime::memory::{Pool, Reservation};
use crate::runtime::slices::Slicer;
use crate::runtime::timer::{Driven, start_driving};
use crate::telemetry::Stats;

/// Roughly the memory of one subscriber's reference to a publication.
const PARCEL_SIZE: usize = 128;

/// All that a room knows of a subscriber.
pub trait Subscriber: Send + Sync {
    /// Is asked before each delivery. The room forgets a subscriber of its own that says no.
    fn may_receive(&self, room: &Name) -> bool;

    fn deliver(&self, parcel: Parcel);
}

pub type Patterns = super::patterns::Patterns<dyn Subscriber>;

/// Bodies that were published together. All rooms and subscribers share this one copy.
pub struct Publication {
    pub bodies: Vec<Body>,
    /// By position.
    pub envelopes: Envelopes,
    /// The traces of the sampled bodies, by position.
    pub traces: Vec<(usize, Trace)>,
    pub published: Time,
    memory: Reservation,
}

impl Publication {
    pub fn memory_size_of<'a>(bodies: impl IntoIterator<Item = &'a Body>) -> usize {
        bodies.into_iter().map(|body| size_of::<Body>() + body.len()).sum()
    }

    /// The messages must have ids.
    pub async fn of(runs: &[&[Message]], runtime: &Runtime) -> Arc<Self> {
        let messages = || runs.iter().copied().flatten();
        let mut bodies = Vec::with_capacity(runs.iter().map(|run| run.len()).sum());
        let mut envelopes = Envelopes::default();
        let bodies_of = (0..).zip(messages()).map(|(at, message)| {
            envelopes.push(at, message.id().unwrap_or_default(), message.headers());
            message.body.clone()
        });
        Slicer::default().extend(&mut bodies, bodies_of).await;
        let traces =
            messages().enumerate().filter_map(|(at, message)| Some((at, message.trace()?)));
        Self::new(bodies, envelopes, traces.collect(), runtime)
    }

    pub fn new(
        mut bodies: Vec<Body>,
        envelopes: Envelopes,
        traces: Vec<(usize, Trace)>,
        runtime: &Runtime,
    ) -> Arc<Self> {
        bodies.shrink_to(2 * bodies.len());
        Arc::new(Self {
            memory: runtime
                .memory
                .reserve(Pool::Feeds, Self::memory_size_of(&bodies) + envelopes.size()),
            bodies,
            envelopes,
            traces,
            published: runtime.clock.now(),
        })
    }
}

/// A publication as it leaves one room.
struct Broadcast {
    publication: Arc<Publication>,
    room: Arc<Stats>,
    runtime: Arc<Runtime>,
    _parcels: Reservation,
}

/// One subscriber's share of a publication. Dropping it counts the undelivered bodies as dropped.
pub struct Parcel {
    broadcast: Arc<Broadcast>,
    /// The position of the first body that has not been delivered.
    next: usize,
}

impl Parcel {
    pub fn publication(&self) -> &Publication {
        &self.broadcast.publication
    }

    pub fn room(&self) -> &Stats {
        &self.broadcast.room
    }

    /// The bodies that are still to be delivered.
    pub fn bodies(&self) -> &[Body] {
        &self.publication().bodies[self.next..]
    }

    /// The id and the headers of the first of those.
    pub fn next_envelope(&self) -> Option<(MessageId, Option<&Headers>)> {
        self.publication().envelopes.find(self.next as u64)
    }

    /// The memory that the parcel keeps alive.
    pub fn memory_size(&self) -> usize {
        self.publication().memory.bytes() + PARCEL_SIZE
    }

    /// Moves past `count` bodies, and returns their positions in the publication.
    pub fn advance(&mut self, count: usize) -> std::ops::Range<usize> {
        self.next += count;
        self.next - count..self.next
    }

    pub fn discard(&mut self, reason: DropReason) {
        let left = self.advance(self.bodies().len());
        self.broadcast.runtime.metrics.drop_messages(reason, left.len());
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        self.discard(DropReason::SubscriberGone);
    }
}

pub struct RoomActor {
    runtime: Arc<Runtime>,
    lifecycle: Lifecycle<Self>,
    stats: Arc<Stats>,
    subscribers: BTreeMap<u64, Arc<dyn Subscriber>>,
    /// The subscribers whose patterns match, as of this version of all patterns.
    matching: (u64, Vec<Weak<dyn Subscriber>>),
}

impl RoomActor {
    pub(super) fn new(handle: &Handle<Self>, lifecycle: Lifecycle<Self>) -> Self {
        Self {
            runtime: Arc::clone(handle.runtime()),
            stats: Arc::clone(handle.stats()),
            lifecycle,
            subscribers: BTreeMap::new(),
            matching: (0, Vec::new()),
        }
    }

    fn note_use(&mut self) {
        self.lifecycle.touch(self.runtime.clock.now());
        self.stats.consumers.set(self.subscribers.len());
    }
}

impl NamedActor for RoomActor {
    const ROLE: Role = Role::Room;
}

impl Actor for RoomActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        start_driving(ctx);
    }
}

impl Driven for RoomActor {
    fn drive(&mut self, cx: &mut std::task::Context<'_>) -> Poll<()> {
        if self.subscribers.is_empty() {
            self.lifecycle.poll_retirement(&self.runtime, cx)
        } else {
            Poll::Pending
        }
    }
}

/// The answer is the number of subscribers that were given the publication.
pub struct Publish(pub Arc<Publication>, pub Arc<Patterns>, pub oneshot::Sender<usize>);

impl Handler<ActorMessage<Self, Publish>> for RoomActor {
    type Result = ();

    fn handle(&mut self, message: ActorMessage<Self, Publish>, _: &mut Context<Self>) {
        let Publish(publication, patterns, done) = message.content;
        let name = &self.stats.name;
        self.subscribers.retain(|_, subscriber| subscriber.may_receive(name));
        let version = patterns.version();
        if self.matching.0 != version {
            self.matching = (version, patterns.matching(name));
        }
        let matching = self.matching.1.iter().filter_map(Weak::upgrade);
        let matching = Vec::from_iter(matching.filter(|subscriber| subscriber.may_receive(name)));
        let count = self.subscribers.len() + matching.len();
        self.note_use();
        let broadcast = Arc::new(Broadcast {
            publication,
            room: Arc::clone(&self.stats),
            runtime: Arc::clone(&self.runtime),
            _parcels: self.runtime.memory.reserve(Pool::Feeds, count * PARCEL_SIZE),
        });
        for subscriber in self.subscribers.values().chain(&matching) {
            subscriber.deliver(Parcel { broadcast: Arc::clone(&broadcast), next: 0 });
        }
        let _ = done.send(count);
    }
}

/// Replaces any subscriber that has the same id.
pub struct Subscribe {
    pub id: u64,
    pub subscriber: Arc<dyn Subscriber>,
    pub done: oneshot::Sender<()>,
}

impl Handler<ActorMessage<Self, Subscribe>> for RoomActor {
    type Result = ();

    fn handle(&mut self, message: ActorMessage<Self, Subscribe>, _: &mut Context<Self>) {
        let Subscribe { id, subscriber, done } = message.content;
        self.subscribers.insert(id, subscriber);
        self.note_use();
        let _ = done.send(());
    }
}

pub struct Unsubscribe {
    pub id: u64,
}

impl Handler<ActorMessage<Self, Unsubscribe>> for RoomActor {
    type Result = ();

    fn handle(&mut self, message: ActorMessage<Self, Unsubscribe>, _: &mut Context<Self>) {
        self.subscribers.remove(&message.content.id);
        self.note_use();
    }
}
