//! MessagePack, an item at a time. Nothing builds a tree, and strings need not be UTF-8.

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use rmp::Marker;

/// How deep a record's arrays and maps may nest.
const MAX_DEPTH: usize = 64;

/// A value, or the head of an array or a map with the number of its elements or pairs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item<'a> {
    Nil,
    Bool(bool),
    Integer(i128),
    Float(f64),
    /// A string or a binary. Senders use both for text.
    Bytes(&'a [u8]),
    Extension(u8, &'a [u8]),
    Array(u64),
    Map(u64),
    /// The one marker that is never used.
    Invalid,
}

/// Takes the next item off `input`. `None` if the input ends inside it.
pub fn next<'a>(input: &mut &'a [u8]) -> Option<Item<'a>> {
    fn number(input: &mut &[u8], size: usize) -> Option<u64> {
        Some(input.split_off(..size)?.iter().fold(0, |high, &byte| high << 8 | u64::from(byte)))
    }
    fn bytes<'a>(length: u64, input: &mut &'a [u8]) -> Option<&'a [u8]> {
        input.split_off(..usize::try_from(length).ok()?)
    }
    fn extension<'a>(length: u64, input: &mut &'a [u8]) -> Option<Item<'a>> {
        Some(Item::Extension(*input.split_off_first()?, bytes(length, input)?))
    }
    Some(match Marker::from_u8(*input.split_off_first()?) {
        Marker::Null => Item::Nil,
        Marker::True => Item::Bool(true),
        Marker::False => Item::Bool(false),
        Marker::FixPos(value) => Item::Integer(value.into()),
        Marker::FixNeg(value) => Item::Integer(value.into()),
        Marker::U8 => Item::Integer(number(input, 1)?.into()),
        Marker::U16 => Item::Integer(number(input, 2)?.into()),
        Marker::U32 => Item::Integer(number(input, 4)?.into()),
        Marker::U64 => Item::Integer(number(input, 8)?.into()),
        Marker::I8 => Item::Integer((number(input, 1)? as i8).into()),
        Marker::I16 => Item::Integer((number(input, 2)? as i16).into()),
        Marker::I32 => Item::Integer((number(input, 4)? as i32).into()),
        Marker::I64 => Item::Integer((number(input, 8)? as i64).into()),
        Marker::F32 => Item::Float(f32::from_bits(number(input, 4)? as u32).into()),
        Marker::F64 => Item::Float(f64::from_bits(number(input, 8)?)),
        Marker::FixStr(length) => Item::Bytes(bytes(length.into(), input)?),
        Marker::Str8 | Marker::Bin8 => Item::Bytes(bytes(number(input, 1)?, input)?),
        Marker::Str16 | Marker::Bin16 => Item::Bytes(bytes(number(input, 2)?, input)?),
        Marker::Str32 | Marker::Bin32 => Item::Bytes(bytes(number(input, 4)?, input)?),
        Marker::FixArray(count) => Item::Array(count.into()),
        Marker::Array16 => Item::Array(number(input, 2)?),
        Marker::Array32 => Item::Array(number(input, 4)?),
        Marker::FixMap(count) => Item::Map(count.into()),
        Marker::Map16 => Item::Map(number(input, 2)?),
        Marker::Map32 => Item::Map(number(input, 4)?),
        Marker::FixExt1 => extension(1, input)?,
        Marker::FixExt2 => extension(2, input)?,
        Marker::FixExt4 => extension(4, input)?,
        Marker::FixExt8 => extension(8, input)?,
        Marker::FixExt16 => extension(16, input)?,
        Marker::Ext8 => extension(number(input, 1)?, input)?,
        Marker::Ext16 => extension(number(input, 2)?, input)?,
        Marker::Ext32 => extension(number(input, 4)?, input)?,
        Marker::Reserved => Item::Invalid,
    })
}

/// Finds the end of a value that arrives in pieces, and looks at each item once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scanner {
    scanned: usize,
    /// How many items follow the next one.
    left: u64,
}

impl Scanner {
    /// The length of the value that starts `input`, once it is whole. Until then `input` may only grow.
    pub fn length(&mut self, input: &[u8]) -> Option<usize> {
        loop {
            let mut rest = &input[self.scanned..];
            let inside = match next(&mut rest)? {
                Item::Array(count) => count,
                Item::Map(count) => 2 * count,
                _ => 0,
            };
            self.scanned = input.len() - rest.len();
            match self.left.saturating_add(inside).checked_sub(1) {
                Some(left) => self.left = left,
                None => return Some(std::mem::take(self).scanned),
            }
        }
    }
}

