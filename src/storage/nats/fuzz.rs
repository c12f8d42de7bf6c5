//! The way in for a fuzzer.

use std::collections::HashMap;

use super::chain::{Assembly, Record};
use super::commit::Commit;
use super::replay::Replay;
use crate::model::Entry;
use crate::model::access::Change;
use crate::storage::record::{checksummed, unseal};

/// Returns runs of the entries that the records come to.
pub fn replay<'a>(records: impl Iterator<Item = &'a [u8]>) -> Vec<Vec<Entry>> {
    let (mut assembly, mut replay, mut sizes) =
        (Assembly::default(), Replay::default(), HashMap::new());
    for (number, record) in (1..).zip(records) {
        let sealed = checksummed(record.to_vec());
        let _ = unseal::<Change>(&sealed);
        let Some(record) = unseal::<Record>(&sealed) else { continue };
        assembly.add(number, &record, |bytes, parts| {
            sizes.insert(parts.clone(), bytes.len());
            Commit::decode(bytes)
                .into_iter()
                .for_each(|commit| replay.apply(commit, parts.clone()));
        });
    }
    let (index, runs) = replay.finish();
    let _ = (index.is_wasteful(), index.weight());
    for (queue, entry) in
        runs.iter().flat_map(|(queue, run)| run.iter().map(move |entry| (queue, entry)))
    {
        let is_whole = |(parts, body): (_, std::ops::Range<usize>)| {
            body.end <= sizes[parts] && body.len() == entry.message.body.size()
        };
        assert!(index.find(queue, entry.arrived).is_some_and(is_whole));
    }
    runs.into_iter().map(|(_, run)| run).collect()
}
