//! OTLP's JSON, written anew as protobuf while it is read.
//!
//! The serde support of `opentelemetry-proto` refuses forms that the specification allows, such as an
//! unknown key in a value, a null, or a double in a string.

use std::borrow::Cow;
use std::fmt;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use opentelemetry_proto::tonic::logs::v1::SeverityNumber;
use prost::encoding;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::fields::{put_bytes, put_nested};
use super::{BadRequest, MAX_DEPTH};
use Kind::{Base64, Bool, Double, Fixed32, Fixed64, Hex, Int, Message, Severity, Text};

const ANY_BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Clone, Copy)]
enum Kind {
    Text,
    Hex,
    Base64,
    Bool,
    Int,
    Severity,
    Fixed32,
    Fixed64,
    Double,
    Message(&'static Schema),
}

/// The fields of a message: each one's name in protobuf, its number and its kind.
struct Schema(&'static [(&'static str, u32, Kind)]);

static REQUEST: Schema = Schema(&[("resource_logs", 1, Message(&RESOURCE_LOGS))]);
static RESOURCE_LOGS: Schema = Schema(&[
    ("resource", 1, Message(&RESOURCE)),
    ("scope_logs", 2, Message(&SCOPE_LOGS)),
    ("schema_url", 3, Text),
]);
static RESOURCE: Schema = Schema(&[
    ("attributes", 1, Message(&KEY_VALUE)),
    ("dropped_attributes_count", 2, Int),
    ("entity_refs", 3, Message(&ENTITY_REF)),
]);
static ENTITY_REF: Schema = Schema(&[
    ("schema_url", 1, Text),
    ("type", 2, Text),
    ("id_keys", 3, Text),
    ("description_keys", 4, Text),
]);
static SCOPE_LOGS: Schema = Schema(&[
    ("scope", 1, Message(&SCOPE)),
    ("log_records", 2, Message(&RECORD)),
    ("schema_url", 3, Text),
]);
static SCOPE: Schema = Schema(&[
    ("name", 1, Text),
    ("version", 2, Text),
    ("attributes", 3, Message(&KEY_VALUE)),
    ("dropped_attributes_count", 4, Int),
]);
static RECORD: Schema = Schema(&[
    ("time_unix_nano", 1, Fixed64),
    ("severity_number", 2, Severity),
    ("severity_text", 3, Text),
    ("body", 5, Message(&ANY_VALUE)),
    ("attributes", 6, Message(&KEY_VALUE)),
    ("dropped_attributes_count", 7, Int),
    ("flags", 8, Fixed32),
    ("trace_id", 9, Hex),
    ("span_id", 10, Hex),
    ("observed_time_unix_nano", 11, Fixed64),
    ("event_name", 12, Text),
]);
static KEY_VALUE: Schema = Schema(&[("key", 1, Text), ("value", 2, Message(&ANY_VALUE))]);
static ANY_VALUE: Schema = Schema(&[
    ("string_value", 1, Text),
    ("bool_value", 2, Bool),
    ("int_value", 3, Int),
    ("double_value", 4, Double),
    ("array_value", 5, Message(&ARRAY)),
    ("kvlist_value", 6, Message(&MAP)),
    ("bytes_value", 7, Base64),
]);
static ARRAY: Schema = Schema(&[("values", 1, Message(&ANY_VALUE))]);
static MAP: Schema = Schema(&[("values", 1, Message(&KEY_VALUE))]);

pub fn from_json(json: &[u8]) -> Result<Vec<u8>, BadRequest> {
    // One line in another encoding must not cost the others.
    let mut text = String::from_utf8_lossy(json);
    replace_lone_surrogates(&mut text);
    let mut out = Vec::with_capacity(json.len() / 2);
    let mut input = serde_json::Deserializer::from_str(&text);
    match input
        .deserialize_map(Object { schema: &REQUEST, depth: 0, out: &mut out })
        .and_then(|keys| input.end().map(|()| keys))
    {
        Ok(Keys::OnlyUnknown) => Err(BadRequest::NotJson("it has no resourceLogs".to_owned())),
        Ok(Keys::AsExpected) => Ok(out),
        Err(error) if error.to_string().starts_with("recursion limit") => Err(BadRequest::TooDeep),
        Err(error) => Err(BadRequest::NotJson(error.to_string())),
    }
}

/// JavaScript writes half of a surrogate pair where it has cut a string inside an emoji. That half
/// becomes U+FFFD, whose escape is just as long.
fn replace_lone_surrogates(json: &mut Cow<'_, str>) {
    let unit = |json: &str, at: usize| {
        u16::from_str_radix(json.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok()
    };
    let mut at = 0;
    while let Some(skipped) = json.as_bytes().get(at..).and_then(|rest| memchr::memchr(b'\\', rest))
    {
        at += skipped;
        at += match unit(json, at) {
            Some(0xD800..=0xDBFF) if matches!(unit(json, at + 6), Some(0xDC00..=0xDFFF)) => 12,
            Some(0xD800..=0xDFFF) => {
                json.to_mut().replace_range(at..at + 6, "\\ufffd");
                6
            }
            _ => 2,
        };
    }
}

struct Object<'a> {
    schema: &'static Schema,
    /// How many arrays and maps it lies in.
    depth: usize,
    out: &'a mut Vec<u8>,
}

