//! Finding a request's arguments: an array of strings, or an inline command. Nothing nests.
//!
//! The `redis-protocol` crate would restart whenever a request is incomplete, follows nested arrays
//! without a limit, and reads no inline commands.

use bytes::{Buf, BytesMut};

use crate::model::text::BYTE_ORDER_MARK;
use crate::protocol::text::{is_http_request, number, skip};

/// The most arguments in a request, or in a transaction.
pub const MAX_ARGUMENTS: usize = 500_000;

/// These three are Redis's own.
const MAX_LINE: usize = 64 * 1024;
const MAX_BULK: i64 = 512 << 20;
const MAX_COUNT: i64 = i32::MAX as i64;

/// Names, tokens and command words must fit, however small `--max-message` is.
const SHORT_ARGUMENT: usize = 4096;

#[derive(Clone, Debug)]
pub struct Parser {
    pub max_body: usize,
    pub max_request: usize,
    /// A string that is too large is cut down, and the others in its request are kept.
    pub cuts_oversized: bool,
    has_begun: bool,
    /// How much of the current line is known to hold no line end.
    searched: usize,
    array: Option<Array>,
}

/// An array of which only the start has come.
#[derive(Clone, Debug)]
struct Array {
    /// How many strings are still to come, and where the next begins.
    left: usize,
    at: usize,
    /// If present, the strings are thrown away as they come, beginning with `unskipped` bytes.
    excess: Option<Limit>,
    unskipped: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Body,
    Request,
    Arguments,
}

pub enum Parsed {
    Incomplete,
    /// An empty line or array, which gets no reply.
    Nothing,
    /// An array that ends at this offset. It is still in the input.
    Array(usize),
    Inline(Vec<Vec<u8>>),
    TooLarge(Limit),
    Http,
    Broken(String),
}

impl Parser {
    pub fn new(max_body: usize, max_request: usize) -> Self {
        let max_request = max_request.max(max_body + 2 * SHORT_ARGUMENT);
        Self {
            max_body,
            max_request,
            cuts_oversized: false,
            has_begun: false,
            searched: 0,
            array: None,
        }
    }

    /// The longest string that is not too large.
    pub fn longest(&self) -> usize {
        self.max_body.max(SHORT_ARGUMENT)
    }

    pub fn next(&mut self, input: &mut BytesMut) -> Parsed {
        if !self.has_begun {
            if input.len() < BYTE_ORDER_MARK.len() && BYTE_ORDER_MARK.starts_with(input) {
                return Parsed::Incomplete;
            }
            self.has_begun = true;
            if input.starts_with(BYTE_ORDER_MARK) {
                input.advance(BYTE_ORDER_MARK.len());
            }
        }
        let parsed = match input.first() {
            _ if self.array.is_some() => self.strings(input),
            Some(b'*') => self.array(input),
            _ => self.inline(input),
        };
        parsed.unwrap_or_else(|other| other)
    }

