//! One link of a slot's chain, and how links fit together.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::commit::Commit;
use crate::model::{ReplicaId, RunId};
use crate::storage::record::decode;
use crate::storage::runs::RunChange;

/// This type is part of the stored format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record<'a> {
    pub writer: ReplicaId,
    /// Lets a writer that got no answer recognize its record.
    pub nonce: u64,
    /// The number of the record before it, or 0.
    pub previous: u64,
    /// The number of the first record that is still needed, unless that is this one.
    pub floor: Option<u64>,
    pub role: Role,
    #[serde(with = "serde_bytes")]
    pub part: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Claim,
    Release,
    /// A commit counts only once its last part is there.
    Part {
        first: bool,
        last: bool,
    },
    /// Its part is a [`Losses`]. It leaves the slot without an owner.
    Salvage,
}

/// What an operator has given up for lost. This type is part of the stored format.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Losses {
    /// The last record of each gap.
    pub records: Vec<u64>,
    pub runs: Vec<RunId>,
}

/// What the latest record says.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tip {
    pub owner: Option<ReplicaId>,
    /// 0 if there is no record.
    pub number: u64,
    pub(super) floor: Option<u64>,
    /// The last owner has stored all that it did.
    pub(super) is_released: bool,
}

/// Where a commit lies: each part's record, and the offset in the commit at which the part ends.
pub type Parts = Vec<(u64, usize)>;

/// The floor behind a record that cannot be read. Whatever has not been trimmed is then needed.
const UNKNOWN_FLOOR: u64 = 1;

impl Tip {
    /// `record` is `None` if somebody else has written to the subject.
    pub(super) fn of(number: u64, record: Option<&Record>) -> Self {
        let Some(&Record { writer, floor, role, .. }) = record else {
            return Self { number, floor: Some(UNKNOWN_FLOOR), ..Self::default() };
        };
        let is_released = role == Role::Release;
        Self {
            owner: (!is_released && role != Role::Salvage).then_some(writer),
            number,
            // The release of an empty slot is about to be trimmed itself.
            floor: floor.or((!is_released).then_some(number)),
            is_released,
        }
    }
}

/// Follows a chain from its floor, puts commits together from their parts, and notes what is missing.
pub struct Walk {
    floor: u64,
    latest: Option<u64>,
    /// The latest record could not be read.
    is_after_junk: bool,
    bytes: Vec<u8>,
    parts: Parts,
    /// The last record of each gap that no salvage has accepted.
    pub gaps: BTreeSet<u64>,
}

impl Walk {
    pub fn new(floor: u64) -> Self {
        Self {
            floor,
            latest: None,
            is_after_junk: false,
            bytes: Vec::new(),
            parts: Vec::new(),
            gaps: BTreeSet::new(),
        }
    }

    /// The lowest number that the next record can have.
    pub fn next(&self) -> u64 {
        self.latest.map_or(self.floor, |latest| latest + 1)
    }

    /// Whether no record is missing before this one.
    pub fn is_next(&self, number: u64, record: &Record) -> bool {
        match self.latest {
            None => number == self.floor || self.floor == UNKNOWN_FLOOR,
            // It is lower if the writer asked a copy that had lost the records in between.
            Some(latest) => record.previous <= latest,
        }
    }

    /// `record` is `None` if it cannot be read.
    pub fn add(&mut self, number: u64, record: Option<&Record>, apply: impl FnOnce(Commit, Parts)) {
        let was_after_junk = std::mem::replace(&mut self.is_after_junk, record.is_none());
        // An unreadable message before a claim came from another program, whose write fenced the
        // owner. Before any other record, it was one of ours and is damaged.
        let is_broken = record.filter(|record| {
            !self.is_next(number, record) || (was_after_junk && record.role != Role::Claim)
        });
        self.latest = Some(number);
        if let Some(record) = is_broken {
            self.gaps.insert(record.previous);
            self.parts.clear();
        }
        match record.map(|record| (record.role, record.part)) {
            Some((Role::Part { first, last }, part)) if first || !self.parts.is_empty() => {
                if first {
                    self.bytes.clear();
                    self.parts.clear();
                }
                self.bytes.extend_from_slice(part);
                self.parts.push((number, self.bytes.len()));
                match last.then(|| Commit::decode(&self.bytes)) {
                    Some(Some(commit)) => apply(commit, std::mem::take(&mut self.parts)),
                    Some(None) => _ = self.gaps.insert(number),
                    None => return,
                }
            }
            Some((Role::Salvage, part)) => {
                let (Losses { records, runs }, _) = decode(part).unwrap_or_default();
                records.iter().for_each(|record| _ = self.gaps.remove(record));
                let ends = runs.into_iter().map(RunChange::End).collect();
                apply(Commit::encode(Vec::new(), ends).0, Parts::new());
            }
            _ => {}
        }
        self.parts.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::encode;

    const WHOLE: Role = Role::Part { first: true, last: true };

    /// Each record is its number, the number before it, and its role. Returns the gaps, and the last
    /// record of each commit.
    fn walk(floor: u64, records: &[(u64, u64, Option<Role>)]) -> (Vec<u64>, Vec<u64>) {
        let (_, commit) = Commit::encode(Vec::new(), Vec::new());
        let losses = encode(&Losses { records: vec![12], runs: Vec::new() });
        let mut walk = Walk::new(floor);
        let mut commits = Vec::new();
        for &(number, previous, role) in records {
            let record = role.map(|role| {
                let part: &[u8] = match role {
                    Role::Part { last: true, .. } => &commit,
                    Role::Salvage => &losses,
                    _ => &[],
                };
                Record { writer: ReplicaId(1), nonce: 0, previous, floor: None, role, part }
            });
            walk.add(number, record.as_ref(), |_, parts| {
                commits.extend(parts.last().map(|&(number, _)| number))
            });
        }
        (walk.gaps.into_iter().collect(), commits)
    }

    #[test]
    fn a_missing_record_is_a_gap_wherever_it_was() {
        let chain = [(10, 7, Some(WHOLE)), (12, 10, Some(WHOLE)), (15, 12, Some(Role::Claim))];
        assert_eq!(walk(10, &chain), (vec![], vec![10, 12]));
        assert_eq!(walk(10, &chain[1..]), (vec![10], vec![12]));
        assert_eq!(walk(10, &[chain[0], chain[2]]), (vec![12], vec![10]));
    }

    #[test]
    fn a_commit_with_a_missing_part_counts_for_nothing() {
        let part = |first, last| Some(Role::Part { first, last });
        let chain = [(10, 7, part(true, false)), (15, 12, part(false, true))];
        assert_eq!(walk(10, &chain), (vec![12], vec![]));
    }

    #[test]
    fn what_cannot_be_read_is_a_gap_unless_a_claim_follows() {
        let after_junk = |role| walk(10, &[(10, 7, Some(WHOLE)), (11, 0, None), (12, 11, role)]).0;
        assert_eq!([after_junk(Some(Role::Claim)), after_junk(Some(WHOLE))], [vec![], vec![11]]);
    }

    #[test]
    fn a_salvage_accepts_only_the_gaps_that_it_names() {
        let chain = [(11, 10, Some(WHOLE)), (15, 12, Some(WHOLE)), (16, 15, Some(Role::Salvage))];
        assert_eq!(walk(10, &chain), (vec![10], vec![11, 15]));
    }
}
