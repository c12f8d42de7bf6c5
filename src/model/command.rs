//! What front ends ask of the broker.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::access::{Change, Right};
use super::queue::{Checkout, Demand};
use super::{Body, Destination, Digest, Kind, LeaseId, Message, Name, Refusal, Spender, Topic};

/// Messages for one destination, in order.
pub type Group = (Destination, Vec<Message>);

/// One unit of work. Each operation or body in it gets one outcome.
#[derive(Debug, PartialEq, Eq)]
pub enum Command {
    /// A batch of operations on one queue.
    Queue {
        name: Name,
        ops: VecDeque<Op>,
    },
    /// Operations on one queue whose outcomes make one reply, as for Redis's `LRANGE`. There is
    /// always at least one outcome, and only the last operation may return messages.
    Whole {
        name: Name,
        ops: VecDeque<Op>,
    },
    /// Runs an operation that gives no messages on each queue, if the client may on all.
    Each {
        names: Vec<Name>,
        op: Op,
    },
    /// Names the queues with messages that the client may receive. The first outcome is where the next
    /// page starts, and is empty after the last.
    List {
        after: String,
        prefix: String,
        limit: usize,
    },
    /// Sends all of these or none. Each is answered as [`SendMode::Counted`] says.
    Submit(Vec<Group>),
    /// Sends messages that have their headers already. Each waits for capacity.
    Send(Group),
    /// Counts so many records as dropped, because their decoder has refused them. It has no outcome.
    Discard(usize, Refusal),
    /// Stores a chunk once, and is answered with its id. If that fails, the connection ends.
    Store(Box<Chunk>),
    /// Fetches one message from the first of these queues to have one.
    Wait {
        names: Vec<Name>,
        fetch: Fetch,
        wait: Duration,
    },
    /// Sends a message once there is capacity for it.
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
    /// Each topic's messages come with its tag. There is one outcome for all.
    Subscribe(Vec<(Topic, Arc<[u8]>)>),
    Unsubscribe(Vec<Topic>),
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

/// Messages that their sender repeats until it hears that they are stored.
#[derive(Debug, PartialEq, Eq)]
pub struct Chunk {
    pub group: Group,
    pub id: Box<str>,
    /// Tells a repeat from another chunk with the same id. `None` if nothing can tell them apart.
    pub digest: Option<[u8; 16]>,
}

impl Command {
    /// Whether this can take long, so that the replies before it must not wait for it.
    pub fn may_block(&self) -> bool {
        matches!(
            self,
            Self::Wait { .. }
                | Self::Hold { .. }
                | Self::Ask { .. }
                | Self::Login(_)
                | Self::Store(_)
        )
    }

    pub fn publishes(&self) -> bool {
        match self {
            Self::Send((to, _)) => to.kind == Kind::Room,
            Self::Store(chunk) => chunk.group.0.kind == Kind::Room,
            other => matches!(other, Self::Publish { .. }),
        }
    }

    /// What is left of it for a client that can be given no message.
    pub fn without_takes(mut self) -> Option<Self> {
        match &mut self {
            Self::Wait { .. } | Self::Whole { .. } => None,
            Self::Queue { ops, .. } => {
                ops.retain(|op| !matches!(op, Op::Fetch(..) | Op::Gather(..) | Op::GatherMore(..)));
                (!ops.is_empty()).then_some(self)
            }
            _ => Some(self),
        }
    }

