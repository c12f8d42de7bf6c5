//! What the core answers, and the words in which it accounts for messages.

use enum_map::Enum;
use strum::IntoStaticStr;

use super::Entry;

/// The answer to one request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    Delivered(Delivery),
    /// There was nothing to fetch, or the wait timed out.
    Empty,
    Has(bool),
    Count(usize),
    Text(Box<str>),
    Refused(Refusal),
}

impl From<Result<(), Refusal>> for Outcome {
    fn from(result: Result<(), Refusal>) -> Self {
        result.map_or_else(Self::Refused, |()| Self::Done)
    }
}

/// A message on its way to a consumer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub entry: Entry,
    /// The queue kept no copy, so this one must go back if the consumer never gets it.
    pub removed: bool,
}

/// Why a request was not carried out. The variant's name labels the metric.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Refusal {
    /// The request breaks its protocol, whose own words these are.
    #[error("{0}")]
    Malformed(&'static str),
    #[error("message is too large")]
    TooLarge,
    #[error("broker is out of memory")]
    Memory,
    #[error("too many queues and rooms")]
    TooManyDestinations,
    #[error("too many connections")]
    TooManyConnections,
    #[error("permission denied")]
    Permission,
    #[error("broker is shutting down")]
    Draining,
}

impl Refusal {
    /// One of each kind that is not the client's breach of protocol.
    pub const COUNTED: &[Self] = &[
        Self::TooLarge,
        Self::Memory,
        Self::TooManyDestinations,
        Self::TooManyConnections,
        Self::Permission,
        Self::Draining,
    ];

    /// Whether room is all that is lacking.
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Memory | Self::TooManyDestinations)
    }
}

/// Why a message that the broker had received reached no consumer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum DropReason {
    Expired,
    Duplicate,
    /// Its sender was held back for too long, and was disconnected.
    Full,
    /// Its sender's connection ended for another reason before its turn came.
    Disconnected,
    LateReply,
    NoSubscriber,
    SlowSubscriber,
    SubscriberGone,
    /// The subscriber's protocol cannot frame it.
    TooLarge,
}

/// A way into the broker.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Enum, IntoStaticStr, strum::EnumString, strum::VariantNames,
)]
#[strum(serialize_all = "lowercase")]
pub enum FrontEnd {
    TinyMq,
    Queued,
    Lineup,
    Msglite,
    MiniMonkey,
}
