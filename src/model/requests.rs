//! Requests that find their queues only as they run, and so carry who is asking.

use serde::{Deserialize, Serialize};

use super::access::Principal;
use super::{Counts, Delivery, MessageId, Name, Position, Refusal};

/// Moves up to `most` ready messages. Without `to`, each goes back to where it became a dead letter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub who: Principal,
    pub from: Name,
    pub to: Option<Name>,
    pub most: usize,
}

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MoveReport {
    pub moved: usize,
    /// The messages that had no queue to go back to.
    pub homeless: usize,
    /// Why it stopped early.
    pub refusal: Option<Refusal>,
}

/// Asks for the first `limit` queues, by name, that `who` may know of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub who: Principal,
    pub after: String,
    pub prefix: String,
    pub limit: usize,
}

/// What an overview has besides the figures of the process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OverviewOptions {
    /// How many queues and how many rooms it lists.
    pub limit: usize,
    /// A part of their names, in any letter case.
    pub contains: String,
    pub history: bool,
    /// The history has the depth of this queue, instead of the sum.
    pub queue: Option<String>,
    /// It has the overviews of the other replicas too.
    pub replicas: bool,
}

/// A queue, and its counts if the client may see them.
pub type Listed = (Name, Option<Counts>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MessageState {
    Ready,
    Delayed,
    Leased,
}

impl MessageState {
    pub const ALL: [Self; 3] = [Self::Ready, Self::Delayed, Self::Leased];
}

/// Looks through a queue for messages, and does something with those that it finds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Search {
    pub queue: Name,
    pub states: Vec<MessageState>,
    pub choice: Choice,
    pub aim: Aim,
}

/// Which messages are meant. A part that is empty rules none out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Choice {
    pub ids: Vec<MessageId>,
    /// The text of a valid filter.
    pub filter: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Aim {
    /// Copies the first `most` that lie behind a [place](Found::place).
    Show {
        after: Position,
        most: usize,
    },
    Purge,
    Move(Move),
}

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    pub shown: Vec<Found>,
    pub has_more: bool,
    pub purged: usize,
    pub moves: MoveReport,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    /// It orders the messages that are in one state.
    pub place: Position,
    pub state: MessageState,
    pub copy: Delivery,
}
