//! What is written to a slot's journal at once: changes to its queues, and then all the new bodies.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::model::{Name, Time};
use crate::storage::record::Terms;
use crate::storage::{Changes, Head};

/// [`Changes`] without the bodies. This type is part of the stored format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Section {
    pub queue: Name,
    pub added: Vec<Head>,
    pub updated: Vec<(Time, Terms)>,
    pub removed: Vec<Time>,
}

pub struct Commit {
    pub sections: Vec<Section>,
    /// The offset of the first body.
    bodies: usize,
}

impl Commit {
    pub fn encode(writes: Vec<(Name, Changes)>) -> (Self, Vec<u8>) {
        let split = |(queue, Changes { added, bodies, updated, removed })| {
            (Section { queue, added, updated, removed }, bodies)
        };
        let (sections, bodies): (Vec<_>, Vec<Vec<u8>>) = writes.into_iter().map(split).unzip();
        // Encoding fails only for sequences of unknown length, of which the format has none.
        let mut bytes = postcard::to_stdvec(&sections).unwrap_or_default();
        let commit = Self { sections, bodies: bytes.len() };
        bytes.reserve_exact(bodies.iter().map(Vec::len).sum());
        bodies.into_iter().for_each(|bodies| bytes.extend_from_slice(&bodies));
        (commit, bytes)
    }

    /// `None` unless the bodies fill exactly the rest of `bytes`.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (sections, bodies) = postcard::take_from_bytes::<Vec<Section>>(bytes).ok()?;
        let mut heads = sections.iter().flat_map(|section| &section.added);
        let size = heads.try_fold(0, |sum, head| head.size.checked_add(sum))?;
        (size == bodies.len() as u64).then(|| Self { sections, bodies: bytes.len() - bodies.len() })
    }

    /// Each section, with where the bodies of its added messages lie.
    pub fn laid_out(&self) -> impl Iterator<Item = (&Section, Vec<Range<usize>>)> {
        let mut end = self.bodies;
        self.sections.iter().map(move |section| {
            let ranges = section.added.iter().map(|head| {
                let start = end;
                end += head.size as usize;
                start..end
            });
            (section, ranges.collect())
        })
    }
}
