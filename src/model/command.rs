//! What front ends ask of the core.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::access::{Change, Right};
use super::{Body, Digest, LeaseId, Message, Name};

/// One unit of work for the core. Each operation or body in it gets one outcome.
#[derive(Debug, PartialEq, Eq)]
pub enum Command {
    /// A run of operations on one queue.
    Queue {
        name: Name,
        ops: VecDeque<Op>,
    },
    /// Fetches one message from the first of these queues to have one.
    Wait {
        names: Vec<Name>,
        fetch: Fetch,
        wait: Duration,
    },
    /// Sends a message once there is room for it.
    Hold {
        name: Name,
        message: Message,
    },
    /// Sends a message with a fresh reply address, and waits for the reply.
    Ask {
        name: Name,
        message: Message,
        mode: SendMode,
        wait: Duration,
    },
    Publish {
        room: Name,
        bodies: Vec<Body>,
    },
    Subscribe {
        room: Name,
        tag: Arc<[u8]>,
    },
    /// Carries the token.
    Login(Body),
    Change(Change),
    Will(WillChange),
    /// A command word that the protocol does not know, and the rest of its line, for `on_command`.
    Custom {
        word: Box<[u8]>,
        rest: Box<[u8]>,
        unknown: &'static str,
    },
    /// A line for the broker's log.
    Note(String),
}

impl Command {
    /// Whether this can take long, so that the replies before it must not wait for it.
    pub fn may_block(&self) -> bool {
        matches!(self, Self::Wait { .. } | Self::Hold { .. } | Self::Ask { .. } | Self::Login(_))
    }

    /// How many messages it brings.
    pub fn messages(&self) -> usize {
        match self {
            Self::Queue { ops, .. } => ops.iter().filter(|op| matches!(op, Op::Send(..))).count(),
            Self::Hold { .. } | Self::Ask { .. } => 1,
            Self::Publish { bodies, .. } => bodies.len(),
            _ => 0,
        }
    }
}

/// One request to a queue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    Send(Message, SendMode),
    /// Gets the front message, waiting up to this long for one.
    Fetch(Fetch, Duration),
    /// Gets up to this many messages, with one outcome for each.
    Gather(Fetch, usize),
    /// The same, for a consumer that has just got one.
    GatherMore(Fetch, usize),
    /// Copies up to this many messages, with one outcome for each.
    Peek(usize),
    /// Is answered with the number of these leases that were still running.
    Settle(Vec<LeaseId>, Settlement),
    Has(Digest),
    Count,
    /// Is answered with the number of messages dropped.
    Purge,
    /// Sends all of these or none, and gives up the reservation with this number, if there is one.
    /// Is answered with the number that were no duplicates. If it is refused, it is handed back too.
    SendAll(Vec<Message>, SendMode, Option<u64>),
    /// Keeps room under this number, so that a send to several queues can be all or nothing.
    Reserve(u64, Space),
}

/// What a consumer makes of its lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Settlement {
    Ack,
    /// The message comes back after this delay.
    Nack(Duration),
    /// The lease runs this long from now.
    Extend(Duration),
}

/// The room that some messages need.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub messages: usize,
    pub bytes: usize,
    pub weight: usize,
}

impl Space {
    pub fn of(messages: &[Message]) -> Self {
        messages.iter().fold(Self::default(), |sum, message| sum + Self::of_one(message))
    }

    #[inline(always)]
    pub fn of_one(message: &Message) -> Self {
        Self { messages: 1, bytes: message.body.len(), weight: message.weight() }
    }
}

impl std::ops::Add for Space {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            messages: self.messages + other.messages,
            bytes: self.bytes + other.bytes,
            weight: self.weight + other.weight,
        }
    }
}

impl Op {
    /// Takes the front message, if there is one.
    pub const TAKE: Self = Self::Fetch(Fetch::Take, Duration::ZERO);

    pub fn right(&self) -> Right {
        match self {
            Self::Send(..) | Self::SendAll(..) | Self::Reserve(..) => Right::Send,
            Self::Purge => Right::Admin,
            _ => Right::Receive,
        }
    }

    /// Whether it does no harm to run it again when its answer was lost, and its messages put back.
    pub fn is_repeatable(&self) -> bool {
        self.right() == Right::Receive && !matches!(self, Self::Settle(..))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SendMode {
    /// Refused if there is no room.
    Plain,
    /// As `Plain`, but dropped if the queue already holds the same body.
    Unique,
    /// Waits for room, because the sender gets no reply that could carry a refusal.
    Patient,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fetch {
    /// Removes the message.
    Take,
    /// Counts one visit.
    Read,
    /// Hides the message for this long, unless it is settled first.
    Lease(Duration),
}

/// A change to the message that is published when a connection ends.
#[derive(Debug, PartialEq, Eq)]
pub enum WillChange {
    Body(Body),
    Room(Name),
    Enabled(bool),
}
