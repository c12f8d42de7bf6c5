//! What a slot's commits come to, for its new owner.

use std::collections::HashMap;

use super::commit::Commit;
use super::index::{Index, Serial};
use super::items::Items;
use super::record::Parts;
use crate::model::{Entry, Key, Name};
use crate::storage::runs::Runs;
use crate::storage::{Head, Recovered};

/// How many messages a queue is given at a time.
const RESTORE_STEP: usize = 4096;

#[derive(Default)]
pub struct Replay {
    index: Index,
    /// The messages that each commit added to a queue, with the size of their largest headers.
    added: Vec<(Name, Serial, Vec<Head>, usize)>,
    keys: Vec<(Name, Key)>,
    runs: Runs,
    items: Items,
}

impl Replay {
    pub fn apply(&mut self, commit: Commit, parts: Parts) {
        let serial = self.index.apply(&commit);
        self.index.place(serial, parts);
        let adding = commit.sections.into_iter().filter(|section| !section.added.is_empty());
        let largest: HashMap<_, _> = (commit.appendix.envelopes.iter())
            .map(|(queue, envelopes)| (queue, envelopes.largest_headers()))
            .collect();
        self.added.extend(adding.map(|section| {
            let headers_size = largest.get(&section.queue).copied().unwrap_or(0);
            (section.queue, serial, section.added, headers_size)
        }));
        self.keys.extend(commit.appendix.keys);
        commit.appendix.runs.iter().for_each(|change| self.runs.replay(change));
        commit.appendix.items.into_iter().for_each(|change| _ = self.items.apply(change));
    }

    /// Each queue's entries come in order of arrival. Those in cold runs are not among them.
    pub fn finish(mut self) -> (Index, Runs, Items, Recovered) {
        let mut queues = HashMap::<Name, Vec<Entry>>::new();
        for (queue, serial, heads, headers_size) in self.added {
            let live = heads.iter().filter_map(|head| self.index.current(&queue, head, serial));
            queues.entry(queue.clone()).or_default().extend(live.map(|it| it.entry(headers_size)));
        }
        let mut messages = Vec::new();
        for (queue, mut entries) in queues {
            // Of two with one id, the index knows the later.
            entries.reverse();
            entries.sort_by_key(|entry| entry.arrived);
            entries.dedup_by_key(|entry| entry.arrived);
            let mut entries = entries.into_iter();
            while entries.len() > 0 {
                messages.push((queue.clone(), entries.by_ref().take(RESTORE_STEP).collect()));
            }
        }
        // Keys that were written anew may lie behind the ones that replaced them.
        self.keys.sort_by_key(|(_, key)| (key.expires, key.answer.is_some()));
        let items = self.items.all().cloned().collect();
        let recovered = Recovered { messages, items, keys: self.keys, ..Default::default() };
        (self.index, self.runs, self.items, recovered)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::model::{Message, Time, name};
    use crate::storage::Changes;
    use crate::storage::nats::index::Location;

    proptest! {
            #![proptest_config(crate::seeded(256))]

            /// Each step adds a message, changes its options, removes it or writes it anew.
            #[test]
            fn a_replay_from_the_floor_finds_exactly_the_live_messages(
                commits in prop::collection::vec(prop::collection::vec((0..2usize, 0..6u64, 0..3u8, any::<u8>()), 1..4), 1..20),
            ) {
    let mut index = Index::default();
    let mut stored = Vec::new();
    let mut live = BTreeMap::new();
                for steps in commits {
                    let writes = steps.into_iter().map(|(queue, id, step, value)| {
    let queue = name(["a", "b"][queue]);
    let mut changes = Changes::default();
    let key = (queue.clone(), Time(id));
    let mut message = Message::new(&vec![value; usize::from(value % 5)][..]);
                        message.priority = value.into();
                        let entry = Entry { arrived: Time(id), message };
                        match step {
                            0 => {
                                changes.add(&entry, &queue);
                                live.insert(key, (entry.message.priority, entry.message.body.to_vec()));
                            }
                            1 => {
                                changes.update(&entry);
                                live.entry(key).and_modify(|(priority, _)| *priority = value.into());
                            }
                            _ => {
                                changes.removed.push(entry.arrived);
                                live.remove(&key);
                            }
                        }
                        (queue, changes)
                    });
                    let (commit, bytes) = Commit::encode(writes.collect(), Vec::new());
                    let serial = index.apply(&commit);
                    index.place(serial, vec![(stored.len() as u64, bytes.len())]);
                    stored.push(bytes);
                }

                let mut replay = Replay::default();
                for (record, bytes) in (0..).zip(&stored).filter(|&(record, _)| index.floor().is_some_and(|floor| record >= floor)) {
                    replay.apply(Commit::decode(bytes).unwrap(), vec![(record, bytes.len())]);
                }
                let (replayed, _, _, Recovered { messages: runs, .. }) = replay.finish();
                let mut found = BTreeMap::new();
                for (queue, run) in runs {
                    for Entry { arrived, message } in run {
                        let Location { parts, body, .. } = replayed.find(&queue, arrived).unwrap();
                        found.insert((queue.clone(), arrived), (message.priority, stored[parts[0].0 as usize][body].to_vec()));
                    }
                }
                prop_assert_eq!((index.is_empty(), index.memory_size()), (live.is_empty(), replayed.memory_size()));
                prop_assert_eq!(found, live);
            }
        }
}
