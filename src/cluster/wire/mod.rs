//! What the replicas of a cluster say to each other.
//!
//! Notes are encoded with postcard, which knows fields and variants only by their order. Replicas of
//! two releases with one format meet in an upgrade, so a test pins the bytes.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::access::Principal;
use crate::model::stream::{Status, StreamAnswer, StreamRequest};
use crate::model::{
    Body, Envelopes, Fetch, Findings, FrontEnd, Key, KeyId, Listed, Listing, Message, Move,
    MoveReport, Name, Op, Outcome, OverviewOptions, Refusal, ReplicaId, Search, Sighting, Slot,
    TailFilter, Time, Topic, Trace,
};
pub use crate::storage::encode;

/// Sent to all replicas, the sender among them.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub from: ReplicaId,
    /// By the sender's clock.
    pub sent: Time,
    /// The slots that the sender owns.
    pub slots: Vec<Slot>,
    /// The version of all that the sender says and stores.
    pub format: u32,
    /// The slots that the sender has found damaged.
    pub damaged: Vec<Slot>,
}

impl Heartbeat {
    /// One of format 1 ends before the version.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        decode(bytes).or_else(|| {
            let (from, sent, slots) = decode(bytes)?;
            Some(Self { from, sent, slots, format: 1, damaged: Vec::new() })
        })
    }
}

/// What a replica keeps storing in JetStream, to show that it is alive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Presence {
    pub from: ReplicaId,
    /// The version of the sender's program.
    pub release: String,
    pub rank: Rank,
    /// How many bytes JetStream lets the journal hold, once the sender knows.
    pub allowance: Option<u64>,
    /// The replicas that have lately ended, or must end. The sender may be among them.
    pub gone: Vec<ReplicaId>,
}

/// Of two replicas that cannot reach each other, the lower one gives way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank {
    pub is_ready: bool,
    /// The revision of its first presence. In that one it is 0, so that newcomers wait to learn it.
    pub joined: Reverse<u64>,
}

/// Ties an answer, and any messages that it lends, to the call.
pub type CallId = u64;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Note<'a> {
    Call(CallId, Call<'a>),
    Answer(CallId, Answer<'a>),
    /// Ends a wait, a move, a search or a watch early. The call is still answered.
    Cancel(CallId),
    /// This many of an answer's outcomes have reached the client. Messages in the others go back.
    Delivered(CallId, usize),
    /// All the rooms and patterns to which the sender's clients subscribe.
    Rooms(Vec<Topic>),
    /// The sender's last subscriber has left this room.
    Unlisten(Topic),
    /// Has no content. Its acknowledgement shows that the two can reach each other.
    Ping,
    /// The sender owns nothing, and has carried out no call that it has not answered.
    Goodbye,
}

/// The start of a [`Note`], which is enough to turn down one that cannot be read.
#[derive(Debug, PartialEq, Eq, Deserialize)]
pub enum NoteHead {
    Call(CallId),
    Answer(CallId),
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call<'a> {
    Run {
        queue: Name,
        ops: Cow<'a, VecDeque<Op>>,
        sender: Option<FrontEnd>,
    },
    Wait {
        queue: Name,
        fetch: Fetch,
    },
    /// The caller has a subscriber in this room.
    Listen(Topic),
    Publish {
        room: Name,
        bodies: Cow<'a, [Body]>,
        envelopes: Cow<'a, Envelopes>,
        traces: Cow<'a, [(usize, Trace)]>,
    },
    /// The answer comes once the rights of this revision are in force.
    CatchUp(u64),
    List(Cow<'a, Listing>),
    Key(Cow<'a, KeyRequest>),
    /// The caller has released this slot for the callee to claim.
    Adopt(Slot),
    /// Asks what has arrived in a queue since the last call with this id.
    Tail(Cow<'a, TailRequest>),
    Move(Cow<'a, Move>),
    /// A [`Call::Tail`] that also has a `where`.
    TailWhere(Cow<'a, TailRequest>, Cow<'a, str>),
    /// This and the calls after it are of format 3.
    Stream(Name, StreamRequest),
    ListStreams,
    /// Asks for this many bytes of spare history to be deleted.
    GiveWay(u64),
    Search(Cow<'a, Search>),
    /// For this client, or else for the `ops` listener.
    Overview(Option<Principal>, OverviewOptions),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TailRequest {
    pub id: u64,
    pub queue: Name,
    pub filter: TailFilter,
}

/// Looks a key up under a queue's name, and perhaps stores it. It is safe to repeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRequest {
    pub queue: Name,
    pub id: KeyId,
    /// The key to store if there is none, or one without an answer, and for how long.
    pub store: Option<(Key, Duration)>,
    /// Go into the queue in the same commit, unless the key was there.
    pub messages: Vec<Message>,
    pub reservation: Option<u64>,
    pub sender: Option<FrontEnd>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer<'a> {
    Done,
    /// `left` operations were not carried out, and the first of them may have to wait.
    Ran {
        outcomes: Cow<'a, [Outcome]>,
        left: usize,
        blocked: bool,
    },
    /// The queue is not here, and nothing was carried out.
    Moved,
    /// How many subscribers the room has.
    Reached(usize),
    Listed(Vec<Listed>),
    /// The key that was there before.
    Key(Result<Option<Key>, Refusal>),
    /// The call was too large or could not be read, and nothing was carried out.
    Declined,
    Sighted(Vec<Sighting>),
    Report(MoveReport),
    Stream(Result<StreamAnswer, Refusal>),
    Streams(Vec<(Name, Status)>),
    /// How many bytes of history have gone.
    Freed(u64),
    Findings(Result<Findings, Refusal>),
    /// As JSON.
    Overview(String),
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    crate::storage::decode(bytes).map(|(value, _)| value)
}

#[cfg(test)]
mod tests;
