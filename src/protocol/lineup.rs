//! lineup: a priority queue.

use bytes::{Buf, BufMut, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::codec::{DecodeError, Decoded, Frame, Protocol, Reply, Request, Unfit};
use super::text::{Fields, Length, Line, Lines, MAX_LINE, Terminated, put_line, put_number, words};
use crate::model::Refusal::Malformed;
use crate::model::{Command, FrontEnd, Message, Name, Op, Outcome, Refusal, SendMode};

words!(PUSH, GIVE, POP, TAKE, PING, EXIT, USE);

#[derive(Clone, Debug)]
pub struct Lineup {
    max_body: usize,
    lines: Lines,
    queue: Name,
}

impl Protocol for Lineup {
    const FRONT_END: FrontEnd = FrontEnd::Lineup;

    fn destination(&self) -> Option<&Name> {
        Some(&self.queue)
    }
}

impl Decoder for Lineup {
    type Item = Frame;
    type Error = DecodeError;

    #[inline(always)]
    fn decode(&mut self, input: &mut BytesMut) -> Decoded {
        if self.lines.repeated_take(input) {
            return Ok(Some(Frame::Queue(Op::TAKE)));
        }
        let (line, end) = match self.lines.next(input, MAX_LINE)? {
            None => return Ok(None),
            Some(Line::Whole { length, end }) => (&input[..length], end),
            Some(Line::TooLong) => return Err(Malformed("INVALID_COMMAND").into()),
        };
        let mut fields = Fields::new(line);
        let frame = match (fields.word(), fields.rest()) {
            (PUSH | GIVE, _) => {
                let (priority, length) = self.header(fields)?;
                return self.push(priority, length, input, end);
            }
            (POP | TAKE, []) => {
                self.lines.remember_take(&input[..end]);
                Frame::Queue(Op::TAKE)
            }
            (PING, []) => Frame::answer(Outcome::Text("PONG".into())),
            (EXIT, []) => Request::Close.into(),
            (USE, name) => match Name::parse(name) {
                Ok(name) => {
                    self.queue = name;
                    Frame::answer(Outcome::Done)
                }
                Err(bad) => Frame::reject(Malformed(bad.text())),
            },
            (POP | TAKE | PING | EXIT, _) => Frame::reject(Malformed("INVALID_COMMAND")),
            (_, rest) => {
                let word = Fields::new(line).next().unwrap_or_default().into();
                Frame::run(Command::Custom { word, rest: rest.into(), unknown: "INVALID_COMMAND" })
            }
        };
        input.advance(end);
        Ok(Some(frame))
    }
}

impl Encoder<Reply<'_>> for Lineup {
    type Error = Unfit;

    fn encode(&mut self, reply: Reply<'_>, out: &mut BytesMut) -> Result<(), Unfit> {
        let Reply::Outcome(outcome, _) = reply else { return Err(Unfit) };
        match outcome {
            Outcome::Done => out.extend_from_slice(b"+OK\r\n"),
            Outcome::Delivered(delivery) => {
                let body = &*delivery.entry.message.body;
                out.put_u8(b'$');
                put_number(out, body.len());
                out.extend_from_slice(b"\r\n");
                out.extend_from_slice(body);
                out.extend_from_slice(b"\r\n");
            }
            Outcome::Empty => out.extend_from_slice(b"-NO_MESSAGES\r\n"),
            Outcome::Text(text) => {
                out.put_u8(b'+');
                put_line(out, text);
            }
            Outcome::Refused(refusal) => {
                out.put_u8(b'-');
                match refusal {
                    Refusal::TooLarge => put_line(out, "MESSAGE_SIZE_INVALID"),
                    Refusal::Permission => put_line(out, "PERMISSION_DENIED"),
                    full if full.is_full() => put_line(out, "Out of memory"),
                    other => put_line(out, &other.to_string()),
                }
            }
            _ => return Err(Unfit),
        }
        Ok(())
    }
}

impl Lineup {
    pub fn new(max_body: usize) -> Self {
        Self { max_body, lines: Lines::default(), queue: Name::default_queue() }
    }

    /// A PUSH's priority, if that is a number, and its length.
    #[inline(always)]
    fn header(&self, mut fields: Fields<'_>) -> Result<(Option<u64>, usize), Refusal> {
        match (fields.number(), Length::parse(fields.next(), self.max_body), fields.rest()) {
            (priority, Length::Fits(length), []) => Ok((priority, length)),
            (None, ..) => Err(Malformed("EXPECTED_PRIORITY")),
            (_, Length::Unreadable, _) => Err(Malformed("EXPECTED_MESSAGE_LENGTH")),
            (_, Length::TooLarge, _) => Err(Refusal::TooLarge),
            (_, Length::Fits(_), _) => Err(Malformed("EXPECTED_TERMINATOR")),
        }
    }

    /// Decodes the body that begins at `start`, and consumes the whole request.
    #[inline(always)]
    fn push(
        &mut self,
        priority: Option<u64>,
        length: usize,
        input: &mut BytesMut,
        start: usize,
    ) -> Decoded {
        let Some(priority) = priority else {
            self.lines.skip(length);
            input.advance(start);
            return Ok(Some(Frame::reject(Malformed("EXPECTED_PRIORITY"))));
        };
        match Terminated::at(input, start, length) {
            Terminated::Whole { body, end } => {
                let mut message = Message::new(body);
                message.priority = priority;
                input.advance(end);
                Ok(Some(Frame::Queue(Op::Send(message, SendMode::Plain))))
            }
            Terminated::Incomplete => Ok(None),
            Terminated::Unterminated => Err(Malformed("EXPECTED_TERMINATOR").into()),
        }
    }
}
