//! The header of a syslog record: RFC 5424, RFC 3164, and what senders make of those.
//!
//! Any part may be missing, so each is taken only if it looks like one. The rest is the text.
//!
//! The crates for this either take a whole header or none, or take any word for a tag.

use std::borrow::Cow;

use super::record::closing_quote;
use super::severity::Rank;
use crate::model::text::BYTE_ORDER_MARK;

pub const TIMESTAMP: &str = "syslog.timestamp";
pub const SEVERITY: &str = "syslog.severity";
pub const HOST: &str = "syslog.hostname";
pub const PROGRAM: &str = "syslog.appname";
pub const FACILITY: &str = "syslog.facility";
const PROCESS: &str = "syslog.procid";
const MESSAGE_ID: &str = "syslog.msgid";

const SEVERITIES: [&str; 8] =
    ["emerg", "alert", "crit", "err", "warning", "notice", "info", "debug"];

#[rustfmt::skip]
const FACILITIES: [&str; 24] = [
    "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news",
    "uucp", "cron", "authpriv", "ftp", "ntp", "audit", "alert", "clock",
    "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7",
];

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

const MAX_WORD: usize = 255;

/// Structured data beyond this many parts stays in the text.
const MAX_PARTS: usize = 256;

pub type Part<'a> = (Cow<'a, str>, Cow<'a, str>);

pub struct Syslog<'a> {
    pub parts: Vec<Part<'a>>,
    /// What follows the parts.
    pub text: &'a [u8],
}

impl<'a> Syslog<'a> {
    /// `None` unless `body` starts with a priority.
    pub fn read(body: &'a [u8]) -> Option<Self> {
        let rest = body.strip_prefix(b"<")?;
        let digits = rest.iter().take(3).take_while(|byte| byte.is_ascii_digit()).count();
        let text = rest[digits..].strip_prefix(b">")?;
        let priority: usize = str::from_utf8(&rest[..digits]).ok()?.parse().ok()?;
        let facility = FACILITIES.get(priority / 8)?;
        let mut record = Self { parts: Vec::with_capacity(8), text };
        record.add(SEVERITY, SEVERITIES[priority % 8]);
        record.add(FACILITY, facility);
        let is_dated = |rest| word(rest).is_some_and(|(time, _)| time == "-" || is_iso_time(time));
        match text.strip_prefix(b"1 ").filter(|rest| is_dated(rest)) {
            Some(rest) => record.read_rfc_5424(rest),
            None => record.read_rfc_3164(),
        }
        record.text = record.text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(record.text);
        Some(record)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.parts.iter().find(|(own, _)| own == name).map(|(_, value)| &**value)
    }

    fn add(&mut self, name: &'static str, value: &'a str) {
        self.parts.push((name.into(), value.into()));
    }

    fn read_rfc_5424(&mut self, after_version: &'a [u8]) {
        self.text = after_version;
        let is_id = |word: &str| !word.starts_with(['[', '{']);
        let places = [
            (TIMESTAMP, is_iso_time as fn(&str) -> bool),
            (HOST, is_host),
            (PROGRAM, is_program),
            (PROCESS, is_id),
            (MESSAGE_ID, is_id),
        ];
        for (name, fits) in places {
            match word(self.text) {
                Some(("-", rest)) => self.text = rest,
                Some((value, rest)) if fits(value) => {
                    self.add(name, value);
                    self.text = rest;
                }
                _ => break,
            }
        }
        if let Some(("-", rest)) = word(self.text) {
            self.text = rest;
            return;
        }
        while let Some((mut parts, rest)) = element(self.text, MAX_PARTS - self.parts.len()) {
            self.parts.append(&mut parts);
            self.text = rest;
            if let Some(text) = rest.strip_prefix(b" ") {
                self.text = text;
                break;
            }
        }
    }

    fn read_rfc_3164(&mut self) {
        let start = self.text.trim_ascii_start();
        let iso_time = word(start).filter(|(time, _)| is_iso_time(time));
        // Without a time before it, a first word is far more likely text than a host.
        if let Some((time, rest)) = iso_time.or_else(|| yearless_time(start)) {
            self.add(TIMESTAMP, time.trim_end_matches(':'));
            self.text = rest;
            if let Some((host, rest)) = word(rest)
                && is_host(host)
                && !rest.is_empty()
                && tag(self.text).is_none()
            {
                self.add(HOST, host);
                self.text = rest;
                // rsyslog forwards the name from an RFC 5424 record without a colon.
                if let Some((program, rest)) = split_while(rest, belongs_in_program)
                    && let Some(json) = rest.strip_prefix(b" ").filter(|it| it.starts_with(b"{\""))
                {
                    self.add(PROGRAM, program);
                    self.text = json;
                }
            }
        }
        if let Some((program, process, rest)) = tag(self.text) {
            self.add(PROGRAM, program);
            process.into_iter().for_each(|process| self.add(PROCESS, process));
            self.text = rest;
        }
    }
}

