//! What a replica knows of another, and what is under way between the two.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{Broken, PeerAnswer};
use crate::actors::queue::Replies;
use crate::cluster::wire::{CallId, Reassembly};
use crate::model::{Name, Slot};
use crate::runtime::memory::Reservation;

/// Roughly the memory for one room in which a peer has subscribers, besides the name.
const ROOM_SIZE: usize = 64;

pub struct Replica {
    pub heard: Instant,
    pub slots: Vec<Slot>,
    pub frames_sent: u64,
    pub inbound: Reassembly,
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
    pub fn new(reservation: Reservation) -> Self {
        Self {
            heard: Instant::now(),
            slots: Vec::new(),
            frames_sent: 0,
            inbound: Reassembly::default(),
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
        self.rooms = HashSet::new();
        self.reservation.set(0);
        rooms.into_iter().for_each(|room| self.listen(room));
    }
}
