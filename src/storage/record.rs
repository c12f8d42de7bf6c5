//! Messages and rights in the form in which they are stored.
//!
//! These types are the format. They are encoded with postcard, which knows fields only by their
//! order, so any change to them needs a new format version and a migration.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::access::{Change, Right, TokenHash};
use crate::model::rules::PolicyKeys;
use crate::model::{
    Body, Entry, GroupId, History, LeaseId, LeaseState, Message, Name, Time, Trace, Visits, sharing,
};

/// All of a message but its body and its envelope.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    /// In nanoseconds since the Unix epoch.
    pub arrived: u64,
    pub size: u64,
    /// The CRC-32 of the body.
    pub checksum: u32,
    pub options: Options,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Options {
    priority: u64,
    ttl: Option<Duration>,
    extras: Extras,
}

/// The first two are encoded as an `Option` is, which is what format 1 has here.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Extras {
    None,
    Some(Box<StoredExtras>),
    WithLease(Box<(StoredExtras, LeaseId, LeaseState)>),
    /// For a message that was hidden and is ready again. `not_before` then tells since when.
    Unhidden(Box<(StoredExtras, LeaseId, LeaseState)>),
    /// For a message that has a group, and nothing else.
    Group(GroupId),
    /// For one that has more. The last field tells whether that is as in `Unhidden`.
    GroupWith(Box<(GroupId, StoredExtras, LeaseId, LeaseState, bool)>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct StoredExtras {
    visits: StoredVisits,
    reply_to: Option<String>,
    timeout_secs: Option<u64>,
    attempts: u32,
    not_before: u64,
    suspect: bool,
    sent_by_on_drop: bool,
    trace: Option<([u8; 16], [u8; 8])>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum StoredVisits {
    AtMost(u64),
    AtLeast(u64),
    Unlimited,
}

impl Options {
    #[inline]
    pub(super) fn of(message: &Message) -> Self {
        let mut options = Self::beside_headers(message);
        if let Some(group) = message.group() {
            options.extras = options.extras.in_group(group);
        }
        options
    }

    /// For a message that is always read with its headers, which name its group.
    #[inline]
    pub(super) fn beside_headers(message: &Message) -> Self {
        let extras = if message.is_ordinary() { Extras::None } else { Extras::of(message) };
        Self { priority: message.priority, ttl: message.ttl(), extras }
    }

    #[inline]
    pub(super) fn message(&self, body: Body) -> Message {
        let mut message = Message::new(body);
        message.priority = self.priority;
        message.set_ttl(self.ttl);
        match &self.extras {
            Extras::None | Extras::Group(_) => {}
            Extras::Some(extras) => {
                extras.apply(&mut message, LeaseId::default(), LeaseState::None)
            }
            Extras::WithLease(leased) => leased.0.apply(&mut message, leased.1, leased.2),
            Extras::Unhidden(ready) => {
                ready.0.apply(&mut message, ready.1, ready.2);
                message.history_mut().unhide(Time(ready.0.not_before));
            }
            Extras::GroupWith(boxed) => {
                let (_, ref extras, lease, lease_state, is_unhidden) = **boxed;
                extras.apply(&mut message, lease, lease_state);
                if is_unhidden {
                    message.history_mut().unhide(Time(extras.not_before));
                }
            }
        }
        message
    }

    pub(super) fn shift(&mut self, shift: impl Fn(Time) -> Time) {
        let extras = match &mut self.extras {
            Extras::None | Extras::Group(_) => return,
            Extras::GroupWith(boxed) => &mut boxed.1,
            Extras::Some(extras) => &mut **extras,
            Extras::WithLease(boxed) | Extras::Unhidden(boxed) => &mut boxed.0,
        };
        extras.not_before = shift(Time(extras.not_before)).0;
    }
}

impl Extras {
    fn in_group(self, group: GroupId) -> Self {
        let with = |(extras, lease, state), is_unhidden| {
            Self::GroupWith(Box::new((group, extras, lease, state, is_unhidden)))
        };
        match self {
            Self::Some(extras) => with((*extras, LeaseId::default(), LeaseState::None), false),
            Self::WithLease(leased) => with(*leased, false),
            Self::Unhidden(ready) => with(*ready, true),
            Self::None | Self::Group(_) | Self::GroupWith(_) => Self::Group(group),
        }
    }

    fn group(&self) -> Option<GroupId> {
        match self {
            Self::Group(group) => Some(*group),
            Self::GroupWith(boxed) => Some(boxed.0),
            _ => None,
        }
    }

    fn of(message: &Message) -> Self {
        let History {
            attempts,
            lease,
            lease_state,
            not_before,
            ready_since,
            suspect,
            sent_by_on_drop,
        } = message.history();
        let extras = StoredExtras {
            visits: match message.visits() {
                Visits::AtMost(visits) => StoredVisits::AtMost(visits),
                Visits::AtLeast(visits) => StoredVisits::AtLeast(visits),
                Visits::Unlimited => StoredVisits::Unlimited,
            },
            reply_to: message.reply_to().map(ToString::to_string),
            timeout_secs: message.timeout_secs(),
            attempts,
            not_before: not_before.0,
            suspect,
            sent_by_on_drop,
            trace: message.trace().map(|trace| (trace.trace_id, trace.span_id)),
        };
        match lease_state {
            _ if not_before == Time(0) && ready_since != Time(0) => {
                let extras = StoredExtras { not_before: ready_since.0, ..extras };
                Self::Unhidden(Box::new((extras, lease, lease_state)))
            }
            LeaseState::None if lease == LeaseId::default() => Self::Some(Box::new(extras)),
            state => Self::WithLease(Box::new((extras, lease, state))),
        }
    }
}

impl StoredExtras {
    fn apply(&self, message: &mut Message, lease: LeaseId, lease_state: LeaseState) {
        message.set_visits(match self.visits {
            StoredVisits::AtMost(visits) => Visits::AtMost(visits),
            StoredVisits::AtLeast(visits) => Visits::AtLeast(visits),
            StoredVisits::Unlimited => Visits::Unlimited,
        });
        message.set_reply_to(self.reply_to.as_deref().and_then(|name| name.parse().ok()));
        if let Some(seconds) =
            self.timeout_secs.filter(|&seconds| message.timeout_secs() != Some(seconds))
        {
            message.set_timeout_secs(seconds);
        }
        let Self { attempts, not_before, suspect, sent_by_on_drop, .. } = *self;
        *message.history_mut() = History {
            attempts,
            lease,
            lease_state,
            not_before: Time(not_before),
            ready_since: Time(0),
            suspect,
            sent_by_on_drop,
        };
        if let Some((trace_id, span_id)) = self.trace {
            message.set_trace(Trace { trace_id, span_id });
        }
    }
}

impl Head {
    /// The entry, with its body and envelope left in the journal. Its headers take at most `headers_size`.
    pub fn entry(&self, headers_size: usize) -> Entry {
        let headers_size = headers_size as u32;
        let group = self.options.extras.group();
        let body = Body::Stored { size: self.size as usize, headers_size, group };
        Entry { arrived: Time(self.arrived), message: self.options.message(body) }
    }
}

/// A login, a right, a forward or a policy. Tokens are there only as hashes.
#[derive(Debug, Serialize, Deserialize)]
pub enum Rule {
    Login { token: [u8; 32] },
    RevokedLogin { token: [u8; 32] },
    Send { token: [u8; 32], room: String },
    Receive { token: [u8; 32], room: String },
    Admin { token: [u8; 32], room: String },
    Forward { from: String, to: String },
    Policy { queue: String, keys: Box<PolicyKeys> },
}

impl Rule {
    /// The rules that `change` makes hold, with true, or stop holding, with false.
    pub fn of(change: &Change) -> Vec<(Self, bool)> {
        match *change {
            Change::Login { token: TokenHash(token), on } => {
                vec![(Self::Login { token }, on), (Self::RevokedLogin { token }, !on)]
            }
            Change::Right { token: TokenHash(token), ref room, right, on } => {
                let room = room.to_string();
                let rule = match right {
                    Right::Send => Self::Send { token, room },
                    Right::Receive => Self::Receive { token, room },
                    Right::Admin => Self::Admin { token, room },
                };
                vec![(rule, on)]
            }
            Change::Forward { ref from, ref to, on } => {
                vec![(Self::Forward { from: from.to_string(), to: to.to_string() }, on)]
            }
            Change::Policy { ref queue, ref keys, on } => {
                vec![(Self::Policy { queue: queue.to_string(), keys: keys.clone() }, on)]
            }
        }
    }

    /// The change that makes it hold.
    pub fn change(&self) -> Option<Change> {
        let name = |name: &str| name.parse::<Name>().ok();
        let grant = |token: &[u8; 32], room, right| {
            Some(Change::Right { token: TokenHash(*token), room: name(room)?, right, on: true })
        };
        match self {
            Self::Login { token } => Some(Change::Login { token: TokenHash(*token), on: true }),
            Self::RevokedLogin { token } => {
                Some(Change::Login { token: TokenHash(*token), on: false })
            }
            Self::Send { token, room } => grant(token, room, Right::Send),
            Self::Receive { token, room } => grant(token, room, Right::Receive),
            Self::Admin { token, room } => grant(token, room, Right::Admin),
            Self::Forward { from, to } => {
                Some(Change::Forward { from: name(from)?, to: name(to)?, on: true })
            }
            Self::Policy { queue, keys } => {
                Some(Change::Policy { queue: name(queue)?, keys: keys.clone(), on: true })
            }
        }
    }
}

/// Encodes `value`, followed by its CRC-32.
pub fn seal(value: &impl Serialize) -> Vec<u8> {
    checksummed(encode(value))
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    // Encoding fails only for sequences of unknown length, of which the format has none.
    sharing::scope(|| postcard::to_stdvec(value)).unwrap_or_default()
}

/// Also returns the bytes that follow the value.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<(T, &'a [u8])> {
    sharing::scope(|| postcard::take_from_bytes(bytes)).ok()
}

pub fn checksummed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// `None` if the bytes are not what [`seal`] made.
pub fn unseal<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    decode(checked(bytes)?).map(|(value, _)| value)
}

