//! Random work on runs of every kind, against a sorted set.

use std::collections::BTreeSet;

use super::{COLD, Journal, Node, on_both};
use crate::support::log_lines::{log_line, log_lines, scramble};
use crate::support::wire::http::bodies;
use crate::support::wire::lineup::push;
use crate::support::{Broker, wait_for};

on_both!(agrees_with_a_sorted_set);

const MAX_LENGTH: usize = 9000;

fn agrees_with_a_sorted_set(journal: Journal) {
    let config = format!(
        "queue = [{{ match = 'default', max_length = {MAX_LENGTH}, when_full = 'drop-oldest' }}]"
    );
    let mut node = Node::start_with(
        journal,
        "--max-memory 2MiB --max-message 256KiB --threads 2",
        &config,
        "",
    );
    let (mut held, mut next, mut rolls, mut most_cold) =
        (BTreeSet::<(usize, usize)>::new(), 0, 0.., 0);
    let mut below = |bound: usize| scramble(rolls.next().unwrap()) as usize % bound;
    for step in 0..160 {
        let (count, front) =
            (1 + below(900), Vec::from_iter(held.iter().copied().take(1 + below(700))));
        let (max, expected) =
            (front.len().max(1), Vec::from_iter(front.iter().map(|&(_, number)| log_line(number))));
        match below(16) {
            0..=6 => {
                let priority = [500, 500, 500, 20, 700][below(5)];
                let target = format!("/v1/queues/default/batch?priority={priority}");
                // A sender that outruns compression is refused for a moment.
                let send = || node.http().post(&target, log_lines(next..next + count));
                wait_for("space", || Some(send()).filter(|answer| answer.status != 429)).ok();
                held.extend((next..next + count).map(|number| (priority, number)));
                next += count;
            }
            7..=9 => {
                let places =
                    Vec::from_iter((next..next + count).map(|number| (below(1000), number)));
                let pushes = places
                    .iter()
                    .flat_map(|&(priority, number)| push(priority as _, log_line(number)));
                let mut lineup = node.lineup();
                lineup.send(Vec::from_iter(pushes));
                for place in places {
                    match &*lineup.read_line("\r\n") {
                        "+OK" => _ = held.insert(place),
                        refusal => assert_eq!(refusal, "-Out of memory"),
                    }
                }
                next += count;
            }
            action @ 10..=13 => {
                let taken = node.http().take("default", &format!("max={max}&lease=1h"));
                assert!(
                    expected.starts_with(&bodies(&taken)) && taken.is_empty() == held.is_empty(),
                    "step {step}"
                );
                let (acked, nacked) =
                    taken.split_at(if action == 13 { below(taken.len() + 1) } else { taken.len() });
                for (action, part) in [("ack", acked), ("nack", nacked)]
                    .into_iter()
                    .filter(|(_, part)| !part.is_empty())
                {
                    assert_eq!(node.http().settle("default", action, part), part.len() as u64);
                }
                front[..acked.len()].iter().for_each(|place| _ = held.remove(place));
            }
            14 => {
                let peeked =
                    node.http().get(&format!("/v1/queues/default/messages?max={max}")).messages();
                assert!(
                    expected.starts_with(&bodies(&peeked)) && peeked.is_empty() == held.is_empty(),
                    "step {step}"
                );
            }
            _ => node.restart(Broker::stop),
        }
        let mut by_age = Vec::from_iter(held.iter().copied());
        by_age.sort_by_key(|&(_, number)| number);
        by_age[..by_age.len().saturating_sub(MAX_LENGTH)]
            .iter()
            .for_each(|place| _ = held.remove(place));
        assert_eq!(node.http().counts("default"), [held.len() as u64, 0, 0], "step {step}");
        most_cold = most_cold.max(node.metric(COLD));
    }
    assert!(most_cold > 4000, "only {most_cold} went cold");
    let mut rest = Vec::new();
    while let taken @ [_, ..] = &node.http().take("default", "max=1000")[..] {
        rest.extend(bodies(taken));
    }
    assert!(rest == Vec::from_iter(held.iter().map(|&(_, number)| log_line(number))));
}
