//! Reading back the JSON lines that a file sink or an S3 sink has written.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::records::{Limits, Records, TooMuch};
use crate::model::{Headers, MessageId, RecentHeaders, Refusal, Time};

/// The header that names the user who has restored a message.
pub const RESTORED_BY: &str = "quintet.restored.by";

/// How much the broker's own headers may come to. It never sets nearly as much.
const MAX_RESERVED_BYTES: usize = Headers::MAX_BYTES;

/// Its time is part of its id, and its other fields describe a delivery that is over.
#[derive(Deserialize)]
struct Line {
    message_id: String,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    body: Option<String>,
    body_base64: Option<String>,
}

/// The messages keep their ids and headers, and get `added` on top of those. None may be from after
/// `latest`, since it would then be the first that every search for a time finds.
pub fn read<'a>(
    lines: impl Iterator<Item = &'a [u8]>,
    added: &Headers,
    latest: Time,
    limits: Limits,
) -> Result<Records, TooMuch> {
    let mut records = Records::new(limits);
    let mut recent = RecentHeaders::default();
    for line in lines {
        match read_line(line, added) {
            Err(cause) => records.reject(Refusal::Malformed(cause))?,
            Ok((id, ..)) if id.time > latest => records
                .reject(Refusal::Malformed("the time in its message_id lies in the future"))?,
            Ok((.., body)) if body.len() > limits.max_message => {
                records.reject(Refusal::TooLarge)?
            }
            Ok((id, headers, body)) => {
                let (headers, is_new) = recent.share(headers);
                records.count(if is_new { headers.layer_memory_size() } else { 0 })?;
                records.push(&body, headers)?;
                records.messages.last_mut().into_iter().for_each(|message| message.set_id(id));
            }
        }
    }
    Ok(records)
}

fn read_line(line: &[u8], added: &Headers) -> Result<(MessageId, Headers, Vec<u8>), &'static str> {
    let Line { message_id, headers, body, body_base64 } = serde_json::from_slice(line)
        .map_err(|_| "expected a message as a sink writes it with format = \"json\"")?;
    let id = MessageId::parse(&message_id).ok_or("message_id is not 32 hex digits")?;
    let body = match (body, body_base64) {
        (Some(text), None) => text.into_bytes(),
        (None, Some(encoded)) => {
            BASE64_STANDARD.decode(encoded).map_err(|_| "body_base64 is not Base64")?
        }
        _ => return Err("expected either body or body_base64"),
    };
    let own = headers.iter().map(|(name, value)| (&**name, &**value));
    let own = own.filter(|(name, _)| name.to_uppercase() != RESTORED_BY.to_uppercase());
    let headers = Headers::layer(&mut own.chain(added.iter()).collect(), Box::default(), None);
    let (reserved, others): (Vec<_>, Vec<_>) =
        headers.iter().partition(|it| Headers::is_reserved(it.0));
    Headers::check(others, None).map_err(|bad| bad.cause)?;
    let reserved_size =
        reserved.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
    if reserved_size > MAX_RESERVED_BYTES {
        return Err("the headers that start with \"quintet.\" may have 64 KiB at most");
    }
    Ok((id, headers, body))
}
