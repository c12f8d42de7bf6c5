//! The way in for a fuzzer.

#![allow(clippy::expect_used, reason = "a panic is how a fault is reported")]

use super::keys::KeyRow;
use super::recovery::decode;
use crate::model::{Entry, Envelopes, Headers, RunId, Time};
use crate::storage::record::{self, Rule, checksummed, unseal};
use crate::storage::runs::{RunChange, RunRecord, Runs, unpack};

/// Reads `row` as a rule, as keys, as envelopes, as a run and as a page, whose entries it returns.
pub fn read_row(row: &[u8]) -> Vec<Entry> {
    let sealed = checksummed(row.to_vec());
    if let Some(change) = unseal::<Rule>(&sealed).and_then(|rule| rule.change()) {
        assert!(
            Rule::of(&change)
                .iter()
                .any(|(rule, holds)| *holds && rule.change() == Some(change.clone()))
        );
    }
    let _ = unseal::<KeyRow>(&sealed);
    let packed = unpack(RunId(0), &sealed);
    assert!(packed.iter().all(|entries| entries.is_sorted_by(|a, b| a.arrived < b.arrived)));
    if let Some((record, rest)) = record::decode::<RunRecord>(row) {
        let id = record.run.id;
        let mut runs = Runs::default();
        runs.replay(&RunChange::Put(record));
        let _ = runs.cold();
        runs.restore(id, unpack(id, &checksummed(rest.to_vec())));
        runs.end(id);
    }
    if let Some(envelopes) = unseal::<Envelopes>(&sealed) {
        let found = (0..4).filter_map(|number| envelopes.find(number)?.1);
        assert!(
            found
                .flat_map(Headers::iter)
                .all(|(name, value)| name.len() + value.len() <= envelopes.size())
        );
    }
    let Some(mut page) = decode(1, &sealed) else { return Vec::new() };
    let entries = page.entries();
    page.load(sealed);
    for entry in &entries {
        let found = page.get(entry.arrived).filter(|_| page.covers(entry.arrived));
        found.expect("a message that was read can be found");
        page.content(entry.arrived);
    }
    page.remove(entries.first().map_or(Time(0), |first| first.arrived));
    if page.is_sparse() {
        page.compact();
    }
    assert!(page.is_empty() || decode(1, &page.seal(1)).is_some());
    entries
}
