//! Syslog over a stream (RFC 6587). Records are found, and never parsed.

use bytes::{Buf, BytesMut};
use serde::de::IgnoredAny;
use tokio_util::codec::{Decoder, Encoder};

use super::codec::{DecodeError, Decoded, Foreign, Frame, Protocol, Reply, Unfit};
use super::text::{is_http_request, number, skip};
use crate::config::Framing;
use crate::model::{
    Destination, Feedback, FrontEnd, Kind, Message, Name, Op, Outcome, Refusal, SendMode, text,
};

/// The most digits in an octet count.
const MAX_DIGITS: usize = 10;

/// The longest end of a record that a count may include: CR, LF and NUL.
const MAX_TRAILER: usize = 3;

#[derive(Clone, Debug)]
pub struct Syslog {
    to: Destination,
    max_body: usize,
    framing: Framing,
    /// How the last record ended, if there was one.
    last: Option<End>,
    /// How much of the current record is known to hold no end.
    searched: usize,
    /// How much of it is known to be the start of a JSON value.
    json_so_far: usize,
    /// No more input is waited for.
    is_ending: bool,
    skip: Skip,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum End {
    Count,
    Lf,
    Nul,
    Cr,
}

/// What is left of a record that was too large.
#[derive(Clone, Copy, Debug)]
enum Skip {
    Bytes(u64),
    Line,
}

/// What the input starts with.
enum Start {
    /// A count of this many bytes, which begin at this offset.
    Count(u64, usize),
    Line,
    Unknown,
}

impl Syslog {
    pub fn new(to: Destination, max_body: usize, framing: Framing) -> Self {
        Self {
            to,
            max_body,
            framing,
            last: None,
            searched: 0,
            json_so_far: 0,
            is_ending: false,
            skip: Skip::Bytes(0),
        }
    }

    /// The record without the line end or NUL that some senders add although its length is known.
    #[inline]
    pub fn without_trailer(record: &[u8]) -> &[u8] {
        let record = record.strip_suffix(b"\0").unwrap_or(record);
        record.strip_suffix(b"\n").map_or(record, |line| line.strip_suffix(b"\r").unwrap_or(line))
    }

