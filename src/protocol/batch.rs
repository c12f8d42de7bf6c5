//! Finding the records in the body of an HTTP batch.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use serde::de;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::otlp;
use crate::model::text;

/// Bounds the bookkeeping for a batch of very short records.
const MAX_RECORDS: usize = 500_000;

/// The type of a body that [`counted`] reads.
pub const COUNTED: &str = "application/x-octet-counted";

/// Where a record lies in the body, or why it is none.
pub type Record = Result<Range<usize>, &'static str>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadBatch {
    #[error("the body is neither one JSON value nor JSON lines: {0}")]
    NotJson(String),
    #[error("the batch has more than {MAX_RECORDS} records")]
    TooMany,
    #[error("at byte {0}, expected a length, a blank and that many bytes")]
    NotCounted(usize),
}

/// Names the format of a body that is evidently no text, and would be cut to pieces as lines.
pub fn binary_format(body: &[u8]) -> Option<Binary> {
    let has_controls =
        body.iter().take(64).any(|byte| *byte < b' ' && !b"\t\r\n\x1b".contains(byte));
    match body {
        [0x1F, 0x8B, 8, ..] => Some(Binary::Compressed("gzip")),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => Some(Binary::Compressed("zstd")),
        [0xFF, 6, 0, 0, b's', b'N', ..] => Some(Binary::Compressed("snappy")),
        // A map whose first key is a string, or an array.
        [0x81..=0x8F, 0xA1..=0xBF, ..] => Some(Binary::MessagePack),
        [0x91..=0x9F, 0x81..=0x9F | 0xA1..=0xBF | 0xD7, ..] | [0xDC..=0xDF, 0, ..]
            if has_controls =>
        {
            Some(Binary::MessagePack)
        }
        [b'\n', ..] if has_controls && otlp::is_request(body) => Some(Binary::Protobuf),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Binary {
    #[error("the body is {0}; say so with Content-Encoding: {0}")]
    Compressed(&'static str),
    #[error(
        "the body is protobuf; send OTLP logs to /v1/queues/NAME/v1/logs, and one binary message to /messages"
    )]
    Protobuf,
    #[error("the body is MessagePack or the like; set the sender's format to json or json_lines")]
    MessagePack,
}

/// The lines of a body that has no stated format, unless it is indented JSON.
pub fn text(body: &[u8]) -> Result<Vec<Record>, BadBatch> {
    let is_indented = text::opens_indented_json(body);
    is_indented.then(|| values(&stand_in(body)).ok()).flatten().map_or_else(|| lines(body), limited)
}

/// Each line that is not empty, without the NULs before it and its line end. That is CR in a body that has no LF.
pub fn lines(body: &[u8]) -> Result<Vec<Record>, BadBatch> {
    let mut start = 0;
    let line_end = if body.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = memchr::memchr_iter(line_end, body).chain([body.len()]).map(|end| {
        let line = std::mem::replace(&mut start, end + 1)..end;
        line.start + text::leading_nuls(&body[line.clone()])
            ..end - usize::from(body[line].ends_with(b"\r"))
    });
    // A vector that grew would leave as much garbage as it ends up holding.
    let most = memchr::memchr_iter(line_end, body).count().min(MAX_RECORDS) + 1;
    let mut records = Vec::with_capacity(most);
    records.extend(lines.filter(|line| !line.is_empty()).take(MAX_RECORDS + 1).map(Ok));
    limited(records)
}

/// Records of any bytes, each after its length in digits and a blank.
pub fn counted(body: &[u8]) -> Result<Vec<Record>, BadBatch> {
    let record_at = |at: usize| {
        let digits = body[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let length = str::from_utf8(&body[at..at + digits]).ok()?.parse().ok()?;
        let start = at + digits + 1;
        let end = start.checked_add(length).filter(|&end| end <= body.len())?;
        (body[start - 1] == b' ').then_some(start..end)
    };
    let mut records = Vec::new();
    let mut at = 0;
    while at < body.len() && records.len() <= MAX_RECORDS {
        let record = record_at(at).ok_or(BadBatch::NotCounted(at))?;
        at = record.end;
        records.push(Ok(record));
    }
    limited(records)
}

fn limited(records: Vec<Record>) -> Result<Vec<Record>, BadBatch> {
    if records.len() > MAX_RECORDS { Err(BadBatch::TooMany) } else { Ok(records) }
}

/// The elements of an array, or a lone value, or objects one after another, or a value on each line.
pub fn json(body: &[u8]) -> Result<Vec<Record>, BadBatch> {
    let text = stand_in(body);
    let error = match values(&text) {
        Ok(records) => return limited(records),
        Err(error) => error,
    };
    let mut lines = Vec::from_iter(lines(body)?.into_iter().flatten());
    lines.retain(|line| !body[line.clone()].trim_ascii().is_empty());
    let is_json =
        |line: &Range<usize>| serde_json::from_str::<IgnoredAny>(&text[line.clone()]).is_ok();
    let records = Vec::from_iter(
        lines.iter().map(|line| Some(line.clone()).filter(is_json).ok_or("the line is not JSON")),
    );
    let is_record =
        |at: usize| matches!(records.get(at), Some(Ok(line)) if b"{[".contains(&body[line.start]));
    // A broken document is not to be taken for lines because some of its lines are values.
    let is_document = lines.first().zip(lines.last()).is_some_and(|(first, last)| {
        let first = body[first.clone()].trim_ascii();
        let last = body[last.clone()].trim_ascii();
        let is_cut_line =
            is_record(1) && (first[0] != b'[' || is_record(2)) && !b"]}".contains(&last[0]);
        matches!(first.last(), Some(b'[' | b'{' | b',')) && !is_cut_line
    });
    // Nor is an array that has stray lines around it to be taken for one record.
    let has_no_record = match Vec::from_iter(records.iter().flatten().take(2))[..] {
        [] => true,
        [only] => body[only.clone()].trim_ascii_start().starts_with(b"["),
        _ => false,
    };
    if !records.is_empty() && (is_document || has_no_record) {
        return Err(BadBatch::NotJson(error.to_string()));
    }
    Ok(records)
}

/// One log line in another encoding must not cost the others, so the parser sees a stand-in with the
/// same offsets.
fn stand_in(body: &[u8]) -> Cow<'_, str> {
    match std::str::from_utf8(body) {
        Ok(text) => Cow::Borrowed(text),
        Err(_) => {
            body.iter().map(|&byte| if byte.is_ascii() { char::from(byte) } else { '?' }).collect()
        }
    }
}

/// The records of a body that is JSON throughout.
fn values(text: &str) -> serde_json::Result<Vec<Record>> {
    let values = match text.trim_ascii_start().as_bytes().first() {
        Some(b'[') => serde_json::from_str(text).map(|Elements(elements)| elements)?,
        Some(b'{') => {
            let objects = serde_json::Deserializer::from_str(text).into_iter();
            objects.take(MAX_RECORDS + 1).collect::<Result<_, _>>()?
        }
        _ => vec![serde_json::from_str(text)?],
    };
    Ok(values.into_iter().map(|value| Ok(place_in(text, value.get()))).collect())
}

fn place_in(text: &str, part: &str) -> Range<usize> {
    let start = part.as_ptr().addr() - text.as_ptr().addr();
    start..start + part.len()
}

/// An array's elements, of which no more are kept than it takes to see that they are too many.
struct Elements<'a>(Vec<&'a RawValue>);

