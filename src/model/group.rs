//! The groups whose messages an ordered queue hands out one lease after another.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

/// A hash of a group's name, which stays in memory when the headers do not. Two groups with the same
/// one would only wait for each other. This type is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GroupId(NonZeroU64);

impl GroupId {
    /// The header that has the name.
    pub const HEADER: &str = "quintet.group";

    /// Stored messages depend on this never changing.
    pub fn of(name: &str) -> Self {
        Self(NonZeroU64::new(SipHasher13::new().hash(name.as_bytes())).unwrap_or(NonZeroU64::MIN))
    }
}
