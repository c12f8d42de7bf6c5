//! What the configuration file says about users, routes, queues and streams. A reload replaces it whole.
//! Stored policies lie on top of that.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use enum_map::EnumMap;

use super::credentials::{Right, SigningSecret, TokenHash};
use super::fields::FieldNames;
pub use super::glob::{Glob, Pattern};
pub use super::policy::{MoveTask, Policy, PolicyKeys, Source, Start, TaskStatus, WhenFull};
pub use super::route::{Route, Split};
use super::{Kind, Name};

#[derive(Debug)]
pub struct Rules {
    pub users: BTreeMap<Name, User>,
    /// Nobody has said what `anonymous` may do.
    pub anonymous_is_default: bool,
    pub tokens: HashMap<TokenHash, Name>,
    /// By user.
    pub secrets: HashMap<Name, SigningSecret>,
    pub routes: Vec<Route>,
    pub field_names: Arc<FieldNames>,
    /// Where a message goes if `on_send` fails on it. Without one, it is refused.
    pub hook_failure_queue: Option<Name>,
    /// The file's `[[queue]]` tables. The first that matches applies.
    policies: Vec<(Glob, Table)>,
    /// The stored keys of each queue, with the policy that they come to on top of the file's.
    stored: BTreeMap<Name, Table>,
    /// The queues that have a stored policy, and are paused.
    paused: BTreeSet<Name>,
    /// No policy has a lower `max_bytes`.
    least_max_bytes: Option<usize>,
    /// Each with the number of policies that name it.
    dead_letter_queues: HashMap<Name, usize>,
    /// The rooms that keep their history. The first that matches applies.
    pub streams: Vec<(Glob, Retention)>,
    /// The queues that read a stream.
    pub readers: BTreeMap<Name, Arc<Source>>,
    /// The same, by the file alone.
    file_readers: BTreeMap<Name, Arc<Source>>,
}

/// A queue with such a name is ordered, unless its policy says otherwise.
pub fn is_fifo(queue: &str) -> bool {
    queue.ends_with(".fifo")
}

#[derive(Debug)]
struct Table {
    keys: PolicyKeys,
    policy: Arc<Policy>,
}

impl Default for Rules {
    /// `anonymous` has every right on every queue, and none on rooms. `Access::has_open_rooms`
    /// opens the rooms to it while nobody can log in.
    fn default() -> Self {
        let every_queue = || vec![Pattern { kind: Kind::Queue, glob: Glob::everything() }];
        Self {
            users: BTreeMap::from([(Name::anonymous(), User(EnumMap::from_fn(|_| every_queue())))]),
            anonymous_is_default: true,
            tokens: HashMap::new(),
            secrets: HashMap::new(),
            routes: Vec::new(),
            field_names: Arc::default(),
            hook_failure_queue: None,
            policies: Vec::new(),
            stored: BTreeMap::new(),
            paused: BTreeSet::new(),
            least_max_bytes: None,
            dead_letter_queues: HashMap::new(),
            file_readers: BTreeMap::new(),
            streams: Vec::new(),
            readers: BTreeMap::new(),
        }
    }
}

impl Rules {
    /// Whether `anonymous` has a right that it did not have in the same words `before`.
    pub fn opens_up(&self, before: &Self) -> bool {
        let Some(User(rights)) = self.users.get(&Name::anonymous()) else { return false };
        let had = |right, pattern: &Pattern| {
            let covers = |old: &Pattern| {
                old.kind == pattern.kind
                    && (old.glob == pattern.glob || old.glob == Glob::everything())
            };
            before
                .users
                .get(&Name::anonymous())
                .is_some_and(|User(old)| old[right].iter().any(covers))
        };
        rights.iter().any(|(right, patterns)| patterns.iter().any(|pattern| !had(right, pattern)))
    }

    /// Whether it gets dead letters, or the messages on which a script has failed.
    pub fn holds_failures(&self, queue: &Name) -> bool {
        self.hook_failure_queue.as_ref() == Some(queue)
            || self.dead_letter_queues.contains_key(queue)
    }

    pub fn least_max_bytes(&self) -> Option<usize> {
        self.least_max_bytes
    }

    pub fn policy(&self, queue: &str) -> Option<Arc<Policy>> {
        if is_fifo(queue) && !self.stored.contains_key(queue) {
            return Some(Policy::new(&self.file_keys(queue)).into());
        }
        let table = self.stored.get(queue).or_else(|| Some(self.file_table(queue)?.1));
        table.map(|table| Arc::clone(&table.policy))
    }

    fn file_table(&self, queue: &str) -> Option<(&Glob, &Table)> {
        self.policies
            .iter()
            .find(|(glob, _)| glob.matches(queue))
            .map(|(glob, table)| (glob, table))
    }

    /// The `match` of the file's table that applies.
    pub fn file_match(&self, queue: &str) -> Option<&Glob> {
        self.file_table(queue).map(|(glob, _)| glob)
    }

    pub fn file_keys(&self, queue: &str) -> PolicyKeys {
        let source = self.file_readers.get(queue);
        let table = self.file_table(queue).map(|(_, table)| table.keys.clone()).unwrap_or_default();
        PolicyKeys {
            from: source.map(|source| source.room.clone()),
            start: source.map(|source| source.start),
            filter: source.and_then(|source| source.filter.as_ref()).map(ToString::to_string),
            ordered: table.ordered.or(is_fifo(queue).then_some(true)),
            ..table
        }
    }

