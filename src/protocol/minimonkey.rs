//! MiniMonkey: publish/subscribe with tokens, in binary frames.

use std::collections::VecDeque;

use bytes::{Buf, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::codec::{DecodeError, Decoded, Foreign, Frame, Protocol, Reply, Request, Unfit};
use super::text::skip;
use crate::model::Refusal::Malformed;
use crate::model::access::{Change, Right, TokenHash};
use crate::model::{Command, FrontEnd, Name, Outcome, Refusal, Topic, WillChange};

const HEADER: usize = 3;
const LOGIN: u8 = 0x01;
const ENTER: u8 = 0x02;
const PUBLISH: u8 = 0x03;
const BIG_ENDIAN_BIT: u8 = 0x80;

const HTTP_OPENINGS: [&[u8]; 9] = [
    b"GET ",
    b"POST ",
    b"PUT ",
    b"HEAD ",
    b"DELETE ",
    b"OPTIONS ",
    b"PATCH ",
    b"CONNECT ",
    b"TRACE ",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Dialect {
    BigEndian,
    LittleEndian,
}

/// What a reply calls the request that it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
enum Verb {
    Login,
    Enter,
    Publish,
    Subscribe,
    Permissions,
    #[strum(serialize = "add login")]
    AddLogin,
    #[strum(serialize = "revoke login")]
    RevokeLogin,
    Death,
    Link,
    Unlink,
    Debug,
    Room,
    Code,
}

#[derive(Clone, Debug)]
pub struct MiniMonkey {
    max_body: usize,
    dialect: Option<Dialect>,
    logged_in: bool,
    /// What the frames behind a login mean depends on its outcome, so they wait for it.
    logging_in: bool,
    room: Option<Name>,
    /// The words of the requests that await their replies.
    unanswered: VecDeque<Verb>,
    /// Bytes of a refused frame that are still to be thrown away.
    skip: usize,
}

impl Protocol for MiniMonkey {
    const FRONT_END: FrontEnd = FrontEnd::MiniMonkey;
    const NEEDS_LOGIN: bool = true;

    fn destination(&self) -> Option<&Name> {
        self.room.as_ref()
    }
}

impl Decoder for MiniMonkey {
    type Item = Frame;
    type Error = DecodeError;

    #[inline(always)]
    fn decode(&mut self, input: &mut BytesMut) -> Decoded {
        if self.skip > 0 {
            self.skip -= skip(input, self.skip);
        }
        let (&[code, a, b, ..], false) = (&input[..], self.logging_in) else { return Ok(None) };
        if self.dialect.is_none() {
            if HTTP_OPENINGS.iter().any(|opening| input.starts_with(opening)) {
                return Err(Foreign::Http.into());
            }
            if HTTP_OPENINGS.iter().any(|opening| opening.starts_with(input)) {
                return Ok(None);
            }
            let big = code < BIG_ENDIAN_BIT && a == 0 && b > 0;
            self.dialect = Some(if big { Dialect::BigEndian } else { Dialect::LittleEndian });
        }
        let big = code >= BIG_ENDIAN_BIT || self.dialect == Some(Dialect::BigEndian);
        let length =
            usize::from(if big { u16::from_be_bytes([a, b]) } else { u16::from_le_bytes([a, b]) });
        let code = code & !BIG_ENDIAN_BIT;

        let verb = match self.check_header(code, length) {
            Ok(verb) => verb,
            Err((verb, refusal)) => {
                input.advance(HEADER);
                self.skip = length - skip(input, length);
                self.unanswered.push_back(verb);
                return Ok(Some(Frame::reject(refusal)));
            }
        };
        let Some(payload) = input[HEADER..].get(..length) else { return Ok(None) };
        self.unanswered.push_back(verb);
        if code == PUBLISH {
            let body = payload.into();
            input.advance(HEADER + length);
            return Ok(Some(Frame::Publish(body)));
        }
        let request = self.request(code, payload);
        input.advance(HEADER + length);
        Ok(Some(
            request.unwrap_or_else(|refusal| Request::Answer(Outcome::Refused(refusal))).into(),
        ))
    }
}

impl Encoder<Reply<'_>> for MiniMonkey {
    type Error = Unfit;

    #[inline(always)]
    fn encode(&mut self, reply: Reply<'_>, out: &mut BytesMut) -> Result<(), Unfit> {
        match reply {
            Reply::Published { body, .. } if body.len() > usize::from(u16::MAX) => {
                return Err(Unfit);
            }
            Reply::Published { tag, body, .. } => {
                self.put_frame(out, ENTER, &[tag]);
                self.put_frame(out, PUBLISH, &[body]);
            }
            Reply::Outcome(outcome, _) => {
                let Some(verb) = self.unanswered.pop_front() else { return Err(Unfit) };
                let success = matches!(outcome, Outcome::Done);
                if self.logging_in && self.unanswered.is_empty() {
                    self.logging_in = false;
                    self.logged_in |= success;
                }
                let code = match (self.dialect, success) {
                    (Some(Dialect::BigEndian), true) => 0xFF,
                    (Some(Dialect::BigEndian), false) => 0xEE,
                    (_, true) => 0x7F,
                    (_, false) => 0x7E,
                };
                if success && verb == Verb::Publish {
                    // Nearly every reply is this one, and a constant is quicker to write.
                    let mut frame = *b"\0\0\0publish successful";
                    let header = self.header(code, frame.len() - HEADER);
                    frame[..HEADER].copy_from_slice(&header);
                    out.extend_from_slice(&frame);
                    return Ok(());
                }
                let verdict: &[u8] = if success { b" successful" } else { b" failure" };
                self.put_frame(out, code, &[<&str>::from(verb).as_bytes(), verdict]);
            }
        }
        Ok(())
    }
}

impl MiniMonkey {
    pub fn new(max_body: usize) -> Self {
        Self {
            max_body,
            dialect: None,
            logged_in: false,
            logging_in: false,
            room: None,
            unanswered: VecDeque::new(),
            skip: 0,
        }
    }

    /// Judges a frame by its header alone.
    #[inline]
    fn check_header(&self, code: u8, length: usize) -> Result<Verb, (Verb, Refusal)> {
        if code != LOGIN && !self.logged_in {
            return Err((Verb::Login, Refusal::Permission));
        }
        let (verb, needs_room) = match code {
            LOGIN => (Verb::Login, false),
            ENTER => (Verb::Enter, false),
            PUBLISH => (Verb::Publish, true),
            0x04 => (Verb::Subscribe, true),
            0x10..=0x15 => (Verb::Permissions, true),
            0x16 => (Verb::AddLogin, false),
            0x17 => (Verb::RevokeLogin, false),
            0x20..=0x23 => (Verb::Death, false),
            0x30 => (Verb::Link, true),
            0x31 => (Verb::Unlink, true),
            0x7F => (Verb::Debug, false),
            _ => return Err((Verb::Code, Malformed("unknown code"))),
        };
        if needs_room && self.room.is_none() {
            return Err((Verb::Room, Malformed("no current room")));
        }
        if matches!(code, PUBLISH | 0x20) && length > self.max_body {
            return Err((verb, Refusal::TooLarge));
        }
        Ok(verb)
    }

    /// Decodes any frame but a publish.
    fn request(&mut self, code: u8, payload: &[u8]) -> Result<Request, Refusal> {
        let room = self.room.as_ref().ok_or(Malformed("no current room"));
        let name = || Name::parse(payload).map_err(|bad| Malformed(bad.text()));
        let token = || TokenHash::of(payload).ok_or(Malformed("token is not 1 to 255 bytes"));
        // Codes come in pairs: the even one adds or enables, and the odd one undoes that.
        let on = code.is_multiple_of(2);
        let grant = |right| {
            Ok::<_, Refusal>(Command::Change(Change::Right {
                token: token()?,
                room: room.clone()?.clone(),
                right,
                on,
            }))
        };
        let command = match code {
            ENTER => {
                self.room = Some(name()?);
                return Ok(Request::Answer(Outcome::Done));
            }
            LOGIN => {
                self.logging_in = true;
                Command::Login(payload.into())
            }
            0x04 => {
                let room = room?;
                let tag = if payload.is_empty() { room.as_bytes() } else { payload };
                Command::Subscribe(vec![(Topic::Room(room.clone()), tag.into())])
            }
            0x10 | 0x11 => grant(Right::Admin)?,
            0x12 | 0x13 => grant(Right::Send)?,
            0x14 | 0x15 => grant(Right::Receive)?,
            0x16 | 0x17 => Command::Change(Change::Login { token: token()?, on }),
            0x20 => Command::Will(WillChange::Body(payload.into())),
            0x21 => Command::Will(WillChange::Room(name()?)),
            0x22 | 0x23 => Command::Will(WillChange::Enabled(on)),
            0x30 | 0x31 => {
                Command::Change(Change::Forward { from: room?.clone(), to: name()?, on })
            }
            _ => Command::Note(String::from_utf8_lossy(payload).into_owned()),
        };
        Ok(Request::Run(command))
    }

    /// Writes one frame. The parts together must fit its 16-bit length.
    #[inline(always)]
    fn put_frame(&self, out: &mut BytesMut, code: u8, parts: &[&[u8]]) {
        out.extend_from_slice(&self.header(code, parts.iter().map(|part| part.len()).sum()));
        for part in parts {
            out.extend_from_slice(part);
        }
    }

    #[inline(always)]
    fn header(&self, code: u8, length: usize) -> [u8; HEADER] {
        let [a, b] = if self.dialect == Some(Dialect::BigEndian) {
            (length as u16).to_be_bytes()
        } else {
            (length as u16).to_le_bytes()
        };
        [code, a, b]
    }
}
