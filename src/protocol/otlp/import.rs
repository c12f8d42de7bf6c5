//! From an `ExportLogsServiceRequest` to messages.

use std::fmt::Write;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use super::fields::{Value, all, fields, without};
use super::values::{as_string, key_and_value, put_lossy, put_text, to_body};
use super::{
    BadRequest, EVENT_NAME, OWN_BODY, SCOPE_NAME, SCOPE_VERSION, SEVERITIES, SEVERITY,
    SEVERITY_NUMBER, SPAN_ID, STRING_BODY, TIMESTAMP, TRACE_ID,
};
use crate::model::{Headers, Message};

/// What a resource and a scope leave of the limits on headers, so that a record's fields always show.
const FOR_FIELDS: HeaderBudget = HeaderBudget { count: 8, bytes: 1024 };

#[derive(Clone, Copy)]
pub struct Limits {
    /// For a record, a scope and a resource each.
    pub max_message: usize,
    /// For all the messages together.
    pub memory: usize,
}

#[derive(Default)]
pub struct Imported {
    pub messages: Vec<Message>,
    /// How many records were left out for their size.
    pub too_large: usize,
    pub memory_size: usize,
}

/// Whether the body has the outline of a request.
pub fn is_request(body: &[u8]) -> bool {
    fields(body).all(|field| {
        let resource = field.ok().filter(|it| it.number == 1).and_then(|it| it.bytes().ok());
        resource.is_some_and(|resource| fields(resource).all(|field| field.is_ok()))
    })
}

/// `common` are the headers that the sender and the broker give all the messages.
pub fn import(
    request: &[u8],
    common: Option<&Headers>,
    limits: Limits,
) -> Result<Imported, BadRequest> {
    let mut importer = Importer { limits, imported: Imported::default(), pairs: Pairs::default() };
    let mut last = None::<(Headers, HeaderBudget)>;
    for resource_logs in all(request, 1) {
        let resource_logs = resource_logs?;
        let mut resource = last.take();
        let attachment = without(resource_logs, 2)?;
        // Some senders repeat the resource for each record.
        resource.take_if(|(known, _)| known.attachment() != attachment);
        if resource.is_none() && attachment.len() <= limits.max_message {
            resource = Some(importer.resource(attachment, common)?);
        }
        for scope_logs in all(resource_logs, 2) {
            importer.scope(scope_logs?, resource.as_ref())?;
        }
        last = resource;
    }
    Ok(importer.imported)
}

struct Importer {
    limits: Limits,
    imported: Imported,
    pairs: Pairs,
}

impl Importer {
    fn resource(
        &mut self,
        attachment: Vec<u8>,
        common: Option<&Headers>,
    ) -> Result<(Headers, HeaderBudget), BadRequest> {
        let pairs = self.pairs.begin(HeaderBudget {
            count: Headers::MAX_COUNT - FOR_FIELDS.count,
            bytes: Headers::MAX_BYTES - FOR_FIELDS.bytes,
        });
        Headers::pairs(common).for_each(|(name, value)| pairs.add_common(name, value));
        for resource in all(&attachment, 1) {
            pairs.add_attributes(resource?, 1)?;
        }
        Ok((self.finish(attachment, None)?, self.pairs.left))
    }

    /// Without a `resource`, that was too large.
    fn scope(
        &mut self,
        scope_logs: &[u8],
        resource: Option<&(Headers, HeaderBudget)>,
    ) -> Result<(), BadRequest> {
        let attachment = without(scope_logs, 2)?;
        let Some((resource, left)) =
            resource.filter(|_| attachment.len() <= self.limits.max_message)
        else {
            self.imported.too_large += all(scope_logs, 2).count();
            return Ok(());
        };
        let pairs = self.pairs.begin(*left);
        for scope in all(&attachment, 1) {
            let scope = scope?;
            for (name, number) in [(SCOPE_NAME, 1), (SCOPE_VERSION, 2)] {
                all(scope, number)
                    .try_for_each(|text| text.map(|text| pairs.add_field(name, text)))?;
            }
            pairs.add_attributes(scope, 3)?;
        }
        let scope = self.finish(attachment, Some(resource))?;
        let HeaderBudget { count, bytes } = self.pairs.left;
        let left =
            HeaderBudget { count: count + FOR_FIELDS.count, bytes: bytes + FOR_FIELDS.bytes };
        all(scope_logs, 2).try_for_each(|record| self.record(record?, &scope, left))
    }

