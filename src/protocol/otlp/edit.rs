//! Carrying changes to a message over into the protobuf that it came from.
//!
//! This happens before the message is stored, so what a script has redacted is kept nowhere.

use std::collections::{BTreeMap, HashMap, HashSet};

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs};
use prost::Message as _;

use super::fields::all;
use super::values::{put_text, to_body};
use super::{
    EVENT_NAME, OWN_BODY, Original, SCOPE_NAME, SCOPE_VERSION, SEVERITY, SPAN_ID, STRING_BODY,
    TIMESTAMP, TRACE_ID, hidden, typed,
};
use crate::model::fields::{Fixed, Rank, SEVERITY_NUMBER, parse_timestamp};
use crate::model::{AttributeEdits, Headers, Message, RecentHeaders};

/// `before` are the headers that `message` had before a script saw it. If the script has set any, they
/// have its changes to the [hidden attributes](hidden) attached.
pub fn reconcile(message: &mut Message, before: &Headers, recent: &mut RecentHeaders) {
    let Some(original) = Original::of(Some(before)) else { return };
    let has_new_body = if original.has_string_body {
        str::from_utf8(&message.body).is_err()
    } else {
        let value = all(original.record, 5).flatten().last().unwrap_or_default();
        to_body(value).is_ok_and(|shown| *shown != *message.body)
    };
    let has_new_headers = message.headers() != Some(before);
    if !has_new_body && !has_new_headers {
        return;
    }
    let after = message.headers().cloned();
    let pairs = Vec::from_iter(Headers::pairs(after.as_ref()));
    // Strings that are not UTF-8 fail here. The message then leaves as any other would.
    let Some(mut parts) = Parts::decode(&original) else {
        return message.set_headers(Headers::new(within_limits(pairs)));
    };
    if has_new_body {
        parts.set_body(&message.body);
    }

    let mut by_name = BTreeMap::from_iter(before.iter().map(|(name, _)| (name, None)));
    let old = HashSet::<_>::from_iter(before.iter());
    for &(name, value) in &pairs {
        match old.contains(&(name, value)) {
            true => by_name.remove(name),
            false => by_name.insert(name, Some(value)),
        };
    }
    let edits = after.as_ref().filter(|_| has_new_headers).map(AttributeEdits::attached_to);
    let AttributeEdits(edits) = edits.unwrap_or_default();
    let hidden = if edits.is_empty() { Vec::new() } else { hidden::find(before) };
    let mut by_place = HashMap::new();
    for (attribute, value) in edits.iter().filter_map(|(at, value)| Some((hidden.get(*at)?, value)))
    {
        match attribute.is_renamed {
            true => by_place.insert(attribute.place, value.as_deref()),
            false => by_name.insert(&attribute.name, value.as_deref()),
        };
    }
    parts.set_all(&by_name, &by_place);
    message.set_headers(Some(parts.into_headers(within_limits(pairs), recent)));
}

/// The pairs that fit a message's headers. The record keeps the others as attributes.
fn within_limits<'a>(mut pairs: Vec<(&'a str, &'a str)>) -> Vec<(&'a str, &'a str)> {
    pairs.sort_by_key(|(name, _)| name.parse::<Fixed>().is_err());
    let mut count = 0;
    let mut bytes = 0;
    pairs.retain(|(name, value)| {
        let size = name.len() + value.len();
        let fits = count < Headers::MAX_COUNT && bytes + size <= Headers::MAX_BYTES;
        if fits && !Headers::is_reserved(name) {
            count += 1;
            bytes += size;
        }
        fits || Headers::is_reserved(name)
    });
    pairs
}

/// The time, the severity and the ids that `common`, the headers of a whole request, give its records.
pub fn record_defaults(common: &Headers) -> LogRecord {
    let mut parts = Parts::default();
    for name in [TIMESTAMP, SEVERITY, TRACE_ID, SPAN_ID] {
        parts.set_field(name, common.get(name));
    }
    parts.record
}

/// `resource` with the service and the host in `common`. `None` if that names neither.
pub fn with_common_names(resource: &[u8], common: &Headers) -> Option<Vec<u8>> {
    let names = [Fixed::Service, Fixed::Host].map(Fixed::name).into_iter();
    let given = BTreeMap::from_iter(names.filter_map(|name| Some((name, Some(common.get(name)?)))));
    let resource = (!given.is_empty()).then(|| ResourceLogs::decode(resource).ok())??;
    let mut parts = Parts { resource, ..Parts::default() };
    parts.set_all(&given, &HashMap::new());
    Some(parts.resource.encode_to_vec())
}

#[derive(Default)]
struct Parts {
    has_string_body: bool,
    record: LogRecord,
    scope: ScopeLogs,
    resource: ResourceLogs,
}

impl Parts {
    fn decode(original: &Original) -> Option<Self> {
        Some(Self {
            has_string_body: original.has_string_body,
            record: LogRecord::decode(original.record).ok()?,
            scope: ScopeLogs::decode(original.scope).ok()?,
            resource: ResourceLogs::decode(original.resource).ok()?,
        })
    }

    fn into_headers(self, mut pairs: Vec<(&str, &str)>, recent: &mut RecentHeaders) -> Headers {
        let mut bare = |attachment: Vec<u8>, base| {
            Some(recent.share(Headers::layer(&mut Vec::new(), attachment.into(), base)).0)
        };
        let resource = bare(self.resource.encode_to_vec(), None);
        let scope = bare(self.scope.encode_to_vec(), resource);
        let mut record = vec![if self.has_string_body { STRING_BODY } else { OWN_BODY }];
        record.extend(self.record.encode_to_vec());
        Headers::layer(&mut pairs, record.into(), scope)
    }

