//! Fields: a view of a message's headers and body, computed when asked for and never stored.

mod names;
mod record;
mod severity;
mod syslog;
#[cfg(test)]
mod tests;
mod timestamp;
mod value;

use std::borrow::Cow;
use std::cell::OnceCell;

use names::Candidates;
pub use names::{FieldNames, Fixed};
pub use record::Record;
use record::opens_object;
pub use severity::{Rank, Severity};
use syslog::Syslog;
pub use timestamp::parse_timestamp;
pub use value::Value;

use super::{Headers, Message, Time};

/// The header in which an OTLP record has its severity as a number.
pub const SEVERITY_NUMBER: &str = "severity_number";

/// Where a field comes from. A name is looked up in this order, so that what a program says of itself
/// counts for more than what a shipper says of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Header,
    /// The record that a shipper has wrapped in its own.
    Wrapped,
    Body,
    SyslogHeader,
}

/// A field of fixed meaning, and where it was found.
#[derive(Debug)]
pub struct Found<'a, T> {
    pub value: T,
    pub source: Source,
    pub name: &'a str,
}

pub struct Fields<'a> {
    headers: Option<&'a Headers>,
    body: &'a [u8],
    names: &'a FieldNames,
    /// Otherwise only a syslog header is read of the body.
    reads_records: bool,
    header_candidates: OnceCell<Candidates>,
    content: OnceCell<Content<'a>>,
}

/// What has been read of a body.
struct Content<'a> {
    syslog: Option<Syslog<'a>>,
    record: Option<(Record<'a>, Candidates)>,
    /// A record in the text of one of that record's fields, and that field's name.
    wrapped: Option<(Record<'static>, Candidates, &'static str)>,
}

impl<'a> Fields<'a> {
    #[inline]
    pub fn new(headers: Option<&'a Headers>, body: &'a [u8], names: &'a FieldNames) -> Self {
        Self {
            headers,
            body,
            names,
            reads_records: true,
            header_candidates: OnceCell::new(),
            content: OnceCell::new(),
        }
    }

    #[inline]
    pub fn of(message: &'a Message, names: &'a FieldNames) -> Self {
        Self::new(message.headers(), &message.body, names)
    }

    /// A view of the headers and of a syslog header alone.
    pub fn without_records(self) -> Self {
        Self { reads_records: false, ..self }
    }

