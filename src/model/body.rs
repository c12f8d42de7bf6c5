//! Message bodies and their hashes.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use sha2::{Digest as _, Sha256};

/// Bodies of this size and up are shared by their copies.
const SHARE_FROM: usize = 1024;

/// Opaque bytes, in an allocation of their own so that they pin no read buffer.
#[derive(Clone)]
pub enum Body {
    /// Has no reference counts, which would cost a short message a quarter of its size.
    Small(Box<[u8]>),
    Large(Arc<[u8]>),
}

impl Body {
    pub fn digest(&self) -> Digest {
        Digest::of(self)
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::Small(Box::default())
    }
}

impl From<&[u8]> for Body {
    fn from(bytes: &[u8]) -> Self {
        if bytes.len() < SHARE_FROM { Self::Small(bytes.into()) } else { Self::Large(bytes.into()) }
    }
}

impl Deref for Body {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Large(bytes) => bytes,
        }
    }
}

impl PartialEq for Body {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Body {}

/// Shows only the length: bodies must never reach a log.
impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} bytes>", self.len())
    }
}

/// A SHA-256 hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }
}
