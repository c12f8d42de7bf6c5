//! Syslog over a stream (RFC 6587). Records are found, and never parsed.

use bytes::{Buf, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::codec::{DecodeError, Decoded, Frame, Protocol, Reply, Unfit};
use super::text::{is_http_request, number, skip};
use crate::model::{
    Destination, FrontEnd, Kind, Message, Name, Op, Outcome, Refusal, SendMode, text,
};

/// The most digits in an octet count.
const MAX_DIGITS: usize = 10;

#[derive(Clone, Debug)]
pub struct Syslog {
    to: Destination,
    max_body: usize,
    past_first: bool,
    /// How much of the current line is known to hold no line end.
    searched: usize,
    skip: Skip,
}

/// What is left of a record that was too large.
#[derive(Clone, Copy, Debug)]
enum Skip {
    Bytes(u64),
    Line,
}

impl Syslog {
    pub fn new(to: Destination, max_body: usize) -> Self {
        Self { to, max_body, past_first: false, searched: 0, skip: Skip::Bytes(0) }
    }

    fn next_record(&mut self, input: &mut BytesMut) -> Decoded {
        match self.skip {
            Skip::Bytes(0) => {}
            Skip::Bytes(left) => {
                let skipped = skip(input, usize::try_from(left).unwrap_or(usize::MAX));
                self.skip = Skip::Bytes(left - skipped as u64);
                return Ok(None);
            }
            Skip::Line => {
                let end = record_end(input).inspect(|_| self.skip = Skip::Bytes(0));
                input.advance(end.map_or(input.len(), |end| end + 1));
                return Ok(None);
            }
        }

        // Every syslog record starts with `<`, which tells a count from a line that starts with a number.
        let digits = input.iter().take(MAX_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
        if let (Some(length @ 1..), [b' ', b'<', ..]) = (number(&input[..digits]), &input[digits..])
        {
            let start = digits + 1;
            (self.past_first, self.searched) = (true, 0);
            let Some(length) =
                usize::try_from(length).ok().filter(|&length| length <= self.max_body)
            else {
                self.skip = Skip::Bytes(length);
                input.advance(start);
                return Ok(Some(Frame::reject(Refusal::TooLarge)));
            };
            let Some(record) = input[start..].get(..length) else { return Ok(None) };
            let frame = self.record(record);
            input.advance(start + length);
            return Ok(frame);
        }

        let limit = self.max_body + MAX_DIGITS + 2;
        let window = &input[..input.len().min(limit)];
        let from = std::mem::take(&mut self.searched).min(window.len());
        match record_end(&window[from..]) {
            Some(at) => {
                let frame = self.line(&input[..from + at]);
                input.advance(from + at + 1);
                frame
            }
            None if window.len() < limit => {
                self.searched = window.len();
                Ok(None)
            }
            // A first line that cannot be seen whole may be an HTTP request.
            None if !self.past_first && !input.starts_with(b"<") => Err(Refusal::TooLarge.into()),
            None => {
                (self.past_first, self.skip) = (true, Skip::Line);
                input.advance(limit);
                Ok(Some(Frame::reject(Refusal::TooLarge)))
            }
        }
    }

    fn line(&mut self, line: &[u8]) -> Decoded {
        let mut line = line.strip_suffix(b"\r").unwrap_or(line);
        if !std::mem::replace(&mut self.past_first, true) {
            line = line.strip_prefix(text::BYTE_ORDER_MARK).unwrap_or(line);
            if !line.starts_with(b"<") && is_http_request(line) {
                return Err(DecodeError::Http);
            }
        }
        Ok(self.record(line))
    }

    fn record(&self, record: &[u8]) -> Option<Frame> {
        match self.to.kind {
            _ if record.len() > self.max_body => Some(Frame::reject(Refusal::TooLarge)),
            _ if record.is_empty() => None,
            Kind::Queue => Some(Frame::Queue(Op::Send(Message::new(record), SendMode::Blocking))),
            Kind::Room => Some(Frame::Publish(record.into())),
        }
    }
}

impl Protocol for Syslog {
    const FRONT_END: FrontEnd = FrontEnd::Syslog;
    const CONFIRMS_SENDS: bool = false;

    fn destination(&self) -> Option<&Name> {
        Some(&self.to.name)
    }
}

impl Decoder for Syslog {
    type Item = Frame;
    type Error = DecodeError;

    #[inline(always)]
    fn decode(&mut self, input: &mut BytesMut) -> Decoded {
        loop {
            let unread = input.len();
            // An empty line, or the rest of a record that was too large, makes no frame.
            match self.next_record(input)? {
                None if input.len() < unread => {}
                frame => return Ok(frame),
            }
        }
    }

    /// A last line needs no line end. A record that falls short of its count is not one.
    fn decode_eof(&mut self, input: &mut BytesMut) -> Decoded {
        match self.decode(input)? {
            None if self.searched == input.len() => {
                let frame = self.line(input);
                input.clear();
                self.searched = 0;
                frame
            }
            None => Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into()),
            frame => Ok(frame),
        }
    }
}

impl Encoder<Reply<'_>> for Syslog {
    type Error = Unfit;

    fn encode(&mut self, reply: Reply<'_>, _: &mut BytesMut) -> Result<(), Unfit> {
        if matches!(reply, Reply::Outcome(Outcome::Done, _)) { Ok(()) } else { Err(Unfit) }
    }
}

/// Some senders, such as Python's, end a record with a NUL instead of a line feed.
fn record_end(input: &[u8]) -> Option<usize> {
    memchr::memchr2(b'\n', 0, input)
}
