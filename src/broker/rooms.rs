//! Publishing and subscribing, on this replica and the others.

use std::borrow::Cow;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::Broker;
use crate::actors::room::{
    Patterns, Publication, Publish, RoomActor, Subscribe, Subscriber, Unsubscribe,
};
use crate::actors::{Handle, Purpose};
use crate::cluster::wire::{Answer, Call};
use crate::cluster::{Broken, Link, Listening, PeerAnswer};
use crate::model::{Body, DropReason, Envelopes, FrontEnd, Name, Refusal, Topic, Wildcard};
use crate::runtime::clock::Clock;

/// Dropping it unsubscribes.
pub struct Subscription {
    place: Subscribed,
    id: u64,
    _listening: Option<Listening>,
}

enum Subscribed {
    Room(Handle<RoomActor>),
    Patterns(Arc<Patterns>),
}

impl Subscription {
    /// Sends a room's messages to `subscriber`, in place of any earlier one. A pattern keeps its own.
    pub fn deliver_to(
        &self,
        subscriber: Arc<dyn Subscriber>,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let id = self.id;
        match &self.place {
            Subscribed::Room(room) => {
                room.ask(move |done| Subscribe { id, subscriber, done }).left_future()
            }
            Subscribed::Patterns(_) => std::future::ready(Ok(())).right_future(),
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        match &self.place {
            Subscribed::Room(room) => room.tell(Unsubscribe { id: self.id }),
            Subscribed::Patterns(patterns) => patterns.remove(self.id),
        }
    }
}

impl Broker {
    /// `id` must be unique among the room's subscriptions.
    pub async fn subscribe(&self, name: &Name, id: u64) -> Result<Subscription, Refusal> {
        let room = self.directory.room(name, Purpose::Receive).await?;
        let listening = self.listen(&Topic::Room(name.clone())).await?;
        Ok(Subscription { place: Subscribed::Room(room), id, _listening: listening })
    }

    pub async fn subscribe_to_pattern(
        &self,
        topic: &Topic,
        pattern: Wildcard,
        subscriber: Arc<dyn Subscriber>,
    ) -> Result<Subscription, Refusal> {
        let listening = self.listen(topic).await?;
        let id = self.patterns.add(pattern, subscriber).ok_or(Refusal::TooManyPatterns)?;
        Ok(Subscription {
            place: Subscribed::Patterns(Arc::clone(&self.patterns)),
            id,
            _listening: listening,
        })
    }

    async fn listen(&self, topic: &Topic) -> Result<Option<Listening>, Refusal> {
        let Some(member) = self.member()? else { return Ok(None) };
        Box::pin(member.link.listen(topic)).await.map(Some)
    }

    /// Publishes in a room that has no route, without making a message of each body. Returns how
    /// many subscribers it has. If the room does not take them all, it gives them back.
    pub async fn publish(
        &self,
        name: &Name,
        bodies: Vec<Body>,
        sender: FrontEnd,
    ) -> Result<Result<usize, Refusal>, Vec<Body>> {
        let Ok(room) = self.open_room(name, Publication::memory_size_of(&bodies)).await else {
            return Err(bodies);
        };
        let count = bodies.len();
        let envelopes = Envelopes::of_run(Clock::new_id(), count);
        let publication = Publication::new(bodies, envelopes, Vec::new(), &self.runtime);
        let reached = self.broadcast(name, Some(room), &publication).await;
        self.count_received(Some(sender), count as u64);
        if reached == Ok(0) {
            self.runtime.metrics.drop_messages(DropReason::NoSubscriber, count);
        }
        Ok(reached)
    }

    /// Finds the room, if it can take a publication of `size` bytes.
    pub(super) async fn open_room(
        &self,
        name: &Name,
        size: usize,
    ) -> Result<Handle<RoomActor>, Refusal> {
        self.runtime.memory.check_available(size)?;
        self.member()?;
        self.directory.room(name, Purpose::Send).await
    }

    /// Publishes `count` messages, and returns how many subscribers the room has. Their `publication` is
    /// a copy, so it is made only if somebody may be listening.
    pub(super) async fn fan_out(
        &self,
        name: &Name,
        count: usize,
        publication: impl AsyncFnOnce() -> Arc<Publication>,
    ) -> Result<usize, Refusal> {
        // A room that cannot be started has no subscribers here to miss anything.
        let room = self.directory.room(name, Purpose::Send).await.ok();
        let member = self.member().map_err(|_| Refusal::Unknown)?;
        if let Some(room) = room.as_ref().filter(|room| room.stats().consumers.get() == 0)
            && self.patterns.is_empty()
            && member.iter().all(|member| member.link.peers_listening_to(name).is_empty())
        {
            room.stats().received.add(count as u64);
            member
                .iter()
                .try_for_each(|it| it.link.liveness.check())
                .map_err(|_| Refusal::Unknown)?;
            return Ok(0);
        }
        self.broadcast(name, room, &publication().await).await
    }

    /// Returns how many subscribers the room has, on all replicas. It fails if this replica has lost
    /// its cluster meanwhile, since only some of them may then have been reached.
    async fn broadcast(
        &self,
        name: &Name,
        room: Option<Handle<RoomActor>>,
        publication: &Arc<Publication>,
    ) -> Result<usize, Refusal> {
        let mut reached = 0;
        if let Some(room) = room {
            room.stats().received.add(publication.bodies.len() as u64);
            reached += self.publish_here(&room, Arc::clone(publication)).await;
        }
        if let Some(member) = self.member().map_err(|_| Refusal::Unknown)? {
            reached += Box::pin(self.publish_to_peers(&member.link, name, publication)).await;
            member.link.liveness.check().map_err(|_| Refusal::Unknown)?;
        }
        Ok(reached)
    }

    async fn publish_to_peers(
        &self,
        link: &Link,
        room: &Name,
        Publication { bodies, envelopes, traces, .. }: &Publication,
    ) -> usize {
        let call = |peer| {
            link.call(
                peer,
                Call::Publish {
                    room: room.clone(),
                    bodies: bodies.into(),
                    envelopes: Cow::Borrowed(envelopes),
                    traces: traces.into(),
                },
            )
        };
        let reached = |response| match response {
            Ok(PeerAnswer { answer: Answer::Reached(subscribers), .. }) => subscribers,
            Err(Broken::Unheard) => 0,
            _ => {
                self.runtime.metrics.drop_messages(DropReason::SubscriberGone, bodies.len());
                1
            }
        };
        join_all(link.peers_listening_to(room).into_iter().map(call))
            .await
            .into_iter()
            .map(reached)
            .sum()
    }

    /// Returns how many subscribers the room has on this replica.
    pub(super) async fn publish_for_peer(
        &self,
        name: &Name,
        publication: Arc<Publication>,
    ) -> usize {
        let purpose = if self.patterns.is_empty() { Purpose::Look } else { Purpose::Send };
        let Ok(room) = self.directory.room(name, purpose).await else { return 0 };
        self.publish_here(&room, publication).await
    }

    async fn publish_here(&self, room: &Handle<RoomActor>, publication: Arc<Publication>) -> usize {
        room.ask(|done| Publish(publication, Arc::clone(&self.patterns), done)).await.unwrap_or(0)
    }
}
