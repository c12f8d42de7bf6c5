//! Fluent Forward. A record is a message, as JSON, and its tag and time are its headers.

mod event;
mod msgpack;

use std::hash::Hash;

use bytes::{Buf, BytesMut};
use event::Event;
use msgpack::Scanner;
use siphasher::sip128::{Hasher128, SipHasher13};
use tokio_util::codec::{Decoder, Encoder};

use super::codec::{DecodeError, Decoded, Frame, Protocol, Reply, Request, Unfit};
use super::records::Limits;
use crate::model::{
    Chunk, Command, Destination, Feedback, FrontEnd, Headers, Name, Outcome, Refusal,
};

/// No more frames are decoded while those before them take this much memory.
const MOST_HELD: usize = 256 * 1024;

const IN_JSON: Refusal =
    Refusal::Malformed("the input is JSON; have the sender use MessagePack for Fluent Forward");

#[derive(Clone, Debug)]
pub struct Forward {
    to: Destination,
    limits: Limits,
    max_frame: usize,
    source: Option<Headers>,
    scanner: Scanner,
    /// The memory of the messages that have been decoded and not yet answered.
    held: usize,
}

impl Forward {
    /// `max_frame` bounds a frame as it comes, and again as it is unpacked.
    pub fn new(to: Destination, max_message: usize, max_frame: usize) -> Self {
        let max_frame = max_frame.max(max_message + Headers::MAX_BYTES);
        Self {
            to,
            // Short records take several times their size.
            limits: Limits { max_message, memory: 2 * max_frame },
            max_frame,
            source: None,
            scanner: Scanner::default(),
            held: 0,
        }
    }

    fn requests(&mut self, frame: &[u8]) -> Result<Vec<Request>, Refusal> {
        // A lone nil is a heartbeat.
        if frame == b"\xc0" {
            return Ok(Vec::new());
        }
        let event = Event::parse(frame, self.max_frame)?;
        let records = match event.signal.clone() {
            Some(refusal) => Err(refusal),
            None => event.records(self.source.as_ref(), self.limits),
        };
        let records = match records {
            Ok(records) => records,
            // Its sender would wait for ever.
            Err(refusal) if event.chunk.is_some() => return Err(refusal),
            Err(refusal) => {
                return Ok(vec![Request::Run(Command::Discard(event.count(), refusal))]);
            }
        };
        let rejections =
            records.rejected.into_iter().map(|(_, why)| Request::Answer(Outcome::Refused(why)));
        let mut requests = Vec::from_iter(rejections);
        let group = (self.to.clone(), records.messages);
        self.held += records.memory_size;
        requests.push(Request::Run(match event.chunk {
            Some(id) => {
                let digest = event.has_telling_id().then(|| digest(&event));
                Command::Store(Box::new(Chunk { group, id: id.into(), digest }))
            }
            None => Command::Send(group),
        }));
        Ok(requests)
    }
}

/// Stored keys depend on this never changing.
fn digest(event: &Event) -> [u8; 16] {
    let mut hasher = SipHasher13::new();
    u8::hash_slice(event.tag, &mut hasher);
    u8::hash_slice(&event.entries, &mut hasher);
    hasher.finish128().as_bytes()
}

impl Protocol for Forward {
    const FRONT_END: FrontEnd = FrontEnd::Forward;
    /// Only a chunk is acknowledged, and nothing is ever refused in words.
    const CONFIRMS_SENDS: bool = false;
    const FEEDBACK: Feedback = Feedback::None;

    /// The handshake is for the server to begin, so such a sender shows itself in no other way.
    const SILENCE_HINT: Option<&str> = Some(
        "a sender is silent; if it has a shared key, remove that, because the shared-key handshake is not supported",
    );

    fn begin(&mut self, source: impl FnOnce() -> Option<Headers>) {
        self.source = source();
    }

    fn destination(&self) -> Option<&Name> {
        Some(&self.to.name)
    }

    fn held_size(&self) -> usize {
        self.held
    }

    fn forget_requests(&mut self) {
        self.held = 0;
    }
}

impl Decoder for Forward {
    type Item = Frame;
    type Error = DecodeError;

    fn decode(&mut self, input: &mut BytesMut) -> Decoded {
        match input.first() {
            None => return Ok(None),
            _ if self.held >= MOST_HELD => return Ok(None),
            // An array, or nil.
            Some(0x92..=0x96 | 0xdc | 0xdd | 0xc0) => {}
            Some(b'[') => return Err(IN_JSON.into()),
            Some(_) => return Err(event::NOT_FORWARD.into()),
        }
        let Some(length) = self.scanner.length(&input[..input.len().min(self.max_frame)]) else {
            return if input.len() < self.max_frame {
                Ok(None)
            } else {
                Err(Refusal::TooLarge.into())
            };
        };
        let requests = self.requests(&input[..length])?;
        input.advance(length);
        Ok(Some(Frame::Several(requests)))
    }
}

impl Encoder<Reply<'_>> for Forward {
    type Error = Unfit;

    fn encode(&mut self, reply: Reply<'_>, out: &mut BytesMut) -> Result<(), Unfit> {
        match reply {
            Reply::Outcome(Outcome::Done, _) => Ok(()),
            Reply::Outcome(Outcome::Text(chunk), _) => {
                out.extend_from_slice(b"\x81\xa3ack");
                rmp::encode::write_str(&mut bytes::BufMut::writer(out), chunk).map_err(|_| Unfit)
            }
            _ => Err(Unfit),
        }
    }
}
