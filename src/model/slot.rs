//! How a cluster divides the queues among its replicas.
//!
//! The low byte of a name's CRC-32 picks one of 256 slots, and replicas own slots. So a new queue costs
//! no round trip, the table of owners stays small with a million queues, and no name ever appears in a
//! subject, where it could act as a wildcard.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Name;

/// A share of all queue names. One replica at a time owns it, and runs its queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Slot(pub u8);

impl Slot {
    pub const COUNT: usize = 256;

    /// Stored journals depend on this never changing.
    pub fn of(queue: &Name) -> Self {
        Self(crc32fast::hash(queue.unmarked().as_bytes()).to_le_bytes()[0])
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    /// Which of `replicas` is to take this slot when it has no owner. All of them pick the same one.
    pub fn heir(self, replicas: impl Iterator<Item = ReplicaId>) -> Option<ReplicaId> {
        let score = |replica: &ReplicaId| {
            siphasher::sip::SipHasher13::new_with_keys(replica.0, 0).hash(&[self.0])
        };
        replicas.max_by_key(score)
    }
}

/// Identifies a replica from joining the cluster until leaving it. A replica that was cut off joins
/// again under a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ReplicaId(pub u64);

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::name;

    #[test]
    fn a_slot_is_the_low_byte_of_the_names_crc() {
        assert_eq!(Slot::of(&name("123456789")), Slot(0x26));
    }

    #[test]
    fn heirs_share_the_slots() {
        for replica in (1..=3).map(ReplicaId) {
            let share =
                Slot::all().filter(|slot| slot.heir((1..=3).map(ReplicaId)) == Some(replica));
            assert!((60..110).contains(&share.count()));
        }
    }
}
