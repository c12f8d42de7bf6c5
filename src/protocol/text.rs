//! What the four text protocols share: lines as people type them, fields, numbers and bodies.

use bytes::{Buf, BytesMut};

use super::codec::{DecodeError, Foreign};
use crate::model::text::BYTE_ORDER_MARK;
use crate::model::{BadName, Name};

/// The longest command line, without its line end.
pub const MAX_LINE: usize = 4096;

/// Enough for a name and the fields around it.
const MAX_TAKE: usize = 320;

/// Finds the line that starts a request.
#[derive(Clone, Debug, Default)]
pub struct Lines {
    past_mark: bool,
    past_first: bool,
    /// How much of the current line is known to hold no line end.
    searched: usize,
    /// Bytes of a rejected request that are still to be thrown away.
    skip: usize,
    /// The last line with its end, if it was a take.
    take: Vec<u8>,
}

/// A line at the start of the input.
#[derive(Clone, Copy)]
pub enum Line {
    Whole {
        /// Without its line end.
        length: usize,
        /// Where the input goes on after the line end.
        end: usize,
    },
    TooLong,
}

impl Lines {
    /// Finds the next line, and leaves it at the start of `input`. `None` asks for more input.
    #[inline(always)]
    pub fn next(
        &mut self,
        input: &mut BytesMut,
        limit: usize,
    ) -> Result<Option<Line>, DecodeError> {
        self.take.clear();
        if self.skip > 0 {
            self.skip -= skip(input, self.skip);
        }
        if !self.past_mark {
            if input.len() < BYTE_ORDER_MARK.len() && BYTE_ORDER_MARK.starts_with(input) {
                return Ok(None);
            }
            self.past_mark = true;
            if input.starts_with(BYTE_ORDER_MARK) {
                input.advance(BYTE_ORDER_MARK.len());
            }
        }
        let blanks = input.iter().take_while(|byte| byte.is_ascii_whitespace()).count();
        if blanks > 0 {
            input.advance(blanks);
        }

        let window = &input[..input.len().min(limit.saturating_add(2))];
        let from = std::mem::take(&mut self.searched).min(window.len());
        let Some(newline) = memchr::memchr(b'\n', &window[from..]).map(|at| from + at) else {
            if window.len() == limit.saturating_add(2) {
                return Ok(Some(Line::TooLong));
            }
            self.searched = window.len();
            return Ok(None);
        };
        let text = input[..newline].strip_suffix(b"\r").unwrap_or(&input[..newline]);
        if text.len() > limit {
            return Ok(Some(Line::TooLong));
        }
        if !std::mem::replace(&mut self.past_first, true) && is_http_request(text) {
            return Err(Foreign::Http.into());
        }
        Ok(Some(Line::Whole { length: text.len(), end: newline + 1 }))
    }

    /// Has [`Lines::repeated_take`] look for this line, which includes its end.
    pub fn remember_take(&mut self, line: &[u8]) {
        if line.len() <= MAX_TAKE {
            self.take.extend_from_slice(line);
        }
    }

    /// Consumers send one line over and over. Moves past it, if it is next, without parsing it again.
    #[inline(always)]
    pub fn repeated_take(&self, input: &mut BytesMut) -> bool {
        let is_next = !self.take.is_empty() && input.starts_with(&self.take);
        if is_next {
            input.advance(self.take.len());
        }
        is_next
    }

    /// Throws away the next `count` bytes, so that a rejected body is not run as commands.
    pub fn skip(&mut self, count: usize) {
        self.skip = count;
    }

    /// Whether the first line has been seen whole, and was not HTTP.
    pub fn is_past_first(&self) -> bool {
        self.past_first
    }
}

/// Throws away up to `most` bytes, and returns how many.
pub fn skip(input: &mut BytesMut, most: usize) -> usize {
    let count = most.min(input.len());
    input.advance(count);
    count
}

pub fn is_http_request(line: &[u8]) -> bool {
    let mut fields = Fields::new(line);
    fields.nth(2).is_some_and(|version| version.starts_with(b"HTTP/")) && fields.next().is_none()
}

