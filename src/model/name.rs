//! Names of queues and rooms, and the reply addresses that look like them.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::ReplicaId;

const REPLY_PREFIX: &str = "quintet.reply.";

/// Starts the name of a stream. It is a control character, so no client can write such a name.
const STREAM_MARK: char = '\u{1}';

/// 1 to 255 bytes of UTF-8 without control characters. Cheap to clone.
#[derive(Clone, Eq, PartialOrd, Ord)]
pub struct Name(Arc<str>);

/// Why some bytes are not a [`Name`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.text())]
pub enum BadName {
    Empty,
    TooLong,
    NotText,
}

impl BadName {
    /// TinyMQ's clients know the first two by these words.
    pub fn text(self) -> &'static str {
        match self {
            Self::Empty => "no name",
            Self::TooLong => "too long name",
            Self::NotText => "name is not UTF-8 or has a control character",
        }
    }
}

impl Name {
    const MAX_LEN: usize = 255;

    pub fn parse(bytes: &[u8]) -> Result<Self, BadName> {
        if bytes.is_empty() {
            return Err(BadName::Empty);
        }
        if bytes.len() > Self::MAX_LEN {
            return Err(BadName::TooLong);
        }
        match std::str::from_utf8(bytes) {
            Ok(text) if !text.chars().any(char::is_control) => Ok(Self(text.into())),
            _ => Err(BadName::NotText),
        }
    }

    /// The queue that queued and lineup connections start on.
    pub fn default_queue() -> Self {
        Self("default".into())
    }

    /// Where syslog records go by default.
    pub fn syslog_queue() -> Self {
        Self("syslog".into())
    }

    /// Where OTLP records go by default.
    pub fn logs_queue() -> Self {
        Self("logs".into())
    }

    /// The user whom a client without a token acts as.
    pub fn anonymous() -> Self {
        Self("anonymous".into())
    }

    /// Whether this has the prefix reserved for reply addresses. Such a name is never a queue.
    pub fn is_reply_address(&self) -> bool {
        self.starts_with(REPLY_PREFIX)
    }

    /// The name of this room's stream. It differs from every queue's, so a stream can be addressed
    /// as a queue is: by a send, in a journal and between replicas.
    pub fn to_stream(&self) -> Self {
        Self(format!("{STREAM_MARK}{self}").into())
    }

    #[inline]
    pub fn is_stream(&self) -> bool {
        self.starts_with(STREAM_MARK)
    }

    /// For a stream, the name of its room. Any other name stays as it is.
    pub fn unmarked(&self) -> &str {
        self.strip_prefix(STREAM_MARK).unwrap_or(self)
    }

    /// The name as telemetry may show it. A reply address is a secret.
    pub fn public(&self) -> &str {
        if self.is_reply_address() { "(reply)" } else { self.unmarked() }
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text.as_bytes()).map_err(|bad| bad.to_string())
    }
}

impl PartialEq for Name {
    /// Pipelined requests share one allocation, and `Arc<str>` does not look for that by itself.
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = <&str>::deserialize(deserializer)?;
        let name = match text.strip_prefix(STREAM_MARK) {
            Some(room) => room.parse().map(|room: Self| room.to_stream()),
            None => text.parse(),
        };
        name.map_err(de::Error::custom)
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl std::borrow::Borrow<str> for Name {
    fn borrow(&self) -> &str {
        self
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

/// The two kinds of destination. Each has its own names.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, enum_map::Enum, strum::IntoStaticStr, strum::EnumString,
)]
#[strum(serialize_all = "lowercase")]
pub enum Kind {
    Queue,
    Room,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Destination {
    pub kind: Kind,
    pub name: Name,
}

impl Destination {
    pub fn queue(name: Name) -> Self {
        Self { kind: Kind::Queue, name }
    }

    pub fn room(name: Name) -> Self {
        Self { kind: Kind::Room, name }
    }

    pub fn is_reply_address(&self) -> bool {
        self.kind == Kind::Queue && self.name.is_reply_address()
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", <&str>::from(self.kind), self.name)
    }
}

/// Reads `queue:NAME` or `room:NAME`.
impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':').map(|(kind, name)| (kind.parse(), name)) {
            Some((Ok(kind), name)) => Ok(Self { kind, name: name.parse()? }),
            _ => Err(format!("{text:?} does not start with queue: or room:")),
        }
    }
}

/// What a reply address is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReplyKey {
    pub secret: [u8; 16],
    /// In a cluster, where the asker is connected.
    pub replica: Option<ReplicaId>,
}

impl ReplyKey {
    pub fn address(self) -> Name {
        let replica = self.replica.map(|replica| replica.to_string()).unwrap_or_default();
        Name([REPLY_PREFIX, &const_hex::encode(self.secret), &replica].concat().into())
    }

    pub fn of(address: &Name) -> Option<Self> {
        let (digits, replica) = address.strip_prefix(REPLY_PREFIX)?.split_at_checked(32)?;
        let mut secret = [0; 16];
        const_hex::decode_to_slice(digits, &mut secret).ok()?;
        let replica =
            (!replica.is_empty()).then(|| u64::from_str_radix(replica, 16).map(ReplicaId));
        Some(Self { secret, replica: replica.transpose().ok()? })
    }
}

#[cfg(test)]
pub fn name(text: &str) -> Name {
    Name::parse(text.as_bytes()).unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_short_printable_utf8() {
        assert_eq!(&*name("naïve *.>"), "naïve *.>");
        assert_eq!(Name::parse(&[b'a'; 255]).map(|n| n.len()), Ok(255));
        assert_eq!(Name::parse(&[b'a'; 256]), Err(BadName::TooLong));
        assert_eq!(Name::parse(b""), Err(BadName::Empty));
        for bad in [&b"a\nb"[..], b"\x7f", b"\xff", "\u{85}".as_bytes()] {
            assert_eq!(Name::parse(bad), Err(BadName::NotText));
        }
    }

    #[test]
    fn only_the_broker_can_name_a_stream() {
        let stream = name(&"r".repeat(255)).to_stream();
        assert_eq!(Name::parse(name("r").to_stream().as_bytes()), Err(BadName::NotText));
        assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&stream).unwrap()), Ok(stream));
    }

    #[test]
    fn a_reply_address_carries_its_key() {
        for replica in [None, Some(ReplicaId(7))] {
            let key = ReplyKey { secret: [0xab; 16], replica };
            assert!(key.address().is_reply_address());
            assert_eq!(ReplyKey::of(&key.address()), Some(key));
        }
        assert_eq!(ReplyKey::of(&name("quintet.reply.ab")), None);
    }
}
