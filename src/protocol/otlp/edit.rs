//! Carrying a script's changes over into the protobuf that a message came from.
//!
//! This happens before the message is stored, so what a script has redacted is kept nowhere.

use std::collections::BTreeMap;
use std::time::SystemTime;

use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs};
use prost::Message as _;

use super::fields::{all, without};
use super::values::to_body;
use super::{
    EVENT_NAME, OWN_BODY, Original, SCOPE_NAME, SCOPE_VERSION, SEVERITIES, SEVERITY,
    SEVERITY_NUMBER, SPAN_ID, STRING_BODY, TIMESTAMP, TRACE_ID,
};
use crate::model::{Headers, Message, RecentHeaders};

/// `before` are the headers that `message` had before a script saw it.
pub fn reconcile(message: &mut Message, before: &Headers, recent: &mut RecentHeaders) {
    let Some(mut original) = Original::of(Some(before)) else { return };
    // Protobuf's strings have to be UTF-8, so any other body leaves as bytes.
    let is_text = str::from_utf8(&message.body).is_ok();
    let has_new_body = if original.has_string_body {
        !is_text
    } else {
        let value = all(original.record, 5).flatten().last().unwrap_or_default();
        to_body(value).is_ok_and(|shown| *shown != *message.body)
    };
    if !has_new_body && message.headers() == Some(before) {
        return;
    }
    let bodiless = without(original.record, 5).unwrap_or_default();
    if has_new_body {
        original.record = &bodiless;
        original.has_string_body = is_text;
    }
    // Strings that are not UTF-8 fail here. The message then leaves as any other would.
    let Some(mut parts) = Parts::decode(&original) else {
        return message.set_headers(Headers::new(Headers::pairs(message.headers())));
    };
    if has_new_body && !is_text {
        let value = Some(any_value::Value::BytesValue(message.body.to_vec()));
        parts.record.body = Some(AnyValue { value });
    }
    let mut old = BTreeMap::from_iter(before.iter());
    for (name, value) in Headers::pairs(message.headers()) {
        if old.remove(name) != Some(value) {
            parts.set(name, Some(value));
        }
    }
    old.into_keys().for_each(|name| parts.set(name, None));

    let mut bare = |attachment: Vec<u8>, base| {
        Some(recent.share(Headers::layer(&mut Vec::new(), attachment.into(), base)).0)
    };
    let resource = bare(parts.resource.encode_to_vec(), None);
    let scope = bare(parts.scope.encode_to_vec(), resource);
    let mut record = vec![if original.has_string_body { STRING_BODY } else { OWN_BODY }];
    record.extend(parts.record.encode_to_vec());
    let headers =
        Headers::layer(&mut Headers::pairs(message.headers()).collect(), record.into(), scope);
    message.set_headers(Some(headers));
}

struct Parts {
    record: LogRecord,
    scope: ScopeLogs,
    resource: ResourceLogs,
}

impl Parts {
    fn decode(original: &Original) -> Option<Self> {
        Some(Self {
            record: LogRecord::decode(original.record).ok()?,
            scope: ScopeLogs::decode(original.scope).ok()?,
            resource: ResourceLogs::decode(original.resource).ok()?,
        })
    }

    /// `None` removes it, wherever it is.
    fn set(&mut self, name: &str, value: Option<&str>) {
        let mut is_known = self.set_field(name, value).is_some();
        let lists = [
            Some(&mut self.record.attributes),
            self.scope.scope.as_mut().map(|scope| &mut scope.attributes),
            self.resource.resource.as_mut().map(|resource| &mut resource.attributes),
        ];
        for list in lists.into_iter().flatten() {
            list.retain_mut(|pair| {
                if pair.key == name {
                    pair.value = value.map(string);
                    is_known = true;
                }
                pair.key != name || value.is_some()
            });
        }
        if let Some(value) = value.filter(|_| !is_known) {
            self.record.attributes.push(attribute(name, value));
        }
    }

    /// `None` unless there is such a field, and the value fits it.
    fn set_field(&mut self, name: &str, value: Option<&str>) -> Option<()> {
        let record = &mut self.record;
        let text = value.unwrap_or_default();
        let id = |length| hex::decode(text).ok().filter(|id| id.is_empty() || id.len() == length);
        let fits = match name {
            SEVERITY => {
                let level = SEVERITIES.iter().position(|known| {
                    text.get(..known.len()).is_some_and(|start| start.eq_ignore_ascii_case(known))
                });
                record.severity_number =
                    level.map_or(record.severity_number, |at| 4 * at as i32 + 1);
                replace(&mut record.severity_text, Some(text.to_owned()))
            }
            SEVERITY_NUMBER => replace(&mut record.severity_number, text.parse().ok()),
            TRACE_ID => replace(&mut record.trace_id, id(16)),
            SPAN_ID => replace(&mut record.span_id, id(8)),
            EVENT_NAME => replace(&mut record.event_name, Some(text.to_owned())),
            TIMESTAMP => replace(&mut record.time_unix_nano, nanos(text)),
            SCOPE_NAME => {
                replace(&mut self.scope.scope.get_or_insert_default().name, Some(text.to_owned()))
            }
            SCOPE_VERSION => replace(
                &mut self.scope.scope.get_or_insert_default().version,
                Some(text.to_owned()),
            ),
            _ => false,
        };
        fits.then_some(())
    }
}

/// Clears the field if there is no new value. Returns whether there is one.
fn replace<T: Default>(field: &mut T, new: Option<T>) -> bool {
    let fits = new.is_some();
    *field = new.unwrap_or_default();
    fits
}

fn nanos(time: &str) -> Option<u64> {
    let time = humantime::parse_rfc3339(time).ok()?;
    time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}

fn string(text: &str) -> AnyValue {
    AnyValue { value: Some(any_value::Value::StringValue(text.to_owned())) }
}

pub fn attribute(name: &str, value: &str) -> KeyValue {
    KeyValue { key: name.to_owned(), value: Some(string(value)), ..KeyValue::default() }
}
