//! A client's publications, its subscriptions, and the message that it leaves behind.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use actix::Recipient;

use super::Session;
use super::feed::Published;
use crate::actors::queue::Replies;
use crate::actors::room::{Parcel, Subscriber};
use crate::broker::Subscription;
use crate::model::access::{Principal, Right};
use crate::model::{
    Body, Destination, Kind, Message, Name, Outcome, Refusal, SendMode, WillChange,
};
use crate::runtime::Runtime;
use crate::runtime::memory::{Pool, Reservation};
use crate::runtime::slices::Slicer;

/// Roughly the memory of a subscription, besides its tag.
const SUBSCRIPTION_SIZE: usize = 384;

#[derive(Default)]
pub struct Rooms {
    memberships: BTreeMap<Name, Membership>,
    will: Option<Box<Will>>,
}

struct Membership {
    subscription: Subscription,
    listener: Arc<Listener>,
    _memory: Reservation,
}

/// What the room holds of a subscription.
struct Listener {
    runtime: Arc<Runtime>,
    who: Principal,
    room: Name,
    tag: Arc<[u8]>,
    inbox: Recipient<Published>,
    /// The version of the rights that last allowed the subscription.
    allowed_at: AtomicU64,
    /// It has lost its right. Getting the right back does not revive it, since it has missed messages.
    is_revoked: AtomicBool,
}

impl Subscriber for Arc<Listener> {
    fn is_active(&self) -> bool {
        let version = self.runtime.access_version();
        if self.allowed_at.load(Relaxed) != version {
            if self.runtime.access.read().allows(&self.who, Right::Receive, Kind::Room, &self.room)
            {
                self.allowed_at.store(version, Relaxed);
            } else {
                self.is_revoked.store(true, Relaxed);
            }
        }
        !self.is_revoked.load(Relaxed)
    }

    fn deliver(&self, parcel: Parcel) {
        self.inbox.do_send(Published { tag: Arc::clone(&self.tag), parcel });
    }
}

#[derive(Default)]
struct Will {
    body: Option<(Body, Reservation)>,
    room: Option<Name>,
    enabled: bool,
}

impl Session {
    pub(super) async fn publish(&self, room: &Name, mut bodies: Vec<Body>) -> Replies {
        let (to, count) = (Destination::room(room.clone()), bodies.len());
        let (mode, allowed) = match self.hears_refusals() {
            true => (SendMode::Plain, self.check_send(&to)),
            false => (SendMode::Blocking, self.check(Right::Send, Kind::Room, room)),
        };
        if let Err(refusal) = allowed {
            return vec![Outcome::Refused(refusal); count].into();
        }
        if self.is_plain(Kind::Room, room) {
            match self.broker.publish(room, bodies, self.front_end()).await {
                Ok(Err(refusal)) => return vec![Outcome::Refused(refusal); count].into(),
                Ok(Ok(())) => {
                    return Vec::from_iter(std::iter::repeat_with(|| Outcome::Done).take(count))
                        .into();
                }
                Err(unsent) => bodies = unsent,
            }
        }
        Box::pin(self.send_each(to, bodies.into_iter().map(Message::new).collect(), mode)).await
    }

    /// Whether it has a subscription or a will, and so has a reason to be quiet.
    pub fn is_in_a_room(&self) -> bool {
        self.is_subscriber() || self.rooms.borrow().will.is_some()
    }

    pub fn is_subscriber(&self) -> bool {
        !self.rooms.borrow().memberships.is_empty()
    }

    /// Ends the subscriptions that have lost their right. Returns whether there were any.
    pub fn end_revoked_subscriptions(&self) -> bool {
        let memberships = &mut self.rooms.borrow_mut().memberships;
        memberships.extract_if(.., |_, membership| !membership.listener.is_active()).count() > 0
    }

    /// Subscribing again to the same room only changes the tag.
    pub(super) async fn subscribe(&self, room: Name, tag: Arc<[u8]>) -> Result<(), Refusal> {
        self.check(Right::Receive, Kind::Room, &room)?;
        let (memory, size) = (&self.runtime().memory, SUBSCRIPTION_SIZE + tag.len());
        if memory.available_to_consumers() < size {
            return Err(Refusal::Memory);
        }
        let listener = Arc::new(Listener {
            runtime: Arc::clone(&self.broker.runtime),
            who: self.who(),
            room: room.clone(),
            tag,
            inbox: self.inbox.clone().ok_or(Refusal::Permission)?,
            allowed_at: AtomicU64::new(0),
            is_revoked: AtomicBool::new(false),
        });
        let earlier = self.rooms.borrow_mut().memberships.remove(&room);
        let subscription = match earlier {
            Some(earlier) => earlier.subscription,
            None => self.broker.subscribe(&room, self.id).await?,
        };
        let subscribed = subscription.deliver_to(Box::new(Arc::clone(&listener)));
        // The notice of a revocation may have come while the room was being found.
        if !listener.is_active() {
            return Err(Refusal::Permission);
        }
        let membership =
            Membership { subscription, listener, _memory: memory.reserve(Pool::Messages, size) };
        self.rooms.borrow_mut().memberships.insert(room, membership);
        subscribed.await
    }

    pub(super) fn change_will(&self, change: WillChange) -> Result<(), Refusal> {
        let mut rooms = self.rooms.borrow_mut();
        let will = rooms.will.get_or_insert_default();
        match change {
            WillChange::Body(body) if self.runtime().memory.available() < body.len() => {
                return Err(Refusal::Memory);
            }
            WillChange::Body(body) => {
                let reservation = self.runtime().memory.reserve(Pool::Messages, body.len());
                will.body = Some((body, reservation));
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
        let (Rooms { memberships, will }, mut slicer) = (self.rooms.take(), Slicer::default());
        for _left in memberships {
            slicer.count(1).await;
        }
        if let Some(Will { body: Some((body, _memory)), room: Some(room), enabled: true }) =
            will.map(|will| *will)
            && self.check(Right::Send, Kind::Room, &room).is_ok()
        {
            let queued = self.send_or_drop(Destination::room(room), vec![Message::new(body)]).await;
            queued.await;
        }
    }
}