    /// The line at the start of `input`, without its end, and where the input goes on.
    fn line<'a>(&mut self, input: &'a [u8], what: &str) -> Result<(&'a [u8], usize), Parsed> {
        let window = &input[..input.len().min(MAX_LINE)];
        let from = std::mem::take(&mut self.searched).min(window.len());
        match memchr::memchr(b'\n', &window[from..]).map(|at| &input[..from + at]) {
            Some(line) => Ok((line.strip_suffix(b"\r").unwrap_or(line), line.len() + 1)),
            None if window.len() == MAX_LINE => Err(Parsed::Broken(format!("too big {what}"))),
            None => {
                self.searched = window.len();
                Err(Parsed::Incomplete)
            }
        }
    }

    fn inline(&mut self, input: &mut BytesMut) -> Result<Parsed, Parsed> {
        let (line, end) = self.line(input, "inline request")?;
        let parsed = match split(line) {
            _ if is_http_request(line) && is_method(line) => Parsed::Http,
            Some(words) if words.is_empty() => Parsed::Nothing,
            Some(words) => Parsed::Inline(words),
            None => broken("unbalanced quotes in request"),
        };
        input.advance(end);
        Ok(parsed)
    }

    fn array(&mut self, input: &mut BytesMut) -> Result<Parsed, Parsed> {
        let (line, at) = self.line(input, "mbulk count string")?;
        let count = integer(&line[1..]).filter(|&count| count <= MAX_COUNT);
        let count = count.ok_or_else(|| broken("invalid multibulk length"))?;
        let Ok(left @ 1..) = usize::try_from(count) else {
            input.advance(at);
            return Ok(Parsed::Nothing);
        };
        let excess = (left > MAX_ARGUMENTS).then_some(Limit::Arguments);
        self.array = Some(Array { left, at, excess, unskipped: 0 });
        self.strings(input)
    }

    fn strings(&mut self, input: &mut BytesMut) -> Result<Parsed, Parsed> {
        let mut array = self.array.take().ok_or(Parsed::Incomplete)?;
        let parsed = self.advance(&mut array, input);
        self.array = parsed.is_err().then_some(array);
        parsed
    }

    fn advance(&mut self, array: &mut Array, input: &mut BytesMut) -> Result<Parsed, Parsed> {
        loop {
            if array.excess.is_some() {
                input.advance(std::mem::take(&mut array.at));
                array.unskipped -= skip(input, array.unskipped);
            }
            if array.unskipped > 0 {
                return Err(Parsed::Incomplete);
            } else if array.left == 0 {
                return Ok(array.excess.map_or(Parsed::Array(array.at), Parsed::TooLarge));
            }
            let rest = &input[array.at..];
            let (line, start) = self.line(rest, "bulk count string")?;
            let [b'$', digits @ ..] = line else {
                return Err(broken(&format!("expected '$', got '{}'", char::from(rest[0]))));
            };
            let length = integer(digits).filter(|length| (0..=MAX_BULK).contains(length));
            let length = length.ok_or_else(|| broken("invalid bulk length"))? as usize;
            let end = start + length + 2;
            if length > self.longest() + 1 && self.cuts_oversized && array.excess.is_none() {
                // What is left is one byte too long, so it is still known for what it is.
                let cut = (length - self.longest() - 1).min(rest.len() - start);
                if cut == 0 {
                    return Err(Parsed::Incomplete);
                }
                let after = rest[start + cut..].to_vec();
                input.truncate(array.at);
                input.extend_from_slice(format!("${}\r\n", length - cut).as_bytes());
                input.extend_from_slice(&after);
                continue;
            }
            if length > self.longest() && !self.cuts_oversized {
                array.excess.get_or_insert(Limit::Body);
            } else if array.at + end > self.max_request {
                array.excess.get_or_insert(Limit::Request);
            }
            match rest.get(end - 2..end) {
                _ if array.excess.is_some() => array.unskipped = end,
                Some(b"\r\n") => array.at += end,
                Some(_) => return Err(broken("invalid CRLF in request")),
                None => return Err(Parsed::Incomplete),
            }
            array.left -= 1;
        }
    }
}

fn broken(cause: &str) -> Parsed {
    Parsed::Broken(cause.to_owned())
}

/// Tells `POST / HTTP/1.1` from a push of the value `HTTP/1.1`.
fn is_method(line: &[u8]) -> bool {
    super::table::find(line.split(|&byte| byte == b' ').next().unwrap_or(line)).is_none()
}

/// An integer as Redis reads one: without a plus sign or a leading zero.
pub fn integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => std::str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

/// The string at the start of `input` and its length on the wire, if it is whole and in the usual form.
#[inline(always)]
pub fn whole_bulk(input: &[u8], most: usize) -> Option<(&[u8], usize)> {
    let [b'$', b'1'..=b'9', ..] = input else { return None };
    let end = input.iter().take(12).position(|&byte| byte == b'\r')?;
    let length = usize::try_from(number(&input[1..end])?).ok().filter(|&length| length <= most)?;
    let (value, rest) = input[end..].strip_prefix(b"\r\n")?.split_at_checked(length)?;
    rest.starts_with(b"\r\n").then_some((value, end + length + 4))
}

/// The strings of the array that starts `bytes`, which has been parsed before, and what follows it.
pub fn arguments(mut bytes: &[u8]) -> (Vec<&[u8]>, &[u8]) {
    fn head(bytes: &mut &[u8]) -> Option<usize> {
        let (line, rest) = bytes.split_at(memchr::memchr(b'\n', bytes)? + 1);
        *bytes = rest;
        number(line.get(1..)?.trim_ascii_end())?.try_into().ok()
    }
    let strings = (0..head(&mut bytes).unwrap_or(0)).map_while(|_| {
        let length = head(&mut bytes)?;
        let string = bytes.get(..length)?;
        bytes = bytes.get(length + 2..)?;
        Some(string)
    });
    (strings.collect(), bytes)
}

/// The words of an inline command, with Redis's quotes and escapes. `None` if a quote is out of place.
fn split(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let end = line.iter().position(|byte| b" \t\r\"'".contains(byte)).unwrap_or(line.len());
        let mut word = line[..end].to_vec();
        line = match &line[end..] {
            [quote @ (b'"' | b'\''), rest @ ..] => unquote(*quote, rest, &mut word)?,
            rest => rest,
        };
        words.push(word);
    }
}

/// Adds what lies before the closing quote to `word`, and returns what follows it.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let byte;
        (byte, text) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let Ok([byte]) = const_hex::decode_to_array([*high, *low]) =>
            {
                (byte, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => {
                let known = b"nrtba".iter().position(|letter| letter == escaped);
                (known.map_or(*escaped, |at| b"\n\r\t\x08\x07"[at]), rest)
            }
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        word.push(byte);
    }
}
