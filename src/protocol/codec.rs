//! What every wire protocol decodes and encodes.

use std::io;

use bytes::BytesMut;
use tokio_util::codec::{Decoder, Encoder};

use crate::model::{Body, Command, Feedback, FrontEnd, Headers, Name, Op, Outcome, Refusal};

/// One connection's side of a wire protocol.
///
/// The encoder is given the outcomes in the order of the requests that they answer. Decoders are
/// always inlined, because copying a frame out of a call costs about a tenth of a small send.
pub trait Protocol:
    Decoder<Item = Frame, Error = DecodeError>
    + for<'a> Encoder<Reply<'a>, Error = Unfit>
    + Clone
    + Send
    + Unpin
    + 'static
{
    const FRONT_END: FrontEnd;
    /// Whether a client that does not log in soon is disconnected.
    const NEEDS_LOGIN: bool = false;
    /// Whether a sender learns from a reply that its message went in.
    const CONFIRMS_SENDS: bool = true;
    /// Whether a refusal ends the connection.
    const CLOSES_ON_REFUSAL: bool = false;
    /// Whether a stopping broker closes the connection instead of refusing a send. Redis's shippers
    /// discard a record that gets an error, but send it again after a close.
    const HANGS_UP_WHEN_STOPPING: bool = false;
    const FEEDBACK: Feedback = Feedback::Verdict;
    /// What the log says of a client that has sent nothing for a while after it connected.
    const SILENCE_HINT: Option<&str> = None;
    /// Whether a reply must follow the published messages that came before it.
    const KEEPS_FEED_IN_ORDER: bool = false;

    /// Is called first. `source` gives the headers that say where the client's messages come from.
    fn begin(&mut self, _source: impl FnOnce() -> Option<Headers>) {}

    /// The queue or room of the latest [`Frame::Queue`] or [`Frame::Publish`]. Frames do not carry
    /// the name, because cloning it for each would cost an atomic operation.
    fn destination(&self) -> Option<&Name>;

    /// Is offered a command's outcomes first, and returns whether it has made one reply of them all.
    fn encode_together(&mut self, _: &[Outcome], _address: &str, _: &mut BytesMut) -> bool {
        false
    }

    /// Encodes what comes before a large published body, and returns what comes after it. The body
    /// then goes out in pieces. `None` is for a protocol whose frames are small.
    fn begin_published(
        &self,
        _tag: &[u8],
        _room: &str,
        _length: usize,
        _: &mut BytesMut,
    ) -> Option<&'static [u8]> {
        None
    }

    /// Whether a reply is partly encoded, so that no published message may come next.
    fn is_inside_reply(&self) -> bool {
        false
    }

    /// The memory of the input that it has put aside, or that has grown as it was decoded.
    fn held_size(&self) -> usize {
        0
    }

    /// All the requests that it has decoded have been answered or discarded.
    fn forget_requests(&mut self) {}

    /// Frees the capacity that a long pipeline left behind.
    fn shrink(&mut self) {}
}

/// One decoded request.
#[derive(Debug)]
pub enum Frame {
    Queue(Op),
    Publish(Body),
    /// Boxed, to keep the common frames small.
    Other(Box<Request>),
    Several(Vec<Request>),
}

impl Frame {
    pub fn run(command: Command) -> Self {
        Request::Run(command).into()
    }

    pub fn answer(outcome: Outcome) -> Self {
        Request::Answer(outcome).into()
    }

    /// A request that gets an error. The connection goes on.
    pub fn reject(refusal: Refusal) -> Self {
        Self::answer(Outcome::Refused(refusal))
    }
}

impl From<Request> for Frame {
    fn from(request: Request) -> Self {
        Self::Other(Box::new(request))
    }
}

/// What a connection does next.
#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    Run(Command),
    /// An outcome that the protocol decided by itself.
    Answer(Outcome),
    /// Nothing of it is run or answered.
    Foreign(Foreign),
    Close,
}

/// What a client spoke instead of the listener's protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Foreign {
    /// It may be a web page.
    #[error("closed a connection that spoke HTTP")]
    Http,
    #[error(
        "closed a connection that began with a PROXY header; set proxy_protocol = true on its listener"
    )]
    Proxy,
    #[error(
        "closed a connection that spoke MessagePack; send Fluent Forward to a forward listener"
    )]
    MessagePack,
}

impl Request {
    /// Whether it may start while earlier requests still wait for their commits.
    pub fn may_follow_unanswered(&self) -> bool {
        matches!(
            self,
            Self::Answer(_)
                | Self::Run(
                    Command::Queue { .. }
                        | Command::Publish { .. }
                        | Command::Submit(_)
                        | Command::Send(_)
                        | Command::Change(_)
                )
        )
    }
}

/// Why a connection cannot go on.
#[derive(Debug)]
pub enum DecodeError {
    /// The start of the next request is unknown. The client gets this error first.
    Refused(Refusal),
    Foreign(Foreign),
}

impl From<Foreign> for DecodeError {
    fn from(foreign: Foreign) -> Self {
        Self::Foreign(foreign)
    }
}

impl From<Refusal> for DecodeError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// These codecs do no I/O. The only such error is that of `decode_eof`, about bytes that are left over.
impl From<io::Error> for DecodeError {
    fn from(_: io::Error) -> Self {
        Refusal::Malformed("input ended inside a request").into()
    }
}

/// What `decode` returns. `None` asks for more input.
pub(super) type Decoded = Result<Option<Frame>, DecodeError>;

/// Something to tell a client.
#[derive(Clone, Copy, Debug)]
pub enum Reply<'a> {
    /// The answer to a request, and the address that any message in it was sent to.
    Outcome(&'a Outcome, &'a str),
    /// A message from a room that the client subscribed to under `tag`.
    Published { tag: &'a [u8], room: &'a str, body: &'a [u8] },
}

/// The protocol has no frame for the reply, and nothing was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unfit;

/// `Encoder` requires this. These codecs do no I/O.
impl From<io::Error> for Unfit {
    fn from(_: io::Error) -> Self {
        Self
    }
}
