//! A push in JSON. Each entry is parsed by itself, so a bad one costs no other.

use std::fmt;

use serde::Deserialize;
use serde::de::{self, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_bytes::ByteBuf;
use serde_json::value::RawValue;

use super::{BAD_LABELS, BAD_TIME, BadPush, borrowed};
use crate::model::{Headers, Refusal};
use crate::protocol::records::{Limits, Records};

#[derive(Deserialize)]
struct Push<'a> {
    #[serde(borrow)]
    streams: &'a RawValue,
}

#[derive(Deserialize)]
struct Stream<'a> {
    #[serde(borrow)]
    stream: Option<&'a RawValue>,
    #[serde(borrow)]
    values: Option<&'a RawValue>,
}

/// The time, the line and the metadata. The line is bytes, since a sender may have cut it inside a character.
#[derive(Deserialize)]
struct Entry<'a>(#[serde(borrow)] &'a RawValue, ByteBuf, #[serde(default)] Option<Pairs>);

/// An object whose values are taken as text.
#[derive(Default)]
struct Pairs(Vec<(String, String)>);

/// `common` are the headers that the request and the broker give all the messages.
pub fn from_json(
    json: &[u8],
    common: Option<&Headers>,
    limits: Limits,
) -> Result<Records, BadPush> {
    let json = String::from_utf8_lossy(json);
    let push: Push = serde_json::from_str(&json)?;
    let mut records = Records::new(limits);
    for_each(push.streams, |stream| {
        let Stream { stream, values } = serde_json::from_str(stream.get())?;
        let labels = stream.map_or(Ok(Pairs::default()), |it| serde_json::from_str(it.get()));
        let shared =
            labels.map_err(|_| BAD_LABELS).and_then(|it| records.shared(&borrowed(&it.0), common));
        // The labels take memory even if the stream has no entry, so the limit is checked here too.
        records.count(0)?;
        // Go writes an empty list as null.
        let Some(values) = values else { return Ok(()) };
        for_each(values, |value| {
            match shared.clone().and_then(|shared| Ok((entry(value)?, shared))) {
                Ok(((time, line, metadata), shared)) => {
                    records.add(&line, time, &borrowed(&metadata.0), &shared)?
                }
                Err(refusal) => records.reject(refusal)?,
            }
            Ok(())
        })
    })?;
    Ok(records)
}

impl From<serde_json::Error> for BadPush {
    fn from(error: serde_json::Error) -> Self {
        Self::NotJson(error.to_string())
    }
}

/// Visits an array's elements. A list of them could take eight times the size of their text.
fn for_each(
    array: &RawValue,
    visit: impl FnMut(&RawValue) -> Result<(), BadPush>,
) -> Result<(), BadPush> {
    struct Elements<F>(F);

    impl<'de, F: FnMut(&RawValue) -> Result<(), BadPush>> Visitor<'de> for Elements<F> {
        type Value = Result<(), BadPush>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an array")
        }

        fn visit_seq<A: SeqAccess<'de>>(
            mut self,
            mut elements: A,
        ) -> Result<Self::Value, A::Error> {
            let mut result = Ok(());
            while let Some(element) = elements.next_element::<&RawValue>()? {
                result = result.and_then(|()| self.0(element));
            }
            Ok(result)
        }
    }

    array.deserialize_seq(Elements(visit))?
}

fn entry(value: &RawValue) -> Result<(u64, ByteBuf, Pairs), Refusal> {
    let Entry(time, line, metadata) = serde_json::from_str(value.get())
        .map_err(|_| Refusal::Malformed("it is not a time, a line and perhaps an object"))?;
    let time = time.get().trim_matches('"').parse().map_err(|_| BAD_TIME)?;
    Ok((time, line, metadata.unwrap_or_default()))
}

impl<'de> Deserialize<'de> for Pairs {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Pairs {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        // One more than a message may have is enough to have it rejected.
        while self.0.len() <= Headers::MAX_COUNT
            && let Some((name, value)) = map.next_entry::<String, &RawValue>()?
        {
            let text = match value.get() {
                quoted if quoted.starts_with('"') => {
                    let bytes: ByteBuf = serde_json::from_str(quoted).map_err(de::Error::custom)?;
                    String::from_utf8_lossy(&bytes).into_owned()
                }
                other => other.to_owned(),
            };
            self.0.push((name, text));
        }
        if self.0.len() > Headers::MAX_COUNT {
            while map.next_entry::<IgnoredAny, IgnoredAny>()?.is_some() {}
        }
        Ok(self)
    }
}
