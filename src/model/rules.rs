//! What the configuration file says about users, routes and queues. A reload replaces it whole.

use std::collections::{BTreeMap, HashMap};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use enum_map::EnumMap;

use super::credentials::{Right, TokenHash};
use super::{Backoff, Destination, Kind, Name};

#[derive(Debug)]
pub struct Rules {
    pub users: BTreeMap<Name, User>,
    /// Nobody has said what `anonymous` may do.
    pub anonymous_is_default: bool,
    pub tokens: HashMap<TokenHash, Name>,
    pub routes: Vec<Route>,
    /// The first that matches applies.
    pub policies: Vec<(Glob, Arc<Policy>)>,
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
            policies: Vec::new(),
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

    pub fn is_dead_letter_queue(&self, queue: &Name) -> bool {
        self.policies.iter().any(|(_, policy)| policy.dead_letter.as_ref() == Some(queue))
    }

    pub fn policy(&self, queue: &str) -> Option<Arc<Policy>> {
        self.policies
            .iter()
            .find(|(glob, _)| glob.matches(queue))
            .map(|(_, policy)| Arc::clone(policy))
    }
}

/// The destinations on which a user has each right.
#[derive(Debug, Default)]
pub struct User(pub EnumMap<Right, Vec<Pattern>>);

#[derive(Debug)]
pub struct Route {
    pub from: Pattern,
    pub to: Vec<Destination>,
    /// Whether what it reads from gets the message too.
    pub keeps: bool,
}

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

/// A name in which `*` stands for any run of characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Glob {
    /// What lies before, between and after the stars. An empty piece is `None`: comparing with an
    /// empty string that has no allocation is slow on some processors.
    pieces: Vec<Option<Box<str>>>,
}

impl Glob {
    fn everything() -> Self {
        Self { pieces: vec![None, None] }
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &str {
        self.pieces.first().and_then(Option::as_deref).unwrap_or_default()
    }

    fn suffix(&self) -> &str {
        self.pieces.last().and_then(Option::as_deref).unwrap_or_default()
    }

    pub fn has_star(&self) -> bool {
        self.pieces.len() > 1
    }

    /// Whether some name matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        match (self.has_star(), other.has_star()) {
            (_, false) => self.matches(other.prefix()),
            (false, true) => other.matches(self.prefix()),
            // The stars of each can stand for all that lies between the other's ends.
            (true, true) => {
                let agree = |a: &Self, b: &Self| {
                    (a.prefix().starts_with(b.prefix()), a.suffix().ends_with(b.suffix()))
                };
                let (starts, ends) = agree(self, other);
                let (other_starts, other_ends) = agree(other, self);
                (starts || other_starts) && (ends || other_ends)
            }
        }
    }

    pub fn matches(&self, name: &str) -> bool {
        let [start, middle @ .., end] = &self.pieces[..] else {
            return self.pieces.iter().flatten().any(|whole| **whole == *name);
        };
        let rest = start.as_deref().map_or(Some(name), |start| name.strip_prefix(start));
        let rest = rest.and_then(|rest| {
            middle.iter().flatten().try_fold(rest, |rest, piece| Some(rest.split_once(&**piece)?.1))
        });
        rest.is_some_and(|rest| end.as_deref().is_none_or(|end| rest.ends_with(end)))
    }
}

impl FromStr for Glob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name: Name = text.parse()?;
        Ok(Self {
            pieces: name
                .split('*')
                .map(|piece| (!piece.is_empty()).then(|| piece.into()))
                .collect(),
        })
    }
}

/// A set of queues or of rooms, written `queue:logs/*`.
#[derive(Clone, Debug)]
pub struct Pattern {
    kind: Kind,
    glob: Glob,
}

impl std::fmt::Display for Glob {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let pieces = self.pieces.iter().map(|piece| piece.as_deref().unwrap_or_default());
        f.write_str(&Vec::from_iter(pieces).join("*"))
    }
}

impl Pattern {
    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn matches(&self, kind: Kind, name: &str) -> bool {
        self.kind == kind && self.glob.matches(name)
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Destination { kind, name } = text.parse()?;
        Ok(Self { kind, glob: name.parse()? })
    }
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

    #[test]
    fn a_star_matches_any_run_and_nothing_else_is_special() {
        let cases = [
            ("logs/*", "logs/", true),
            ("logs/*", "logs/a/b", true),
            ("logs/*", "logs", false),
            ("*-dead", "a-dead-dead", true),
            ("a*b*a", "aba", true),
            ("ab*ba", "aba", false),
            ("a.?", "a.x", false),
            ("jobs", "jobs2", false),
        ];
        for (glob, name, expected) in cases {
            assert_eq!(glob.parse::<Glob>().unwrap().matches(name), expected, "{glob} on {name}");
        }
    }
}