    /// The keys that are in force.
    pub fn keys(&self, queue: &str) -> PolicyKeys {
        self.stored_keys(queue).unwrap_or(&PolicyKeys::default()).over(self.file_keys(queue))
    }

    /// The queues that the file names without a pattern, and those that a policy sends dead letters to.
    pub fn named_queues(&self) -> impl Iterator<Item = &str> {
        let exact = self.policies.iter().map(|(glob, _)| glob).filter(|glob| !glob.has_star());
        let others = self
            .file_readers
            .keys()
            .chain(self.dead_letter_queues.keys())
            .chain(&self.hook_failure_queue);
        exact.map(Glob::prefix).chain(others.map(|queue| &**queue))
    }

    /// Whether a queue is there even while it is empty.
    pub fn declares(&self, queue: &str) -> bool {
        self.stored.contains_key(queue) || self.named_queues().any(|named| named == queue)
    }

    pub fn stored_keys(&self, queue: &str) -> Option<&PolicyKeys> {
        self.stored.get(queue).map(|table| &table.keys)
    }

    /// In order of name.
    pub fn stored_from(&self, from: Bound<&str>) -> impl Iterator<Item = (&Name, &PolicyKeys)> {
        self.stored
            .range::<str, _>((from, Bound::Unbounded))
            .map(|(queue, table)| (queue, &table.keys))
    }

    /// The queues that run even while they are empty and unused. A reader's stream waits to hear from
    /// it, and a pause must show in the metrics.
    pub fn standing(&self) -> impl Iterator<Item = &Name> {
        self.readers.keys().chain(&self.paused)
    }

    pub fn is_standing(&self, queue: &str) -> bool {
        self.readers.contains_key(queue) || self.paused.contains(queue)
    }

    pub fn stored_count(&self) -> usize {
        self.stored.len()
    }

    /// Adds a table of the file.
    pub fn add_policy(&mut self, glob: Glob, keys: PolicyKeys) {
        let policy = self.register(Policy::new(&keys));
        self.policies.push((glob, Table { keys, policy }));
    }

    /// Adds a reader of the file. Returns false if the queue was one already.
    pub fn add_reader(&mut self, queue: Name, source: Source) -> bool {
        let source = Arc::new(source);
        self.readers.insert(queue.clone(), Arc::clone(&source));
        self.file_readers.insert(queue, source).is_none()
    }

    /// Notes its `max_bytes` and its dead-letter queue.
    fn register(&mut self, policy: Policy) -> Arc<Policy> {
        self.least_max_bytes = self.least_max_bytes.into_iter().chain(policy.max_bytes).min();
        if let Some(queue) = &policy.dead_letter {
            *self.dead_letter_queues.entry(queue.clone()).or_default() += 1;
        }
        policy.into()
    }

    /// Replaces a queue's stored policy, or removes it. Returns the keys that it had.
    pub fn store(&mut self, queue: &Name, keys: Option<PolicyKeys>) -> Option<PolicyKeys> {
        let old = self.stored.remove(queue);
        self.paused.remove(queue);
        if let Some(to) = old.as_ref().and_then(|old| old.policy.dead_letter.as_ref())
            && let Some(count @ 2..) = self.dead_letter_queues.remove(to)
        {
            self.dead_letter_queues.insert(to.clone(), count - 1);
        }
        let all = keys.clone().unwrap_or_default().over(self.file_keys(queue));
        let has_window = self.file_readers.get(queue).is_none_or(|source| source.has_window);
        // A reload may have taken the stream away.
        match all.source().filter(|source| self.retention(&source.room).is_some()) {
            Some(source) => {
                self.readers.insert(queue.clone(), Source { has_window, ..source }.into())
            }
            None => self.readers.remove(queue),
        };
        if let Some(keys) = keys {
            let policy = self.register(Policy::new(&all));
            self.paused.extend(policy.is_paused.then(|| queue.clone()));
            self.stored.insert(queue.clone(), Table { keys, policy });
        }
        old.map(|old| old.keys)
    }

    /// `None` if the room keeps no history.
    #[inline]
    pub fn retention(&self, room: &str) -> Option<Retention> {
        self.streams.iter().find(|(glob, _)| glob.matches(room)).map(|&(_, retention)| retention)
    }

    pub fn readers_of(&self, room: &str) -> impl Iterator<Item = (&Name, &Source)> {
        let readers = self.readers.iter().filter(move |(_, source)| *source.room == *room);
        readers.map(|(queue, source)| (queue, &**source))
    }
}

/// The destinations on which a user has each right.
#[derive(Debug, Default)]
pub struct User(pub EnumMap<Right, Vec<Pattern>>);

/// How much history a stream keeps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    pub max_age: Option<Duration>,
    /// In bytes, as stored.
    pub max_disk: Option<u64>,
    /// What happens when a reader still needs the oldest.
    pub when_full: WhenFull,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Backoff;

    #[test]
    fn a_backoff_doubles_up_to_its_longest() {
        let backoff = Backoff { first: Duration::from_secs(4), longest: Duration::from_secs(60) };
        let range = |attempts| [1.0, 0.0].map(|chance| backoff.after(attempts, chance).as_secs());
        assert_eq!(
            [1, 2, 3, 5, u32::MAX].map(range),
            [[4, 5], [8, 10], [16, 20], [48, 60], [48, 60]]
        );
    }
}
