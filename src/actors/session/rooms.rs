//! Publishing, subscribing, and the message that a connection leaves behind.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;

use super::Session;
use crate::actors::cluster::{Broken, Link, Listening, Response};
use crate::actors::handle::Handle;
use crate::actors::memory::{Charge, Pool};
use crate::actors::registry::{Purpose, resolve};
use crate::actors::room::{Publication, Publish, RoomActor, Subscribe, Subscriber, Unsubscribe};
use crate::model::access::Right;
use crate::model::{
    Body, Destination, DropReason, Kind, Message, Name, Outcome, Refusal, SendMode, WillChange,
};
use crate::protocol::peer::{Answer, Call};

/// Roughly what a subscription takes in memory, besides its tag.
const SUBSCRIPTION_WEIGHT: usize = 256;

#[derive(Default)]
pub struct Memberships {
    subscriptions: BTreeMap<Name, Subscription>,
    will: Option<Box<Will>>,
}

struct Subscription {
    room: Handle<RoomActor>,
    connection: u64,
    _listening: Option<Listening>,
    charge: Charge,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.room.tell(Unsubscribe { connection: self.connection });
    }
}

#[derive(Default)]
struct Will {
    body: Option<(Body, Charge)>,
    room: Option<Name>,
    enabled: bool,
}

impl Session {
    pub(super) async fn publish(&self, room: &Name, bodies: Vec<Body>) -> Vec<Outcome> {
        let (to, count) = (Destination::room(room.clone()), bodies.len());
        let (mode, allowed) = match self.hears_refusals() {
            true => (SendMode::Plain, self.check_send(&to)),
            false => (SendMode::Patient, self.check(Right::Send, Kind::Room, room)),
        };
        let result = match allowed {
            Ok(()) if mode == SendMode::Plain && self.is_plain(Kind::Room, room) => {
                self.publish_plainly(room, bodies).await
            }
            Ok(()) => {
                return Box::pin(self.send_each(
                    to,
                    bodies.into_iter().map(Message::new).collect(),
                    mode,
                ))
                .await;
            }
            refused => refused,
        };
        match result {
            Ok(()) => std::iter::repeat_with(|| Outcome::Done).take(count).collect(),
            Err(refusal) => vec![Outcome::Refused(refusal); count],
        }
    }

    async fn publish_plainly(&self, name: &Name, bodies: Vec<Body>) -> Result<(), Refusal> {
        let count = bodies.len();
        if self.core.memory.room() < Publication::weight_of(&bodies) {
            return Err(Refusal::Memory);
        }
        self.member()?;
        let room = resolve::<RoomActor>(&self.core, name, Purpose::Send).await?;
        let reached = self
            .broadcast(name, Some(room), &Publication::new(bodies, Vec::new(), &self.core))
            .await;
        self.core.metrics.received[self.front_end()].inc_by(count as u64);
        if reached == 0 {
            self.core.metrics.drop_messages(DropReason::NoSubscriber, count);
        }
        Ok(())
    }

    /// Returns how many subscribers the rooms have between them.
    pub(super) async fn fan_out(&self, rooms: &[&Name], publication: &Arc<Publication>) -> usize {
        let mut reached = 0;
        for name in rooms {
            // A room that cannot be started has no subscribers here to miss anything.
            let room = resolve::<RoomActor>(&self.core, name, Purpose::Send).await.ok();
            reached += self.broadcast(name, room, publication).await;
        }
        reached
    }

    /// Returns how many subscribers the room has, on all replicas.
    async fn broadcast(
        &self,
        name: &Name,
        room: Option<Handle<RoomActor>>,
        publication: &Arc<Publication>,
    ) -> usize {
        let mut reached = 0;
        if let Some(room) = room {
            room.stats().received.add(publication.bodies.len() as u64);
            reached += room.ask(|done| Publish(Arc::clone(publication), done)).await.unwrap_or(0);
        }
        if let Ok(Some(member)) = self.member() {
            reached += Box::pin(self.publish_to_peers(&member.link, name, publication)).await;
        }
        reached
    }

    async fn publish_to_peers(
        &self,
        link: &Link,
        room: &Name,
        Publication { bodies, traces, .. }: &Publication,
    ) -> usize {
        let call = |peer| {
            link.call(
                peer,
                Call::Publish { room: room.clone(), bodies: bodies.into(), traces: traces.into() },
            )
        };
        let reached = |response| match response {
            Ok(Response { answer: Answer::Reached(subscribers), .. }) => subscribers,
            Err(Broken::Unheard) => 0,
            _ => {
                self.core.metrics.drop_messages(DropReason::SubscriberGone, bodies.len());
                1
            }
        };
        join_all(link.peers_listening_to(room).into_iter().map(call))
            .await
            .into_iter()
            .map(reached)
            .sum()
    }

    /// Returns how many subscribers the room has here.
    pub(in crate::actors) async fn publish_for_peer(
        &self,
        name: &Name,
        publication: Arc<Publication>,
    ) -> usize {
        let Ok(room) = resolve::<RoomActor>(&self.core, name, Purpose::Look).await else {
            return 0;
        };
        room.ask(|done| Publish(publication, done)).await.unwrap_or(0)
    }

    pub fn is_subscriber(&self) -> bool {
        !self.rooms.borrow().subscriptions.is_empty()
    }

    pub(super) async fn subscribe(&self, name: Name, tag: Arc<[u8]>) -> Result<(), Refusal> {
        self.check(Right::Receive, Kind::Room, &name)?;
        let weight = SUBSCRIPTION_WEIGHT + tag.len();
        if self.core.memory.room_for_consumers() < weight {
            return Err(Refusal::Memory);
        }
        let room = resolve::<RoomActor>(&self.core, &name, Purpose::Receive).await?;
        let listening = match self.member()? {
            Some(member) => Some(Box::pin(member.link.listen(&name)).await?),
            None => None,
        };
        let subscriber = Subscriber {
            who: self.who(),
            tag,
            inbox: self.inbox.clone().ok_or(Refusal::Permission)?,
        };
        let subscribed = room.ask(|done| Subscribe { connection: self.id, subscriber, done });
        (self.rooms.borrow_mut().subscriptions.entry(name))
            .or_insert_with(|| Subscription {
                room,
                connection: self.id,
                _listening: listening,
                charge: self.core.memory.charge(Pool::Messages, 0),
            })
            .charge
            .set(weight);
        subscribed.await
    }

    pub(super) fn change_will(&self, change: WillChange) -> Result<(), Refusal> {
        let mut rooms = self.rooms.borrow_mut();
        let will = rooms.will.get_or_insert_default();
        match change {
            WillChange::Body(body) if self.core.memory.room() < body.len() => {
                return Err(Refusal::Memory);
            }
            WillChange::Body(body) => {
                let charge = self.core.memory.charge(Pool::Messages, body.len());
                will.body = Some((body, charge));
            }
            WillChange::Room(room) => {
                self.check(Right::Send, Kind::Room, &room)?;
                will.room = Some(room);
            }
            WillChange::Enabled(enabled) => will.enabled = enabled,
        }
        Ok(())
    }

    /// Leaves all rooms, and publishes the will if there is one and the client still may.
    pub(super) async fn leave_rooms(&self) {
        let will = self.rooms.take().will;
        if let Some(Will { body: Some((body, _paid)), room: Some(room), enabled: true }) =
            will.map(|will| *will)
            && self.check(Right::Send, Kind::Room, &room).is_ok()
        {
            self.send_or_drop(Destination::room(room), vec![Message::new(body)]).await;
        }
    }
}
