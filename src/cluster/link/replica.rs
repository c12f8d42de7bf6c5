//! What a replica knows of another, and what is under way between the two.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

use super::channel::Channel;
use super::{Broken, PeerAnswer};
use crate::actors::queue::Replies;
use crate::cluster::wire::CallId;
use crate::model::{Name, Slot, Topic, Wildcard};
use crate::runtime::memory::Reservation;

/// Roughly the memory for one room in which a peer has subscribers, besides the name.
const ROOM_SIZE: usize = 64;

/// For how many rooms it is remembered whether a peer's patterns match.
const REMEMBERED_MATCHES: usize = 4096;

/// How many of a peer's batches are taken from their queues at a time.
const LENDING_PERMITS: usize = 4;

pub struct Replica {
    pub channel: Channel,
    /// The slots that it owns, and those that it has found damaged.
    pub slots: Vec<Slot>,
    pub damaged: Vec<Slot>,
    /// Its format version, once its heartbeat has been heard.
    pub format: Option<u32>,
    /// It has sent its rooms, so it knows this replica.
    pub is_introduced: bool,
    pub lending_permits: Arc<Semaphore>,
    pub in_flight: InFlight,
    /// The rooms in which it has subscribers.
    rooms: HashSet<Name>,
    patterns: HashMap<Name, Wildcard>,
    matches: HashMap<Name, bool>,
    reservation: Reservation,
}

#[derive(Default)]
pub struct InFlight {
    /// Our calls that it has not answered.
    pub calls: HashMap<CallId, oneshot::Sender<Result<PeerAnswer, Broken>>>,
    /// Its waits, moves and watches here, each with the token that ends it early.
    pub waits: HashMap<CallId, CancellationToken>,
    /// Messages that it has borrowed, and not yet written to its clients.
    pub loans: HashMap<CallId, Replies>,
}

impl InFlight {
    /// The lent messages go back to their queues.
    pub fn abandon(self, why: Broken) {
        self.calls.into_values().for_each(|call| _ = call.send(Err(why)));
        self.waits.values().for_each(CancellationToken::cancel);
    }
}

impl Replica {
    pub fn new(channel: Channel, reservation: Reservation) -> Self {
        Self {
            channel,
            slots: Vec::new(),
            damaged: Vec::new(),
            format: None,
            is_introduced: false,
            lending_permits: Semaphore::new(LENDING_PERMITS).into(),
            in_flight: InFlight::default(),
            rooms: HashSet::new(),
            patterns: HashMap::new(),
            matches: HashMap::new(),
            reservation,
        }
    }

    pub fn listens_to(&mut self, room: &Name) -> bool {
        if self.matches.len() == REMEMBERED_MATCHES {
            self.matches.clear();
        }
        let is_matched = || self.patterns.values().any(|pattern| pattern.matches(room));
        self.rooms.contains(room)
            || (!self.patterns.is_empty()
                && *self.matches.entry(room.clone()).or_insert_with(is_matched))
    }

    pub fn listen(&mut self, topic: Topic) {
        self.unlisten(&topic);
        let mut size = ROOM_SIZE + topic.name().len();
        match topic {
            Topic::Room(room) => _ = self.rooms.insert(room),
            Topic::Pattern(text) => {
                let pattern = Wildcard::new(&text);
                size += pattern.memory_size();
                self.patterns.insert(text, pattern);
            }
        }
        self.reservation.set(self.reservation.bytes() + size);
    }

    pub fn unlisten(&mut self, topic: &Topic) {
        let freed = match topic {
            Topic::Room(room) => self.rooms.remove(room).then_some(0),
            Topic::Pattern(text) => {
                self.matches.clear();
                self.patterns.remove(text).map(|pattern| pattern.memory_size())
            }
        };
        if let Some(freed) = freed {
            self.reservation.set(self.reservation.bytes() - freed - ROOM_SIZE - topic.name().len());
        }
    }

    pub fn listen_only(&mut self, topics: Vec<Topic>) {
        self.rooms = HashSet::new();
        self.patterns = HashMap::new();
        self.is_introduced = true;
        self.reservation.set(0);
        topics.into_iter().for_each(|topic| self.listen(topic));
    }
}