    pub fn body(&self) -> &'a [u8] {
        self.body
    }

    pub fn headers(&self) -> Option<&'a Headers> {
        self.headers
    }

    /// A null counts as missing. A timestamp comes as RFC 3339, and a severity as the name of its level.
    pub fn get(&self, name: &str) -> Option<Value<'_>> {
        let text = match name.parse() {
            Err(_) => return self.plain(name),
            Ok(Fixed::Timestamp) => self.timestamp()?.value.display_exactly().to_string().into(),
            Ok(Fixed::Severity) => self.severity()?.value.into_name(),
            Ok(Fixed::Message) => match (self.header(name), self.message()) {
                (Some(text), _) => text.into(),
                (None, Some(found)) => found.value,
                (None, None) => String::from_utf8_lossy(self.text()),
            },
            Ok(field @ (Fixed::Service | Fixed::Host)) => self.name_of(field)?.value,
            Ok(field @ (Fixed::TraceId | Fixed::SpanId)) => self.id(field, Some)?.value,
        };
        Some(Value::Text(text))
    }

    pub fn timestamp(&self) -> Option<Found<'_, Time>> {
        self.find(Fixed::Timestamp, |value| parse_timestamp(&value.into_scalar()?))
    }

    pub fn severity(&self) -> Option<Found<'_, Severity<'_>>> {
        let found = self.find(Fixed::Severity, |value| Severity::read(value.into_scalar()?));
        let Some(mut found) = found else { return self.implied_severity() };
        if found.source == Source::Header && found.value.rank.is_none() {
            let number = self.header(SEVERITY_NUMBER).and_then(|number| number.parse().ok());
            found.value.rank = number.and_then(Rank::from_number);
        }
        Some(found)
    }

    /// The service or the host.
    pub fn name_of(&self, field: Fixed) -> Option<Found<'_, Cow<'_, str>>> {
        self.find(field, |value| value.into_scalar().filter(|name| !name.is_empty()))
    }

    /// The first trace id or span id that `read` accepts.
    pub fn id<'s, T>(
        &'s self,
        field: Fixed,
        read: impl Fn(Cow<'s, str>) -> Option<T>,
    ) -> Option<Found<'s, T>> {
        self.find(field, |value| {
            let text = value.into_scalar()?;
            let place = if field == Fixed::TraceId { 1 } else { 2 };
            let is_traceparent = text.len() >= 55 && text.as_bytes()[2] == b'-';
            read(if is_traceparent { text.split('-').nth(place)?.to_owned().into() } else { text })
        })
    }

    /// The message of the body's record. Headers are left out, since they cannot stand in for a body.
    pub fn message(&self) -> Option<Found<'_, Cow<'_, str>>> {
        let read = |value| if let Value::Text(text) = value { Some(text) } else { None };
        self.find_in_body(Fixed::Message, read)
    }

    /// The body, without its syslog header.
    pub fn text(&self) -> &'a [u8] {
        self.content().syslog.as_ref().map_or(self.body, |syslog| syslog.text)
    }

    /// Shows `visit` the top level of the body, in the order of [`Source`].
    pub fn for_each_in_body<'s>(&'s self, mut visit: impl FnMut(Source, Cow<'s, str>, Value<'s>)) {
        let Content { syslog, record, wrapped } = self.content();
        let wrapper = wrapped.as_ref().map(|&(.., name)| name);
        for (name, value) in wrapped.iter().flat_map(|(record, ..)| record.iter()) {
            visit(Source::Wrapped, name, value);
        }
        for (name, value) in record.iter().flat_map(|(record, _)| record.iter()) {
            if wrapper != Some(&name) {
                visit(Source::Body, name, value);
            }
        }
        for (name, value) in syslog.iter().flat_map(|syslog| &syslog.parts) {
            visit(Source::SyslogHeader, Cow::Borrowed(name), Value::Text(Cow::Borrowed(value)));
        }
    }

    fn header(&self, name: &str) -> Option<&'a str> {
        self.headers?.get(name)
    }

    /// A field that has no other names.
    fn plain(&self, name: &str) -> Option<Value<'_>> {
        let in_records = || {
            let mut values = self.records().filter_map(|(_, record, _)| record.get(name));
            values.find(|value| *value != Value::Null)
        };
        let in_syslog = || self.content().syslog.as_ref()?.get(name);
        let text = |text| Value::Text(Cow::Borrowed(text));
        self.header(name).map(text).or_else(in_records).or_else(|| in_syslog().map(text))
    }

    /// Serilog's compact format has a time `@t`, and leaves the level out if that is information.
    fn implied_severity(&self) -> Option<Found<'_, Severity<'_>>> {
        let (source, ..) = self.records().find(|(_, record, _)| record.get("@t").is_some())?;
        Some(Found { value: Severity::read("Information".into())?, source, name: "@l" })
    }

    /// The first value of `field` that `read` accepts.
    #[inline]
    fn find<'s, T>(
        &'s self,
        field: Fixed,
        read: impl Fn(Value<'s>) -> Option<T>,
    ) -> Option<Found<'s, T>> {
        let names = || Headers::pairs_by_layer(self.headers).map(|(_, name, _)| name);
        let candidates = *self.header_candidates.get_or_init(|| self.names.candidates(names()));
        let in_headers = self.names.among(field, candidates).find_map(|name| {
            let value = read(Value::Text(self.header(name)?.into()))?;
            Some(Found { value, source: Source::Header, name })
        });
        in_headers.or_else(|| self.find_in_body(field, read))
    }

    #[inline]
    fn find_in_body<'s, T>(
        &'s self,
        field: Fixed,
        read: impl Fn(Value<'s>) -> Option<T>,
    ) -> Option<Found<'s, T>> {
        for (source, record, candidates) in self.records() {
            for name in self.names.among(field, candidates) {
                if let Some(value) = record.get(name).and_then(&read) {
                    return Some(Found { value, source, name });
                }
            }
        }
        let name = match field {
            Fixed::Timestamp => syslog::TIMESTAMP,
            Fixed::Severity => syslog::SEVERITY,
            Fixed::Service => syslog::PROGRAM,
            Fixed::Host => syslog::HOST,
            Fixed::Message | Fixed::TraceId | Fixed::SpanId => return None,
        };
        let value = read(Value::Text(self.content().syslog.as_ref()?.get(name)?.into()))?;
        Some(Found { value, source: Source::SyslogHeader, name })
    }

    #[inline]
    fn records(&self) -> impl Iterator<Item = (Source, &Record<'_>, Candidates)> {
        let Content { record, wrapped, .. } = self.content();
        let wrapped = wrapped.iter().map(|(record, names, _)| (Source::Wrapped, record, *names));
        wrapped.chain(record.iter().map(|(record, names)| (Source::Body, record, *names)))
    }

    #[inline]
    fn content(&self) -> &Content<'a> {
        self.content.get_or_init(|| self.read_body())
    }

    fn read_body(&self) -> Content<'a> {
        let syslog = Syslog::read(self.body);
        let text = match &syslog {
            // rsyslog's mark for a text that is JSON.
            Some(Syslog { text, .. }) => text.strip_prefix(b"@cee:").unwrap_or(text),
            None => self.body,
        };
        let text = self.reads_records.then(|| simdutf8::basic::from_utf8(text).ok()).flatten();
        let record = text.and_then(|text| Record::any(text.into()));
        let wrapped = record.as_ref().and_then(unwrap_record);
        let candidates = |record: &Record| self.names.candidates(record.keys());
        Content {
            syslog,
            wrapped: wrapped.map(|(inner, name)| {
                let names = candidates(&inner);
                (inner, names, name)
            }),
            record: record.map(|outer| {
                let names = candidates(&outer);
                (outer, names)
            }),
        }
    }
}

/// Whether the value of this field may be a text that is written nowhere in its message.
pub fn is_computed(name: &str) -> bool {
    [Fixed::Timestamp.name(), Fixed::Severity.name(), syslog::SEVERITY, syslog::FACILITY]
        .contains(&name)
}

/// A program's own `message` may look like logfmt by chance, so only `log` is read as that.
fn unwrap_record(record: &Record) -> Option<(Record<'static>, &'static str)> {
    ["log", "message"].into_iter().find_map(|name| {
        let Value::Text(text) = record.get(name)? else { return None };
        let is_worth_reading = opens_object(&text) || (name == "log" && text.contains('='));
        let inner = is_worth_reading.then(|| Record::any(text.into_owned().into()))??;
        Some((inner, name))
    })
}