    fn record(
        &mut self,
        record: &[u8],
        scope: &Headers,
        left: HeaderBudget,
    ) -> Result<(), BadRequest> {
        if record.len() > self.limits.max_message.saturating_add(Headers::MAX_BYTES) {
            self.imported.too_large += 1;
            return Ok(());
        }
        let pairs = self.pairs.begin(left);
        let mut body = None;
        let mut bodies = 0;
        let mut severity = 0;
        let mut has_severity_text = false;
        for field in fields(record) {
            let field = field?;
            match (field.number, field.value) {
                (1, Value::Fixed64(time @ 1..)) => pairs.add(TIMESTAMP, |out| {
                    let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(time);
                    let _ = write!(out, "{}", humantime::format_rfc3339_nanos(time));
                }),
                (2, Value::Varint(number)) => severity = number as usize,
                (3, Value::Bytes(text)) => {
                    has_severity_text = !text.is_empty();
                    pairs.add_field(SEVERITY, text);
                }
                (5, Value::Bytes(value)) => {
                    (body, bodies) = (Some((value, field.whole)), bodies + 1)
                }
                (9, Value::Bytes(id)) => pairs.add_id(TRACE_ID, id),
                (10, Value::Bytes(id)) => pairs.add_id(SPAN_ID, id),
                (12, Value::Bytes(name)) => pairs.add_field(EVENT_NAME, name),
                (1 | 11, Value::Fixed64(_)) | (7, Value::Varint(_)) | (8, Value::Fixed32) => {}
                (1..=3 | 5 | 7..=12, _) => return Err(BadRequest::NotProtobuf),
                _ => {}
            }
        }
        if let Some(name) = severity.checked_sub(1).and_then(|level| SEVERITIES.get(level / 4)) {
            pairs.add_field(SEVERITY_NUMBER, itoa::Buffer::new().format(severity).as_bytes());
            pairs.add_field(SEVERITY, if has_severity_text { &[] } else { name.as_bytes() });
        }
        pairs.add_attributes(record, 6)?;

        let (value, field) = body.unwrap_or((&[], &record[..0]));
        let (body, attachment) = match as_string(value).filter(|_| bodies == 1) {
            Some(text) => {
                let (before, rest) =
                    record.split_at(field.as_ptr().addr() - record.as_ptr().addr());
                (text.into(), [&[STRING_BODY], before, &rest[field.len()..]].concat())
            }
            None => (to_body(value)?, [&[OWN_BODY], record].concat()),
        };
        if body.len() > self.limits.max_message {
            self.imported.too_large += 1;
            return Ok(());
        }
        let mut message = Message::new(&*body);
        message.set_headers(Some(self.finish(attachment, Some(scope))?));
        self.count(message.memory_size())?;
        self.imported.messages.push(message);
        Ok(())
    }

    fn finish(
        &mut self,
        attachment: Vec<u8>,
        base: Option<&Headers>,
    ) -> Result<Headers, BadRequest> {
        let Pairs { text, places, .. } = &self.pairs;
        // Of two with one name, the later stays, and that must be the one that was added first.
        let mut pairs = Vec::from_iter(
            places.iter().rev().map(|(name, end)| (&text[name.clone()], &text[name.end..*end])),
        );
        let layer = Headers::layer(&mut pairs, attachment.into(), base.cloned());
        self.count(layer.layer_memory_size()).map(|()| layer)
    }

    fn count(&mut self, bytes: usize) -> Result<(), BadRequest> {
        self.imported.memory_size += bytes;
        let most = self.limits.memory;
        if self.imported.memory_size > most { Err(BadRequest::TooLarge(most)) } else { Ok(()) }
    }
}

/// What is left of the limits on a message's headers.
#[derive(Clone, Copy, Default)]
struct HeaderBudget {
    count: usize,
    bytes: usize,
}

/// The headers of one layer while they are collected.
#[derive(Default)]
struct Pairs {
    text: String,
    /// Where each name lies, and where the value after it ends.
    places: Vec<(Range<usize>, usize)>,
    left: HeaderBudget,
}

impl Pairs {
    fn begin(&mut self, left: HeaderBudget) -> &mut Self {
        self.text.clear();
        self.places.clear();
        self.left = left;
        self
    }

    #[inline]
    fn add(&mut self, name: &str, write: impl FnOnce(&mut String)) {
        let start = self.text.len();
        self.text.push_str(name);
        write(&mut self.text);
        let HeaderBudget { count, bytes } = self.left;
        let end = self.text.len();
        match (count.checked_sub(1), bytes.checked_sub(end - start)) {
            (Some(count), Some(bytes)) if !name.is_empty() && !Headers::is_reserved(name) => {
                self.places.push((start..start + name.len(), end));
                self.left = HeaderBudget { count, bytes };
            }
            _ => self.text.truncate(start),
        }
    }

    /// It has been checked already, and may be one of the broker's.
    fn add_common(&mut self, name: &str, value: &str) {
        let start = self.text.len();
        self.text.extend([name, value]);
        self.places.push((start..start + name.len(), self.text.len()));
        if !Headers::is_reserved(name) {
            self.left.count = self.left.count.saturating_sub(1);
            self.left.bytes = self.left.bytes.saturating_sub(name.len() + value.len());
        }
    }

    #[inline]
    fn add_field(&mut self, name: &str, text: &[u8]) {
        if !text.is_empty() {
            self.add(name, |out| put_lossy(text, out));
        }
    }

    /// An id of zeros stands for none.
    fn add_id(&mut self, name: &str, id: &[u8]) {
        let mut digits = [0; 32];
        if let Some(digits) =
            digits.get_mut(..2 * id.len()).filter(|_| id.iter().any(|&byte| byte != 0))
        {
            let _ = hex::encode_to_slice(id, digits);
            self.add_field(name, digits);
        }
    }

    /// Adds the pairs that `message` has under this number.
    fn add_attributes(&mut self, message: &[u8], number: u32) -> Result<(), BadRequest> {
        for pair in all(message, number) {
            let (key, value) = key_and_value(pair?)?;
            let mut result = Ok(());
            self.add(std::str::from_utf8(key).unwrap_or_default(), |out| {
                result = put_text(value, out)
            });
            result?;
        }
        Ok(())
    }
}
