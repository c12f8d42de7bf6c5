//! A `PushRequest`, whose fields are walked instead of decoded.

use std::borrow::Cow;

use super::{BAD_LABELS, BAD_TIME, BadPush, borrowed, labels};
use crate::model::{Headers, Refusal};
use crate::protocol::otlp::BadRequest;
use crate::protocol::otlp::fields::{Value, all, fields};
use crate::protocol::records::{Limits, Records};

impl From<BadRequest> for BadPush {
    fn from(_: BadRequest) -> Self {
        Self::NotProtobuf
    }
}

/// `common` are the headers that the request and the broker give all the messages.
pub fn from_protobuf(
    push: &[u8],
    common: Option<&Headers>,
    limits: Limits,
) -> Result<Records, BadPush> {
    let mut records = Records::new(limits);
    for stream in all(push, 1) {
        let stream = stream?;
        let labels = labels::parse(&text(stream, 1)?).ok_or(BAD_LABELS);
        let shared = labels.and_then(|labels| records.shared(&borrowed(&labels), common));
        for entry in all(stream, 2) {
            add_entry(entry?, shared.as_ref(), &mut records)?;
        }
        // The labels take memory even if the stream has no entry, so the limit is checked here too.
        records.count(0)?;
    }
    Ok(records)
}

fn add_entry(
    entry: &[u8],
    shared: Result<&Headers, &Refusal>,
    records: &mut Records,
) -> Result<(), BadPush> {
    let mut metadata = Vec::new();
    // One more than a message may have is enough to have it rejected.
    for pair in all(entry, 3).take(Headers::MAX_COUNT + 1) {
        let pair = pair?;
        metadata.push((text(pair, 1)?, text(pair, 2)?));
    }
    match (shared, nanoseconds(last(entry, 1)?)?) {
        (Ok(shared), Some(time)) => {
            records.add(last(entry, 2)?, time, &borrowed(&metadata), shared)?
        }
        (Ok(_), None) => records.reject(BAD_TIME)?,
        (Err(refusal), _) => records.reject(refusal.clone())?,
    }
    Ok(())
}

/// `None` if the `Timestamp` is out of range.
fn nanoseconds(timestamp: &[u8]) -> Result<Option<u64>, BadPush> {
    let mut seconds = 0;
    let mut nanoseconds = 0;
    for field in fields(timestamp) {
        let field = field?;
        match (field.number, field.value) {
            (1, Value::Varint(number)) => seconds = number,
            (2, Value::Varint(number)) => nanoseconds = number,
            _ => {}
        }
    }
    Ok(seconds.checked_mul(1_000_000_000).and_then(|whole| whole.checked_add(nanoseconds)))
}

/// Of several fields with one number, protobuf takes the last.
fn last(message: &[u8], number: u32) -> Result<&[u8], BadPush> {
    Ok(all(message, number).try_fold(&[][..], |_, bytes| bytes)?)
}

fn text(message: &[u8], number: u32) -> Result<Cow<'_, str>, BadPush> {
    last(message, number).map(String::from_utf8_lossy)
}
