//! A message as a request of its own, by the Standard Webhooks specification.

use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, Mac};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use sha2::Sha256;

use crate::config::sinks::{Format, SigningKey, Webhook};
use crate::model::{Headers, MessageId};

/// The fields of the request that carries `body`.
pub fn fields(
    webhook: &Webhook,
    id: MessageId,
    headers: Option<&Headers>,
    body: &[u8],
) -> HeaderMap {
    let forwarded = Headers::pairs(headers).filter_map(|(name, value)| {
        let name = HeaderName::try_from(name).ok().filter(|name| is_forwarded(webhook, name))?;
        // A line break would start a field of the sender's choosing.
        Some((name, HeaderValue::try_from(value.replace(char::is_control, " ")).ok()?))
    });
    let mut fields = HeaderMap::from_iter(forwarded);
    let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let signature = webhook.signing_key.as_ref().and_then(|key| sign(key, id, seconds, body));
    let own = [
        ("webhook-id", Some(id.to_string())),
        ("webhook-timestamp", Some(seconds.to_string())),
        ("webhook-signature", signature),
    ];
    for (name, value) in own {
        if let Some(value) = value.and_then(|value| value.try_into().ok()) {
            fields.insert(name, value);
        }
    }
    fields
}

fn is_forwarded(webhook: &Webhook, name: &HeaderName) -> bool {
    // Around the JSON of a whole message, the body's type would be a lie.
    if name == CONTENT_TYPE {
        return webhook.format == Format::Body;
    }
    matches!(name.as_str(), "traceparent" | "tracestate")
        || name.as_str().starts_with("ce-")
        || webhook.forward_headers.contains(name)
}

fn sign(key: &SigningKey, id: impl std::fmt::Display, seconds: u64, body: &[u8]) -> Option<String> {
    let mac = Hmac::<Sha256>::new_from_slice(&key.0).ok()?;
    let mac = mac.chain_update(format!("{id}.{seconds}.")).chain_update(body);
    Some(format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes())))
}
