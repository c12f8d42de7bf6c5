//! A message's headers.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Names that start with this, in any letter case, are the broker's.
const RESERVED_PREFIX: &str = "QUINTET.";

/// How much of a name an error repeats, in bytes.
const QUOTED_NAME: usize = 100;

/// Text values under text names, in order of name. Clones share one allocation.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Headers(#[serde(with = "super::sharing")] Arc<Packed>);

/// All names and values in one string, which takes half the memory of a string for each.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Packed {
    text: Box<str>,
    /// The lengths of each name and its value.
    lengths: Box<[(u32, u32)]>,
}

/// Why a sender's headers are refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("header {name:?}: {cause}")]
pub struct BadHeader {
    name: String,
    cause: &'static str,
}

impl BadHeader {
    pub fn new(name: &str, cause: &'static str) -> Self {
        Self { name: name[..name.floor_char_boundary(QUOTED_NAME)].to_owned(), cause }
    }
}

impl Headers {
    /// The limits on what senders set. The broker's own headers come on top.
    pub const MAX_COUNT: usize = 256;
    pub const MAX_BYTES: usize = 64 * 1024;

    /// Of two values under one name, the later stays. `None` if there are no pairs.
    pub fn new<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Option<Self> {
        let pairs = pairs.into_iter().fold(BTreeMap::new(), |mut sorted, (name, value)| {
            sorted.insert(name, value);
            sorted
        });
        (!pairs.is_empty()).then(|| {
            let text = pairs.iter().flat_map(|(&name, &value)| [name, value]).collect();
            let lengths = pairs.iter().map(|(name, value)| (name.len() as u32, value.len() as u32));
            Self(Arc::new(Packed { text, lengths: lengths.collect() }))
        })
    }

    /// Checks the headers that a client or a script sets. `brokers` are those that the broker has
    /// already set, which may be repeated unchanged.
    pub fn check<'a>(
        pairs: impl IntoIterator<Item = (&'a str, &'a str)>,
        brokers: Option<&Self>,
    ) -> Result<(), BadHeader> {
        let (mut count, mut bytes) = (0, 0);
        for (name, value) in pairs {
            let cause = if !Self::is_reserved(name) {
                (count, bytes) = (count + 1, bytes + name.len() + value.len());
                match name {
                    "" => "the name is empty",
                    _ if count > Self::MAX_COUNT => "a message may have 256 headers at most",
                    _ if bytes > Self::MAX_BYTES => "a message may have 64 KiB of headers at most",
                    _ => continue,
                }
            } else if brokers.is_some_and(|brokers| brokers.iter().any(|own| own == (name, value)))
            {
                continue;
            } else {
                "names that start with \"quintet.\" are the broker's"
            };
            return Err(BadHeader::new(name, cause));
        }
        Ok(())
    }

    pub fn is_reserved(name: &str) -> bool {
        let start = name.chars().flat_map(char::to_uppercase).take(RESERVED_PREFIX.len());
        start.eq(RESERVED_PREFIX.chars())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let mut rest = &*self.0.text;
        self.0.lengths.iter().map_while(move |&(name, value)| {
            let (name, after) = rest.split_at_checked(name as usize)?;
            let (value, after) = after.split_at_checked(value as usize)?;
            rest = after;
            Some((name, value))
        })
    }

    /// The pairs of `headers`, if there are any.
    pub fn pairs(headers: Option<&Self>) -> impl Iterator<Item = (&str, &str)> {
        headers.into_iter().flat_map(Self::iter)
    }

    /// Roughly what they take in a journal or an answer, in bytes.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.text.len() + size_of_val(&*self.0.lengths)
    }

    #[inline]
    pub fn memory_size(&self) -> usize {
        self.size() + size_of::<Packed>() + 32
    }

    /// Is the same for clones, and differs for all other headers that are alive.
    #[inline]
    pub fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }
}

/// Shows only the size, because values can be as private as bodies.
impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} bytes of headers>", self.size())
    }
}

/// Lets messages whose headers are made one by one share them where they come out the same.
#[derive(Default)]
pub struct RecentHeaders(Vec<Headers>);

impl RecentHeaders {
    const KEPT: usize = 8;

    /// Returns equal headers from before, or else remembers these. The flag says that they are new.
    pub fn share(&mut self, headers: Headers) -> (Headers, bool) {
        let known = self.0.iter().position(|known| *known == headers);
        let headers = known.map_or(headers, |at| self.0.remove(at));
        self.0.truncate(Self::KEPT - 1);
        self.0.insert(0, headers.clone());
        (headers, known.is_none())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pairs_come_back_in_order_of_name() {
        let headers = Headers::new([("é", "old"), ("a", ""), ("A", "\"\n\0"), ("é", "ü")]).unwrap();
        assert_eq!(Vec::from_iter(headers.iter()), [("A", "\"\n\0"), ("a", ""), ("é", "ü")]);
        assert_eq!(Headers::new([]), None);
    }

    #[test]
    fn the_prefix_is_reserved_in_any_letter_case() {
        for name in ["quintet.", "Quintet.source.user", "QUINTET.x", "qu\u{131}ntet.x"] {
            assert_eq!(Headers::check([(name, "")], None).unwrap_err().name, name);
        }
        assert_eq!(Headers::check([("quintet", ""), ("quintets.x", "")], None), Ok(()));
    }

    #[test]
    fn the_brokers_own_may_be_repeated_and_do_not_count() {
        let own = Headers::new([("quintet.source.user", "a")]);
        let most = "x".repeat(Headers::MAX_BYTES - 1);
        assert_eq!(
            Headers::check([("quintet.source.user", "a"), ("k", &most)], own.as_ref()),
            Ok(())
        );
        assert!(Headers::check([("quintet.source.user", "b")], own.as_ref()).is_err());
        assert_eq!(Headers::check([("k", &*most), ("l", "")], None).unwrap_err().name, "l");
    }
}
