//! Finding the records in the body of an HTTP batch.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use serde::de;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

/// Bounds the bookkeeping for a batch of very short records.
const MAX_RECORDS: usize = 500_000;

/// Where a record lies in the body, or why it is none.
pub type Record = Result<Range<usize>, &'static str>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadBatch {
    #[error("the body is neither one JSON value nor JSON lines: {0}")]
    NotJson(String),
    #[error("the batch has more than {MAX_RECORDS} records")]
    TooMany,
}

/// Each line that is not empty, without its line end.
pub fn lines(body: &[u8]) -> Result<Vec<Record>, BadBatch> {
    let mut start = 0;
    let lines = memchr::memchr_iter(b'\n', body).chain([body.len()]).map(|end| {
        let line = std::mem::replace(&mut start, end + 1)..end;
        line.start..end - usize::from(body[line].ends_with(b"\r"))
    });
    // A vector that grew would leave as much garbage as it ends up holding.
    let most = memchr::memchr_iter(b'\n', body).count().min(MAX_RECORDS) + 1;
    let mut records = Vec::with_capacity(most);
    records.extend(lines.filter(|line| !line.is_empty()).take(MAX_RECORDS + 1).map(Ok));
    if records.len() > MAX_RECORDS { Err(BadBatch::TooMany) } else { Ok(records) }
}

/// The elements of an array, or a lone value, or one value for each line.
pub fn json(body: &[u8]) -> Result<Vec<Record>, BadBatch> {
    // One log line in another encoding must not cost the others, so the parser sees a stand-in
    // with the same offsets.
    let text = match std::str::from_utf8(body) {
        Ok(text) => Cow::Borrowed(text),
        Err(_) => {
            body.iter().map(|&byte| if byte.is_ascii() { char::from(byte) } else { '?' }).collect()
        }
    };
    let is_json =
        |range: &Range<usize>| serde_json::from_str::<IgnoredAny>(&text[range.clone()]).is_ok();
    let whole = if text.trim_ascii_start().starts_with('[') {
        serde_json::from_str(&text).map(|Elements(elements)| elements)
    } else {
        serde_json::from_str(&text).map(|value| vec![value])
    };
    match whole {
        Ok(values) if values.len() > MAX_RECORDS => Err(BadBatch::TooMany),
        Ok(values) => {
            Ok(values.into_iter().map(|value| Ok(place_in(&text, value.get()))).collect())
        }
        Err(error) => {
            let mut lines = lines(body)?;
            lines.retain(|line| {
                line.as_ref().is_ok_and(|line| !body[line.clone()].trim_ascii().is_empty())
            });
            let opens_value = |line: &Range<usize>| {
                matches!(body[line.clone()].trim_ascii_end().last(), Some(b'[' | b'{' | b','))
            };
            let records: Vec<_> = lines
                .iter()
                .map(|line| line.clone().ok().filter(is_json).ok_or("the line is not JSON"))
                .collect();
            // A broken document is not to be taken for lines because some of its lines are values.
            let is_document =
                lines.first().is_some_and(|first| first.as_ref().is_ok_and(opens_value));
            // Nor is an array that has stray lines around it to be taken for one record.
            let values: Vec<_> = records.iter().flatten().take(2).collect();
            let has_no_record = match values[..] {
                [] => true,
                [only] => body[only.clone()].trim_ascii_start().starts_with(b"["),
                _ => false,
            };
            if !records.is_empty() && (is_document || has_no_record) {
                return Err(BadBatch::NotJson(error.to_string()));
            }
            Ok(records)
        }
    }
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
