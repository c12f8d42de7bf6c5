//! Redis's lists and publish/subscribe, in RESP2 and RESP3.
//!
//! `parser.rs` finds a request's arguments, `commands.rs` turns them into the broker's commands and
//! notes what each reply will look like, and `replies.rs` writes that reply from the outcomes.

mod commands;
mod cursors;
mod parser;
mod replies;
mod resp;
mod table;
mod transaction;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::{Buf, BytesMut};
use cursors::Cursors;
use parking_lot::Mutex;
use parser::{Parsed, Parser};
use replies::Expected;
use resp::Version;
use tokio_util::codec::{Decoder, Encoder};
use transaction::Transaction;

use super::codec::{DecodeError, Decoded, Frame, Protocol, Reply, Request, Unfit};
use super::text::LastName;
use crate::model::{Feedback, FrontEnd, Kind, Message, Name, Op, Outcome, SendMode};
use crate::protocol::Foreign;

/// The version whose replies these are.
const REDIS_VERSION: &str = "7.0.0";

#[derive(Clone, Debug)]
pub struct Redis {
    parser: Parser,
    shared: Arc<Shared>,
    /// What `HELLO` calls the connection. It is 0 until that is asked.
    id: u64,
    version: Version,
    /// The key or channel of the latest frame.
    name: LastName,
    /// The latest request, without its value if it had one, and what it asked for.
    repeat: (Vec<u8>, Repeat),
    expected: VecDeque<Expected>,
    /// Decoding has stopped until a command is answered, because its outcome decides what the next mean.
    awaits_outcome: bool,
    /// How many elements of `EXEC`'s array are still to be written.
    open_elements: usize,
    transaction: Option<Box<Transaction>>,
    channels: BTreeSet<Name>,
    patterns: BTreeSet<Name>,
}

/// What a listener's connections have in common.
#[derive(Debug, Default)]
struct Shared {
    last_id: AtomicU64,
    cursors: Mutex<Cursors>,
}

/// The requests that clients send over and over.
#[derive(Clone, Copy, Debug)]
enum Repeat {
    Pop,
    Send(Kind),
}

impl Redis {
    /// `max_request` bounds the bytes of one request, and of one transaction.
    pub fn new(max_body: usize, max_request: usize) -> Self {
        Self {
            parser: Parser::new(max_body, max_request),
            shared: Arc::default(),
            id: 0,
            version: Version::Resp2,
            name: LastName::default(),
            repeat: (Vec::new(), Repeat::Pop),
            expected: VecDeque::new(),
            awaits_outcome: false,
            open_elements: 0,
            transaction: None,
            channels: BTreeSet::new(),
            patterns: BTreeSet::new(),
        }
    }

    /// With this, a value that is too large is passed on, cut down, for the session to drop.
    pub fn passing_oversized(mut self, passes: bool) -> Self {
        self.parser.cuts_oversized = passes;
        self
    }

    /// Decodes a request that starts like the latest, without parsing that part again.
    #[inline(always)]
    fn decode_repeat(&mut self, input: &mut BytesMut) -> Option<Frame> {
        let (start, repeat) = &self.repeat;
        let rest = input.strip_prefix(&start[..]).filter(|_| !start.is_empty())?;
        let (value, length) = match repeat {
            Repeat::Pop => (&[][..], 0),
            Repeat::Send(_) => parser::whole_bulk(rest, self.parser.max_body)?,
        };
        let used = start.len() + length;
        let repeat = *repeat;
        let frame = self.frame(repeat, value);
        input.advance(used);
        Some(frame)
    }

    #[inline(always)]
    fn frame(&mut self, repeat: Repeat, value: &[u8]) -> Frame {
        let (kind, frame) = match repeat {
            Repeat::Pop => (Kind::Queue, Frame::Queue(Op::TAKE)),
            Repeat::Send(Kind::Room) => (Kind::Room, Frame::Publish(value.into())),
            Repeat::Send(Kind::Queue) => {
                (Kind::Queue, Frame::Queue(Op::Send(Message::new(value), SendMode::Counted)))
            }
        };
        match self.expected.back_mut() {
            Some(Expected::Each(last, count)) if *last == kind => *count += 1,
            _ => self.expected.push_back(Expected::Each(kind, 1)),
        }
        frame
    }

    fn decode_anew(&mut self, input: &mut BytesMut) -> Decoded {
        self.repeat.0.clear();
        if self.awaits_outcome {
            return Ok(None);
        }
        let (frame, end) = match self.parser.next(input) {
            Parsed::Incomplete => return Ok(None),
            Parsed::Nothing => return Ok(Some(Frame::Several(Vec::new()))),
            Parsed::Http => return Err(Foreign::Http.into()),
            Parsed::Broken(cause) => {
                let error = self.error(format!("ERR Protocol error: {cause}"));
                return Ok(Some(Frame::Several(vec![error, Request::Close])));
            }
            Parsed::TooLarge(limit) => (self.too_large(limit).into(), 0),
            Parsed::Inline(words) => {
                (self.request(&Vec::from_iter(words.iter().map(|it| &it[..])), &[])?, 0)
            }
            Parsed::Array(end) => {
                let bytes = &input[..end];
                (self.request(&parser::arguments(bytes).0, bytes)?, end)
            }
        };
        input.advance(end);
        Ok(Some(frame))
    }
}

impl Protocol for Redis {
    const FRONT_END: FrontEnd = FrontEnd::Redis;
    const FEEDBACK: Feedback = Feedback::Count;
    const HANGS_UP_WHEN_STOPPING: bool = true;
    const KEEPS_FEED_IN_ORDER: bool = true;

    fn destination(&self) -> Option<&Name> {
        self.name.get()
    }

    fn encode_together(&mut self, outcomes: &[Outcome], address: &str, out: &mut BytesMut) -> bool {
        self.answer_whole(outcomes, address, out)
    }

    fn begin_published(
        &self,
        tag: &[u8],
        room: &str,
        length: usize,
        out: &mut BytesMut,
    ) -> Option<&'static [u8]> {
        self.put_message_head(tag, room, length, out);
        Some(b"\r\n")
    }

    fn is_inside_reply(&self) -> bool {
        self.open_elements > 0
    }

    fn held_size(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.memory_size())
    }

    fn shrink(&mut self) {
        if self.expected.is_empty() {
            self.expected.shrink_to(1);
        }
    }
}

impl Decoder for Redis {
    type Item = Frame;
    type Error = DecodeError;

    #[inline(always)]
    fn decode(&mut self, input: &mut BytesMut) -> Decoded {
        match self.decode_repeat(input) {
            Some(frame) => Ok(Some(frame)),
            None if input.is_empty() => Ok(None),
            None => self.decode_anew(input),
        }
    }
}

impl Encoder<Reply<'_>> for Redis {
    type Error = Unfit;

    #[inline]
    fn encode(&mut self, reply: Reply<'_>, out: &mut BytesMut) -> Result<(), Unfit> {
        match reply {
            Reply::Outcome(outcome, _) => self.answer_one(outcome, out),
            Reply::Published { tag, room, body } => {
                self.put_message_head(tag, room, body.len(), out);
                out.extend_from_slice(body);
                out.extend_from_slice(b"\r\n");
            }
        }
        Ok(())
    }
}
