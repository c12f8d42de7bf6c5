//! What is written to a slot's journal at once: changes to its queues, then all the new bodies, and
//! then an appendix, unless that is empty.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::model::{Envelopes, Key, Name, Time};
use crate::storage::record::{Options, decode, encode};
use crate::storage::runs::RunChange;
use crate::storage::{Changes, Head, ItemChange};

/// [`Changes`] without bodies, envelopes, keys and items. This type is part of the stored format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Section {
    pub queue: Name,
    pub added: Vec<Head>,
    pub updated: Vec<(Time, Options)>,
    pub removed: Vec<Time>,
}

/// Format 1 has none. This type is part of the stored format.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Appendix {
    pub envelopes: BTreeMap<Name, Envelopes>,
    pub keys: Vec<(Name, Key)>,
    pub runs: Vec<RunChange>,
    /// They follow the other fields if there are any, so a commit without them is one of format 2.
    #[serde(skip)]
    pub items: Vec<ItemChange>,
}

impl Appendix {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self::default());
        }
        let (mut appendix, mut rest) = decode::<Self>(bytes)?;
        if !rest.is_empty() {
            (appendix.items, rest) = decode(rest)?;
        }
        rest.is_empty().then_some(appendix)
    }

    fn encode(&self) -> Vec<u8> {
        match (&self.items[..], self.envelopes.is_empty() && self.keys.is_empty()) {
            ([], true) if self.runs.is_empty() => Vec::new(),
            ([], _) => encode(self),
            (items, _) => [encode(self), encode(&items)].concat(),
        }
    }
}

pub struct Commit {
    pub sections: Vec<Section>,
    /// The offset of the first body.
    bodies: usize,
    pub appendix: Appendix,
    pub appendix_range: Range<usize>,
}

impl Commit {
    /// The changes to `runs`, and the blobs, must have been taken out of `writes`.
    pub fn encode(writes: Vec<(Name, Changes)>, runs: Vec<RunChange>) -> (Self, Vec<u8>) {
        let mut appendix = Appendix { runs, ..Appendix::default() };
        let split = |(queue, changes): (Name, Changes)| {
            let Changes { added, bodies, envelopes, updated, removed, keys, items, .. } = changes;
            appendix.items.extend(items);
            if !envelopes.is_empty() {
                appendix.envelopes.entry(queue.clone()).or_default().append(envelopes);
            }
            appendix.keys.extend(keys.into_iter().map(|key| (queue.clone(), key)));
            (Section { queue, added, updated, removed }, bodies)
        };
        let (sections, bodies): (Vec<_>, Vec<Vec<u8>>) = writes.into_iter().map(split).unzip();
        appendix.envelopes.values_mut().for_each(Envelopes::sort);
        let mut bytes = encode(&sections);
        let tail = appendix.encode();
        let first_body = bytes.len();
        bytes.reserve_exact(bodies.iter().map(Vec::len).sum::<usize>() + tail.len());
        bodies.into_iter().for_each(|bodies| bytes.extend_from_slice(&bodies));
        let appendix_range = bytes.len()..bytes.len() + tail.len();
        bytes.extend_from_slice(&tail);
        (Self { sections, bodies: first_body, appendix, appendix_range }, bytes)
    }

    /// `None` unless the bodies and the appendix fill exactly the rest of `bytes`.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (sections, rest) = decode::<Vec<Section>>(bytes)?;
        let mut heads = sections.iter().flat_map(|section| &section.added);
        let size = heads.try_fold(0, |sum, head| head.size.checked_add(sum))?;
        let tail = rest.get(usize::try_from(size).ok()?..)?;
        Some(Self {
            sections,
            bodies: bytes.len() - rest.len(),
            appendix: Appendix::decode(tail)?,
            appendix_range: bytes.len() - tail.len()..bytes.len(),
        })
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
