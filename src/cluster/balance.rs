//! Handing slots to replicas that have fewer.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::Member;
use crate::model::{ReplicaId, Slot};
use crate::storage::nats::Error;

/// How long the counts must have differed among the same replicas. A rollout evens them by itself.
const SETTLING: Duration = Duration::from_secs(10);

/// The pause lets heartbeats bring the new counts.
const TURN_PAUSE: Duration = Duration::from_secs(1);
const SLOTS_AT_A_TURN: usize = 8;

/// A slot stays if its new owner would have to read more than this, since requests wait meanwhile.
const LARGEST_REPLAY: usize = 64 << 20;

/// How long a slot is left alone after its consumers kept it from moving.
const RESPITE: Duration = Duration::from_secs(10);

/// A replica and the number of its slots.
type Load = (ReplicaId, usize);

pub(super) async fn run(member: &Member) -> Result<Infallible, Error> {
    let mut replicas = Vec::new();
    let mut uneven_since = Instant::now();
    let mut busy = HashMap::<Slot, Instant>::new();
    loop {
        sleep(TURN_PAUSE).await;
        let mut loads = member.link.ready_peers();
        loads.push((member.link.me, member.slots.owned().len()));
        loads.sort_by_key(|(replica, _)| replica.0);
        let before = std::mem::replace(&mut replicas, loads.iter().map(|load| load.0).collect());
        if before != replicas || spread(&loads) <= 1 {
            uneven_since = Instant::now();
        }
        if uneven_since.elapsed() < SETTLING {
            continue;
        }
        busy.retain(|_, since| since.elapsed() < RESPITE);
        let mut slots = member.slots.replay_sizes();
        slots.retain(|(slot, size)| *size <= LARGEST_REPLAY && !busy.contains_key(slot));
        slots.sort_by_key(|&(_, size)| size);
        for (to, (slot, _)) in recipients(member.link.me, loads).into_iter().zip(slots) {
            if !member.give(slot, to).await {
                busy.insert(slot, Instant::now());
            }
        }
    }
}

fn spread(loads: &[Load]) -> usize {
    let counts = || loads.iter().map(|&(_, count)| count);
    counts().max().unwrap_or(0) - counts().min().unwrap_or(0)
}

/// Who gets one of `me`'s slots in this turn. Only the fullest replica gives, so no two fill one gap.
fn recipients(me: ReplicaId, mut loads: Vec<Load>) -> Vec<ReplicaId> {
    let fair = loads.iter().map(|(_, count)| count).sum::<usize>() / loads.len().max(1);
    loads.sort_by_key(|&(replica, count)| (count, replica.0));
    let Some((_, mut own)) = loads.pop().filter(|&(fullest, _)| fullest == me) else {
        return Vec::new();
    };
    let next = || {
        let (replica, count) = loads.iter_mut().min_by_key(|(_, count)| *count)?;
        (own > fair && own > *count + 1).then(|| {
            own -= 1;
            *count += 1;
            *replica
        })
    };
    std::iter::from_fn(next).take(SLOTS_AT_A_TURN).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn the_counts_even_out_and_then_nothing_moves(counts in prop::collection::vec(0..100usize, 1..6)) {
            let mut loads = Vec::from_iter((0..).map(ReplicaId).zip(counts));
            for _ in 0..100 {
                let moves = Vec::from_iter(loads.iter().flat_map(|&(from, _)| {
                    recipients(from, loads.clone()).into_iter().map(move |to| (from, to))
                }));
                prop_assert_eq!(moves.is_empty(), spread(&loads) <= 1);
                prop_assert!(moves.len() <= SLOTS_AT_A_TURN);
                for (from, to) in moves {
                    loads[from.0 as usize].1 -= 1;
                    loads[to.0 as usize].1 += 1;
                }
            }
            prop_assert!(spread(&loads) <= 1);
        }
    }
}
