//! TinyMQ: messages with a lifetime.

use std::ops::ControlFlow;
use std::time::Duration;

use super::text::{Fields, LastName, Length, Line, Lines, MAX_LINE, number, put_number, words};
use super::{Agenda, Encoded, Protocol, Reply};
use crate::model::Refusal::Malformed;
use crate::model::{BadName, Fetch, FrontEnd, Message, Op, Outcome, Refusal, SendMode, Visits};

words!(PUT, GET);

const MAX_OPENING: usize = 64;

#[derive(Clone, Debug, Default)]
pub struct TinyMq {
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

    fn decode(&mut self, input: &[u8], max_body: usize, agenda: &mut Agenda) -> usize {
        if let Some(end) = self.lines.repeated_take(input)
            && let Some(name) = self.name.get()
        {
            agenda.queue(name, Op::Fetch(Fetch::Read, self.wait));
            return end;
        }
        let (line, end) = match self.lines.next(input, MAX_LINE, agenda) {
            ControlFlow::Break(used) => return used,
            ControlFlow::Continue(Line::Whole { text, end }) => (text, end),
            ControlFlow::Continue(Line::TooLong) => {
                agenda.fail(Malformed(BadName::TooLong.text()));
                return input.len();
            }
        };
        let (opening, mut fields) = self.opening(line);
        let length = Length::parse(fields.next(), max_body);
        let name = self.name.parse(fields.rest());

        // Faults are reported from left to right.
        let refusal = match (opening, length, name) {
            (Ok(Opening { is_put: true, visits, time }), Length::Fits(length), Ok(name)) => {
                let Some(body) = input[end..].get(..length) else { return 0 };
                let mut message = Message::new(body);
                message.set_visits(visits);
                message.set_ttl(time);
                agenda.queue(name, Op::Send(message, SendMode::Plain));
                return end + length;
            }
            (Ok(Opening { time, .. }), Length::Fits(0), Ok(name)) => {
                self.wait = time.unwrap_or_default();
                self.lines.remember_take(&input[..end]);
                agenda.queue(name, Op::Fetch(Fetch::Read, self.wait));
                return end;
            }
            (Err(fault), ..) => Malformed(fault),
            (_, Length::TooLarge, _) => Refusal::TooLarge,
            (Ok(Opening { is_put: true, .. }), Length::Fits(_), Err(bad))
            | (_, Length::Fits(0), Err(bad)) => Malformed(bad.text()),
            _ => Malformed("unknown data length"),
        };
        match length {
            Length::Fits(length) => {
                agenda.reject(refusal);
                self.lines.skip(length);
            }
            Length::Unreadable if Fields::new(line).word() != PUT => agenda.reject(refusal),
            _ => agenda.fail(refusal),
        }
        end
    }

    fn encode(&mut self, reply: Reply<'_>, out: &mut Vec<u8>) -> Encoded {
        let Reply::Outcome(outcome, _) = reply else { return Encoded::Unfit };
        let (ok, fail) = (b"REP 1.0 OK ", b"REP 1.0 FAIL ");
        match outcome {
            Outcome::Done => out.extend_from_slice(b"REP 1.0 OK 0\r\n"),
            Outcome::Delivered(delivery) => put(out, ok, &delivery.entry.message.body),
            Outcome::Empty => put(out, fail, b"Timeout"),
            Outcome::Refused(Refusal::TooLarge) => put(out, fail, b"too large data length"),
            Outcome::Refused(full) if full.is_full() => put(out, fail, b"queue is full"),
            Outcome::Refused(other) => put(out, fail, other.to_string().as_bytes()),
            _ => return Encoded::Unfit,
        }
        Encoded::Written
    }
}

impl TinyMq {
    /// Reads the first three fields, and returns the others.
    #[inline]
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
fn put(out: &mut Vec<u8>, status: &[u8], body: &[u8]) {
    out.extend_from_slice(status);
    put_number(out, body.len());
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(body);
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