/// Takes the next whole value off `input`.
pub fn value<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    input.split_off(..Scanner::default().length(input)?)
}

/// Why a value has no JSON.
#[derive(Debug, PartialEq, Eq)]
pub enum NoJson {
    TooDeep,
    TooLarge,
    Invalid,
}

/// Adds the next value to `out` as JSON, unless that takes `out` past `most` bytes.
pub fn put_json(
    input: &mut &[u8],
    depth: usize,
    most: usize,
    out: &mut Vec<u8>,
) -> Result<(), NoJson> {
    // A vector cannot fail to be written to.
    let put_text = |text: &str, out: &mut Vec<u8>| _ = serde_json::to_writer(out, text);
    match next(input).ok_or(NoJson::Invalid)? {
        Item::Invalid => return Err(NoJson::Invalid),
        Item::Array(_) | Item::Map(_) if depth == MAX_DEPTH => return Err(NoJson::TooDeep),
        Item::Bytes(bytes) | Item::Extension(_, bytes) if bytes.len() > most => {
            return Err(NoJson::TooLarge);
        }
        Item::Nil => out.extend_from_slice(b"null"),
        Item::Bool(truth) => _ = write!(out, "{truth}"),
        Item::Integer(number) => {
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes())
        }
        Item::Float(number) if number.is_finite() => _ = serde_json::to_writer(&mut *out, &number),
        Item::Float(number) => put_text(&number.to_string(), out),
        Item::Bytes(text) => put_text(&String::from_utf8_lossy(text), out),
        Item::Extension(_, bytes) => put_text(&BASE64_STANDARD.encode(bytes), out),
        Item::Array(count) => {
            out.push(b'[');
            for at in 0..count {
                out.extend((at > 0).then_some(b','));
                put_json(input, depth + 1, most, out)?;
            }
            out.push(b']');
        }
        Item::Map(count) => {
            out.push(b'{');
            for at in 0..count {
                out.extend((at > 0).then_some(b','));
                // Quoting one that has keys of its own would double their escapes at each level.
                if matches!(next(&mut &**input), Some(Item::Array(_) | Item::Map(_))) {
                    return Err(NoJson::Invalid);
                }
                let key = out.len();
                put_json(input, depth + 1, most, out)?;
                // JSON has only strings as keys.
                if out[key] != b'"' {
                    let other = out.split_off(key);
                    put_text(&String::from_utf8_lossy(&other), out);
                }
                out.push(b':');
                put_json(input, depth + 1, most, out)?;
            }
            out.push(b'}');
        }
    }
    if out.len() > most { Err(NoJson::TooLarge) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn json(mut input: &[u8]) -> Result<String, NoJson> {
        let mut out = Vec::new();
        put_json(&mut input, 0, 200, &mut out).map(|()| String::from_utf8(out).unwrap())
    }

    #[test]
    fn every_kind_of_value_becomes_json() {
        let map = b"\x84\xa1a\x96\xc0\xc3\xff\xd1\xff\x00\xcf\xff\xff\xff\xff\xff\xff\xff\xff\xca\x3f\xc0\0\0\
            \x07\xa2\"\xe9\xc4\x01b\xca\x7f\x80\0\0\xc2\xd4\x05\x00";
        let expected = r#"{"a":[null,true,-1,-256,18446744073709551615,1.5],"7":"\"�","b":"inf","false":"AA=="}"#;
        assert_eq!(json(map).as_deref(), Ok(expected));
    }

    #[test]
    fn nesting_and_size_have_limits() {
        let nested = |depth| json(&[vec![0x91; depth], vec![1]].concat()).err();
        assert_eq!(
            [64, 65, 100_000].map(nested),
            [None, Some(NoJson::TooDeep), Some(NoJson::TooDeep)]
        );
        assert_eq!(json(&[&b"\xdc\0\x64"[..], &[0xc0; 100]].concat()), Err(NoJson::TooLarge));
        assert_eq!(json(b"\x81\x81\xa0\xc0\xc0"), Err(NoJson::Invalid));
    }
}
