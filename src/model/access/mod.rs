//! Who may do what, and where messages are copied to.

mod routes;

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::ops::Bound;

pub use routes::Router;
use serde::{Deserialize, Serialize};

pub use super::credentials::{Right, SigningSecret, TokenHash};
use super::rules::{PolicyKeys, Rules};
use super::{Kind, Name, Topic};

/// Roughly what one login, grant or forward takes in memory, besides its names, while its table grows.
const RULE_SIZE: usize = 384;

/// Whom a client acts as.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Principal {
    God,
    /// A client has the rights of its configured user, and those granted to its token at run time.
    Client {
        user: Option<Name>,
        token: Option<TokenHash>,
    },
}

impl Principal {
    pub fn user(name: Name) -> Self {
        Self::Client { user: Some(name), token: None }
    }

    pub fn token(&self) -> Option<TokenHash> {
        match self {
            Self::God => None,
            Self::Client { token, .. } => *token,
        }
    }

    /// What scripts see as `conn.user`.
    pub fn label(&self) -> &str {
        match self {
            Self::God => "(god)",
            Self::Client { user, .. } => user.as_deref().unwrap_or("(token)"),
        }
    }
}

/// A change that a client makes to logins, rights, forwards or policies. A cluster stores it as it is serialized.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Change {
    /// Adds a login, or revokes it together with the token's rights.
    Login {
        token: TokenHash,
        on: bool,
    },
    Right {
        token: TokenHash,
        room: Name,
        right: Right,
        on: bool,
    },
    Forward {
        from: Name,
        to: Name,
        on: bool,
    },
    /// Stores a queue's policy in place of any other, or removes it. This is of format 3.
    Policy {
        queue: Name,
        keys: Box<PolicyKeys>,
        on: bool,
    },
}

impl Change {
    /// Whether applying it can take more memory.
    pub fn grows(&self) -> bool {
        let (Self::Login { on, .. }
        | Self::Right { on, .. }
        | Self::Forward { on, .. }
        | Self::Policy { on, .. }) = self;
        *on
    }

    /// The change that makes the same rule hold, or stop holding.
    pub fn turned(&self, to: bool) -> Self {
        let mut turned = self.clone();
        let (Self::Login { on, .. }
        | Self::Right { on, .. }
        | Self::Forward { on, .. }
        | Self::Policy { on, .. }) = &mut turned;
        *on = to;
        turned
    }

    /// It is the same for all changes of which only the latest counts.
    pub fn subject(&self) -> Self {
        match self {
            Self::Policy { queue, .. } => {
                Self::Policy { queue: queue.clone(), keys: Box::default(), on: true }
            }
            other => other.turned(true),
        }
    }
}

#[derive(Debug, Default)]
pub struct Access {
    god: Option<TokenHash>,
    rules: Rules,
    /// The script has an `on_auth`.
    pub has_login_hook: bool,
    /// True for an added login, false for a revoked one.
    logins: HashMap<TokenHash, bool>,
    grants: HashMap<TokenHash, HashSet<(Name, Right)>>,
    forwards: HashMap<Name, HashSet<Name>>,
    memory_size: usize,
}

