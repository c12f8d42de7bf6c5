//! From an `ExportLogsServiceRequest` to messages.

use std::fmt::Write;
use std::ops::Range;

use opentelemetry_proto::tonic::logs::v1::LogRecord;
use prost::Message as _;

use super::edit::{record_defaults, with_common_names};
use super::fields::{Value, all, fields, without};
use super::values::{as_string, key_and_value, put_lossy, put_text, to_body};
use super::{
    BadRequest, EVENT_NAME, OWN_BODY, SCOPE_NAME, SCOPE_VERSION, SEVERITIES, SEVERITY, SPAN_ID,
    STRING_BODY, TIMESTAMP, TRACE_ID,
};
use crate::model::fields::SEVERITY_NUMBER;
use crate::model::{Headers, Refusal, Time};
use crate::protocol::records::{Limits, Records};

/// What a resource and a scope leave of the limits on headers, so that a record's fields always show.
const FOR_FIELDS: HeaderBudget = HeaderBudget { count: 8, bytes: 1024 };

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
) -> Result<Records, BadRequest> {
    let defaults = common.map(record_defaults).filter(|it| *it != LogRecord::default());
    let mut importer =
        Importer { records: Records::new(limits), pairs: Pairs::default(), defaults };
    let mut last = None::<(Headers, HeaderBudget)>;
    for resource_logs in all(request, 1) {
        let resource_logs = resource_logs?;
        let attachment = without(resource_logs, 2)?;
        let is_within_limit = attachment.len() <= limits.max_message;
        let named =
            common.filter(|_| is_within_limit).and_then(|it| with_common_names(&attachment, it));
        let attachment = named.unwrap_or(attachment);
        let resource = match last.take() {
            // Some senders repeat the resource for each record.
            Some(known) if known.0.attachment() == attachment => Ok(known),
            _ if !is_within_limit => Err(Refusal::TooLarge),
            _ => or_refusal(importer.resource(attachment, common))?,
        };
        for scope_logs in all(resource_logs, 2) {
            importer.add_scope(scope_logs?, resource.as_ref())?;
        }
        last = resource.ok();
    }
    Ok(importer.records)
}

/// A value that nests too deep costs only the records that it belongs to.
fn or_refusal<T>(result: Result<T, BadRequest>) -> Result<Result<T, Refusal>, BadRequest> {
    match result {
        Err(BadRequest::TooDeep) => {
            Ok(Err(Refusal::Malformed("a value nests more than 24 levels deep")))
        }
        other => other.map(Ok),
    }
}

struct Importer {
    records: Records,
    pairs: Pairs,
    /// What the request's headers give the records that lack it.
    defaults: Option<LogRecord>,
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

    /// If its `resource` was refused, so are its records.
    fn add_scope(
        &mut self,
        scope_logs: &[u8],
        resource: Result<&(Headers, HeaderBudget), &Refusal>,
    ) -> Result<(), BadRequest> {
        let attachment = without(scope_logs, 2)?;
        let scope = match resource {
            Err(refusal) => Err(refusal.clone()),
            Ok(_) if attachment.len() > self.records.limits.max_message => Err(Refusal::TooLarge),
            Ok(resource) => or_refusal(self.scope(attachment, resource))?,
        };
        for record in all(scope_logs, 2) {
            let record = record?;
            let added = match &scope {
                Ok((scope, left)) => or_refusal(self.record(record, scope, *left))?,
                Err(refusal) => Err(refusal.clone()),
            };
            added.or_else(|refusal| self.records.reject(refusal))?;
        }
        Ok(())
    }

    fn scope(
        &mut self,
        attachment: Vec<u8>,
        (resource, left): &(Headers, HeaderBudget),
    ) -> Result<(Headers, HeaderBudget), BadRequest> {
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
        Ok((scope, left))
    }

    fn record(
        &mut self,
        record: &[u8],
        scope: &Headers,
        left: HeaderBudget,
    ) -> Result<(), BadRequest> {
        if record.len() > self.records.limits.max_message.saturating_add(Headers::MAX_BYTES) {
            return Ok(self.records.reject(Refusal::TooLarge)?);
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
                    let _ = write!(out, "{}", Time(time).display_exactly());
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
        let given = self.defaults.as_ref().map(|defaults| pairs.lacking(defaults));
        pairs.add_attributes(record, 6)?;

        let (value, field) = body.unwrap_or((&[], &record[..0]));
        let (body, mut attachment) = match as_string(value).filter(|_| bodies == 1) {
            Some(text) => {
                let (before, rest) =
                    record.split_at(field.as_ptr().addr() - record.as_ptr().addr());
                (text.into(), [&[STRING_BODY], before, &rest[field.len()..]].concat())
            }
            None => (to_body(value)?, [&[OWN_BODY], record].concat()),
        };
        if body.len() > self.records.limits.max_message {
            return Ok(self.records.reject(Refusal::TooLarge)?);
        }
        attachment.extend(given.iter().flat_map(LogRecord::encode_to_vec));
        let headers = self.finish(attachment, Some(scope))?;
        Ok(self.records.push(&body, headers)?)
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
        self.records.count(layer.layer_memory_size())?;
        Ok(layer)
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

    /// Those of `defaults` for which no pair has been added.
    fn lacking(&self, defaults: &LogRecord) -> LogRecord {
        let mut lacking = defaults.clone();
        for (name, _) in &self.places {
            match &self.text[name.clone()] {
                TIMESTAMP => lacking.time_unix_nano = 0,
                SEVERITY => {
                    lacking.severity_number = 0;
                    lacking.severity_text.clear();
                }
                TRACE_ID => lacking.trace_id.clear(),
                SPAN_ID => lacking.span_id.clear(),
                _ => {}
            }
        }
        lacking
    }

    /// An id of zeros stands for none.
    fn add_id(&mut self, name: &str, id: &[u8]) {
        let mut digits = [0; 32];
        if let Some(digits) =
            digits.get_mut(..2 * id.len()).filter(|_| id.iter().any(|&byte| byte != 0))
        {
            let _ = const_hex::encode_to_slice(id, digits);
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