    /// How many messages it brings that their sender would not repeat by itself.
    pub fn messages(&self) -> usize {
        match self {
            Self::Queue { ops, .. } => ops.iter().filter(|op| op.is_send()).count(),
            Self::Hold { .. } | Self::Ask { .. } => 1,
            Self::Publish { bodies, .. } => bodies.len(),
            Self::Send((_, messages)) => messages.len(),
            Self::Submit(groups) => groups.iter().map(|(_, messages)| messages.len()).sum(),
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
    /// Fills up a batch whose first message came from a wait. It gives no error for an outage, and
    /// leaves out a message that must be leased alone.
    GatherMore(Fetch, usize),
    /// Copies up to this many messages, with one outcome for each.
    Peek(usize),
    /// Is answered with the number of these leases that could still be settled.
    Settle(Vec<LeaseId>, Settlement),
    Has(Digest),
    Count,
    /// Is answered with the number of messages dropped.
    Purge,
    /// Sends all of these or none, and answers with the number that were not duplicates; a refusal
    /// hands the operation back. With an id, the messages use that [`Op::Reserve`].
    SendAll(Vec<Message>, SendMode, Option<u64>),
    /// Reserves capacity under this id, so that a send to several queues can be all or nothing. The
    /// demand is boxed, to keep the common operations small.
    Reserve(u64, Box<Demand>, SendMode),
    /// As `Peek`, for the messages that are not ready, in the order in which they are due.
    PeekHidden(Hiding, usize),
    Arrivals,
    /// Gives a sink the next messages of a batch. [`Outcome::Done`](super::Outcome::Done) follows
    /// them if the batch can have no more.
    CheckOut(Box<Checkout>),
    /// Moves a reader to this offset, and empties its window. Is answered as `Purge` is.
    Seek(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hiding {
    Delayed,
    Leased,
}

/// What a consumer makes of its lease.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Settlement {
    Ack,
    /// The attempt has failed.
    Nack(Box<Nack>),
    /// The lease runs this long from now.
    Extend(Duration),
    /// The message comes back at once, and the lease does not count as an attempt.
    Release,
    /// The same after this delay. This and the next are of format 3.
    Postpone(Duration),
    /// It gets no further attempt. The text goes into its dead letter.
    GiveUp(Option<Box<str>>),
}

impl Settlement {
    /// Whether its messages stay, so that the journal needs space for their new state.
    pub fn returns_messages(&self) -> bool {
        !matches!(self, Self::Ack | Self::Extend(_))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nack {
    /// When the message comes back. Without it, the queue's policy decides.
    pub delay: Option<Duration>,
    /// Goes into the dead letter, if this was the last attempt.
    pub error: Option<Box<str>>,
}

/// The capacity that some messages need.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub messages: usize,
    /// The size of the bodies.
    pub bytes: usize,
    pub memory_size: usize,
    /// The part of the memory that is headers.
    pub headers_size: usize,
}

impl Space {
    /// It leaves out the headers, which several messages may share.
    #[inline(always)]
    pub fn of_one(message: &Message) -> Self {
        Self {
            messages: 1,
            bytes: message.body.len(),
            memory_size: message.memory_size(),
            headers_size: 0,
        }
    }
}

impl std::ops::Sub for Space {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            messages: self.messages.saturating_sub(other.messages),
            bytes: self.bytes.saturating_sub(other.bytes),
            memory_size: self.memory_size.saturating_sub(other.memory_size),
            headers_size: self.headers_size.saturating_sub(other.headers_size),
        }
    }
}

impl std::ops::Add for Space {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            messages: self.messages + other.messages,
            bytes: self.bytes + other.bytes,
            memory_size: self.memory_size + other.memory_size,
            headers_size: self.headers_size + other.headers_size,
        }
    }
}

impl Op {
    /// Takes the front message, if there is one.
    pub const TAKE: Self = Self::Fetch(Fetch::Take, Duration::ZERO);

    /// Gives a reservation back. It is a send of nothing, which every replica understands.
    pub fn release(reservation: u64) -> Self {
        Self::SendAll(Vec::new(), SendMode::Plain, Some(reservation))
    }

    pub fn is_send(&self) -> bool {
        matches!(self, Self::Send(..))
    }

    pub fn right(&self) -> Right {
        match self {
            Self::Send(..) | Self::SendAll(..) | Self::Reserve(..) => Right::Send,
            Self::Purge | Self::Seek(_) => Right::Admin,
            _ => Right::Receive,
        }
    }

    /// Whether it does no harm to run it again when its answer was lost, and its messages put back.
    pub fn is_repeatable(&self) -> bool {
        match self {
            Self::Reserve(..) => true,
            Self::Settle(..) => false,
            _ => self.right() == Right::Receive,
        }
    }

    /// Whether it asks for capacity that has not been reserved.
    pub fn needs_capacity(&self) -> bool {
        matches!(
            self,
            Self::Send(..)
                | Self::SendAll(_, _, None)
                | Self::Reserve(..)
                | Self::Gather(Fetch::Lease(_), _)
        )
    }

    /// On whose account its messages are admitted.
    #[inline]
    pub fn spender(&self) -> Spender {
        match self {
            Self::SendAll(_, SendMode::Move, _) | Self::Reserve(.., SendMode::Move) => {
                Spender::Mover
            }
            _ => Spender::Sender,
        }
    }
}

/// What a protocol's senders learn of their sends.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Feedback {
    /// That each has been accepted, or why not.
    #[default]
    Verdict,
    /// The same, with a number: their sends are [counted](SendMode::Counted).
    Count,
    /// Nothing, and they would lose more by being disconnected than by being held back.
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SendMode {
    /// Refused if there is no capacity.
    Plain,
    /// As `Plain`, but dropped if the queue already holds the same body.
    Unique,
    /// Waits for capacity, because the sender gets no reply that could carry a refusal.
    Blocking,
    /// May pass the queue's own limits, because the broker is stopping. Only the records of a sender
    /// with [`Feedback::None`] may.
    Stopping,
    /// Is admitted as a [`Spender::Mover`], because the message is leaving another queue.
    Move,
    /// Waits for capacity while its sender is there. The answer is its queue's length, or how many
    /// subscribers and queues its room has passed it to.
    Counted,
}

impl SendMode {
    pub fn waits_for_capacity(self) -> bool {
        matches!(self, Self::Blocking | Self::Counted)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fetch {
    /// Removes the message.
    Take,
    /// Counts one visit.
    Read,
    /// Hides the message for this long, unless it is settled first.
    Lease(Duration),
    /// Leaves the message where it is, and only tells that there is one.
    Notice,
}

/// A change to the message that is published when a connection ends.
#[derive(Debug, PartialEq, Eq)]
pub enum WillChange {
    Body(Body),
    Room(Name),
    Enabled(bool),
}