impl Access {
    pub fn new(god: Option<TokenHash>, rules: Rules) -> Self {
        Self { god, rules, ..Self::default() }
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// Returns the tokens that have lost their user.
    pub fn replace_rules(&mut self, rules: Rules) -> Vec<TokenHash> {
        let old = std::mem::replace(&mut self.rules, rules);
        for (queue, keys) in old.stored_from(Bound::Unbounded) {
            self.rules.store(queue, Some(keys.clone()));
        }
        let lost = old
            .tokens
            .into_iter()
            .filter(|(token, user)| self.rules.tokens.get(token) != Some(user));
        lost.map(|(token, _)| token).collect()
    }

    pub fn log_in(&self, token: TokenHash) -> Option<Principal> {
        if self.god == Some(token) {
            return Some(Principal::God);
        }
        let user = self.rules.tokens.get(&token).cloned();
        let known = self
            .logins
            .get(&token)
            .copied()
            .unwrap_or(user.is_some() || self.grants.contains_key(&token));
        known.then_some(Principal::Client { user, token: Some(token) })
    }

    pub fn is_revoked(&self, token: &TokenHash) -> bool {
        self.logins.get(token) == Some(&false)
    }

    /// Whether nobody can log in. Rooms would then be of no use, so `anonymous` may use them.
    pub fn has_open_rooms(&self) -> bool {
        self.god.is_none()
            && self.rules.anonymous_is_default
            && self.rules.users.len() == 1
            && self.logins.is_empty()
            && self.grants.is_empty()
            && !self.has_login_hook
    }

    #[inline]
    pub fn allows(&self, who: &Principal, right: Right, kind: Kind, name: &Name) -> bool {
        self.was_given(who, right, kind, name) || (kind == Kind::Room && self.has_open_rooms())
    }

    /// A pattern needs the right to receive from some room.
    pub fn allows_subscription(&self, who: &Principal, topic: &Topic) -> bool {
        let (Topic::Pattern(_), Principal::Client { user, token }) = (topic, who) else {
            return self.allows(who, Right::Receive, Kind::Room, topic.name());
        };
        let configured = user.as_ref().and_then(|user| self.rules.users.get(user));
        let mut patterns = configured.iter().flat_map(|user| &user.0[Right::Receive]);
        let mut granted = token.and_then(|token| self.grants.get(&token)).into_iter().flatten();
        !token.is_some_and(|token| self.is_revoked(&token))
            && (self.has_open_rooms()
                || patterns.any(|pattern| pattern.kind == Kind::Room)
                || granted.any(|(_, right)| *right == Right::Receive))
    }

    /// Whether `who` has been given at least one right, on any queue or room.
    pub fn allows_anything(&self, who: &Principal) -> bool {
        let Principal::Client { user, token } = who else { return true };
        let configured = user.as_ref().and_then(|user| self.rules.users.get(user));
        configured.is_some_and(|user| user.0.values().any(|patterns| !patterns.is_empty()))
            || token.is_some_and(|token| self.grants.contains_key(&token))
    }

    /// Whether the file or a grant gives the right.
    #[inline]
    fn was_given(&self, who: &Principal, right: Right, kind: Kind, name: &Name) -> bool {
        let Principal::Client { user, token } = who else { return true };
        if token.is_some_and(|token| self.is_revoked(&token)) {
            return false;
        }
        let configured = user.as_ref().and_then(|user| self.rules.users.get(user));
        let granted =
            || token.and_then(|token| self.grants.get(&token)).filter(|_| kind == Kind::Room);
        configured
            .is_some_and(|user| user.0[right].iter().any(|pattern| pattern.matches(kind, name)))
            || granted().is_some_and(|held| held.contains(&(name.clone(), right)))
    }

    pub fn allows_change(&self, who: &Principal, change: &Change) -> bool {
        // Open rooms do not count, since the first grant would close them to everybody.
        let admin = |room: &Name| self.was_given(who, Right::Admin, Kind::Room, room);
        match change {
            // The god token comes from the environment, so only the environment can take it away.
            Change::Login { token, on } => {
                *who == Principal::God && (*on || self.god != Some(*token))
            }
            Change::Right { room, .. } => admin(room),
            Change::Forward { from, to, .. } => admin(from) && admin(to),
            Change::Policy { queue, .. } => self.was_given(who, Right::Admin, Kind::Queue, queue),
        }
    }

    /// Whether `change` needs free memory and disk. Revoking a known token needs none, so that a
    /// full broker can still shut its holder out.
    pub fn is_grown_by(&self, change: &Change) -> bool {
        match change {
            Change::Login { token, on: false } => {
                self.log_in(*token).is_none() && !self.is_revoked(token)
            }
            // A full broker's queues must be able to resume.
            Change::Policy { queue, keys, on } => {
                *on && self
                    .rules
                    .stored_keys(queue)
                    .is_none_or(|old| old.memory_size() < keys.memory_size())
            }
            _ => change.grows(),
        }
    }

    /// Expands `change` into the changes to store. Revoking a login also revokes each right of its
    /// token, and a policy ends the one before it.
    pub fn spell_out(&self, change: Change) -> Vec<Change> {
        let mut changes = Vec::new();
        if let Change::Login { token, on: false } = change {
            let held = self.grants.get(&token).into_iter().flatten().cloned();
            changes.extend(held.map(|(room, right)| Change::Right {
                token,
                room,
                right,
                on: false,
            }));
        }
        if let Change::Policy { queue, .. } = &change {
            let old = self.rules.stored_keys(queue).cloned().map(Box::new);
            changes.extend(old.map(|keys| Change::Policy {
                queue: queue.clone(),
                keys,
                on: false,
            }));
        }
        changes.push(change);
        changes
    }

    /// The rights, forwards and policies that hold, as the changes that made them.
    pub fn granted(&self) -> impl Iterator<Item = Change> {
        let rights = self.grants.iter().flat_map(|(&token, held)| {
            held.iter().cloned().map(move |(room, right)| Change::Right {
                token,
                room,
                right,
                on: true,
            })
        });
        let policies = self.rules.stored_from(Bound::Unbounded).map(|(queue, keys)| {
            Change::Policy { queue: queue.clone(), keys: keys.clone().into(), on: true }
        });
        rights.chain(policies).chain(self.forwards.iter().flat_map(|(from, all)| {
            all.iter().cloned().map(|to| Change::Forward { from: from.clone(), to, on: true })
        }))
    }

    /// Applies one of the changes that [`Access::spell_out`] gives.
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Login { token, on } => {
                if self.logins.insert(token, on).is_none() {
                    self.memory_size += RULE_SIZE;
                }
            }
            Change::Right { token, room, right, on } => {
                let memory_size = RULE_SIZE + room.len();
                if set_member(&mut self.grants, token, (room, right), on) {
                    self.resize(memory_size, on);
                }
            }
            Change::Forward { from, to, on } => {
                let memory_size = RULE_SIZE + from.len() + to.len();
                if set_member(&mut self.forwards, from, to, on) {
                    self.resize(memory_size, on);
                }
            }
            Change::Policy { queue, keys, on } => {
                let size = |keys: &PolicyKeys| keys.memory_size() + queue.len();
                self.memory_size += if on { size(&keys) } else { 0 };
                let old = self.rules.store(&queue, on.then_some(*keys));
                self.memory_size -= old.map_or(0, |old| size(&old));
            }
        }
    }

    pub fn memory_size(&self) -> usize {
        self.memory_size
    }

    fn resize(&mut self, memory_size: usize, added: bool) {
        self.memory_size =
            if added { self.memory_size + memory_size } else { self.memory_size - memory_size };
    }
}

