//! What the replicas of a cluster say to each other.
//!
//! NATS delivers a message at most once, and limits its size. So a note travels as numbered frames,
//! and a receiver that sees a number missing knows that it has lost something.
//!
//! Notes are encoded with postcard, which knows fields and variants only by their order. Replicas of
//! two releases with one format meet in an upgrade, so a test pins the bytes.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::access::Principal;
use crate::model::{
    Body, Counts, Envelopes, Fetch, FrontEnd, Key, KeyId, Message, Name, Op, Outcome, Refusal,
    ReplicaId, Slot, Time, Trace,
};
pub use crate::storage::encode;

const HEADER: usize = 17;
const FIRST: u8 = 1;
const LAST: u8 = 2;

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
}

impl Heartbeat {
    /// One of format 1 ends before the version.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        decode(bytes).or_else(|| {
            let (from, sent, slots) = decode(bytes)?;
            Some(Self { from, sent, slots, format: 1 })
        })
    }
}

/// Ties an answer, and any messages that it lends, to the call.
pub type CallId = u64;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Note<'a> {
    Call(CallId, Call<'a>),
    Answer(CallId, Answer<'a>),
    /// Ends a [`Call::Wait`], which is still answered.
    Cancel(CallId),
    /// This many of an answer's outcomes have reached the client. Messages in the others go back.
    Delivered(CallId, usize),
    /// All the rooms in which the sender has subscribers.
    Rooms(Vec<Name>),
    /// The sender's last subscriber has left this room.
    Unlisten(Name),
    /// Has no content. Its number shows whether the frame before it was lost.
    Ping,
    /// The sender has lost a frame, and has given up all that was under way between the two.
    Reset,
    /// The sender owns nothing, and has carried out no call that it has not answered.
    Goodbye,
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
    Listen(Name),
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

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    crate::storage::decode(bytes).map(|(value, _)| value)
}

/// Cuts an encoded note into frames, numbered from `first` on.
pub fn frames(
    from: ReplicaId,
    first: u64,
    note: &[u8],
    part_size: usize,
) -> impl Iterator<Item = Vec<u8>> {
    let count = note.len().div_ceil(part_size);
    note.chunks(part_size).enumerate().map(move |(at, part)| {
        let flags = if at == 0 { FIRST } else { 0 } | if at + 1 == count { LAST } else { 0 };
        [&from.0.to_le_bytes()[..], &(first + at as u64).to_le_bytes(), &[flags], part].concat()
    })
}

pub struct Frame<'a> {
    pub from: ReplicaId,
    number: u64,
    flags: u8,
    part: &'a [u8],
}

impl<'a> Frame<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, part) = bytes.split_first_chunk::<HEADER>()?;
        let word = |at: usize| header[at..].first_chunk().copied().map(u64::from_le_bytes);
        Some(Self { from: ReplicaId(word(0)?), number: word(8)?, flags: header[16], part })
    }
}

/// Puts one sender's frames together.
#[derive(Default)]
pub struct Reassembly {
    next: u64,
    partial: Option<Vec<u8>>,
}

pub struct Received<'a> {
    /// Something before this note, or in place of it, is gone.
    pub lost: bool,
    pub note: Option<Cow<'a, [u8]>>,
}

impl Reassembly {
    /// A note of more than `most` bytes counts as lost.
    pub fn add<'a>(&mut self, frame: &Frame<'a>, most: usize) -> Received<'a> {
        let in_order =
            std::mem::replace(&mut self.next, frame.number.wrapping_add(1)) == frame.number;
        let so_far = match (frame.flags & FIRST, self.partial.take()) {
            (FIRST, _) => Cow::Borrowed(frame.part),
            (_, Some(mut partial)) if in_order && partial.len() + frame.part.len() <= most => {
                partial.extend_from_slice(frame.part);
                Cow::Owned(partial)
            }
            (_, partial) => return Received { lost: !in_order || partial.is_some(), note: None },
        };
        if frame.flags & LAST == 0 {
            self.partial = Some(so_far.into_owned());
            return Received { lost: !in_order, note: None };
        }
        Received { lost: !in_order, note: Some(so_far) }
    }
}

#[cfg(test)]
mod tests;
