//! Who may do what, and where published messages are forwarded.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::hash::{Hash, Hasher};

use subtle::ConstantTimeEq;

use super::{Digest, Kind, Name};

/// Roughly what one login, grant or forward takes in memory, besides its names.
const RULE_WEIGHT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Right {
    Send,
    Receive,
    Admin,
}

/// The SHA-256 of a token. The token itself is never kept.
#[derive(Clone, Copy, Eq)]
pub struct TokenHash(pub [u8; 32]);

impl TokenHash {
    /// `None` unless the token is 1 to 255 bytes.
    pub fn of(token: &[u8]) -> Option<Self> {
        (1..=255).contains(&token.len()).then(|| Self(Digest::of(token).0))
    }
}

impl PartialEq for TokenHash {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Hash for TokenHash {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl fmt::Debug for TokenHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<token>")
    }
}

/// Whom a client acts as.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Principal {
    #[default]
    Anonymous,
    God,
    /// A token that was given a login or rights at run time.
    Token(TokenHash),
}

/// A change that a client makes to logins, rights or forwards.
#[derive(Clone, Debug, PartialEq, Eq)]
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
}

impl Change {
    /// Whether applying it can take more memory.
    pub fn grows(&self) -> bool {
        let (Self::Login { on, .. } | Self::Right { on, .. } | Self::Forward { on, .. }) = self;
        *on
    }
}

#[derive(Debug, Default)]
pub struct Access {
    god: Option<TokenHash>,
    /// True for an added login, false for a revoked one.
    logins: HashMap<TokenHash, bool>,
    grants: HashMap<TokenHash, HashSet<(Name, Right)>>,
    forwards: HashMap<Name, HashSet<Name>>,
    weight: usize,
    version: u64,
}

impl Access {
    pub fn new(god: Option<TokenHash>) -> Self {
        Self { god, ..Self::default() }
    }

    pub fn log_in(&self, token: TokenHash) -> Option<Principal> {
        if self.god == Some(token) {
            return Some(Principal::God);
        }
        let known = self.logins.get(&token).copied();
        known.unwrap_or_else(|| self.grants.contains_key(&token)).then_some(Principal::Token(token))
    }

    pub fn allows(&self, who: &Principal, right: Right, kind: Kind, name: &Name) -> bool {
        match (who, kind) {
            (Principal::God, _) | (Principal::Anonymous, Kind::Queue) => true,
            (Principal::Token(token), Kind::Room) => {
                self.logins.get(token) != Some(&false)
                    && self
                        .grants
                        .get(token)
                        .is_some_and(|held| held.contains(&(name.clone(), right)))
            }
            _ => false,
        }
    }

    pub fn allows_change(&self, who: &Principal, change: &Change) -> bool {
        let admin = |room: &Name| self.allows(who, Right::Admin, Kind::Room, room);
        match change {
            // The god token comes from the environment, so only the environment can take it away.
            Change::Login { token, on } => {
                *who == Principal::God && (*on || self.god != Some(*token))
            }
            Change::Right { room, .. } => admin(room),
            Change::Forward { from, to, .. } => admin(from) && admin(to),
        }
    }

    pub fn apply(&mut self, change: Change) {
        self.version += 1;
        match change {
            Change::Login { token, on } => {
                if self.logins.insert(token, on).is_none() {
                    self.weight += RULE_WEIGHT;
                }
                if !on {
                    for (room, _) in self.grants.remove(&token).unwrap_or_default() {
                        self.weight -= RULE_WEIGHT + room.len();
                    }
                }
            }
            Change::Right { token, room, right, on } => {
                let weight = RULE_WEIGHT + room.len();
                if set_member(&mut self.grants, token, (room, right), on) {
                    self.reweigh(weight, on);
                }
            }
            Change::Forward { from, to, on } => {
                let weight = RULE_WEIGHT + from.len() + to.len();
                if set_member(&mut self.forwards, from, to, on) {
                    self.reweigh(weight, on);
                }
            }
        }
    }

    /// The other rooms that get what is published to `room`, each once.
    pub fn forwards_of(&self, room: &Name) -> Vec<Name> {
        if !self.forwards.contains_key(room) {
            return Vec::new();
        }
        let mut seen = HashSet::from([room]);
        let mut unexplored = vec![room];
        let mut reached = Vec::new();
        while let Some(from) = unexplored.pop() {
            for to in self.forwards.get(from).into_iter().flatten() {
                if seen.insert(to) {
                    unexplored.push(to);
                    reached.push(to.clone());
                }
            }
        }
        reached
    }

    /// Rises with every change, so that a room knows when to look at its subscribers again.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    fn reweigh(&mut self, weight: usize, added: bool) {
        self.weight = if added { self.weight + weight } else { self.weight - weight };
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
        assert_eq!(access.log_in(token), Some(Principal::Token(token)));
        access.apply(Change::Login { token, on: false });
        access.apply(publish_right(token, true));
        assert_eq!(access.log_in(token), None);
        access.apply(Change::Login { token, on: true });
        assert_eq!(access.log_in(token), Some(Principal::Token(token)));
    }

    #[test]
    fn undoing_a_rule_gives_its_memory_back() {
        let token = TokenHash::of(b"t").unwrap();
        let mut access = Access::default();
        for on in [true, true, false, false] {
            access.apply(publish_right(token, on));
            access.apply(Change::Forward { from: name("a"), to: name("b"), on });
            assert_eq!(access.weight() > 0, on);
        }
    }

    #[test]
    fn loops_and_diamonds_reach_each_room_once() {
        let mut access = Access::default();
        for (from, to) in [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d"), ("d", "a")] {
            access.apply(Change::Forward { from: name(from), to: name(to), on: true });
        }
        let mut reached = access.forwards_of(&name("a"));
        reached.sort();
        assert_eq!(reached, [name("b"), name("c"), name("d")]);
    }
}