/// Adds or removes `member` under `key`, keeping no empty set. Returns whether anything changed.
fn set_member<K: Hash + Eq, V: Hash + Eq>(
    sets: &mut HashMap<K, HashSet<V>>,
    key: K,
    member: V,
    present: bool,
) -> bool {
    if present {
        return sets.entry(key).or_default().insert(member);
    }
    let Some(set) = sets.get_mut(&key) else { return false };
    let removed = set.remove(&member);
    if set.is_empty() {
        sets.remove(&key);
    }
    removed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Destination;
    use crate::model::name;

    fn publish_right(token: TokenHash, on: bool) -> Change {
        Change::Right { token, room: name("r"), right: Right::Send, on }
    }

    #[test]
    fn a_right_admits_a_token_unless_its_login_is_revoked() {
        let token = TokenHash::of(b"t").unwrap();
        let mut access = Access::default();
        assert_eq!(access.log_in(token), None);
        access.apply(publish_right(token, true));
        assert_eq!(
            access.log_in(token),
            Some(Principal::Client { user: None, token: Some(token) })
        );
        access
            .spell_out(Change::Login { token, on: false })
            .into_iter()
            .for_each(|change| access.apply(change));
        access.apply(publish_right(token, true));
        assert_eq!(access.log_in(token), None);
        access.apply(Change::Login { token, on: true });
        assert_eq!(
            access.log_in(token),
            Some(Principal::Client { user: None, token: Some(token) })
        );
    }

    #[test]
    fn undoing_a_rule_gives_its_memory_back() {
        let token = TokenHash::of(b"t").unwrap();
        let mut access = Access::default();
        for on in [true, true, false, false] {
            access.apply(publish_right(token, on));
            access.apply(Change::Forward { from: name("a"), to: name("b"), on });
            assert_eq!(access.memory_size() > 0, on);
        }
    }

    #[test]
    fn loops_and_diamonds_reach_each_room_once() {
        let mut access = Access::default();
        for (from, to) in [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d"), ("d", "a")] {
            access.apply(Change::Forward { from: name(from), to: name(to), on: true });
        }
        let targets = access.fixed_targets(&Destination::room(name("a"))).unwrap();
        let mut reached: Vec<_> = targets.into_iter().map(|target| target.name).collect();
        reached.sort();
        assert_eq!(reached, [name("a"), name("b"), name("c"), name("d")]);
    }
}
