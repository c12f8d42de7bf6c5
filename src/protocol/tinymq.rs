//! TinyMQ: messages with a lifetime.

use std::ops::ControlFlow;
use std::time::Duration;

use super::text::{Fields, LastName, Length, Line, Lines, MAX_LINE, number, put_number, words};
use super::{Encoded, Protocol, Reply, Script};
use crate::model::Refusal::Malformed;
use crate::model::{
    BadName, Fetch, FrontEnd, Message, Name, Op, Outcome, Refusal, SendMode, Visits,
};

words!(PUT, GET);

#[derive(Debug, Default)]
pub struct TinyMq {
    lines: Lines,
    name: LastName,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Put,
    Get,
    Unknown,
}

struct Header<'a> {
    visits: Visits,
    time: Option<Duration>,
    length: usize,
    name: &'a Name,
}

impl Protocol for TinyMq {
    const FRONT_END: FrontEnd = FrontEnd::TinyMq;

    fn decode(&mut self, input: &[u8], max_body: usize, script: &mut Script) -> usize {
        let (mut fields, end) = match self.lines.next(input, MAX_LINE, script) {
            ControlFlow::Break(used) => return used,
            ControlFlow::Continue(Line::Whole { text, end }) => (Fields::new(text), end),
            ControlFlow::Continue(Line::TooLong) => {
                script.fail(Malformed(BadName::TooLong.text()));
                return input.len();
            }
        };
        let kind = match fields.word() {
            PUT => Kind::Put,
            GET => Kind::Get,
            _ => Kind::Unknown,
        };
        let (version, option) = (fields.next(), fields.next());
        let length = Length::parse(fields.next(), max_body);
        let name = self.name.parse(fields.rest());

        match (header(kind, version, option, length, name), length) {
            (Ok(header), _) if kind == Kind::Put => {
                let Some(body) = input[end..].get(..header.length) else { return 0 };
                let mut message = Message::new(body);
                message.set_visits(header.visits);
                message.set_ttl(header.time);
                script.queue(header.name, Op::Send(message, SendMode::Plain));
                return end + header.length;
            }
            (Ok(header), _) => {
                script.queue(header.name, Op::Fetch(Fetch::Read, header.time.unwrap_or_default()))
            }
            (Err(refusal), Length::Fits(length)) => {
                script.reject(refusal);
                self.lines.skip(length);
            }
            (Err(refusal), Length::Unreadable) if kind != Kind::Put => script.reject(refusal),
            (Err(refusal), _) => script.fail(refusal),
        }
        end
    }

    fn encode(&mut self, reply: Reply<'_>, out: &mut Vec<u8>) -> Encoded {
        let Reply::Outcome(outcome, _) = reply else { return Encoded::Unfit };
        let mut put = |status: &[u8], body: &[u8]| {
            out.extend_from_slice(status);
            put_number(out, body.len());
            out.extend_from_slice(b"\r\n");
            out.extend_from_slice(body);
        };
        let (ok, fail) = (b"REP 1.0 OK ", b"REP 1.0 FAIL ");
        match outcome {
            Outcome::Done => put(ok, b""),
            Outcome::Delivered(delivery) => put(ok, &delivery.entry.message.body),
            Outcome::Empty => put(fail, b"Timeout"),
            Outcome::Refused(Refusal::TooLarge) => put(fail, b"too large data length"),
            Outcome::Refused(full) if full.is_full() => put(fail, b"queue is full"),
            Outcome::Refused(other) => put(fail, other.to_string().as_bytes()),
            Outcome::Has(_) | Outcome::Count(_) | Outcome::Text(_) => return Encoded::Unfit,
        }
        Encoded::Written
    }
}

/// Checks the fields from left to right, so that the first fault is the one reported.
fn header<'a>(
    kind: Kind,
    version: Option<&[u8]>,
    option: Option<&[u8]>,
    length: Length,
    name: Result<&'a Name, BadName>,
) -> Result<Header<'a>, Refusal> {
    if kind == Kind::Unknown {
        return Err(Malformed("unknown type"));
    }
    if version != Some(b"1.0") {
        return Err(Malformed("unknown version"));
    }
    let (visits, time) = option.and_then(lifetime).ok_or(Malformed("unknown option value"))?;
    let length = match length {
        Length::Fits(length) if kind == Kind::Put || length == 0 => length,
        Length::TooLarge => return Err(Refusal::TooLarge),
        _ => return Err(Malformed("unknown data length")),
    };
    Ok(Header { visits, time, length, name: name.map_err(|bad| Malformed(bad.text()))? })
}

/// Reads `L3`, `T500`, or one of each joined by `|` or `&`.
fn lifetime(option: &[u8]) -> Option<(Visits, Option<Duration>)> {
    let term = |text: &[u8], letter: u8| {
        let (first, digits) = text.split_first()?;
        number(digits).filter(|_| first.eq_ignore_ascii_case(&letter))
    };
    let visits = |text| term(text, b'L').filter(|&visits| visits > 0);
    let time = |text| term(text, b'T').map(Duration::from_millis);

    let Some(at) = option.iter().position(|byte| matches!(byte, b'|' | b'&')) else {
        return match visits(option) {
            Some(visits) => Some((Visits::AtMost(visits), None)),
            None => Some((Visits::Unlimited, Some(time(option)?))),
        };
    };
    let (left, right) = (&option[..at], &option[at + 1..]);
    let (visits, time) = visits(left).zip(time(right)).or_else(|| visits(right).zip(time(left)))?;
    let visits = if option[at] == b'|' { Visits::AtMost(visits) } else { Visits::AtLeast(visits) };
    Some((visits, Some(time)))
}
