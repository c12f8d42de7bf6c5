//! The fields of a protobuf message, without decoding it.

use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};

use super::BadRequest;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Varint(u64),
    Fixed64(u64),
    Bytes(&'a [u8]),
    Fixed32,
}

pub struct Field<'a> {
    pub number: u32,
    pub value: Value<'a>,
    /// All of its bytes.
    pub whole: &'a [u8],
}

#[inline]
pub fn fields(mut message: &[u8]) -> impl Iterator<Item = Result<Field<'_>, BadRequest>> {
    std::iter::from_fn(move || {
        (!message.is_empty()).then(|| {
            next(&mut message).ok_or_else(|| {
                message = &[];
                BadRequest::NotProtobuf
            })
        })
    })
}

#[inline]
fn next<'a>(rest: &mut &'a [u8]) -> Option<Field<'a>> {
    let start = *rest;
    let (number, wire_type) = decode_key(rest).ok()?;
    let value = match wire_type {
        WireType::Varint => Value::Varint(decode_varint(rest).ok()?),
        WireType::SixtyFourBit => {
            Value::Fixed64(u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?))
        }
        WireType::ThirtyTwoBit => rest.split_off(..4).map(|_| Value::Fixed32)?,
        WireType::LengthDelimited => {
            let length = decode_varint(rest).ok()?.try_into().ok()?;
            Value::Bytes(rest.split_off(..length)?)
        }
        WireType::StartGroup | WireType::EndGroup => return None,
    };
    Some(Field { number, value, whole: &start[..start.len() - rest.len()] })
}

impl<'a> Field<'a> {
    /// The content of a field that must be a string or a message.
    #[inline]
    pub fn bytes(&self) -> Result<&'a [u8], BadRequest> {
        if let Value::Bytes(bytes) = self.value { Ok(bytes) } else { Err(BadRequest::NotProtobuf) }
    }
}

/// The contents of the fields with this number.
pub fn all(message: &[u8], number: u32) -> impl Iterator<Item = Result<&[u8], BadRequest>> {
    let has_number =
        move |field: &Result<Field, _>| !matches!(field, Ok(it) if it.number != number);
    fields(message).filter(has_number).map(|field| field?.bytes())
}

/// The message without the fields that have this number.
pub fn without(message: &[u8], number: u32) -> Result<Vec<u8>, BadRequest> {
    let mut rest = Vec::new();
    for field in fields(message) {
        rest.extend_from_slice(
            Some(field?).filter(|it| it.number != number).map_or(&[], |it| it.whole),
        );
    }
    Ok(rest)
}

/// The size of a field with a number under 16, and content of this length.
#[inline]
pub fn field_size(length: usize) -> usize {
    1 + prost::length_delimiter_len(length) + length
}

#[inline]
pub fn put_bytes(out: &mut Vec<u8>, number: u32, bytes: &[u8]) {
    put_head(out, number, bytes.len());
    out.extend_from_slice(bytes);
}

#[inline]
pub fn put_head(out: &mut Vec<u8>, number: u32, length: usize) {
    // Nearly every head is two bytes, and writing those is most of the work of an export.
    if number < 16 && length < 0x80 {
        let key = (number as u8) << 3 | WireType::LengthDelimited as u8;
        return out.extend_from_slice(&[key, length as u8]);
    }
    encode_key(number, WireType::LengthDelimited, out);
    encode_varint(length as u64, out);
}

/// Adds a field whose content `write` adds.
pub fn put_nested<T>(out: &mut Vec<u8>, number: u32, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    put_head(out, number, 0);
    let start = out.len();
    let result = write(out);
    let mut length = out.len() - start;
    let mut space = [0; 10];
    if length < 0x80 {
        out[start - 1] = length as u8;
    } else {
        encode_varint(length as u64, &mut &mut space[..]);
        length = prost::length_delimiter_len(length);
        out.splice(start - 1..start, space[..length].iter().copied());
    }
    result
}
