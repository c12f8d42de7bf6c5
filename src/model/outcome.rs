//! What the broker answers, and the reasons for refusals and drops.

use enum_map::Enum;
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use super::{Entry, Time};

/// The answer to one request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Delivered(Delivery),
    /// There was nothing to fetch, or the wait timed out.
    Empty,
    Has(bool),
    Counts(Counts),
    /// How many messages the request affected.
    Affected(usize),
    Text(Box<str>),
    Refused(Refusal),
    Arrivals(Arrivals),
}

/// Times by the clock of a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrivals {
    /// When its oldest ready message arrived, or [`Time::NEVER`].
    pub oldest: Time,
    /// Every later message arrives after this.
    pub latest: Time,
    pub now: Time,
}

impl Outcome {
    pub fn refusal(&self) -> Option<&Refusal> {
        if let Self::Refused(refusal) = self { Some(refusal) } else { None }
    }

    pub fn delivery(&self) -> Option<&Delivery> {
        if let Self::Delivered(delivery) = self { Some(delivery) } else { None }
    }
}

impl From<Result<(), Refusal>> for Outcome {
    fn from(result: Result<(), Refusal>) -> Self {
        result.map_or_else(Self::Refused, |()| Self::Done)
    }
}

impl From<Delivery> for Outcome {
    fn from(delivery: Delivery) -> Self {
        Self::Delivered(delivery)
    }
}

/// A message on its way to a consumer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub entry: Entry,
    pub custody: Custody,
}

/// What the queue did with a message that it gave out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Custody {
    /// Kept no copy, so this one must go back if the consumer never gets it.
    Removed,
    Visited,
    Leased,
    Peeked,
    /// Counts it as leased until its sink checks it in.
    CheckedOut,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub depth: usize,
    pub leased: usize,
    pub delayed: usize,
    pub bytes: usize,
}

/// Why a request was not carried out. The variant's name labels the metric.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, IntoStaticStr, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
pub enum Refusal {
    /// The request breaks its protocol, whose own words these are.
    #[error("{0}")]
    Malformed(#[serde(skip)] &'static str),
    #[error("message is too large")]
    TooLarge,
    #[error("broker is out of memory")]
    Memory,
    #[error("disk is full")]
    DiskFull,
    #[error("storage has failed")]
    Storage,
    #[error("the next message was damaged on disk, and has been dropped")]
    Damaged,
    #[error("queue is full")]
    QueueFull,
    #[error("too many queues and rooms")]
    TooManyDestinations,
    #[error("too many connections")]
    TooManyConnections,
    #[error("permission denied")]
    Permission,
    #[error("broker is shutting down")]
    Draining,
    /// A script's decision, with its reason.
    #[error("{0}")]
    Hook(Box<str>),
    #[error("hook failed")]
    HookFailed,
    #[error("the cluster is out of reach")]
    Unavailable,
    #[error("this Idempotency-Key was used for a different body")]
    KeyReused,
    #[error("a fault in the cluster has left it unknown whether the request was carried out")]
    Unknown,
    #[error("records of this queue's slot are missing; see quintet salvage")]
    SlotDamaged,
    #[error("too many subscriptions to patterns")]
    TooManyPatterns,
    /// [`Refusal::TooLarge`] with its limit. Only a client's own replica words it.
    #[error("the batch is too large: {0}")]
    #[strum(serialize = "too_large")]
    BatchTooLarge(Box<str>),
    #[error("this room keeps no history; give it a [[stream]] in the configuration file")]
    NoStream,
    #[error("this must wait until every replica runs a release that has it")]
    Upgrading,
}

impl Refusal {
    /// One of each kind that is not the client's breach of protocol.
    pub fn counted() -> impl IntoIterator<Item = Self> {
        [
            Self::Hook("".into()),
            Self::TooLarge,
            Self::Memory,
            Self::QueueFull,
            Self::DiskFull,
            Self::Storage,
            Self::Damaged,
            Self::HookFailed,
            Self::TooManyDestinations,
            Self::TooManyConnections,
            Self::Permission,
            Self::Draining,
            Self::Unavailable,
            Self::KeyReused,
            Self::Unknown,
            Self::SlotDamaged,
            Self::TooManyPatterns,
            Self::NoStream,
            Self::Upgrading,
        ]
    }

    /// Whether it is only for lack of capacity.
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Memory | Self::DiskFull | Self::QueueFull | Self::TooManyDestinations)
    }

    /// Whether a sender that cannot be told of it is held back until it passes.
    pub fn is_passing(&self) -> bool {
        self.is_full() || self.is_outage()
    }

    /// Whether a cluster could not get an answer from the queue.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Unavailable | Self::Unknown | Self::SlotDamaged | Self::Upgrading)
    }

    /// Whether the request may have taken effect all the same, in whole or in part.
    pub fn is_uncertain(&self) -> bool {
        matches!(self, Self::Storage | Self::Unknown)
    }
}

/// Why a message that the broker had received reached no consumer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum DropReason {
    Expired,
    Duplicate,
    /// There was no capacity, and its sender could not be told or held back any longer.
    Full,
    /// Its sender's connection ended for another reason before its turn came.
    Disconnected,
    /// It was refused, and its sender could not be told.
    Refused,
    /// It was the oldest in a full queue or stream with `drop-oldest`.
    Overflow,
    MaxAttempts,
    Purged,
    /// Its write to the journal failed, and its sender was told so.
    Unstored,
    /// Its body failed its checksum.
    Damaged,
    /// A script set `msg.drop`.
    Hook,
    /// A route with `where` leads nowhere.
    Filtered,
    /// A sink's destination refused it, or a worker gave it up.
    Rejected,
    /// A sink's destination kept the good part of its batch, and did not say which that is.
    PartlyStored,
    LateReply,
    NoSubscriber,
    SlowSubscriber,
    SubscriberGone,
    /// The subscriber's protocol cannot frame it, or its sender could not be told that it was too large.
    TooLarge,
}

impl DropReason {
    /// For the messages behind one whose `refusal` ended the connection.
    pub fn after(refusal: &Refusal) -> Self {
        if refusal.is_full() { Self::Full } else { Self::Disconnected }
    }

    /// For a message whose sender cannot be told of `refusal`.
    pub fn of(refusal: &Refusal) -> Self {
        match refusal {
            Refusal::TooLarge => Self::TooLarge,
            full if full.is_full() => Self::Full,
            _ => Self::Refused,
        }
    }
}

/// A way into the broker, or out of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr, Serialize, Deserialize)]
#[strum(serialize_all = "lowercase")]
pub enum FrontEnd {
    TinyMq,
    Queued,
    Lineup,
    Msglite,
    MiniMonkey,
    Http,
    Syslog,
    /// What scripts send.
    Hook,
    Otlp,
    /// What sinks take.
    Sink,
    Redis,
    Forward,
    /// This is of format 3.
    Sqs,
}
