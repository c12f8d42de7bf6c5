//! Rights and tokens.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, enum_map::Enum, Serialize, Deserialize)]
pub enum Right {
    Send,
    Receive,
    Admin,
}

/// A configured user's token itself, without which no signature could be checked. It is never stored.
#[derive(Clone)]
pub struct SigningSecret(pub Arc<[u8]>);

impl fmt::Debug for SigningSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<token>")
    }
}

/// The SHA-256 of a token.
#[derive(Clone, Copy, Eq, Serialize, Deserialize)]
pub struct TokenHash(pub [u8; 32]);

impl TokenHash {
    /// `None` unless the token is 1 to 255 bytes.
    pub fn of(token: &[u8]) -> Option<Self> {
        (1..=255).contains(&token.len()).then(|| Self(Digest::of(token).0))
    }
}

impl PartialEq for TokenHash {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Hash for TokenHash {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl fmt::Debug for TokenHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<token>")
    }
}
