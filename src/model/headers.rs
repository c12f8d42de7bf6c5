//! A message's headers.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{GroupId, text};

/// Names that start with this, in any letter case, are the broker's.
const RESERVED_PREFIX: &str = "QUINTET.";

/// How much of a name an error repeats, in bytes.
const QUOTED_NAME: usize = 100;

/// An OTLP record has the most layers: its own, its scope's and its resource's.
const LAYERS: usize = 3;

/// Text values under text names, in order of name. Clones share one allocation.
///
/// They may lie on top of other headers, which the messages of a batch share although their own differ.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Headers(#[serde(with = "super::sharing")] Arc<Packed>);

/// All names and values in one string, which takes half the memory of a string for each.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Packed {
    text: Box<str>,
    /// The lengths of each name and its value.
    lengths: Box<[(u32, u32)]>,
    /// Bytes that go with the message, and that no client or script sees.
    #[serde(with = "serde_bytes")]
    attachment: Box<[u8]>,
    base: Option<Headers>,
}

/// Why a sender's headers are refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("header {name:?}: {cause}")]
pub struct BadHeader {
    name: String,
    pub cause: &'static str,
}

impl BadHeader {
    pub fn new(name: &str, cause: &'static str) -> Self {
        Self { name: text::start(name, QUOTED_NAME).to_owned(), cause }
    }
}

impl Headers {
    /// The limits on what senders set. The broker's own headers come on top.
    pub const MAX_COUNT: usize = 256;
    pub const MAX_BYTES: usize = 64 * 1024;

    /// Of two values under one name, the later stays. `None` if there are no pairs.
    pub fn new<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Option<Self> {
        let mut pairs = Vec::from_iter(pairs);
        (!pairs.is_empty()).then(|| Self::layer(&mut pairs, Box::default(), None))
    }

    /// `pairs` on top of `base`, whose values they hide. It sorts them.
    pub fn layer(pairs: &mut Vec<(&str, &str)>, attachment: Box<[u8]>, base: Option<Self>) -> Self {
        pairs.reverse();
        pairs.sort_by_key(|&(name, _)| name);
        pairs.dedup_by_key(|&mut (name, _)| name);
        let length = pairs.iter().map(|(name, value)| name.len() + value.len()).sum();
        let mut text = String::with_capacity(length);
        text.extend(pairs.iter().flat_map(|&(name, value)| [name, value]));
        let lengths = pairs.iter().map(|(name, value)| (name.len() as u32, value.len() as u32));
        Self(Arc::new(Packed { text: text.into(), lengths: lengths.collect(), attachment, base }))
    }

    /// `headers` with `more` added, and without the outdated names of its top layer. Its attachments stay.
    pub fn replacing<'a>(
        headers: Option<&'a Self>,
        is_outdated: impl Fn(&str) -> bool,
        more: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Option<Self> {
        let Some(headers @ Self(packed)) = headers else { return Self::new(more) };
        let mut pairs =
            Vec::from_iter(headers.own().filter(|(name, _)| !is_outdated(name)).chain(more));
        Some(Self::layer(&mut pairs, packed.attachment.clone(), packed.base.clone()))
    }

