//! Message bodies and their hashes.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest as _, Sha256};
use siphasher::sip128::SipHasher13;

use super::GroupId;

/// Bodies of this size and up are shared by their copies.
const SHARE_FROM: usize = 1024;

/// Opaque bytes, in an allocation of their own so that they pin no read buffer.
#[derive(Clone)]
pub enum Body {
    /// Has no reference counts, which would cost a short message a quarter of its size.
    Small(Box<[u8]>),
    Large(Arc<[u8]>),
    /// Only the journal has it. It is loaded before anybody gets to see it, together with headers of
    /// at most `headers_size`.
    Stored {
        size: usize,
        headers_size: u32,
        group: Option<GroupId>,
    },
}

impl Body {
    /// Its length, wherever its bytes are.
    #[inline]
    pub fn size(&self) -> usize {
        if let Self::Stored { size, .. } = self { *size } else { self.len() }
    }

    /// What the journal has of its headers besides.
    #[inline]
    pub fn stored_headers_size(&self) -> usize {
        if let Self::Stored { headers_size, .. } = self { *headers_size as usize } else { 0 }
    }

    pub fn is_stored(&self) -> bool {
        matches!(self, Self::Stored { .. })
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::Small(Box::default())
    }
}

impl From<&[u8]> for Body {
    #[inline]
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
            Self::Stored { .. } => &[],
        }
    }
}

impl PartialEq for Body {
    fn eq(&self, other: &Self) -> bool {
        self.size() == other.size() && **self == **other
    }
}

impl Eq for Body {}

impl Serialize for Body {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for Body {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Self::from)
    }
}

/// Shows only the length: bodies must never reach a log.
impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} bytes>", self.size())
    }
}

/// A way to tell bodies apart without keeping them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hashing {
    /// 128 bits of SipHash under a secret key. It is several times faster than SHA-256, and enough
    /// for finding duplicates, since no client can aim at a collision.
    Keyed,
    /// What clients compute for HAS. It finds duplicates too.
    Sha256,
}

impl Hashing {
    pub fn digest(self, bytes: &[u8]) -> Digest {
        static KEYED: LazyLock<SipHasher13> =
            LazyLock::new(|| SipHasher13::new_with_key(&rand::random()));
        match self {
            Self::Sha256 => Digest::of(bytes),
            Self::Keyed => {
                let mut digest = [0; 32];
                digest[..16].copy_from_slice(&KEYED.hash(bytes).as_bytes());
                Digest(digest)
            }
        }
    }
}

/// The hash of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

/// A part of a hash is as good as the whole for finding a bucket.
impl Hash for Digest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0[..16]);
    }
}

impl Digest {
    /// The SHA-256 of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }
}
