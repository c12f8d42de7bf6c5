//! The `Idempotency-Key` field.

use std::hash::Hasher;

use hyper::HeaderMap;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::broker::send::keyed::{Claim, Recalled};
use crate::frontend::http::error::Error;
use crate::model::{Destination, Fingerprint};
use crate::runtime::workspace::UnpackPermit;
use crate::session::Session;

/// How much of a body is hashed at a turn.
const HASH_STEP: usize = 1 << 20;

/// How a body is cut into messages. The same bytes are a different send if that differs.
#[derive(Clone, Copy)]
pub enum Framing {
    Single = 0,
    Lines = 1,
    Json = 2,
    Otlp = 3,
    Loki = 4,
    Counted = 5,
    Restored = 6,
}

pub enum Try<'a> {
    /// The send has been made before, and this was its answer.
    Repeat(Box<str>),
    First(Option<Claim<'a>>),
}

/// A reply address needs no key, because it takes only one message.
pub fn key_of<'a>(fields: &'a HeaderMap, to: &Destination) -> Result<Option<&'a [u8]>, Error> {
    let mut keys = fields.get_all("idempotency-key").iter();
    match (keys.next(), keys.next()) {
        (Some(key), None) if key.is_empty() => Err(Error::bad_request("Idempotency-Key is empty")),
        (key, None) => Ok(key.filter(|_| !to.is_reply_address()).map(|key| key.as_bytes())),
        _ => Err(Error::bad_request("Idempotency-Key is given twice")),
    }
}

/// A repeat of a send that is still under way waits for that.
pub async fn recall<'a>(
    session: &'a Session,
    to: &Destination,
    key: Option<&[u8]>,
    body: &[u8],
    framing: Framing,
    permit: &mut UnpackPermit,
) -> Result<Try<'a>, Error> {
    let Some(key) = key else { return Ok(Try::First(None)) };
    let recalling = session.recall(to, key, fingerprint(body, framing).await);
    Ok(match permit.move_to_main_budget_if_slow(Box::pin(recalling)).await? {
        Recalled::Answered(answer) => Try::Repeat(answer),
        Recalled::Claimed(claim) => Try::First(Some(claim)),
    })
}

/// Stored keys depend on this never changing.
async fn fingerprint(body: &[u8], framing: Framing) -> Fingerprint {
    let mut hasher = SipHasher13::new_with_keys(framing as u64, 0);
    for (at, part) in body.chunks(HASH_STEP).enumerate() {
        if at > 0 {
            tokio::task::yield_now().await;
        }
        hasher.write(part);
    }
    Fingerprint(hasher.finish128().as_bytes())
}
