//! The actor for one room.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Poll;

use actix::{Actor, Context, Handler, Recipient};
use tokio::sync::oneshot;

use super::alarm::{Driven, start_driving};
use super::core::Core;
use super::handle::{Handle, Letter, Tenure};
use super::memory::{Charge, Pool};
use super::registry::{Cache, Caches, Registry, Resident, Table};
use crate::model::access::{Principal, Right};
use crate::model::{Body, DropReason, FrontEnd, Kind, Message, Time, Trace};
use crate::telemetry::Stats;
use crate::telemetry::traces::{self, Subject};

/// Roughly what one subscriber's reference to a publication takes in memory.
const PARCEL_WEIGHT: usize = 128;

/// Bodies that were published together. All rooms and subscribers share the one copy.
pub struct Publication {
    pub bodies: Vec<Body>,
    /// Of the sampled bodies, by position.
    pub traces: Vec<(usize, Trace)>,
    published: Time,
    charge: Charge,
}

impl Publication {
    pub fn weight_of(bodies: &[Body]) -> usize {
        bodies.iter().map(|body| size_of::<Body>() + body.len()).sum()
    }

    pub fn of(messages: &[Message], core: &Core) -> Arc<Self> {
        let traces =
            messages.iter().enumerate().filter_map(|(at, message)| Some((at, message.trace()?)));
        Self::new(
            messages.iter().map(|message| message.body.clone()).collect(),
            traces.collect(),
            core,
        )
    }

    pub fn new(mut bodies: Vec<Body>, traces: Vec<(usize, Trace)>, core: &Core) -> Arc<Self> {
        bodies.shrink_to(2 * bodies.len());
        Arc::new(Self {
            charge: core.memory.charge(Pool::Feeds, Self::weight_of(&bodies)),
            bodies,
            traces,
            published: core.clock.now(),
        })
    }
}

/// A publication as it goes out of one room.
struct Edition {
    publication: Arc<Publication>,
    room: Arc<Stats>,
    core: Arc<Core>,
    _parcels: Charge,
}

/// One subscriber's share of a publication. Whatever is left of it when it is dropped is counted.
pub struct Parcel {
    edition: Arc<Edition>,
    pub tag: Arc<[u8]>,
    done: usize,
}

impl actix::Message for Parcel {
    type Result = ();
}

impl Parcel {
    /// The bodies that are still to be delivered.
    pub fn bodies(&self) -> &[Body] {
        &self.edition.publication.bodies[self.done..]
    }

    /// The memory that the parcel keeps alive.
    pub fn weight(&self) -> usize {
        self.edition.publication.charge.bytes() + PARCEL_WEIGHT
    }

    /// Passes over bodies that were delivered, and bodies that the subscriber could not be sent.
    pub fn advance(&mut self, delivered: usize, unfit: usize, by: FrontEnd) {
        let Edition { publication, room, core, .. } = &*self.edition;
        let passed = self.done..self.done + delivered + unfit;
        for &(at, trace) in publication.traces.iter().filter(|(at, _)| passed.contains(at)) {
            let subject =
                Subject { kind: Kind::Room, name: &room.name, size: publication.bodies[at].len() };
            traces::delivered(trace, subject, by, core.clock.now().since(publication.published));
        }
        self.done = passed.end;
        room.delivered.add(delivered as u64);
        core.metrics.delivered[by].inc_by(delivered as u64);
        core.metrics.drop_messages(DropReason::TooLarge, unfit);
    }

    pub fn discard(&mut self, reason: DropReason) {
        let left = self.bodies().len();
        self.done += left;
        self.edition.core.metrics.drop_messages(reason, left);
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        self.discard(DropReason::SubscriberGone);
    }
}

pub struct Subscriber {
    pub who: Principal,
    pub tag: Arc<[u8]>,
    pub inbox: Recipient<Parcel>,
}

pub struct RoomActor {
    core: Arc<Core>,
    tenure: Tenure<Self>,
    stats: Arc<Stats>,
    /// By connection.
    subscribers: BTreeMap<u64, Subscriber>,
    /// The version of the rights against which the subscribers were last checked.
    checked: Option<u64>,
}

impl RoomActor {
    fn drop_revoked(&mut self) {
        let access = self.core.access.read();
        if self.checked.replace(access.version()) != Some(access.version()) {
            let room = &self.stats.name;
            self.subscribers.retain(|_, subscriber| {
                access.allows(&subscriber.who, Right::Receive, Kind::Room, room)
            });
            self.stats.consumers.set(self.subscribers.len());
        }
    }
}

impl Resident for RoomActor {
    const KIND: Kind = Kind::Room;

    fn new(handle: Handle<Self>, core: Arc<Core>) -> Self {
        Self {
            stats: Arc::clone(handle.stats()),
            tenure: Tenure::new(handle, core.clock.now()),
            subscribers: BTreeMap::new(),
            checked: None,
            core,
        }
    }

    fn table(registry: &mut Registry) -> &mut Table<Self> {
        &mut registry.rooms
    }

    fn cache(caches: &mut Caches) -> &mut Cache<Self> {
        &mut caches.rooms
    }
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
            self.tenure.poll_retirement(&self.core, cx)
        } else {
            Poll::Pending
        }
    }
}

/// Is answered with the number of subscribers that were sent the publication.
pub struct Publish(pub Arc<Publication>, pub oneshot::Sender<usize>);

impl Handler<Letter<Self, Publish>> for RoomActor {
    type Result = ();

    fn handle(&mut self, letter: Letter<Self, Publish>, _: &mut Context<Self>) {
        let Publish(publication, done) = letter.content;
        self.tenure.touch(self.core.clock.now());
        self.drop_revoked();
        let edition = Arc::new(Edition {
            publication,
            room: Arc::clone(&self.stats),
            core: Arc::clone(&self.core),
            _parcels: self.core.memory.charge(Pool::Feeds, self.subscribers.len() * PARCEL_WEIGHT),
        });
        for Subscriber { tag, inbox, .. } in self.subscribers.values() {
            inbox.do_send(Parcel { edition: Arc::clone(&edition), tag: Arc::clone(tag), done: 0 });
        }
        let _ = done.send(self.subscribers.len());
    }
}

pub struct Subscribe {
    pub connection: u64,
    pub subscriber: Subscriber,
    pub done: oneshot::Sender<()>,
}

impl Handler<Letter<Self, Subscribe>> for RoomActor {
    type Result = ();

    fn handle(&mut self, letter: Letter<Self, Subscribe>, _: &mut Context<Self>) {
        let Subscribe { connection, subscriber, done } = letter.content;
        self.subscribers.insert(connection, subscriber);
        self.stats.consumers.set(self.subscribers.len());
        // The right may have been revoked while this letter was on its way.
        self.checked = None;
        let _ = done.send(());
    }
}

pub struct Unsubscribe {
    pub connection: u64,
}

impl Handler<Letter<Self, Unsubscribe>> for RoomActor {
    type Result = ();

    fn handle(&mut self, letter: Letter<Self, Unsubscribe>, _: &mut Context<Self>) {
        self.tenure.touch(self.core.clock.now());
        self.subscribers.remove(&letter.content.connection);
        self.stats.consumers.set(self.subscribers.len());
    }
}
