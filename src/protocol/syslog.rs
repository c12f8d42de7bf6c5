//! Syslog over a stream (RFC 6587). Records are found, and never parsed.

use super::text::{is_http_request, number};
use super::{Agenda, Encoded, Protocol, Reply, Step};
use crate::model::{Destination, FrontEnd, Kind, Message, Op, Outcome, Refusal, SendMode, text};

/// The most digits in an octet count.
const MAX_DIGITS: usize = 10;

#[derive(Clone, Debug)]
pub struct Syslog {
    to: Destination,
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
    pub fn new(to: Destination) -> Self {
        Self { to, past_first: false, searched: 0, skip: Skip::Bytes(0) }
    }

    fn record(&self, record: &[u8], max_body: usize, agenda: &mut Agenda) {
        match self.to.kind {
            _ if record.len() > max_body => agenda.reject(Refusal::TooLarge),
            _ if record.is_empty() => {}
            Kind::Queue => {
                agenda.queue(&self.to.name, Op::Send(Message::new(record), SendMode::Patient))
            }
            Kind::Room => agenda.publish(&self.to.name, record.into()),
        }
    }

    fn line(&mut self, line: &[u8], max_body: usize, agenda: &mut Agenda) {
        let mut line = line.strip_suffix(b"\r").unwrap_or(line);
        if !std::mem::replace(&mut self.past_first, true) {
            line = line.strip_prefix(text::BYTE_ORDER_MARK).unwrap_or(line);
            if !line.starts_with(b"<") && is_http_request(line) {
                return agenda.end(Step::Foreign);
            }
        }
        self.record(line, max_body, agenda);
    }
}

impl Protocol for Syslog {
    const FRONT_END: FrontEnd = FrontEnd::Syslog;
    const CONFIRMS_SENDS: bool = false;

    fn decode(&mut self, input: &[u8], max_body: usize, agenda: &mut Agenda) -> usize {
        match self.skip {
            Skip::Bytes(0) => {}
            Skip::Bytes(left) => {
                let skipped = input.len().min(usize::try_from(left).unwrap_or(usize::MAX));
                self.skip = Skip::Bytes(left - skipped as u64);
                return skipped;
            }
            Skip::Line => {
                let Some(end) = record_end(input) else { return input.len() };
                self.skip = Skip::Bytes(0);
                return end + 1;
            }
        }

        // Every syslog record starts with `<`, which tells a count from a line that starts with a number.
        let digits = input.iter().take(MAX_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
        if let (Some(length @ 1..), [b' ', b'<', ..]) = (number(&input[..digits]), &input[digits..])
        {
            let start = digits + 1;
            (self.past_first, self.searched) = (true, 0);
            let Some(length) = usize::try_from(length).ok().filter(|&length| length <= max_body)
            else {
                agenda.reject(Refusal::TooLarge);
                self.skip = Skip::Bytes(length);
                return start;
            };
            let Some(record) = input[start..].get(..length) else { return 0 };
            self.record(record, max_body, agenda);
            return start + length;
        }

        let limit = max_body + MAX_DIGITS + 2;
        let window = &input[..input.len().min(limit)];
        let from = std::mem::take(&mut self.searched).min(window.len());
        match record_end(&window[from..]) {
            Some(at) => {
                self.line(&input[..from + at], max_body, agenda);
                from + at + 1
            }
            None if window.len() < limit => {
                self.searched = window.len();
                0
            }
            // A first line that cannot be seen whole may be an HTTP request.
            None if !self.past_first && !input.starts_with(b"<") => {
                agenda.fail(Refusal::TooLarge);
                limit
            }
            None => {
                agenda.reject(Refusal::TooLarge);
                (self.past_first, self.skip) = (true, Skip::Line);
                limit
            }
        }
    }

    /// A last line needs no line end. A record that falls short of its count is not one.
    fn decode_last(&mut self, input: &[u8], max_body: usize, agenda: &mut Agenda) -> bool {
        let is_line = self.searched == input.len();
        if is_line {
            self.line(input, max_body, agenda);
        }
        is_line
    }

    fn encode(&mut self, reply: Reply<'_>, _: &mut Vec<u8>) -> Encoded {
        if matches!(reply, Reply::Outcome(Outcome::Done, _)) {
            Encoded::Written
        } else {
            Encoded::Unfit
        }
    }
}

/// Some senders, such as Python's, end a record with a NUL instead of a line feed.
fn record_end(input: &[u8]) -> Option<usize> {
    memchr::memchr2(b'\n', 0, input)
}