    /// Whether `input` starts as Fluent's shippers start: with a short array, and in that a tag or a
    /// time. No UTF-8 does. `None` until that is known.
    pub fn is_message_pack(input: &[u8]) -> Option<bool> {
        if !matches!(input.first()?, 0x92..=0x94) {
            return Some(false);
        }
        Some(matches!(input.get(1)?, 0x92 | 0xA0..=0xBF | 0xCB | 0xCE | 0xD7 | 0xD9 | 0xDA))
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
                match self.find_end(input, 0) {
                    Ok((at, end)) => {
                        self.skip = Skip::Bytes(0);
                        self.pass(input, at + 1, end);
                    }
                    Err(searched) => input.advance(searched),
                }
                return Ok(None);
            }
        }
        if self.last.is_none() {
            match Self::is_message_pack(input) {
                Some(true) => return Err(Foreign::MessagePack.into()),
                None if !self.is_ending => return Ok(None),
                _ => {}
            }
        }
        match self.start(input) {
            Start::Unknown => Ok(None),
            Start::Count(length, start) => Ok(self.counted(input, length, start)),
            Start::Line if self.framing == Framing::Newline && input[0] == 0 => {
                input.advance(text::leading_nuls(input));
                Ok(None)
            }
            Start::Line if self.framing != Framing::OctetCounted => self.next_line(input),
            Start::Line if matches!(input[0], b'\r' | b'\n' | 0) => {
                input.advance(1);
                Ok(None)
            }
            Start::Line => Err(Refusal::Malformed("a record has no octet count").into()),
        }
    }

    /// Tells a count from a line that starts with a number.
    #[inline]
    fn start(&mut self, input: &[u8]) -> Start {
        let digits = input.iter().take(MAX_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
        let length = number(&input[..digits]);
        let rest = &input[digits..];
        let follows_line = !matches!(self.last, None | Some(End::Count));
        let is_count = match (self.framing, length, rest) {
            _ if input.is_empty() => return Start::Unknown,
            (Framing::Newline | Framing::Nul, ..) | (_, None, _) => Some(false),
            (_, _, [] | [b' ']) => None,
            (Framing::OctetCounted, _, [b' ', ..]) => Some(true),
            (_, Some(1..), [b' ', record @ ..]) if follows_line => starts_with_priority(record),
            (_, Some(1..), [b' ', b'<', ..]) => Some(true),
            (_, Some(length @ 1..), [b' ', record @ ..]) if record[0] == b'{' => {
                self.is_json_of(record, length.try_into().unwrap_or(usize::MAX))
            }
            _ => Some(false),
        };
        match (is_count, length) {
            (Some(true), Some(length)) => Start::Count(length, digits + 1),
            (None, _) if !self.is_ending => Start::Unknown,
            _ => Start::Line,
        }
    }

    /// Whether the first `length` bytes are one JSON value. `None` until that is known.
    fn is_json_of(&mut self, record: &[u8], length: usize) -> Option<bool> {
        let most = length.min(self.max_body + MAX_TRAILER);
        let record = &record[..record.len().min(most)];
        // Parsing starts over each time, so a record that comes slowly is looked at ever more seldom.
        if record.len() < most && record.len() < self.json_so_far + self.json_so_far / 4 {
            return None;
        }
        let mut values = serde_json::Deserializer::from_slice(record).into_iter::<IgnoredAny>();
        match values.next()? {
            Ok(_) if length - values.byte_offset() > MAX_TRAILER => Some(false),
            Ok(_) if record.len() < most => None,
            Ok(_) => Some(Self::without_trailer(record).len() == values.byte_offset()),
            Err(error) if !error.is_eof() => Some(false),
            // A record that is too large cannot be seen whole.
            Err(_) if record.len() == most => Some(length > most),
            Err(_) => {
                self.json_so_far = record.len();
                None
            }
        }
    }

    #[inline]
    fn counted(&mut self, input: &mut BytesMut, length: u64, start: usize) -> Option<Frame> {
        if length > (self.max_body + MAX_TRAILER) as u64 {
            self.skip = Skip::Bytes(length);
            self.pass(input, start, End::Count);
            return Some(Frame::reject(Refusal::TooLarge));
        }
        let frame = self.record(Self::without_trailer(input[start..].get(..length as usize)?));
        self.pass(input, start + length as usize, End::Count);
        frame
    }

    #[inline]
    fn next_line(&mut self, input: &mut BytesMut) -> Decoded {
        let limit = self.max_body + MAX_DIGITS + 2;
        let window = &input[..input.len().min(limit)];
        let is_all = self.is_ending || window.len() == limit;
        let mut found = self.find_end(window, self.searched);
        if self.last.is_none() && self.framing == Framing::Auto {
            found = match found {
                Ok((at, End::Lf)) => Ok(ends_with_nul(window).unwrap_or((at, End::Lf))),
                Err(_) if is_all && let Some(at) = memchr::memchr(b'\r', window) => {
                    Ok((at, End::Cr))
                }
                found => found,
            };
        }
        let (length, end) = match found {
            Ok(found) => found,
            Err(_) if self.is_ending && window.len() < limit => (window.len(), End::Lf),
            Err(searched) if !is_all => {
                self.searched = searched;
                return Ok(None);
            }
            // A first line that cannot be seen whole may be an HTTP request.
            Err(_) if self.last.is_none() && !input.starts_with(b"<") => {
                return Err(Refusal::TooLarge.into());
            }
            Err(searched) => {
                self.skip = Skip::Line;
                self.pass(
                    input,
                    searched,
                    self.last.filter(|&end| end != End::Count).unwrap_or(End::Lf),
                );
                return Ok(Some(Frame::reject(Refusal::TooLarge)));
            }
        };
        let frame = self.line(&input[..length])?;
        self.pass(input, input.len().min(length + 1), end);
        Ok(frame)
    }

    /// Where the current record ends, looking from `from` on. The error is how far there is no end.
    #[inline]
    fn find_end(&self, input: &[u8], from: usize) -> Result<(usize, End), usize> {
        let rest = &input[from..];
        let at = match (self.framing, self.last) {
            (Framing::Newline, _) => memchr::memchr(b'\n', rest),
            (Framing::Nul, _) => memchr::memchr(0, rest),
            (_, Some(End::Nul)) => return find_nul(input, from),
            (_, Some(End::Cr)) => memchr::memchr2(b'\n', b'\r', rest),
            _ => memchr::memchr2(b'\n', 0, rest),
        };
        let end = |byte| match byte {
            0 => End::Nul,
            b'\r' => End::Cr,
            _ => End::Lf,
        };
        at.map(|at| (from + at, end(rest[at]))).ok_or(input.len())
    }

    #[inline]
    fn pass(&mut self, input: &mut BytesMut, length: usize, end: End) {
        // Some senders put a line end between their counted records.
        let is_gap = self.last == Some(End::Count)
            && matches!(input[..length], [b'\n' | 0] | [b'\r', b'\n']);
        self.last = Some(if is_gap { End::Count } else { end });
        self.searched = 0;
        self.json_so_far = 0;
        input.advance(length);
    }

    fn line(&self, line: &[u8]) -> Decoded {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let mut line = line.strip_suffix(b"\r").unwrap_or(line);
        if self.last.is_none() {
            line = line.strip_prefix(text::BYTE_ORDER_MARK).unwrap_or(line);
            let first = line.split(|byte| b"\r\n".contains(byte)).next().unwrap_or(line);
            if !line.starts_with(b"<") && is_http_request(first) {
                return Err(Foreign::Http.into());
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

/// Whether the record starts like `<13>`. `None` until that is known.
fn starts_with_priority(record: &[u8]) -> Option<bool> {
    let (&first, rest) = record.split_first()?;
    if first != b'<' {
        return Some(false);
    }
    let digits = rest.iter().take(3).take_while(|byte| byte.is_ascii_digit()).count();
    Some(
        *rest.get(digits)? == b'>'
            && number(&rest[..digits]).is_some_and(|priority| priority <= 191),
    )
}

/// The end of a record on a stream that ends them with NUL, as Python does. A line feed ends one only
/// if another record evidently follows.
fn find_nul(input: &[u8], from: usize) -> Result<(usize, End), usize> {
    for at in memchr::memchr2_iter(b'\n', 0, &input[from..]).map(|at| from + at) {
        if input[at] == 0 {
            return Ok((at, End::Nul));
        } else if starts_with_priority(without_count(&input[at + 1..])).ok_or(at)? {
            return Ok((at, End::Lf));
        }
    }
    Err(input.len())
}

/// Digits that may yet become a count are passed over too.
fn without_count(input: &[u8]) -> &[u8] {
    let digits = input.iter().take(MAX_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
    match &input[digits..] {
        [b' ', record @ ..] if digits > 0 => record,
        [] => &[],
        _ => input,
    }
}

/// The end of a stream's first record, if that is a NUL which has already come.
fn ends_with_nul(input: &[u8]) -> Option<(usize, End)> {
    starts_with_priority(input).filter(|&is_syslog| is_syslog)?;
    find_nul(input, 0).ok().filter(|&(_, end)| end == End::Nul)
}

impl Protocol for Syslog {
    const FRONT_END: FrontEnd = FrontEnd::Syslog;
    const CONFIRMS_SENDS: bool = false;
    const FEEDBACK: Feedback = Feedback::None;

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
        self.is_ending = true;
        self.json_so_far = 0;
        let frame = self.decode(input);
        self.is_ending = false;
        match frame? {
            None if !input.is_empty() && !matches!(self.skip, Skip::Line) => {
                Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into())
            }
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
