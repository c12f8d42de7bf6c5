//! msglite: addresses, waiting, and request/reply.

use std::ops::ControlFlow;
use std::time::Duration;

use super::text::{
    Fields, LastName, Length, Line, Lines, MAX_LINE, Terminated, put_line, put_number,
};
use super::{Agenda, Encoded, Protocol, Reply, Step};
use crate::model::Refusal::Malformed;
use crate::model::{
    BadName, Command, Fetch, FrontEnd, Message, Name, Op, Outcome, Refusal, SendMode,
};

const MAX_ADDRESSES: usize = 8;

/// The timeout shown for a message that has no time to live.
const NO_TIMEOUT: u64 = i32::MAX as u64;

#[derive(Clone, Debug, Default)]
pub struct Msglite {
    lines: Lines,
    address: LastName,
}

impl Protocol for Msglite {
    const FRONT_END: FrontEnd = FrontEnd::Msglite;
    const CONFIRMS_SENDS: bool = false;

    fn decode(&mut self, input: &[u8], max_body: usize, agenda: &mut Agenda) -> usize {
        let result = match self.lines.next(input, MAX_LINE, agenda) {
            ControlFlow::Break(used) => Ok(used),
            ControlFlow::Continue(Line::TooLong) => Err(Malformed("command line is too long")),
            ControlFlow::Continue(Line::Whole { text, end }) => {
                let mut fields = Fields::new(text);
                match fields.next().unwrap_or_default() {
                    word @ (b">" | b"?") => {
                        self.send(word == b"?", fields, (input, end), max_body, agenda)
                    }
                    b"<" => self.ready(fields, agenda).map(|()| end),
                    b"." => {
                        agenda.end(Step::Close);
                        Ok(end)
                    }
                    _ => Err(Malformed("unknown command")),
                }
            }
        };
        result.unwrap_or_else(|refusal| {
            agenda.fail(refusal);
            input.len()
        })
    }

    fn encode(&mut self, reply: Reply<'_>, out: &mut Vec<u8>) -> Encoded {
        let Reply::Outcome(outcome, to) = reply else { return Encoded::Unfit };
        match outcome {
            Outcome::Done => {}
            Outcome::Delivered(delivery) => put_message(out, &delivery.entry.message, to),
            Outcome::Empty => out.extend_from_slice(b"*\r\n"),
            Outcome::Refused(refusal) => {
                out.extend_from_slice(b"- ");
                put_line(out, &refusal.to_string());
                return Encoded::Last;
            }
            _ => return Encoded::Unfit,
        }
        Encoded::Written
    }
}

impl Msglite {
    /// Decodes `>` or `?`, whose line ends at `start`.
    fn send(
        &mut self,
        asks: bool,
        mut fields: Fields<'_>,
        (input, start): (&[u8], usize),
        max_body: usize,
        agenda: &mut Agenda,
    ) -> Result<usize, Refusal> {
        let length = match Length::parse(fields.next(), max_body) {
            Length::Fits(length) => length,
            Length::TooLarge => return Err(Refusal::TooLarge),
            Length::Unreadable => return Err(Malformed("length is not a number")),
        };
        let timeout = timeout(&mut fields)?;
        let to = self.address.parse(fields.next().unwrap_or_default()).map_err(bad_address)?;
        let reply_to = if asks { None } else { fields.next() };
        let reply_to = reply_to.map(Name::parse).transpose().map_err(bad_address)?;
        if fields.next().is_some() {
            return Err(Malformed("too many fields"));
        }
        let (body, end) = match Terminated::at(input, start, length) {
            _ if length == 0 => (&[][..], start),
            Terminated::Whole { body, end } => (body, end),
            Terminated::Incomplete => return Ok(0),
            Terminated::Unterminated => {
                return Err(Malformed("body is not followed by a line end"));
            }
        };

        let mut message = Message::new(body);
        message.set_timeout_secs(timeout);
        message.set_reply_to(reply_to);
        if asks {
            agenda.run(Command::Ask {
                name: to.clone(),
                message,
                mode: SendMode::Patient,
                wait: Duration::from_secs(timeout.max(1)),
            });
        } else {
            agenda.queue(to, Op::Send(message, SendMode::Patient));
        }
        Ok(end)
    }

    fn ready(&mut self, mut fields: Fields<'_>, agenda: &mut Agenda) -> Result<(), Refusal> {
        let wait = Duration::from_secs(timeout(&mut fields)?);
        let first = self.address.parse(fields.next().unwrap_or_default()).map_err(bad_address)?;
        if fields.rest().is_empty() {
            agenda.queue(first, Op::Fetch(Fetch::Take, wait));
            return Ok(());
        }
        let mut names = vec![first.clone()];
        for field in fields.by_ref().take(MAX_ADDRESSES - 1) {
            let name = Name::parse(field).map_err(bad_address)?;
            if !names.contains(&name) {
                names.push(name);
            }
        }
        if fields.next().is_some() {
            return Err(Malformed("more than 8 addresses"));
        }
        agenda.run(Command::Wait { names, fetch: Fetch::Take, wait });
        Ok(())
    }
}

fn timeout(fields: &mut Fields<'_>) -> Result<u64, Refusal> {
    fields.number().ok_or(Malformed("timeout is not a whole number of seconds"))
}

fn bad_address(bad: BadName) -> Refusal {
    Malformed(match bad {
        BadName::Empty => "no address",
        BadName::TooLong => "address is too long",
        BadName::NotText => "address is not UTF-8 or has a control character",
    })
}

fn put_message(out: &mut Vec<u8>, message: &Message, to: &str) {
    out.extend_from_slice(b"> ");
    put_number(out, message.body.len());
    out.push(b' ');
    put_number(out, message.timeout_secs().unwrap_or(NO_TIMEOUT));
    out.push(b' ');
    out.extend_from_slice(to.as_bytes());
    if let Some(reply_to) = message.reply_to() {
        out.push(b' ');
        out.extend_from_slice(reply_to.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
    if !message.body.is_empty() {
        out.extend_from_slice(&message.body);
        out.extend_from_slice(b"\r\n");
    }
}
