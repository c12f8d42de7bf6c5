//! Going through a queue's messages a slice at a time, and removing chosen ones.

use std::collections::HashSet;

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
}

impl Queue {
    /// The messages on a shelf that lie behind `after`, each with its place. For a ready one that is its
    /// position, and for any other the time when it is due, and its arrival.
    pub fn survey(
        &mut self,
        shelf: Shelf,
        after: Position,
    ) -> Box<dyn Iterator<Item = (Position, &Entry)> + '_> {
        let hidden = match (shelf, self.hidden_sets.as_deref()) {
            (Shelf::Backlog, _) => {
                return Box::new(self.backlog.in_order_after(after).map(|it| (it.position(), it)));
            }
            (_, None) => return Box::new(std::iter::empty()),
            (Shelf::Parked, Some(sets)) => {
                let level = Message::DEFAULT_PRIORITY;
                let (_, arrived) = after.clamp((level, Time(0)), (level, Time::NEVER));
                return Box::new(
                    sets.parked.arrived_after(arrived).map(move |it| ((level, it.arrived), it)),
                );
            }
            (Shelf::Leased, Some(sets)) => &sets.leased,
            (Shelf::Delayed, Some(sets)) => &sets.delayed,
            (Shelf::Exhausted, Some(sets)) => &sets.exhausted,
        };
        let behind = hidden.scheduled_behind((Time(after.0), after.1));
        Box::new(behind.map(|(until, entry)| ((until.0, entry.arrived), entry)))
    }

    /// Removes those of the messages with these positions that are in memory, and in one of `states`.
    pub fn extract(&mut self, positions: &[Position], states: &[MessageState]) -> Vec<Entry> {
        let mut removed = Vec::new();
        if let Some(sets) = &mut self.hidden_sets {
            let shelves = [Shelf::Leased, Shelf::Delayed, Shelf::Exhausted, Shelf::Parked];
            for (shelf, set) in shelves.into_iter().zip(sets.sets_mut()) {
                if states.contains(&shelf.state()) {
                    removed
                        .extend(positions.iter().filter_map(|&(_, arrived)| set.remove(arrived)));
                }
            }
        }
        let mut left = HashSet::<Time>::from_iter(positions.iter().map(|&(_, arrived)| arrived));
        removed.iter().for_each(|entry| _ = left.remove(&entry.arrived));
        for &at in positions {
            if left.contains(&at.1) && states.contains(&MessageState::Ready) {
                // This takes all that its chunk has of them.
                let found = self.backlog.remove_within(at, at, |it| left.contains(&it.arrived));
                found.iter().for_each(|entry| _ = left.remove(&entry.arrived));
                removed.extend(found);
            }
        }
        removed.iter().for_each(|entry| self.tally.remove(entry));
        removed.sort_unstable_by_key(Entry::position);
        removed
    }
}
