//! Going through a queue's messages a slice at a time.

use super::Queue;
use crate::model::{Entry, Message, MessageState, Position, Time};

/// A place in memory where messages lie in an order of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shelf {
    Leased,
    Delayed,
    Exhausted,
    Parked,
    Backlog,
}

impl Shelf {
    pub fn state(self) -> MessageState {
        match self {
            Self::Leased => MessageState::Leased,
            Self::Delayed | Self::Exhausted => MessageState::Delayed,
            Self::Parked | Self::Backlog => MessageState::Ready,
        }
    }

    /// The messages on this shelf that lie behind `after`, each with its place. For a ready one that is its
    /// position, and for any other the time when it is due, and its arrival.
    pub fn survey(
        self,
        queue: &mut Queue,
        after: Position,
    ) -> Box<dyn Iterator<Item = (Position, &Entry)> + '_> {
        let hidden = match (self, queue.hidden_sets.as_deref()) {
            (Self::Backlog, _) => {
                return Box::new(queue.backlog.in_order_after(after).map(|it| (it.position(), it)));
            }
            (_, None) => return Box::new(std::iter::empty()),
            (Self::Parked, Some(sets)) => {
                let level = Message::DEFAULT_PRIORITY;
                let (_, arrived) = after.clamp((level, Time(0)), (level, Time::NEVER));
                return Box::new(
                    sets.parked.arrived_after(arrived).map(move |it| ((level, it.arrived), it)),
                );
            }
            (Self::Leased, Some(sets)) => &sets.leased,
            (Self::Delayed, Some(sets)) => &sets.delayed,
            (Self::Exhausted, Some(sets)) => &sets.exhausted,
        };
        let behind = hidden.scheduled_behind((Time(after.0), after.1));
        Box::new(behind.map(|(until, entry)| ((until.0, entry.arrived), entry)))
    }
}