    /// These, and then what they lie on.
    #[inline]
    pub fn layers(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |layer| layer.0.base.as_ref()).take(LAYERS)
    }

    /// That of this layer.
    pub fn attachment(&self) -> &[u8] {
        &self.0.attachment
    }

    /// Checks the headers that a client or a script sets. `brokers` are those that the broker has
    /// already set, which may be repeated unchanged.
    pub fn check<'a>(
        pairs: impl IntoIterator<Item = (&'a str, &'a str)>,
        brokers: Option<&Self>,
    ) -> Result<(), BadHeader> {
        let mut count = 0;
        let mut bytes = 0;
        for (name, value) in pairs {
            let cause = if !Self::is_reserved(name) {
                count += 1;
                bytes = bytes + name.len() + value.len();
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
        if !name.starts_with(['q', 'Q']) {
            return false;
        }
        let start = name.chars().flat_map(char::to_uppercase).take(RESERVED_PREFIX.len());
        start.eq(RESERVED_PREFIX.chars())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let mut layers = self.layers().map(|layer| layer.own().peekable());
        let mut layers: [_; LAYERS] = std::array::from_fn(|_| layers.next());
        std::iter::from_fn(move || {
            let heads = layers.iter_mut().flatten().filter_map(|layer| layer.peek().copied());
            let first = heads.min_by_key(|&(name, _)| name)?;
            for layer in layers.iter_mut().flatten() {
                layer.next_if(|&(name, _)| name == first.0);
            }
            Some(first)
        })
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.layers().flat_map(Self::own).find(|&(own, _)| own == name).map(|(_, value)| value)
    }

    /// Every stored message is asked this, so the lengths of the names are compared first.
    #[inline]
    pub fn group(&self) -> Option<GroupId> {
        let mut names = self.layers().flat_map(|layer| &layer.0.lengths);
        names.find(|&&(name, _)| name as usize == GroupId::HEADER.len())?;
        self.get(GroupId::HEADER).map(GroupId::of)
    }

    /// The pairs of this layer.
    fn own(&self) -> impl Iterator<Item = (&str, &str)> {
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

    /// Each pair with the depth of its layer, from 0 at the top. It includes the values that are hidden.
    #[inline]
    pub fn pairs_by_layer(headers: Option<&Self>) -> impl Iterator<Item = (usize, &str, &str)> {
        // Nested adapters would cost more than the pairs themselves.
        let mut layer = headers.map(|headers| (headers, headers.own()));
        let mut depth = 0;
        std::iter::from_fn(move || {
            loop {
                let (headers, pairs) = layer.as_mut()?;
                if let Some((name, value)) = pairs.next() {
                    return Some((depth, name, value));
                }
                depth += 1;
                layer = headers.0.base.as_ref().filter(|_| depth < LAYERS).map(|it| (it, it.own()));
            }
        })
    }

    /// Roughly what they take in a journal or an answer, in bytes.
    #[inline]
    pub fn size(&self) -> usize {
        self.size_beyond(None)
    }

    /// The same without the layers that they share with `previous`.
    #[inline]
    pub fn size_beyond(&self, previous: Option<&Self>) -> usize {
        self.layers_beyond(previous).map(Self::layer_size).sum()
    }

    /// The memory of the layers that they do not share with `previous`.
    #[inline]
    pub fn memory_size_beyond(&self, previous: Option<&Self>) -> usize {
        self.layers_beyond(previous).map(Self::layer_memory_size).sum()
    }

    #[inline]
    fn layers_beyond<'a>(&'a self, previous: Option<&'a Self>) -> impl Iterator<Item = &'a Self> {
        let mut others = previous.into_iter().flat_map(Self::layers);
        self.layers()
            .take_while(move |layer| others.next().map(Self::address) != Some(layer.address()))
    }

    /// The size of this layer alone.
    #[inline]
    pub fn layer_size(&self) -> usize {
        self.0.text.len() + size_of_val(&*self.0.lengths) + self.0.attachment.len()
    }

    /// The memory of this layer alone.
    #[inline]
    pub fn layer_memory_size(&self) -> usize {
        self.layer_size() + size_of::<Packed>() + 32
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

/// What a script has done to those attributes of an OTLP record that are no headers: for each that it
/// has changed or removed, its place among them and its new value. They are attached to the script's
/// headers until the record has been rewritten.
#[derive(Default, Serialize, Deserialize)]
pub struct AttributeEdits(pub Vec<(usize, Option<String>)>);

impl AttributeEdits {
    pub fn attached_to(headers: &Headers) -> Self {
        postcard::from_bytes(headers.attachment()).unwrap_or_default()
    }

    pub fn to_attachment(&self) -> Box<[u8]> {
        let encoded = (!self.0.is_empty()).then(|| postcard::to_stdvec(self).ok()).flatten();
        encoded.unwrap_or_default().into()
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
    fn a_layer_hides_the_values_below_it_and_shares_their_memory() {
        let base = Headers::new([("a", "base"), ("c", "base"), ("d", "base")]);
        let on_base =
            |pair| Headers::layer(&mut vec![pair, ("b", "own")], [7].into(), base.clone());
        let first = on_base(("c", "own"));
        let second = on_base(("e", "own"));
        let pairs = [("a", "base"), ("b", "own"), ("c", "own"), ("d", "base")];
        assert_eq!(Vec::from_iter(first.iter()), pairs);
        assert_eq!(second.size_beyond(Some(&first)), second.size() - base.unwrap().size());
        let more = Headers::replacing(Some(&first), |_| false, [("a", "new")]).unwrap();
        assert_eq!((more.get("a"), more.attachment()), (Some("new"), &[7][..]));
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