/// The blank-separated fields of a line.
pub struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        Self(line)
    }

    /// The first field, as a command word.
    #[inline]
    pub fn word(&mut self) -> Word {
        Word::of(self.next().unwrap_or_default())
    }

    pub fn number(&mut self) -> Option<u64> {
        self.next().and_then(number)
    }

    /// All that follows the last field, blanks included.
    pub fn remainder(&self) -> &'a [u8] {
        self.0
    }

    /// The rest of the line as one field.
    pub fn rest(&self) -> &'a [u8] {
        self.0.trim_ascii()
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let text = &self.0[self.0.iter().take_while(|&&byte| is_blank(byte)).count()..];
        let end = text.iter().position(|&byte| is_blank(byte)).unwrap_or(text.len());
        let (field, rest) = text.split_at(end);
        self.0 = rest;
        (!field.is_empty()).then_some(field)
    }
}

fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

/// A command word in any letter case, packed so that matching it is one comparison.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Word(u64);

impl Word {
    /// For a constant. A longer one would equal every long text, so it does not compile.
    pub const fn known(text: &str) -> Self {
        assert!(text.len() < size_of::<u64>(), "a command word has at most seven bytes");
        Self::of(text.as_bytes())
    }

    /// All texts that are too long to be [known](Word::known) are the same word.
    const fn of(text: &[u8]) -> Self {
        if text.len() >= size_of::<u64>() {
            return Self(0);
        }
        let mut packed = 1;
        let mut at = 0;
        while at < text.len() {
            packed = packed << 8 | text[at].to_ascii_uppercase() as u64;
            at += 1;
        }
        Self(packed)
    }
}

/// Declares a constant for each command word.
macro_rules! words {
    ($($word:ident),+) => {
        $(const $word: $crate::protocol::text::Word = $crate::protocol::text::Word::known(stringify!($word));)+
    };
}
pub(super) use words;

/// Decimal digits only: no sign, and no overflow.
#[inline]
pub fn number(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |value, digit| {
        let digit = digit.is_ascii_digit().then(|| u64::from(digit - b'0'))?;
        value.checked_mul(10)?.checked_add(digit)
    })
}

/// A declared body length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    Fits(usize),
    TooLarge,
    Unreadable,
}

impl Length {
    #[inline]
    pub fn parse(field: Option<&[u8]>, max_body: usize) -> Self {
        let field = field.unwrap_or_default();
        match number(field).and_then(|length| usize::try_from(length).ok()) {
            Some(length) if length <= max_body => Self::Fits(length),
            _ if !field.is_empty() && field.iter().all(u8::is_ascii_digit) => Self::TooLarge,
            _ => Self::Unreadable,
        }
    }
}

/// A body that a line end follows.
pub enum Terminated<'a> {
    Whole { body: &'a [u8], end: usize },
    Incomplete,
    Unterminated,
}

impl<'a> Terminated<'a> {
    pub fn at(input: &'a [u8], start: usize, length: usize) -> Self {
        let Some((body, rest)) = input[start..].split_at_checked(length) else {
            return Self::Incomplete;
        };
        match rest {
            [b'\r', b'\n', ..] => Self::Whole { body, end: start + length + 2 },
            [b'\n', ..] => Self::Whole { body, end: start + length + 1 },
            [] | [b'\r'] => Self::Incomplete,
            _ => Self::Unterminated,
        }
    }
}

/// Saves checking and allocating a name that the previous request used too.
#[derive(Clone, Debug, Default)]
pub struct LastName(Option<Name>);

impl LastName {
    pub fn get(&self) -> Option<&Name> {
        self.0.as_ref()
    }

    pub fn parse(&mut self, bytes: &[u8]) -> Result<&Name, BadName> {
        match &mut self.0 {
            Some(name) if name.as_bytes() == bytes => {}
            other => *other = Some(Name::parse(bytes)?),
        }
        self.0.as_ref().ok_or(BadName::Empty)
    }
}

#[inline]
pub fn put_number(out: &mut BytesMut, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Writes `text` and a line end. Control characters become blanks, so that it stays one line.
pub fn put_line(out: &mut BytesMut, text: &str) {
    out.extend(text.bytes().map(|byte| if byte.is_ascii_control() { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}
