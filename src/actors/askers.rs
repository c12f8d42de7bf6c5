//! Clients that await a reply.
//!
//! A reply address carries one message and then is gone, so it is a slot in a table instead of a
//! queue with an actor.

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::model::{Message, Name, ReplicaId, ReplyKey};

#[derive(Default)]
pub struct Askers(Mutex<HashMap<ReplyKey, oneshot::Sender<Message>>>);

/// A reply address, which works until this is dropped.
pub struct Question<'a> {
    askers: &'a Askers,
    key: ReplyKey,
    pub reply: oneshot::Receiver<Message>,
}

impl Askers {
    pub fn ask(&self, replica: Option<ReplicaId>) -> Question<'_> {
        let key = ReplyKey { secret: rand::random(), replica };
        let (slot, reply) = oneshot::channel();
        self.0.lock().insert(key, slot);
        Question { askers: self, key, reply }
    }

    /// Returns whether anybody was still waiting at `address`.
    pub fn answer(&self, address: &Name, reply: Message) -> bool {
        let slot = ReplyKey::of(address).and_then(|key| self.0.lock().remove(&key));
        slot.is_some_and(|slot| slot.send(reply).is_ok())
    }
}

impl Question<'_> {
    pub fn address(&self) -> Name {
        self.key.address()
    }

    /// Stops waiting. A reply that won the race is still returned.
    pub fn give_up(mut self) -> Option<Message> {
        self.reply.close();
        self.reply.try_recv().ok()
    }
}

impl Drop for Question<'_> {
    fn drop(&mut self) {
        self.askers.0.lock().remove(&self.key);
    }
}