/// The printable ASCII up to the next blank, and what follows that blank.
fn word(text: &[u8]) -> Option<(&str, &[u8])> {
    let (word, rest) = split_while(text, |byte| byte.is_ascii_graphic())?;
    Some((word, after_blank(rest)?))
}

/// A run of ASCII that is neither empty nor too long, and the rest.
fn split_while(text: &[u8], belongs: impl Fn(u8) -> bool) -> Option<(&str, &[u8])> {
    let length = text.iter().take(MAX_WORD + 1).take_while(|&&byte| belongs(byte)).count();
    let (run, rest) = text.split_at(length);
    Some((str::from_utf8(run).ok().filter(|_| (1..=MAX_WORD).contains(&length))?, rest))
}

fn after_blank(text: &[u8]) -> Option<&[u8]> {
    if text.is_empty() { Some(text) } else { text.strip_prefix(b" ") }
}

fn is_iso_time(word: &str) -> bool {
    matches!(word.as_bytes(), [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, b'T', ..])
}

/// `Mar  3 10:15:42`. Some devices add a year before or after the time of day.
fn yearless_time(text: &[u8]) -> Option<(&str, &[u8])> {
    let is_digits = |word: &str| word.bytes().all(|byte| byte.is_ascii_digit());
    let after_year = |text| match word(text) {
        Some((year, rest)) if year.len() == 4 && year.starts_with("20") && is_digits(year) => rest,
        _ => text,
    };
    let (_, rest) = word(text).filter(|(month, _)| MONTHS.contains(month))?;
    let (_, rest) = word(rest.trim_ascii_start()).filter(|(day, _)| is_digits(day))?;
    let (clock, rest) = word(after_year(rest))?;
    let is_clock = clock.contains(':') && clock.split([':', '.']).all(is_digits);
    let rest = after_year(rest);
    let time = str::from_utf8(&text[..text.len() - rest.len()]).ok()?;
    is_clock.then(|| (time.trim_ascii_end(), rest))
}

/// A name, or an address of either version.
fn is_host(word: &str) -> bool {
    let is_name = word.starts_with(|first: char| first.is_ascii_alphanumeric())
        && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    is_name || word.parse::<std::net::Ipv6Addr>().is_ok()
}

fn belongs_in_program(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-/@+#()".contains(&byte)
}

/// RFC 5424 has a place for it, so there it may be an image's name with its colon.
fn is_program(word: &str) -> bool {
    word.bytes().all(|byte| belongs_in_program(byte) || byte == b':')
}

/// `name: `, `name[id]:` or `name[id] `, as the name, the id and the rest.
fn tag(text: &[u8]) -> Option<(&str, Option<&str>, &[u8])> {
    let (name, rest) = split_while(text, belongs_in_program)?;
    if name.starts_with('@') || !name.contains(char::is_alphabetic) {
        return None;
    }
    let Some(inside) = rest.strip_prefix(b"[") else {
        let rest = after_blank(rest.strip_prefix(b":")?)?;
        // A line may well start with `ERROR: `.
        return Rank::from_name(name).is_none().then_some((name, None, rest));
    };
    let (process, rest) = split_while(inside, |byte| byte.is_ascii_graphic() && byte != b']')?;
    let rest = match rest.strip_prefix(b"]")? {
        [b':', rest @ ..] => after_blank(rest).unwrap_or(rest),
        rest => after_blank(rest)?,
    };
    Some((name, Some(process), rest))
}

/// `[id name="value" …]`, as at most `most` parts, and the rest. One without a value could be text.
fn element(text: &[u8], most: usize) -> Option<(Vec<Part<'_>>, &[u8])> {
    let belongs_in_name = |byte: u8| byte.is_ascii_graphic() && !b"=]\"".contains(&byte);
    let (id, mut rest) = split_while(text.strip_prefix(b"[")?, belongs_in_name)?;
    let mut parts = Vec::new();
    while let Some(pair) = rest.strip_prefix(b" ").filter(|_| parts.len() < most) {
        let (name, after) = split_while(pair, belongs_in_name)?;
        let quoted = after.strip_prefix(b"=\"")?;
        let end = closing_quote(quoted, 0)?;
        let value = str::from_utf8(&quoted[..end]).ok()?;
        parts.push((format!("syslog.{id}.{name}").into(), unescape(value)));
        rest = &quoted[end + 1..];
    }
    let rest = rest.strip_prefix(b"]")?;
    (!parts.is_empty()).then_some((parts, rest))
}

/// A backslash escapes only itself, a quote and a closing bracket.
fn unescape(value: &str) -> Cow<'_, str> {
    if !value.contains('\\') {
        return value.into();
    }
    let pieces = value.split(r"\\").map(|piece| piece.replace("\\\"", "\"").replace(r"\]", "]"));
    Vec::from_iter(pieces).join(r"\").into()
}
