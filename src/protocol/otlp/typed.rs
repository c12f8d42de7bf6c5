//! A field's value as an `AnyValue` of the same type.

use jiter::{Jiter, JiterResult, Peek};
use prost::encoding::{bool, double, int64};

use super::MAX_DEPTH;
use super::fields::{field_size, put_bytes, put_head, put_nested};
use crate::model::fields::Value;

/// Adds a `KeyValue` as the field `number`.
pub fn put_attribute(out: &mut Vec<u8>, number: u32, name: &str, value: &Value) {
    // Most are text, whose lengths are known beforehand.
    if let Value::Text(text) = value {
        let value_size = field_size(text.len());
        put_head(out, number, field_size(name.len()) + field_size(value_size));
        put_bytes(out, 1, name.as_bytes());
        put_head(out, 2, value_size);
        return put_bytes(out, 1, text.as_bytes());
    }
    put_nested(out, number, |out| {
        put_bytes(out, 1, name.as_bytes());
        put_nested(out, 2, |out| match value {
            Value::Nested(json) if let Some(typed) = from_json(json) => out.extend(typed),
            other => put_scalar(out, other),
        });
    });
}

/// `None` unless `text` is one JSON value.
pub fn from_json(text: &str) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(text.len());
    let mut json = Jiter::new(text.as_bytes()).with_allow_inf_nan();
    put_next(&mut out, text, &mut json, 0).and_then(|()| json.finish()).ok()?;
    Some(out)
}

/// What OTLP has no type for stays exact as a string: a number that is too large, or deeper nesting.
fn put_scalar(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Null => {}
        Value::Bool(truth) => bool::encode(2, truth, out),
        Value::Number(text) if let Ok(whole) = text.parse() => int64::encode(3, &whole, out),
        Value::Number(text)
            if text.contains(['.', 'e', 'E'])
                && let Ok(number) = text.parse::<f64>()
                && number.is_finite() =>
        {
            double::encode(4, &number, out);
        }
        Value::Number(text) | Value::Nested(text) => put_bytes(out, 1, text.as_bytes()),
        Value::Text(text) => put_bytes(out, 1, text.as_bytes()),
    }
}

/// `json` reads `text`.
fn put_next(out: &mut Vec<u8>, text: &str, json: &mut Jiter, depth: usize) -> JiterResult<()> {
    match json.peek()? {
        Peek::Object if depth < MAX_DEPTH => put_nested(out, 6, |out| {
            let mut next = json.known_object()?.map(str::to_owned);
            while let Some(key) = next {
                put_nested(out, 1, |out| {
                    put_bytes(out, 1, key.as_bytes());
                    put_nested(out, 2, |out| put_next(out, text, json, depth + 1))
                })?;
                next = json.next_key()?.map(str::to_owned);
            }
            Ok(())
        }),
        Peek::Array if depth < MAX_DEPTH => put_nested(out, 5, |out| {
            let mut next = json.known_array()?;
            while next.is_some() {
                put_nested(out, 1, |out| put_next(out, text, json, depth + 1))?;
                next = json.array_step()?;
            }
            Ok(())
        }),
        first => {
            let start = json.current_index();
            json.known_skip(first)?;
            put_scalar(out, &Value::of_json(&text[start..json.current_index()]));
            Ok(())
        }
    }
}
