//! Idempotency keys: what lets a sender repeat a send without a duplicate.
//!
//! These types are part of the stored format.

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::access::Principal;
use super::{Destination, Kind, MessageId, Name, Time};

/// A hash of a client's key, its user and its destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct KeyId(pub [u8; 16]);

impl KeyId {
    pub fn new(who: &Principal, to: &Destination, key: &[u8]) -> Self {
        let (tag, identity): (&[u8], &[u8]) = match who {
            Principal::God => (b"god", b""),
            Principal::Client { user: Some(user), .. } => (b"user", user.as_bytes()),
            Principal::Client { user: None, token } => {
                (b"token", token.as_ref().map_or(&[], |token| &token.0))
            }
        };
        let kind: &[u8] = if to.kind == Kind::Queue { b"queue" } else { b"room" };
        Self::of_fields(&[tag, identity, kind, to.name.as_bytes(), key])
    }

    /// One that is the same for every sender. `created` tells a queue from an earlier one of its name.
    pub fn shared(queue: &Name, created: Time, scope: &str, key: &str) -> Self {
        Self::of_fields(&[
            b"shared",
            queue.as_bytes(),
            &created.0.to_le_bytes(),
            scope.as_bytes(),
            key.as_bytes(),
        ])
    }

    /// The key under which `queue` stores its part of a send.
    pub fn of_part(self, queue: &Name) -> Self {
        Self::of_fields(&[&self.0, queue.as_bytes()])
    }

    fn of_fields(fields: &[&[u8]]) -> Self {
        let mut hash = Sha256::new();
        for field in fields {
            hash.update((field.len() as u64).to_le_bytes());
            hash.update(field);
        }
        Self(hash.finalize().first_chunk().copied().unwrap_or_default())
    }
}

/// A hash of what was sent under a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(pub [u8; 16]);

/// What is remembered of a send.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub id: KeyId,
    pub fingerprint: Fingerprint,
    pub expires: Time,
    /// That of the send's first message, so that a retry gives the missing copies the same ids.
    pub first_id: MessageId,
    /// What the sender was told. It is absent while parts of the send may be missing.
    pub answer: Option<Box<str>>,
}

impl Key {
    /// Roughly what it takes in a journal.
    pub fn size(&self) -> usize {
        64 + self.answer.as_deref().map_or(0, str::len)
    }
}
