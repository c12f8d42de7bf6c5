//! Messages and rights in the form in which they are stored.
//!
//! These types are the format. They are encoded with postcard, which knows fields only by their
//! order, so any change to them needs a new format version and a migration.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::MESSAGE_OVERHEAD;
use crate::model::access::{Change, Right, TokenHash};
use crate::model::{Body, Entry, History, Message, Name, Time, Trace, Visits};

/// What happened to one queue. It is applied in the order of the fields.
#[derive(Debug, Default)]
pub struct Changes {
    pub added: Vec<Head>,
    /// The bodies of the added messages, one after another.
    pub bodies: Vec<u8>,
    pub updated: Vec<(Time, Terms)>,
    pub removed: Vec<Time>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.added.is_empty() && self.updated.is_empty() && self.removed.is_empty()
    }

    /// Roughly what the added messages take in a journal.
    pub fn weight(&self) -> usize {
        self.bodies.len() + self.added.len() * MESSAGE_OVERHEAD
    }

    pub fn reserve(&mut self, messages: usize, bytes: usize) {
        self.added.reserve(messages);
        self.bodies.reserve(bytes);
    }

    pub fn add(&mut self, Entry { arrived, message }: &Entry) {
        self.added.push(Head {
            arrived: arrived.0,
            size: message.body.len() as u64,
            checksum: crc32fast::hash(&message.body),
            terms: Terms::of(message),
        });
        self.bodies.extend_from_slice(&message.body);
    }

    pub fn update(&mut self, Entry { arrived, message }: &Entry) {
        self.updated.push((*arrived, Terms::of(message)));
    }
}

/// All of a message but its body.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    /// In nanoseconds since the Unix epoch.
    pub arrived: u64,
    pub size: u64,
    /// The CRC-32 of the body.
    pub checksum: u32,
    pub terms: Terms,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    priority: u64,
    ttl: Option<Duration>,
    rare: Option<Box<RareTerms>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct RareTerms {
    visits: StoredVisits,
    reply_to: Option<String>,
    timeout_secs: Option<u64>,
    attempts: u32,
    not_before: u64,
    suspect: bool,
    salvaged: bool,
    trace: Option<([u8; 16], [u8; 8])>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum StoredVisits {
    AtMost(u64),
    AtLeast(u64),
    Unlimited,
}

impl Terms {
    fn of(message: &Message) -> Self {
        let rare = (!message.is_ordinary()).then(|| {
            let History { attempts, not_before, suspect, salvaged, lease: _ } = message.history();
            Box::new(RareTerms {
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
                salvaged,
                trace: message.trace().map(|trace| (trace.trace_id, trace.span_id)),
            })
        });
        Self { priority: message.priority, ttl: message.ttl(), rare }
    }
}

impl Head {
    /// The entry, with its body left in the journal.
    pub fn entry(&self) -> Entry {
        let mut message = Message::new(Body::Stored(self.size as usize));
        message.priority = self.terms.priority;
        message.set_ttl(self.terms.ttl);
        if let Some(rare) = &self.terms.rare {
            message.set_visits(match rare.visits {
                StoredVisits::AtMost(visits) => Visits::AtMost(visits),
                StoredVisits::AtLeast(visits) => Visits::AtLeast(visits),
                StoredVisits::Unlimited => Visits::Unlimited,
            });
            message.set_reply_to(rare.reply_to.as_deref().and_then(|name| name.parse().ok()));
            if let Some(seconds) =
                rare.timeout_secs.filter(|&seconds| message.timeout_secs() != Some(seconds))
            {
                message.set_timeout_secs(seconds);
            }
            let RareTerms { attempts, not_before, suspect, salvaged, .. } = **rare;
            *message.history_mut() =
                History { attempts, not_before: Time(not_before), suspect, salvaged, lease: 0 };
            if let Some((trace_id, span_id)) = rare.trace {
                message.set_trace(Trace { trace_id, span_id });
            }
        }
        Entry { arrived: Time(self.arrived), message }
    }
}

/// A login, a right or a forward. Tokens are there only as hashes.
#[derive(Debug, Serialize, Deserialize)]
pub enum Rule {
    Login { token: [u8; 32] },
    RevokedLogin { token: [u8; 32] },
    Send { token: [u8; 32], room: String },
    Receive { token: [u8; 32], room: String },
    Admin { token: [u8; 32], room: String },
    Forward { from: String, to: String },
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
        }
    }
}

/// Encodes `value`, followed by its CRC-32.
pub fn seal(value: &impl Serialize) -> Vec<u8> {
    // Encoding fails only for sequences of unknown length, of which the format has none.
    checksummed(postcard::to_stdvec(value).unwrap_or_default())
}

pub fn checksummed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// `None` if the bytes are not what [`seal`] made.
pub fn unseal<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    let (encoded, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(encoded) == u32::from_le_bytes(*checksum))
        .then(|| postcard::from_bytes(encoded).ok())?
}

/// The CRC-32 at the end of what [`seal`] made.
pub fn checksum_of(sealed: &[u8]) -> u32 {
    sealed.last_chunk().copied().map_or(0, u32::from_le_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::name;

    #[test]
    fn every_term_survives_and_every_flipped_bit_is_noticed() {
        let mut message = Message::new(&b"body"[..]);
        message.priority = u64::MAX;
        message.set_timeout_secs(0);
        message.set_visits(Visits::AtLeast(3));
        message.set_reply_to(Some(name("back")));
        message.set_trace(Trace { trace_id: [1; 16], span_id: [2; 8] });
        *message.history_mut() =
            History { attempts: 2, lease: 0, not_before: Time(9), suspect: true, salvaged: true };
        let mut entry = Entry { arrived: Time(7), message };
        let mut changes = Changes::default();
        changes.add(&entry);

        let mut sealed = seal(&changes.added[0]);
        entry.message.page_out();
        assert_eq!(unseal::<Head>(&sealed).unwrap().entry(), entry);
        for bit in 0..sealed.len() * 8 {
            sealed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(unseal::<Head>(&sealed), None);
            sealed[bit / 8] ^= 1 << (bit % 8);
        }
    }
}
