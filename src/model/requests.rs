//! Requests that find their queues only as they run, and so carry who is asking.

use serde::{Deserialize, Serialize};

use super::access::Principal;
use super::{Counts, Name, Refusal};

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

/// A queue, and its counts if the client may see them.
pub type Listed = (Name, Option<Counts>);
