//! A client's publications, and the message that it leaves behind.

use super::{Session, counted};
use crate::actors::queue::Replies;
use crate::model::access::Right;
use crate::model::{
    Body, Destination, Feedback, Kind, Message, Name, Outcome, Refusal, SendMode, Spender,
    WillChange,
};
use crate::runtime::memory::{Pool, Reservation};
use crate::runtime::slices::Slicer;

#[derive(Default)]
pub struct Will {
    body: Option<(Body, Reservation)>,
    room: Option<Name>,
    enabled: bool,
}

impl Session {
    pub(super) async fn publish(&self, room: &Name, mut bodies: Vec<Body>) -> Replies {
        let to = Destination::room(room.clone());
        let count = bodies.len();
        let (mode, allowed) = match self.feedback {
            Feedback::None => (SendMode::Blocking, self.check(Right::Send, Kind::Room, room)),
            _ => (SendMode::Plain, self.check_send(&to)),
        };
        if let Err(refusal) = allowed {
            return vec![Outcome::Refused(refusal); count].into();
        }
        if self.is_plain(Kind::Room, room) {
            match self.broker.publish(room, bodies, self.front_end()).await {
                Ok(Err(refusal)) => return vec![Outcome::Refused(refusal); count].into(),
                Ok(Ok(reached)) => {
                    let is_counted = self.feedback == Feedback::Count;
                    let outcome =
                        || if is_counted { Outcome::Affected(reached) } else { Outcome::Done };
                    return Vec::from_iter(std::iter::repeat_with(outcome).take(count)).into();
                }
                Err(unsent) => bodies = unsent,
            }
        }
        if self.feedback == Feedback::Count {
            let mut replies = Replies::default();
            for body in bodies {
                replies.append(
                    Box::pin(counted::send(self, vec![(to.clone(), vec![Message::new(body)])]))
                        .await,
                );
                tokio::task::consume_budget().await;
            }
            return replies;
        }
        Box::pin(self.send_each(to, bodies.into_iter().map(Message::new).collect(), mode)).await
    }

    /// Whether it has a subscription or a will, and so has a reason to be quiet.
    pub fn is_in_a_room(&self) -> bool {
        self.is_subscriber() || self.will.borrow().is_some()
    }

    pub(super) fn change_will(&self, change: WillChange) -> Result<(), Refusal> {
        let mut will = self.will.borrow_mut();
        let will = will.get_or_insert_default();
        match change {
            WillChange::Body(body)
                if self.runtime().memory.available(Spender::Sender) < body.len() =>
            {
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
        let memberships = self.memberships.take();
        let will = self.will.take();
        let mut slicer = Slicer::default();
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
