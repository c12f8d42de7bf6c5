//! MiniMonkey: publish/subscribe with tokens, in binary frames.

use std::collections::VecDeque;

use super::{Agenda, Encoded, Protocol, Reply, Step};
use crate::model::Refusal::Malformed;
use crate::model::access::{Change, Right, TokenHash};
use crate::model::{Command, FrontEnd, Name, Outcome, Refusal, WillChange};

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
enum Word {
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

#[derive(Clone, Debug, Default)]
pub struct MiniMonkey {
    dialect: Option<Dialect>,
    logged_in: bool,
    /// What the frames behind a login mean depends on its outcome, so they wait for it.
    logging_in: bool,
    room: Option<Name>,
    /// The words of the requests that await their replies.
    unanswered: VecDeque<Word>,
    /// Bytes of a refused frame that are still to be thrown away.
    skip: usize,
}

impl Protocol for MiniMonkey {
    const FRONT_END: FrontEnd = FrontEnd::MiniMonkey;
    const NEEDS_LOGIN: bool = true;

    fn decode(&mut self, input: &[u8], max_body: usize, agenda: &mut Agenda) -> usize {
        if self.skip > 0 {
            let skipped = self.skip.min(input.len());
            self.skip -= skipped;
            return skipped;
        }
        let (&[code, a, b, ..], false) = (input, self.logging_in) else { return 0 };
        if self.dialect.is_none() {
            if HTTP_OPENINGS.iter().any(|opening| input.starts_with(opening)) {
                agenda.end(Step::Foreign);
                return input.len();
            }
            if HTTP_OPENINGS.iter().any(|opening| opening.starts_with(input)) {
                return 0;
            }
            let big = code < BIG_ENDIAN_BIT && a == 0 && b > 0;
            self.dialect = Some(if big { Dialect::BigEndian } else { Dialect::LittleEndian });
        }
        let big = code >= BIG_ENDIAN_BIT || self.dialect == Some(Dialect::BigEndian);
        let length =
            usize::from(if big { u16::from_be_bytes([a, b]) } else { u16::from_le_bytes([a, b]) });
        let code = code & !BIG_ENDIAN_BIT;

        let word = match self.admit(code, length, max_body) {
            Ok(word) => word,
            Err((word, refusal)) => {
                self.unanswered.push_back(word);
                agenda.reject(refusal);
                self.skip = length;
                return HEADER;
            }
        };
        let Some(payload) = input[HEADER..].get(..length) else { return 0 };
        self.unanswered.push_back(word);
        if let Err(refusal) = self.request(code, payload, agenda) {
            agenda.reject(refusal);
        }
        HEADER + length
    }

    #[inline]
    fn encode(&mut self, reply: Reply<'_>, out: &mut Vec<u8>) -> Encoded {
        match reply {
            Reply::Published { body, .. } if body.len() > usize::from(u16::MAX) => {
                return Encoded::Unfit;
            }
            Reply::Published { tag, body } => {
                self.put_frame(out, ENTER, &[tag]);
                self.put_frame(out, PUBLISH, &[body]);
            }
            Reply::Outcome(outcome, _) => {
                let Some(word) = self.unanswered.pop_front() else { return Encoded::Unfit };
                let success = *outcome == Outcome::Done;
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
                if success && word == Word::Publish {
                    // Nearly every reply is this one, and a constant is quicker to write.
                    self.put_frame(out, code, &[b"publish successful"]);
                    return Encoded::Written;
                }
                let verdict: &[u8] = if success { b" successful" } else { b" failure" };
                self.put_frame(out, code, &[<&str>::from(word).as_bytes(), verdict]);
            }
        }
        Encoded::Written
    }
}

impl MiniMonkey {
    /// Judges a frame by its header alone.
    fn admit(&self, code: u8, length: usize, max_body: usize) -> Result<Word, (Word, Refusal)> {
        if code != LOGIN && !self.logged_in {
            return Err((Word::Login, Refusal::Permission));
        }
        let (word, needs_room) = match code {
            LOGIN => (Word::Login, false),
            ENTER => (Word::Enter, false),
            PUBLISH => (Word::Publish, true),
            0x04 => (Word::Subscribe, true),
            0x10..=0x15 => (Word::Permissions, true),
            0x16 => (Word::AddLogin, false),
            0x17 => (Word::RevokeLogin, false),
            0x20..=0x23 => (Word::Death, false),
            0x30 => (Word::Link, true),
            0x31 => (Word::Unlink, true),
            0x7F => (Word::Debug, false),
            _ => return Err((Word::Code, Malformed("unknown code"))),
        };
        if needs_room && self.room.is_none() {
            return Err((Word::Room, Malformed("no current room")));
        }
        if matches!(code, PUBLISH | 0x20) && length > max_body {
            return Err((word, Refusal::TooLarge));
        }
        Ok(word)
    }

    fn request(&mut self, code: u8, payload: &[u8], agenda: &mut Agenda) -> Result<(), Refusal> {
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
            PUBLISH => {
                agenda.publish(room?, payload.into());
                return Ok(());
            }
            ENTER => {
                self.room = Some(name()?);
                agenda.answer(Outcome::Done);
                return Ok(());
            }
            LOGIN => {
                self.logging_in = true;
                Command::Login(payload.into())
            }
            0x04 => {
                let room = room?;
                let tag = if payload.is_empty() { room.as_bytes() } else { payload };
                Command::Subscribe { room: room.clone(), tag: tag.into() }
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
        agenda.run(command);
        Ok(())
    }

    /// Writes one frame. The parts together must fit its 16-bit length.
    #[inline(always)]
    fn put_frame(&self, out: &mut Vec<u8>, code: u8, parts: &[&[u8]]) {
        let length = parts.iter().map(|part| part.len()).sum::<usize>() as u16;
        let [a, b] = if self.dialect == Some(Dialect::BigEndian) {
            length.to_be_bytes()
        } else {
            length.to_le_bytes()
        };
        out.extend_from_slice(&[code, a, b]);
        for part in parts {
            out.extend_from_slice(part);
        }
    }
}