enum Keys {
    AsExpected,
    OnlyUnknown,
}

impl<'de> Visitor<'de> for Object<'_> {
    type Value = Keys;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Keys, A::Error> {
        let mut has_known = false;
        let mut has_unknown = false;
        while let Some(key) = map.next_key_seed(Key(self.schema))? {
            has_known = has_known || key.is_some();
            has_unknown = has_unknown || key.is_none();
            match key {
                // That much is enough to have its record rejected, and the parser could not go on for long.
                Some(&(name, number, kind)) if self.depth <= MAX_DEPTH => {
                    map.next_value_seed(Field {
                        name,
                        number,
                        kind,
                        depth: self.depth,
                        out: self.out,
                    })?
                }
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(if has_unknown && !has_known { Keys::OnlyUnknown } else { Keys::AsExpected })
    }
}

struct Key(&'static Schema);

impl<'de> DeserializeSeed<'de> for Key {
    type Value = Option<&'static (&'static str, u32, Kind)>;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Self::Value, D::Error> {
        from.deserialize_str(self)
    }
}

impl Visitor<'_> for Key {
    type Value = Option<&'static (&'static str, u32, Kind)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    /// `traceId` and `trace_id` are the same.
    fn visit_str<E>(self, key: &str) -> Result<Self::Value, E> {
        fn letters(name: &str) -> impl Iterator<Item = u8> {
            name.bytes().filter(|&byte| byte != b'_').map(|byte| byte.to_ascii_lowercase())
        }
        Ok(self.0.0.iter().find(|(name, ..)| letters(name).eq(letters(key))))
    }
}

struct Field<'a> {
    name: &'static str,
    number: u32,
    kind: Kind,
    depth: usize,
    out: &'a mut Vec<u8>,
}

impl Field<'_> {
    fn unfit<E: de::Error>(&self) -> E {
        E::custom(format_args!("{} has the wrong type or is out of range", self.name))
    }

    fn put_integer<E: de::Error>(self, value: i128) -> Result<(), E> {
        let fits = match self.kind {
            Int | Severity => {
                value.try_into().map(|it| encoding::int64::encode(self.number, &it, self.out))
            }
            Fixed32 => {
                value.try_into().map(|it| encoding::fixed32::encode(self.number, &it, self.out))
            }
            Fixed64 => {
                value.try_into().map(|it| encoding::fixed64::encode(self.number, &it, self.out))
            }
            Double => return self.visit_f64(value as f64),
            _ => return Err(self.unfit()),
        };
        fits.map_err(|_| self.unfit())
    }
}

impl<'de> DeserializeSeed<'de> for Field<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Field<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a value for {}", self.name)
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        let Bool = self.kind else { return Err(self.unfit()) };
        encoding::bool::encode(self.number, &value, self.out);
        Ok(())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        match self.kind {
            Int if i64::try_from(value).is_err() => self.visit_f64(value as f64),
            _ => self.put_integer(value.into()),
        }
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.put_integer(value.into())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        match self.kind {
            Double => encoding::double::encode(self.number, &value, self.out),
            // JavaScript takes every whole number for an integer. `double_value` is the next field.
            Int if self.name == "int_value" && value.abs() >= i64::MAX as f64 => {
                encoding::double::encode(self.number + 1, &value, self.out);
            }
            _ if value.fract() == 0.0 => return self.put_integer(value as i128),
            _ => return Err(self.unfit()),
        }
        Ok(())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        let bytes = match self.kind {
            Text => {
                put_bytes(self.out, self.number, text.as_bytes());
                return Ok(());
            }
            Hex => const_hex::decode(text).ok(),
            Base64 => ANY_BASE64.decode(text.replace('-', "+").replace('_', "/")).ok(),
            Severity if let Some(known) = SeverityNumber::from_str_name(text) => {
                return self.put_integer(known as i128);
            }
            Int | Severity | Fixed32 | Fixed64 if let Ok(value) = text.parse() => {
                return self.put_integer(value);
            }
            _ if let Ok(value) = text.parse() => return self.visit_f64(value),
            _ => None,
        };
        let bytes = bytes.ok_or_else(|| self.unfit())?;
        put_bytes(self.out, self.number, &bytes);
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let Self { name, number, kind, depth, out } = self;
        while items.next_element_seed(Field { name, number, kind, depth, out })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<(), A::Error> {
        let Message(schema) = self.kind else { return Err(self.unfit()) };
        let is_list = std::ptr::eq(schema, &ARRAY) || std::ptr::eq(schema, &MAP);
        let depth = self.depth + usize::from(is_list);
        put_nested(self.out, self.number, |out| {
            Object { schema, depth, out }.visit_map(map).map(drop)
        })
    }
}
