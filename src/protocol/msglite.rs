//! msglite: addresses, waiting, and request/reply.

use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::codec::{DecodeError, Decoded, Frame, Protocol, Reply, Request, Unfit};
use super::text::{
    Fields, LastName, Length, Line, Lines, MAX_LINE, Terminated, put_line, put_number,
};
use crate::model::Refusal::Malformed;
use crate::model::{
    BadName, Command, Fetch, FrontEnd, Message, Name, Op, Outcome, Refusal, SendMode,
};

const MAX_ADDRESSES: usize = 8;

/// The timeout shown for a message that has no time to live.
const NO_TIMEOUT: u64 = i32::MAX as u64;

#[derive(Clone, Debug)]
pub struct Msglite {
    max_body: usize,
    lines: Lines,
    address: LastName,
}

/// The line of a `>` or `?`, apart from its address.
struct Header {
    asks: bool,
    length: usize,
    timeout: u64,
    reply_to: Option<Name>,
}

impl Protocol for Msglite {
    const FRONT_END: FrontEnd = FrontEnd::Msglite;
    const CONFIRMS_SENDS: bool = false;
    const CLOSES_ON_REFUSAL: bool = true;

    fn destination(&self) -> Option<&Name> {
        self.address.get()
    }
}

impl Decoder for Msglite {
    type Item = Frame;
    type Error = DecodeError;

    #[inline(always)]
    fn decode(&mut self, input: &mut BytesMut) -> Decoded {
        let (line, end) = match self.lines.next(input, MAX_LINE)? {
            None => return Ok(None),
            Some(Line::Whole { length, end }) => (&input[..length], end),
            Some(Line::TooLong) => return Err(Malformed("command line is too long").into()),
        };
        let mut fields = Fields::new(line);
        match fields.next().unwrap_or_default() {
            word @ (b">" | b"?") => {
                let header = self.header(word == b"?", fields)?;
                self.send(header, input, end)
            }
            b"<" => {
                let wait = Duration::from_secs(timeout(&mut fields)?);
                let names = self.addresses(fields)?;
                input.advance(end);
                Ok(Some(match names {
                    None => Frame::Queue(Op::Fetch(Fetch::Take, wait)),
                    Some(names) => Frame::run(Command::Wait { names, fetch: Fetch::Take, wait }),
                }))
            }
            b"." => {
                input.advance(end);
                Ok(Some(Request::Close.into()))
            }
            _ => Err(Malformed("unknown command").into()),
        }
    }
}

impl Encoder<Reply<'_>> for Msglite {
    type Error = Unfit;

    fn encode(&mut self, reply: Reply<'_>, out: &mut BytesMut) -> Result<(), Unfit> {
        let Reply::Outcome(outcome, to) = reply else { return Err(Unfit) };
        match outcome {
            Outcome::Done => {}
            Outcome::Delivered(delivery) => put_message(out, &delivery.entry.message, to),
            Outcome::Empty => out.extend_from_slice(b"*\r\n"),
            Outcome::Refused(refusal) => {
                out.extend_from_slice(b"- ");
                put_line(out, &refusal.to_string());
            }
            _ => return Err(Unfit),
        }
        Ok(())
    }
}

impl Msglite {
    pub fn new(max_body: usize) -> Self {
        Self { max_body, lines: Lines::default(), address: LastName::default() }
    }

    #[inline(always)]
    fn header(&mut self, asks: bool, mut fields: Fields<'_>) -> Result<Header, Refusal> {
        let length = match Length::parse(fields.next(), self.max_body) {
            Length::Fits(length) => length,
            Length::TooLarge => return Err(Refusal::TooLarge),
            Length::Unreadable => return Err(Malformed("length is not a number")),
        };
        let timeout = timeout(&mut fields)?;
        self.address.parse(fields.next().unwrap_or_default()).map_err(bad_address)?;
        let reply_to = if asks { None } else { fields.next() };
        let reply_to = reply_to.map(Name::parse).transpose().map_err(bad_address)?;
        if fields.next().is_some() {
            return Err(Malformed("too many fields"));
        }
        Ok(Header { asks, length, timeout, reply_to })
    }

    /// Decodes the body that begins at `start`, and consumes the whole request.
    #[inline(always)]
    fn send(&self, header: Header, input: &mut BytesMut, start: usize) -> Decoded {
        let Header { asks, length, timeout, reply_to } = header;
        let (body, end) = match Terminated::at(input, start, length) {
            _ if length == 0 => (&[][..], start),
            Terminated::Whole { body, end } => (body, end),
            Terminated::Incomplete => return Ok(None),
            Terminated::Unterminated => {
                return Err(Malformed("body is not followed by a line end").into());
            }
        };
        let mut message = Message::new(body);
        message.set_timeout_secs(timeout);
        message.set_reply_to(reply_to);
        input.advance(end);
        let mode = SendMode::Blocking;
        Ok(Some(match self.address.get() {
            Some(name) if asks => {
                let wait = Duration::from_secs(timeout.max(1));
                Frame::run(Command::Ask { name: name.clone(), message, mode, wait })
            }
            _ => Frame::Queue(Op::Send(message, mode)),
        }))
    }

    /// The addresses of a `<`, or `None` if it has only one, which becomes the destination.
    #[inline(always)]
    fn addresses(&mut self, mut fields: Fields<'_>) -> Result<Option<Vec<Name>>, Refusal> {
        let first = self.address.parse(fields.next().unwrap_or_default()).map_err(bad_address)?;
        if fields.rest().is_empty() {
            return Ok(None);
        }
        with_others(first, fields).map(Some)
    }
}

fn with_others(first: &Name, mut fields: Fields<'_>) -> Result<Vec<Name>, Refusal> {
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
    Ok(names)
}

#[inline]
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

fn put_message(out: &mut BytesMut, message: &Message, to: &str) {
    out.extend_from_slice(b"> ");
    put_number(out, message.body.len());
    out.put_u8(b' ');
    put_number(out, message.timeout_secs().unwrap_or(NO_TIMEOUT));
    out.put_u8(b' ');
    out.extend_from_slice(to.as_bytes());
    if let Some(reply_to) = message.reply_to() {
        out.put_u8(b' ');
        out.extend_from_slice(reply_to.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
    if !message.body.is_empty() {
        out.extend_from_slice(&message.body);
        out.extend_from_slice(b"\r\n");
    }
}
