//! The way in for a fuzzer.

use std::collections::HashMap;

use super::index::Location;
use super::record::{Record, Walk};
use super::replay::Replay;
use crate::model::access::Change;
use crate::model::{Entry, Time};
use crate::storage::Recovered;
use crate::storage::record::{checksummed, unseal};

/// Returns runs of the entries that the records come to.
pub fn replay<'a>(records: impl Iterator<Item = &'a [u8]>) -> Vec<Vec<Entry>> {
    let mut walk = Walk::new(1);
    let mut replay = Replay::default();
    let mut sizes = HashMap::new();
    for (number, record) in (1..).zip(records) {
        let sealed = checksummed(record.to_vec());
        let _ = unseal::<Change>(&sealed);
        walk.add(number, unseal::<Record>(&sealed).as_ref(), |commit, parts| {
            sizes.insert(parts.clone(), commit.appendix_range.end);
            replay.apply(commit, parts);
        });
    }
    let (mut index, _, _, Recovered { messages: runs, .. }) = replay.finish();
    index.expire_keys(Time::NEVER);
    let _ = (index.is_wasteful(0, 0), index.memory_size());
    for (queue, entry) in
        runs.iter().flat_map(|(queue, run)| run.iter().map(move |entry| (queue, entry)))
    {
        let is_whole = |Location { parts, body, appendix, .. }| {
            body.end.max(appendix.end) <= sizes[parts] && body.len() == entry.message.body.size()
        };
        assert!(index.find(queue, entry.arrived).is_some_and(is_whole));
    }
    runs.into_iter().map(|(_, run)| run).collect()
}
