//! lineup: a priority queue.

use std::ops::ControlFlow;

use super::text::{Fields, Length, Line, Lines, MAX_LINE, Terminated, put_line, put_number, words};
use super::{Agenda, Encoded, Protocol, Reply, Step};
use crate::model::Refusal::Malformed;
use crate::model::{Command, FrontEnd, Message, Name, Op, Outcome, Refusal, SendMode};

words!(PUSH, GIVE, POP, TAKE, PING, EXIT, USE);

#[derive(Clone, Debug)]
pub struct Lineup {
    lines: Lines,
    queue: Name,
}

impl Default for Lineup {
    fn default() -> Self {
        Self { lines: Lines::default(), queue: Name::default_queue() }
    }
}

impl Protocol for Lineup {
    const FRONT_END: FrontEnd = FrontEnd::Lineup;

    fn decode(&mut self, input: &[u8], max_body: usize, agenda: &mut Agenda) -> usize {
        if let Some(end) = self.lines.repeated_take(input) {
            agenda.queue(&self.queue, Op::TAKE);
            return end;
        }
        let (line, end) = match self.lines.next(input, MAX_LINE, agenda) {
            ControlFlow::Break(used) => return used,
            ControlFlow::Continue(Line::Whole { text, end }) => (text, end),
            ControlFlow::Continue(Line::TooLong) => {
                agenda.fail(Malformed("INVALID_COMMAND"));
                return input.len();
            }
        };
        let mut fields = Fields::new(line);
        match (fields.word(), fields.rest()) {
            (PUSH | GIVE, _) => return self.push(fields, input, end, max_body, agenda),
            (POP | TAKE, []) => {
                self.lines.remember_take(&input[..end]);
                agenda.queue(&self.queue, Op::TAKE);
            }
            (PING, []) => agenda.answer(Outcome::Text("PONG".into())),
            (EXIT, []) => agenda.end(Step::Close),
            (USE, name) => match Name::parse(name) {
                Ok(name) => {
                    self.queue = name;
                    agenda.answer(Outcome::Done);
                }
                Err(bad) => agenda.reject(Malformed(bad.text())),
            },
            (POP | TAKE | PING | EXIT, _) => agenda.reject(Malformed("INVALID_COMMAND")),
            (_, rest) => {
                let word = Fields::new(line).next().unwrap_or_default().into();
                agenda.run(Command::Custom { word, rest: rest.into(), unknown: "INVALID_COMMAND" });
            }
        }
        end
    }

    fn encode(&mut self, reply: Reply<'_>, out: &mut Vec<u8>) -> Encoded {
        let Reply::Outcome(outcome, _) = reply else { return Encoded::Unfit };
        match outcome {
            Outcome::Done => out.extend_from_slice(b"+OK\r\n"),
            Outcome::Delivered(delivery) => {
                let body = &*delivery.entry.message.body;
                out.push(b'$');
                put_number(out, body.len());
                out.extend_from_slice(b"\r\n");
                out.extend_from_slice(body);
                out.extend_from_slice(b"\r\n");
            }
            Outcome::Empty => out.extend_from_slice(b"-NO_MESSAGES\r\n"),
            Outcome::Text(text) => {
                out.push(b'+');
                put_line(out, text);
            }
            Outcome::Refused(refusal) => {
                out.push(b'-');
                match refusal {
                    Refusal::TooLarge => put_line(out, "MESSAGE_SIZE_INVALID"),
                    Refusal::Permission => put_line(out, "PERMISSION_DENIED"),
                    full if full.is_full() => put_line(out, "Out of memory"),
                    other => put_line(out, &other.to_string()),
                }
            }
            _ => return Encoded::Unfit,
        }
        Encoded::Written
    }
}

impl Lineup {
    /// Decodes a PUSH whose line ends at `start`.
    fn push(
        &mut self,
        mut fields: Fields<'_>,
        input: &[u8],
        start: usize,
        max_body: usize,
        agenda: &mut Agenda,
    ) -> usize {
        match (fields.number(), Length::parse(fields.next(), max_body), fields.rest()) {
            (Some(priority), Length::Fits(length), []) => {
                match Terminated::at(input, start, length) {
                    Terminated::Whole { body, end } => {
                        let mut message = Message::new(body);
                        message.priority = priority;
                        agenda.queue(&self.queue, Op::Send(message, SendMode::Plain));
                        return end;
                    }
                    Terminated::Incomplete => return 0,
                    Terminated::Unterminated => agenda.fail(Malformed("EXPECTED_TERMINATOR")),
                }
            }
            (None, Length::Fits(length), []) => {
                agenda.reject(Malformed("EXPECTED_PRIORITY"));
                self.lines.skip(length);
            }
            (None, ..) => agenda.fail(Malformed("EXPECTED_PRIORITY")),
            (_, Length::Unreadable, _) => agenda.fail(Malformed("EXPECTED_MESSAGE_LENGTH")),
            (_, Length::TooLarge, _) => agenda.fail(Refusal::TooLarge),
            (_, Length::Fits(_), _) => agenda.fail(Malformed("EXPECTED_TERMINATOR")),
        }
        start
    }
}