    /// Protobuf's strings have to be UTF-8, so any other body leaves as bytes.
    fn set_body(&mut self, body: &[u8]) {
        let old = self.record.body.take().unwrap_or_default();
        self.record.body = match (str::from_utf8(body), &old.value) {
            (Err(_), _) | (_, Some(Value::BytesValue(_))) => {
                Some(AnyValue { value: Some(Value::BytesValue(body.to_vec())) })
            }
            (Ok(text), _) => keep_type(text, &old),
        };
        self.has_string_body = self.record.body.is_none();
    }

    /// The attributes of the record, then of its scope, and then of its resource.
    fn lists(&mut self) -> impl Iterator<Item = &mut Vec<KeyValue>> {
        let scope = self.scope.scope.as_mut().map(|scope| &mut scope.attributes);
        let resource = self.resource.resource.as_mut().map(|resource| &mut resource.attributes);
        [Some(&mut self.record.attributes), scope, resource].into_iter().flatten()
    }

    /// `None` removes an attribute. A change by name applies wherever that name is.
    fn set_all(
        &mut self,
        by_name: &BTreeMap<&str, Option<&str>>,
        by_place: &HashMap<usize, Option<&str>>,
    ) {
        let mut new = by_name.clone();
        new.retain(|name, value| !self.set_field(name, *value));
        let mut places = 0..;
        for list in self.lists() {
            list.retain_mut(|pair| {
                new.remove(&*pair.key);
                let at_place = places.next().and_then(|place| by_place.get(&place));
                by_name.get(&*pair.key).or(at_place).is_none_or(|&value| change(pair, value))
            });
        }
        for (name, value) in new.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            let list = match name.parse() {
                Ok(Fixed::Service | Fixed::Host) => {
                    &mut self.resource.resource.get_or_insert_default().attributes
                }
                _ => &mut self.record.attributes,
            };
            list.push(attribute(name, value));
        }
    }

    /// Returns whether there is such a field, and the value fits it.
    fn set_field(&mut self, name: &str, value: Option<&str>) -> bool {
        let record = &mut self.record;
        let text = value.unwrap_or_default();
        let id =
            |length| const_hex::decode(text).ok().filter(|id| id.is_empty() || id.len() == length);
        match name {
            SEVERITY => {
                let rank = Rank::from_name(text.trim_end_matches(['2', '3', '4']));
                if let Some(rank) = Rank::from_name(text).or(rank) {
                    record.severity_number = rank.number().into();
                }
                replace(&mut record.severity_text, Some(text.to_owned()))
            }
            SEVERITY_NUMBER => replace(&mut record.severity_number, text.parse().ok()),
            TRACE_ID => replace(&mut record.trace_id, id(16)),
            SPAN_ID => replace(&mut record.span_id, id(8)),
            EVENT_NAME => replace(&mut record.event_name, Some(text.to_owned())),
            TIMESTAMP => replace(&mut record.time_unix_nano, parse_timestamp(text).map(|it| it.0)),
            SCOPE_NAME => {
                replace(&mut self.scope.scope.get_or_insert_default().name, Some(text.to_owned()))
            }
            SCOPE_VERSION => replace(
                &mut self.scope.scope.get_or_insert_default().version,
                Some(text.to_owned()),
            ),
            _ => false,
        }
    }
}

/// Returns whether the attribute stays.
fn change(pair: &mut KeyValue, new: Option<&str>) -> bool {
    let old = pair.value.take().unwrap_or_default();
    pair.value = new.map(|text| keep_type(text, &old).unwrap_or_else(|| string(text)));
    new.is_some()
}

/// The value of `text`, if it replaces one that was shown as JSON and is still JSON.
fn keep_type(text: &str, old: &AnyValue) -> Option<AnyValue> {
    if matches!(old.value, None | Some(Value::StringValue(_) | Value::BytesValue(_))) {
        return None;
    }
    let mut new = AnyValue::decode(&*typed::from_json(text)?).ok()?;
    restore_types(&mut new, old);
    Some(new)
}

/// JSON shows bytes, and numbers that are not finite, as strings. Those that are unchanged get their
/// type back.
fn restore_types(new: &mut AnyValue, old: &AnyValue) {
    match (&mut new.value, &old.value) {
        (Some(Value::KvlistValue(new)), Some(Value::KvlistValue(old))) => {
            let old = HashMap::<_, _>::from_iter(old.values.iter().map(|it| (&it.key, &it.value)));
            for KeyValue { key, value, .. } in &mut new.values {
                if let (Some(new), Some(Some(old))) = (value, old.get(key)) {
                    restore_types(new, old);
                }
            }
        }
        (Some(Value::ArrayValue(new)), Some(Value::ArrayValue(old))) => {
            new.values.iter_mut().zip(&old.values).for_each(|(new, old)| restore_types(new, old));
        }
        (Some(Value::StringValue(text)), Some(Value::BytesValue(_) | Value::DoubleValue(_))) => {
            let mut shown = String::new();
            if put_text(&old.encode_to_vec(), &mut shown).is_ok() && shown.trim_matches('"') == text
            {
                new.clone_from(old);
            }
        }
        _ => {}
    }
}

/// Clears the field if there is no new value. Returns whether there is one.
fn replace<T: Default>(field: &mut T, new: Option<T>) -> bool {
    let fits = new.is_some();
    *field = new.unwrap_or_default();
    fits
}

fn string(text: &str) -> AnyValue {
    AnyValue { value: Some(Value::StringValue(text.to_owned())) }
}

pub fn attribute(name: &str, value: &str) -> KeyValue {
    KeyValue { key: name.to_owned(), value: Some(string(value)), ..KeyValue::default() }
}