/// The bytes before the checksum, if that is right.
pub fn checked(sealed: &[u8]) -> Option<&[u8]> {
    let (encoded, checksum) = sealed.split_last_chunk()?;
    (crc32fast::hash(encoded) == u32::from_le_bytes(*checksum)).then_some(encoded)
}

/// The CRC-32 at the end of what [`seal`] made.
pub fn checksum_of(sealed: &[u8]) -> u32 {
    sealed.last_chunk().copied().map_or(0, u32::from_le_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::name;
    use crate::storage::Changes;

    #[test]
    fn every_term_survives_and_every_flipped_bit_is_noticed() {
        let mut message = Message::new(&b"body"[..]);
        message.priority = u64::MAX;
        message.set_timeout_secs(0);
        message.set_visits(Visits::AtLeast(3));
        message.set_reply_to(Some(name("back")));
        message.set_trace(Trace { trace_id: [1; 16], span_id: [2; 8] });
        *message.history_mut() = History {
            attempts: 2,
            lease: LeaseId::none(Time(6)),
            lease_state: LeaseState::Running,
            not_before: Time(9),
            ready_since: Time(0),
            suspect: true,
            sent_by_on_drop: true,
        };
        let mut entry = Entry { arrived: Time(7), message };
        let mut changes = Changes::default();
        changes.add(&entry, &name("q"));

        let mut sealed = seal(&changes.added[0]);
        entry.message.page_out();
        assert_eq!(unseal::<Head>(&sealed).unwrap().entry(0), entry);
        for bit in 0..sealed.len() * 8 {
            sealed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(unseal::<Head>(&sealed), None);
            sealed[bit / 8] ^= 1 << (bit % 8);
        }
    }
}
