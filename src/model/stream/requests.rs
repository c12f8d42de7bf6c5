//! What is asked of a stream besides appends, and what it answers. All of it passes between replicas.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Block;
use crate::model::{Body, Name, Time};

/// The offsets that a stream has. This type is part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub first: u64,
    /// The offset that the next message gets.
    pub next: u64,
}

/// How far a reader has read. This type is part of the stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub room: Name,
    /// That of the first message which it has not read.
    pub offset: u64,
    /// Where the range ends that a sink has begun to upload, so that a repeat has the same messages.
    pub claimed: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    Oldest,
    Newest,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StreamRequest {
    Read(Read),
    /// Is answered once the stream may have another extent than this.
    Watch(Extent),
    Describe,
    /// Deletes what lies before this offset, as far as the readers have finished with it.
    Delete(u64),
}

/// Asks for the next blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    /// It lies between two messages, and is the offset of the later.
    pub cursor: u64,
    pub order: Order,
    /// Blocks with no message in these times are passed over.
    pub times: Range<Time>,
    /// Blocks are added until they weigh this much. With 0, the answer only tells what there is.
    pub weight: usize,
    /// A reader, and the first offset that it still needs.
    pub hold: Option<(Name, u64)>,
    /// An answer that tells of the stream's end must wait for the appends that are being stored. So a
    /// take sees a publish that came before it in a pipeline.
    pub awaits_appends: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StreamAnswer {
    Stretch(Stretch),
    Status(Status),
    Deleted(u64),
    Changed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    pub extent: Extent,
    /// In the order that was asked for, each with its bytes unless those are damaged.
    pub blocks: Vec<(Block, Option<Body>)>,
    /// Where the cursor is once they have all been read.
    pub cursor: u64,
    /// What is ahead of the cursor that was asked about.
    pub backlog: Backlog,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backlog {
    /// Its first message was stored no earlier than this.
    pub since: Time,
    /// Its size before compression, or less if it is huge.
    pub weight: u64,
    /// It takes so much of the stream's limit that its reader should not linger.
    pub is_pressing: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub extent: Extent,
    /// In bytes as stored, like the next two.
    pub size: u64,
    /// The part that every reader has finished with.
    pub spare: u64,
    /// What it could grow to, by its `max_disk` and by the space that is left.
    pub limit: u64,
    /// When its oldest message was stored. `None` if it has none.
    pub oldest: Option<Time>,
    pub readers: Vec<Lag>,
}

/// The history that a reader still needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lag {
    pub reader: Name,
    pub messages: u64,
    pub bytes: u64,
}
