//! TinyMQ: messages with a lifetime.

use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::codec::{DecodeError, Decoded, Frame, Protocol, Reply, Unfit};
use super::text::{Fields, LastName, Length, Line, Lines, MAX_LINE, number, put_number, words};
use crate::model::Refusal::Malformed;
use crate::model::{
    BadName, Fetch, FrontEnd, Message, Name, Op, Outcome, Refusal, SendMode, Visits,
};

words!(PUT, GET);

const MAX_OPENING: usize = 64;

#[derive(Clone, Debug)]
pub struct TinyMq {
    max_body: usize,
    lines: Lines,
    name: LastName,
    /// That of the last GET.
    wait: Duration,
    /// Clients repeat the first three fields, so the latest are kept with what they mean.
    opening: Option<(Vec<u8>, Opening)>,
}

/// A request's type, version and option.
#[derive(Clone, Copy, Debug)]
struct Opening {
    is_put: bool,
    visits: Visits,
    time: Option<Duration>,
}

impl Protocol for TinyMq {
    const FRONT_END: FrontEnd = FrontEnd::TinyMq;

    fn destination(&self) -> Option<&Name> {
        self.name.get()
    }
}

impl Decoder for TinyMq {
    type Item = Frame;
    type Error = DecodeError;

    #[inline(always)]
    fn decode(&mut self, input: &mut BytesMut) -> Decoded {
        if self.lines.repeated_take(input) {
            return Ok(Some(Frame::Queue(Op::Fetch(Fetch::Read, self.wait))));
        }
        let (line, end) = match self.lines.next(input, MAX_LINE)? {
            None => return Ok(None),
            Some(Line::Whole { length, end }) => (&input[..length], end),
            Some(Line::TooLong) => return Err(Malformed(BadName::TooLong.text()).into()),
        };
        let (opening, mut fields) = self.opening(line);
        let length = Length::parse(fields.next(), self.max_body);
        let name = self.name.parse(fields.rest());

        // Faults are reported from left to right.
        let refusal = match (opening, length, name) {
            (Ok(Opening { is_put: true, visits, time }), Length::Fits(length), Ok(_)) => {
                let Some(body) = input[end..].get(..length) else { return Ok(None) };
                let mut message = Message::new(body);
                message.set_visits(visits);
                message.set_ttl(time);
                input.advance(end + length);
                return Ok(Some(Frame::Queue(Op::Send(message, SendMode::Plain))));
            }
            (Ok(Opening { time, .. }), Length::Fits(0), Ok(_)) => {
                self.wait = time.unwrap_or_default();
                self.lines.remember_take(&input[..end]);
                input.advance(end);
                return Ok(Some(Frame::Queue(Op::Fetch(Fetch::Read, self.wait))));
            }
            (Err(fault), ..) => Malformed(fault),
            (_, Length::TooLarge, _) => Refusal::TooLarge,
            (Ok(Opening { is_put: true, .. }), Length::Fits(_), Err(bad))
            | (_, Length::Fits(0), Err(bad)) => Malformed(bad.text()),
            _ => Malformed("unknown data length"),
        };
        match length {
            Length::Fits(length) => self.lines.skip(length),
            Length::Unreadable if Fields::new(line).word() != PUT => {}
            _ => return Err(refusal.into()),
        }
        input.advance(end);
        Ok(Some(Frame::reject(refusal)))
    }
}

impl Encoder<Reply<'_>> for TinyMq {
    type Error = Unfit;

    fn encode(&mut self, reply: Reply<'_>, out: &mut BytesMut) -> Result<(), Unfit> {
        let Reply::Outcome(outcome, _) = reply else { return Err(Unfit) };
        let ok = b"REP 1.0 OK ";
        let fail = b"REP 1.0 FAIL ";
        match outcome {
            Outcome::Done => out.extend_from_slice(b"REP 1.0 OK 0\r\n"),
            Outcome::Delivered(delivery) => put(out, ok, &delivery.entry.message.body),
            Outcome::Empty => put(out, fail, b"Timeout"),
            Outcome::Refused(Refusal::TooLarge) => put(out, fail, b"too large data length"),
            Outcome::Refused(full) if full.is_full() => put(out, fail, b"queue is full"),
            Outcome::Refused(other) => put(out, fail, other.to_string().as_bytes()),
            _ => return Err(Unfit),
        }
        Ok(())
    }
}

impl TinyMq {
    pub fn new(max_body: usize) -> Self {
        Self {
            max_body,
            lines: Lines::default(),
            name: LastName::default(),
            wait: Duration::ZERO,
            opening: None,
        }
    }

    /// Reads the first three fields, and returns the others.
    #[inline(always)]
    fn opening<'a>(&mut self, line: &'a [u8]) -> (Result<Opening, &'static str>, Fields<'a>) {
        if let Some((text, opening)) = &self.opening
            && let Some(rest @ [b' ', ..]) = line.strip_prefix(text.as_slice())
        {
            return (Ok(*opening), Fields::new(rest));
        }
        let mut fields = Fields::new(line);
        let opening = match (fields.word(), fields.next(), fields.next().and_then(lifetime)) {
            (word @ (PUT | GET), Some(b"1.0"), Some((visits, time))) => {
                Opening { is_put: word == PUT, visits, time }
            }
            (PUT | GET, Some(b"1.0"), None) => return (Err("unknown option value"), fields),
            (PUT | GET, ..) => return (Err("unknown version"), fields),
            _ => return (Err("unknown type"), fields),
        };
        let text = &line[..line.len() - fields.remainder().len()];
        if text.len() <= MAX_OPENING {
            let mut kept = self.opening.take().map(|(kept, _)| kept).unwrap_or_default();
            text.clone_into(&mut kept);
            self.opening = Some((kept, opening));
        }
        (Ok(opening), fields)
    }
}

#[inline(always)]
fn put(out: &mut BytesMut, status: &[u8], body: &[u8]) {
    out.extend_from_slice(status);
    put_number(out, body.len());
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(body);
}

/// Reads `L3`, `T500`, or one of each joined by `|` or `&`.
fn lifetime(option: &[u8]) -> Option<(Visits, Option<Duration>)> {
    let term = |text: &[u8], message: u8| {
        let (first, digits) = text.split_first()?;
        number(digits).filter(|_| first.eq_ignore_ascii_case(&message))
    };
    let visits = |text| term(text, b'L').filter(|&visits| visits > 0);
    let time = |text| term(text, b'T').map(Duration::from_millis);

    let Some(at) = option.iter().position(|byte| matches!(byte, b'|' | b'&')) else {
        return match visits(option) {
            Some(visits) => Some((Visits::AtMost(visits), None)),
            None => Some((Visits::Unlimited, Some(time(option)?))),
        };
    };
    let left = &option[..at];
    let right = &option[at + 1..];
    let (visits, time) = visits(left).zip(time(right)).or_else(|| visits(right).zip(time(left)))?;
    let visits = if option[at] == b'|' { Visits::AtMost(visits) } else { Visits::AtLeast(visits) };
    Some((visits, Some(time)))
}
