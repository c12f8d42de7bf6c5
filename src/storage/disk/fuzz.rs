//! The way in for a fuzzer.

#![allow(clippy::expect_used, reason = "a panic is how a fault is reported")]

use super::recovery::decode;
use crate::model::{Entry, Time};
use crate::storage::record::{Rule, checksummed, unseal};

/// Reads `row` as a rule and as a page, whose entries it returns.
pub fn read_row(row: &[u8]) -> Vec<Entry> {
    let sealed = checksummed(row.to_vec());
    if let Some(change) = unseal::<Rule>(&sealed).and_then(|rule| rule.change()) {
        assert!(
            Rule::of(&change)
                .iter()
                .any(|(rule, holds)| *holds && rule.change() == Some(change.clone()))
        );
    }
    let Some(mut page) = decode(1, &sealed) else { return Vec::new() };
    let entries: Vec<_> = page.cells().map(|cell| cell.head.entry()).collect();
    page.bodies = Some(row.to_vec());
    for entry in &entries {
        let found = page.get(entry.arrived).filter(|_| page.covers(entry.arrived));
        found.expect("a message that was read can be found").body(row);
    }
    page.remove(entries.first().map_or(Time(0), |first| first.arrived));
    if page.is_sparse() {
        page.compact();
    }
    assert!(page.is_empty() || decode(1, &page.seal(1)).is_some());
    entries
}
