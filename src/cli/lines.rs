//! Lines from a stream that may never end, as they arrive and in bounded memory.

use std::io;
use std::io::Read;

use crate::model::text;
use crate::model::text::{BYTE_ORDER_MARK, BadText};

const CHUNK: usize = 256 * 1024;

/// Input that starts with this many bytes without a line feed may end its lines with CR.
const CR_EVIDENCE: usize = 64 * 1024;

#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    /// From 1, counting empty lines too.
    pub number: u64,
    /// The line without its line end, or why it cannot be sent.
    pub text: Result<Vec<u8>, &'static str>,
}

#[derive(Clone, Copy)]
enum Encoding {
    /// Passed on as they are.
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

impl Encoding {
    /// The encoding that `head` is marked as, and the length of the mark.
    fn detect(head: &[u8]) -> io::Result<(Self, usize)> {
        if let Err(wide @ BadText::Wide(_)) = text::unmark(head) {
            return Err(io::Error::other(wide));
        }
        Ok(match head {
            [0x1F, 0x8B, 8, ..] => {
                return Err(io::Error::other("it is gzip; pipe it through zcat"));
            }
            [0xFF, 0xFE, ..] => (Self::Utf16(u16::from_le_bytes), 2),
            [0xFE, 0xFF, ..] => (Self::Utf16(u16::from_be_bytes), 2),
            _ if head.starts_with(BYTE_ORDER_MARK) => (Self::Bytes, BYTE_ORDER_MARK.len()),
            _ => (Self::Bytes, 0),
        })
    }

    fn width(self) -> usize {
        match self {
            Self::Bytes => 1,
            Self::Utf16(_) => 2,
        }
    }

    /// The offset of the first line feed, or of the first `other`.
    fn find_line_end(self, bytes: &[u8], other: u8) -> Option<usize> {
        match self {
            Self::Bytes => memchr::memchr2(b'\n', other, bytes),
            Self::Utf16(unit) => {
                let mut units = bytes.as_chunks().0.iter();
                units
                    .position(|&pair| [b'\n', other].map(u16::from).contains(&unit(pair)))
                    .map(|at| 2 * at)
            }
        }
    }

    fn decode(self, bytes: &[u8]) -> Option<Vec<u8>> {
        let Self::Utf16(unit) = self else { return Some(bytes.to_vec()) };
        let (pairs, []) = bytes.as_chunks() else { return None };
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok().map(String::into_bytes)
    }
}

pub struct Lines<R> {
    input: R,
    max_line: usize,
    encoding: Encoding,
    /// What ends a line besides a line feed. It is CR once the input has shown that it has only those.
    line_end: u8,
    chunk: Vec<u8>,
    /// What has been read and not handed out.
    pending: Vec<u8>,
    /// How much of `pending` is known to hold no newline.
    searched: usize,
    /// The start of the current line has been thrown away.
    overlong: bool,
    ended: bool,
    count: u64,
}

impl<R: Read> Lines<R> {
    /// Reads as far as it takes to tell the encoding.
    pub fn new(input: R, max_line: usize) -> io::Result<Self> {
        let mut lines = Self {
            input,
            max_line,
            encoding: Encoding::Bytes,
            line_end: b'\n',
            chunk: vec![0; CHUNK],
            pending: Vec::new(),
            searched: 0,
            overlong: false,
            ended: false,
            count: 0,
        };
        while lines.pending.len() < 4 && !lines.pending.contains(&b'\n') && !lines.ended {
            lines.fill()?;
        }
        let mark;
        (lines.encoding, mark) = Encoding::detect(&lines.pending[..lines.pending.len().min(4)])?;
        lines.pending.drain(..mark);
        Ok(lines)
    }

    /// The lines that are there now, other than empty ones. It blocks only if there are none, and
    /// returns none only at the end.
    pub fn read(&mut self) -> io::Result<Vec<Line>> {
        loop {
            let lines = self.split();
            if !lines.is_empty() || self.ended {
                return Ok(lines);
            }
            self.fill()?;
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        match self.input.read(&mut self.chunk) {
            Ok(0) => self.ended = true,
            Ok(count) => self.pending.extend_from_slice(&self.chunk[..count]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn split(&mut self) -> Vec<Line> {
        let width = self.encoding.width();
        let mut pending = std::mem::take(&mut self.pending);
        let mut lines = Vec::new();
        let mut start = 0;
        let find = |bytes, other| self.encoding.find_line_end(bytes, other);
        let has_waited = self.ended || pending.len() >= CR_EVIDENCE.min(self.max_line);
        if self.count == 0
            && has_waited
            && find(&pending, b'\n').is_none()
            && find(&pending, b'\r').is_some()
        {
            self.line_end = b'\r';
            self.searched = 0;
        }
        loop {
            // NULs are skipped as they come, so that no run of them is too long.
            if matches!(self.encoding, Encoding::Bytes) && !self.overlong {
                start += text::leading_nuls(&pending[start..]);
                self.searched = self.searched.max(start);
            }
            let rest = &pending[self.searched..];
            let Some(offset) = self.encoding.find_line_end(rest, self.line_end) else { break };
            let end = self.searched + offset;
            lines.extend(self.finish(&pending[start..end]));
            start = end + width;
            self.searched = start;
        }
        if self.ended {
            lines.extend(self.finish(&pending[start..]));
            start = pending.len();
        } else if pending.len() - start > self.max_line.saturating_add(2).saturating_mul(width) {
            self.overlong = true;
            // Half a UTF-16 unit stays, or every later one would be misread.
            start = pending.len() - pending.len() % width;
        }
        pending.drain(..start);
        self.searched = pending.len() - pending.len() % width;
        self.pending = pending;
        lines
    }

    fn finish(&mut self, bytes: &[u8]) -> Option<Line> {
        const TOO_LONG: &str = "the line is longer than --max-line";
        self.count += 1;
        let text = match (std::mem::take(&mut self.overlong), self.encoding.decode(bytes)) {
            (true, _) => Err(TOO_LONG),
            (_, None) => Err("the line is not valid UTF-16"),
            (_, Some(mut text)) => {
                text.pop_if(|last| *last == b'\r');
                if text.is_empty() {
                    return None;
                }
                if text.len() > self.max_line { Err(TOO_LONG) } else { Ok(text) }
            }
        };
        Some(Line { number: self.count, text })
    }
}
