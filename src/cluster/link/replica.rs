//! What a replica knows of another, and what is under way between the two.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

use super::channel::Channel;
use super::{Broken, PeerAnswer};
use crate::actors::queue::Replies;
use crate::cluster::wire::CallId;
use crate::model::{Name, Slot};
use crate::runtime::memory::Reservation;

/// Roughly the memory for one room in which a peer has subscribers, besides the name.
const ROOM_SIZE: usize = 64;

/// How many of a peer's batches are taken from their queues at a time.
const LENDING_TURNS: usize = 4;

pub struct Replica {
    pub channel: Channel,
    /// The slots that it owns, and those that it has found damaged.
    pub slots: Vec<Slot>,
    pub damaged: Vec<Slot>,
    /// It has sent its rooms, so it knows this replica.
    pub is_introduced: bool,
    pub lending_turns: Arc<Semaphore>,
    pub in_flight: InFlight,
    /// The rooms in which it has subscribers.
    rooms: HashSet<Name>,
    reservation: Reservation,
}

#[derive(Default)]
pub struct InFlight {
    /// Our calls that it has not answered.
    pub calls: HashMap<CallId, oneshot::Sender<Result<PeerAnswer, Broken>>>,
    /// The waits of its consumers on our queues.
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
            is_introduced: false,
            lending_turns: Semaphore::new(LENDING_TURNS).into(),
            in_flight: InFlight::default(),
            rooms: HashSet::new(),
            reservation,
        }
    }

    pub fn listens_to(&self, room: &Name) -> bool {
        self.rooms.contains(room)
    }

    pub fn listen(&mut self, room: Name) {
        let memory_size = ROOM_SIZE + room.len();
        if self.rooms.insert(room) {
            self.reservation.set(self.reservation.bytes() + memory_size);
        }
    }

    pub fn unlisten(&mut self, room: &Name) {
        if self.rooms.remove(room) {
            self.reservation.set(self.reservation.bytes() - ROOM_SIZE - room.len());
        }
    }

    pub fn listen_only(&mut self, rooms: Vec<Name>) {
        (self.rooms, self.is_introduced) = (HashSet::new(), true);
        self.reservation.set(0);
        rooms.into_iter().for_each(|room| self.listen(room));
    }
}
