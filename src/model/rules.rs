//! What the configuration file says about users, routes, queues and streams. A reload replaces it whole.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use enum_map::EnumMap;

use super::credentials::{Right, TokenHash};
use super::fields::FieldNames;
pub use super::glob::{Glob, Pattern};
pub use super::route::{Route, Split};
use super::{Backoff, Filter, Kind, Name};

#[derive(Debug)]
pub struct Rules {
    pub users: BTreeMap<Name, User>,
    /// Nobody has said what `anonymous` may do.
    pub anonymous_is_default: bool,
    pub tokens: HashMap<TokenHash, Name>,
    pub routes: Vec<Route>,
    pub field_names: Arc<FieldNames>,
    /// Where a message goes if `on_send` fails on it. Without one, it is refused.
    pub hook_failure_queue: Option<Name>,
    /// The first that matches applies.
    pub policies: Vec<(Glob, Arc<Policy>)>,
    /// The rooms that keep their history. The first that matches applies.
    pub streams: Vec<(Glob, Retention)>,
    /// The queues that read a stream.
    pub readers: BTreeMap<Name, Arc<Source>>,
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
            routes: Vec::new(),
            field_names: Arc::default(),
            hook_failure_queue: None,
            policies: Vec::new(),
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
            || self.policies.iter().any(|(_, policy)| policy.dead_letter.as_ref() == Some(queue))
    }

    pub fn policy(&self, queue: &str) -> Option<Arc<Policy>> {
        self.policies
            .iter()
            .find(|(glob, _)| glob.matches(queue))
            .map(|(_, policy)| Arc::clone(policy))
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

#[derive(Debug, Default)]
pub struct Policy {
    /// Leased and delayed messages count too.
    pub max_length: Option<usize>,
    pub max_bytes: Option<usize>,
    pub when_full: WhenFull,
    /// For messages that bring none.
    pub ttl: Option<Duration>,
    pub max_attempts: Option<u32>,
    pub dead_letter: Option<Name>,
    pub backoff: Option<Backoff>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WhenFull {
    #[default]
    Refuse,
    DropOldest,
}

/// How much history a stream keeps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    pub max_age: Option<Duration>,
    /// In bytes, as stored.
    pub max_disk: Option<u64>,
    /// What happens when a reader still needs the oldest.
    pub when_full: WhenFull,
}

/// What a reader reads.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub room: Name,
    pub start: Start,
    pub filter: Option<Filter>,
    /// It is false if a sink reads the stream by itself, and the queue only keeps the position.
    pub has_window: bool,
}

/// Where a reader starts the first time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    #[default]
    Earliest,
    Latest,
}

#[cfg(test)]
mod tests {
    use super::*;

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