impl<'de> de::Deserialize<'de> for Elements<'de> {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de> de::Visitor<'de> for Elements<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(mut self, mut array: A) -> Result<Self, A::Error> {
        while let Some(element) = array.next_element()? {
            if self.0.len() <= MAX_RECORDS {
                self.0.push(element);
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(split: fn(&[u8]) -> Result<Vec<Record>, BadBatch>, body: &[u8]) -> Vec<Option<&[u8]>> {
        split(body)
            .unwrap()
            .into_iter()
            .map(|record| record.ok().map(|range| &body[range]))
            .collect()
    }

    #[test]
    fn lines_lose_only_their_ends() {
        assert_eq!(
            split(lines, b"a \r\n\r\n\n\xff\rb\n c"),
            [Some(&b"a "[..]), Some(b"\xff\rb"), Some(b" c")]
        );
    }

    #[test]
    fn json_records_keep_their_exact_bytes() {
        assert_eq!(
            split(json, b" [{\"a\": 1.0} ,\"\xe9\",[ ]]\n"),
            [Some(&b"{\"a\": 1.0}"[..]), Some(b"\"\xe9\""), Some(b"[ ]")]
        );
        assert_eq!(split(json, b"{\n\"a\":1\n}\n"), [Some(&b"{\n\"a\":1\n}"[..])]);
        assert_eq!(split(json, b"oops\n{}\r\n \n[1]\n"), [None, Some(&b"{}"[..]), Some(b"[1]")]);
        assert_eq!(split(json, b" \n"), []);
    }

    #[test]
    fn a_broken_document_is_refused_whole() {
        for body in ["[1,2", "[\n1,\n2\n", "{\n\"a\":\n1\n", "plain", "// note\n[1,2]\n"] {
            assert!(matches!(json(body.as_bytes()), Err(BadBatch::NotJson(_))), "{body}");
        }
    }
}
