//! What front ends ask of the core.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::access::{Change, Right, TokenHash};
use super::{Body, Digest, Message, Name};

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
    /// `None` stands for bytes that cannot be a token.
    Login(Option<TokenHash>),
    Change(Change),
    Will(WillChange),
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
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    Send(Message, SendMode),
    /// Gets the front message, waiting up to this long for one.
    Fetch(Fetch, Duration),
    Has(Digest),
    Count,
}

impl Op {
    pub fn right(&self) -> Right {
        match self {
            Self::Send(..) => Right::Send,
            Self::Fetch(..) | Self::Has(_) | Self::Count => Right::Receive,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendMode {
    /// Refused if there is no room.
    Plain,
    /// As `Plain`, but dropped if the queue already holds the same body.
    Unique,
    /// Waits for room, because the sender gets no reply that could carry a refusal.
    Patient,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fetch {
    /// Removes the message.
    Take,
    /// Counts one visit.
    Read,
}

/// A change to the message that is published when a connection ends.
#[derive(Debug, PartialEq, Eq)]
pub enum WillChange {
    Body(Body),
    Room(Name),
    Enabled(bool),
}
