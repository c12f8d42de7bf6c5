//! A client's subscriptions, to rooms and to patterns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use actix::Recipient;

use super::Session;
use super::feed::{Label, Published};
use crate::actors::room::{Parcel, Subscriber};
use crate::broker::Subscription;
use crate::model::access::{Principal, Right};
use crate::model::{Kind, Name, Refusal, Spender, Topic, Wildcard};
use crate::runtime::Runtime;
use crate::runtime::memory::{Pool, Reservation};
use crate::runtime::slices::Slicer;

/// Roughly the memory of a subscription, besides its tag.
const SUBSCRIPTION_SIZE: usize = 384;

const MAX_PATTERNS: usize = 1000;

pub type Memberships = BTreeMap<Topic, Membership>;

pub struct Membership {
    subscription: Subscription,
    listener: Arc<Listener>,
    _memory: Reservation,
}

/// What rooms hold of a subscription.
struct Listener {
    runtime: Arc<Runtime>,
    who: Principal,
    topic: Topic,
    label: Arc<Label>,
    inbox: Recipient<Published>,
    /// The version of the rights that last allowed the subscription.
    allowed_at: AtomicU64,
    /// It has lost its right. Getting the right back does not revive it, since it has missed messages.
    is_revoked: AtomicBool,
}

impl Listener {
    fn is_active(&self) -> bool {
        let version = self.runtime.access_version();
        if self.allowed_at.load(Relaxed) != version {
            if self.runtime.access.read().allows_subscription(&self.who, &self.topic) {
                self.allowed_at.store(version, Relaxed);
            } else {
                self.is_revoked.store(true, Relaxed);
            }
        }
        !self.is_revoked.load(Relaxed)
    }
}

impl Subscriber for Listener {
    fn may_receive(&self, room: &Name) -> bool {
        self.is_active()
            && (matches!(self.topic, Topic::Room(_))
                || self.runtime.access.read().allows(&self.who, Right::Receive, Kind::Room, room))
    }

    fn deliver(&self, parcel: Parcel) {
        self.inbox.do_send(Published { label: Arc::clone(&self.label), parcel });
    }
}

impl Session {
    pub fn is_subscriber(&self) -> bool {
        !self.memberships.borrow().is_empty()
    }

    /// Ends the subscriptions that have lost their right. Returns whether there were any.
    pub fn end_revoked_subscriptions(&self) -> bool {
        let mut memberships = self.memberships.borrow_mut();
        memberships.extract_if(.., |_, membership| !membership.listener.is_active()).count() > 0
    }

    /// Subscribes to all of the topics, or to no new one.
    pub(super) async fn subscribe_all(
        &self,
        topics: Vec<(Topic, Arc<[u8]>)>,
    ) -> Result<(), Refusal> {
        for (topic, _) in &topics {
            self.check_subscription(topic)?;
        }
        let mut added = Vec::new();
        let mut slicer = Slicer::default();
        for (topic, tag) in topics {
            if !self.memberships.borrow().contains_key(&topic) {
                added.push(topic.clone());
            }
            self.subscribe(topic, tag).await.inspect_err(|_| self.unsubscribe(&added))?;
            slicer.count(16).await;
        }
        Ok(())
    }

    fn check_subscription(&self, topic: &Topic) -> Result<(), Refusal> {
        match topic {
            Topic::Room(room) => self.check(Right::Receive, Kind::Room, room),
            _ if self.runtime().access.read().allows_subscription(&self.who(), topic) => Ok(()),
            _ => Err(Refusal::Permission),
        }
    }

    /// Subscribing again to the same room only changes the tag.
    async fn subscribe(&self, topic: Topic, tag: Arc<[u8]>) -> Result<(), Refusal> {
        let pattern = match &topic {
            Topic::Room(_) => None,
            _ if self.memberships.borrow().contains_key(&topic) => return Ok(()),
            _ if self.pattern_count() >= MAX_PATTERNS => return Err(Refusal::TooManyPatterns),
            Topic::Pattern(pattern) => Some(Wildcard::new(pattern)),
        };
        let size =
            SUBSCRIPTION_SIZE + tag.len() + pattern.as_ref().map_or(0, Wildcard::memory_size);
        let memory = &self.runtime().memory;
        if memory.available(Spender::Consumer) < size {
            return Err(Refusal::Memory);
        }
        let listener = Arc::new(Listener {
            runtime: Arc::clone(&self.broker.runtime),
            who: self.who(),
            topic: topic.clone(),
            label: Arc::new(Label { tag, has_ended: AtomicBool::new(false) }),
            inbox: self.inbox.clone().ok_or(Refusal::Permission)?,
            allowed_at: AtomicU64::new(0),
            is_revoked: AtomicBool::new(false),
        });
        let earlier = self.memberships.borrow_mut().remove(&topic);
        let subscription = match (earlier, pattern) {
            (Some(earlier), _) => earlier.subscription,
            (_, Some(pattern)) => {
                self.broker
                    .subscribe_to_pattern(&topic, pattern, Arc::clone(&listener) as _)
                    .await?
            }
            (_, None) => self.broker.subscribe(topic.name(), self.id).await?,
        };
        let subscribed = subscription.deliver_to(Arc::clone(&listener) as _);
        // The notice of a revocation may have come while the room was being found.
        if !listener.is_active() {
            return Err(Refusal::Permission);
        }
        let membership =
            Membership { subscription, listener, _memory: memory.reserve(Pool::Messages, size) };
        self.memberships.borrow_mut().insert(topic, membership);
        subscribed.await
    }

    /// Patterns sort after rooms.
    fn pattern_count(&self) -> usize {
        let memberships = self.memberships.borrow();
        memberships.keys().rev().take_while(|topic| matches!(topic, Topic::Pattern(_))).count()
    }

    pub(super) fn unsubscribe(&self, topics: &[Topic]) {
        let mut memberships = self.memberships.borrow_mut();
        for left in topics.iter().filter_map(|topic| memberships.remove(topic)) {
            left.listener.label.has_ended.store(true, Relaxed);
        }
    }
}
