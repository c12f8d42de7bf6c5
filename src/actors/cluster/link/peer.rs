//! What a replica knows of another, and what is under way between the two.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{Broken, Response};
use crate::actors::memory::Charge;
use crate::actors::replies::Replies;
use crate::model::{Name, Slot};
use crate::protocol::peer::{CallId, Reassembly};

/// Roughly what a peer's interest in a room takes in memory, besides the name.
const ROOM_WEIGHT: usize = 64;

pub struct Peer {
    pub heard: Instant,
    pub slots: Vec<Slot>,
    pub frames_sent: u64,
    pub inbound: Reassembly,
    pub dealings: Dealings,
    /// Those in which it has subscribers.
    rooms: HashSet<Name>,
    charge: Charge,
}

#[derive(Default)]
pub struct Dealings {
    /// Ours, that it has yet to answer.
    pub calls: HashMap<CallId, oneshot::Sender<Result<Response, Broken>>>,
    /// Its consumers, who stand in our lines.
    pub waits: HashMap<CallId, CancellationToken>,
    /// Messages that it has yet to write to its clients.
    pub loans: HashMap<CallId, Replies>,
}

impl Dealings {
    /// The lent messages go back to their queues.
    pub fn abandon(self, why: Broken) {
        self.calls.into_values().for_each(|call| _ = call.send(Err(why)));
        self.waits.values().for_each(CancellationToken::cancel);
    }
}

impl Peer {
    pub fn new(charge: Charge) -> Self {
        Self {
            heard: Instant::now(),
            slots: Vec::new(),
            frames_sent: 0,
            inbound: Reassembly::default(),
            dealings: Dealings::default(),
            rooms: HashSet::new(),
            charge,
        }
    }

    pub fn listens_to(&self, room: &Name) -> bool {
        self.rooms.contains(room)
    }

    pub fn listen(&mut self, room: Name) {
        let weight = ROOM_WEIGHT + room.len();
        if self.rooms.insert(room) {
            self.charge.set(self.charge.bytes() + weight);
        }
    }

    pub fn unlisten(&mut self, room: &Name) {
        if self.rooms.remove(room) {
            self.charge.set(self.charge.bytes() - ROOM_WEIGHT - room.len());
        }
    }

    pub fn listen_only(&mut self, rooms: Vec<Name>) {
        self.rooms = HashSet::new();
        self.charge.set(0);
        rooms.into_iter().for_each(|room| self.listen(room));
    }
}
