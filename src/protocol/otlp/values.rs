//! An `AnyValue` as text. A string is itself, bytes are Base64, and anything else is JSON.

use std::borrow::Cow;
use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::fields::{Value, all, fields};
use super::{BadRequest, MAX_DEPTH};

/// A value's content, if it is a string and nothing else.
#[inline]
pub fn as_string(value: &[u8]) -> Option<&[u8]> {
    let only =
        fields(value).next()?.ok().filter(|it| it.number == 1 && it.whole.len() == value.len());
    only?.bytes().ok()
}

/// The key and the value of a `KeyValue`.
#[inline]
pub fn key_and_value(pair: &[u8]) -> Result<(&[u8], &[u8]), BadRequest> {
    let (mut key, mut value): (&[u8], &[u8]) = Default::default();
    for field in fields(pair) {
        match field? {
            field if field.number == 1 => key = field.bytes()?,
            field if field.number == 2 => value = field.bytes()?,
            _ => {}
        }
    }
    Ok((key, value))
}

/// What a message has as its body for this value. Bytes stay as they are.
pub fn to_body(value: &[u8]) -> Result<Cow<'_, [u8]>, BadRequest> {
    if let Some((1 | 7, Value::Bytes(bytes))) = variant(value)? {
        return Ok(bytes.into());
    }
    let mut text = String::new();
    put_text(value, &mut text)?;
    Ok(text.into_bytes().into())
}

#[inline]
pub fn put_text(value: &[u8], out: &mut String) -> Result<(), BadRequest> {
    match variant(value)? {
        None => {}
        Some((1, Value::Bytes(text))) => put_lossy(text, out),
        Some((7, Value::Bytes(bytes))) => BASE64_STANDARD.encode_string(bytes, out),
        Some(_) => put_json(value, 0, out)?,
    }
    Ok(())
}

#[inline]
pub fn put_lossy(text: &[u8], out: &mut String) {
    match std::str::from_utf8(text) {
        Ok(text) => out.push_str(text),
        Err(_) => out.push_str(&String::from_utf8_lossy(text)),
    }
}

/// Of several, protobuf takes the last.
#[inline]
fn variant(value: &[u8]) -> Result<Option<(u32, Value<'_>)>, BadRequest> {
    fields(value).try_fold(None, |last, field| {
        field.map(|field| (field.number <= 7).then_some((field.number, field.value)).or(last))
    })
}

pub fn put_json(value: &[u8], depth: usize, out: &mut String) -> Result<(), BadRequest> {
    let json = |text: &[u8]| serde_json::Value::from(String::from_utf8_lossy(text));
    // A string cannot fail to be written to.
    let _ = match variant(value)? {
        None => out.write_str("null"),
        Some((1, Value::Bytes(text))) => write!(out, "{}", json(text)),
        Some((2, Value::Varint(truth))) => write!(out, "{}", truth != 0),
        Some((3, Value::Varint(bits))) => {
            out.write_str(itoa::Buffer::new().format(bits.cast_signed()))
        }
        Some((4, Value::Fixed64(bits))) => match serde_json::Number::from_f64(f64::from_bits(bits))
        {
            Some(number) => write!(out, "{number}"),
            None => write!(out, "\"{}\"", f64::from_bits(bits)),
        },
        Some((7, Value::Bytes(bytes))) => write!(out, "\"{}\"", BASE64_STANDARD.encode(bytes)),
        Some((5 | 6, _)) if depth == MAX_DEPTH => return Err(BadRequest::TooDeep),
        Some((kind @ (5 | 6), Value::Bytes(list))) => {
            let is_map = kind == 6;
            out.push(if is_map { '{' } else { '[' });
            for (at, item) in all(list, 1).enumerate() {
                out.extend((at > 0).then_some(','));
                let (key, value) = if is_map { key_and_value(item?)? } else { (&[][..], item?) };
                if is_map {
                    let _ = write!(out, "{}:", json(key));
                }
                put_json(value, depth + 1, out)?;
            }
            out.write_char(if is_map { '}' } else { ']' })
        }
        Some(_) => return Err(BadRequest::NotProtobuf),
    };
    Ok(())
}
