//! Redis's patterns, and what a client can subscribe to.

use serde::{Deserialize, Serialize};

use super::Name;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Topic {
    Room(Name),
    /// All the rooms that this [`Wildcard`] matches, now or later.
    Pattern(Name),
}

impl Topic {
    pub fn new(name: Name, is_pattern: bool) -> Self {
        if is_pattern { Self::Pattern(name) } else { Self::Room(name) }
    }

    pub fn name(&self) -> &Name {
        let (Self::Room(name) | Self::Pattern(name)) = self;
        name
    }
}

/// A pattern with `*`, `?`, `[a-z]`, `[^a]` and `\`, over bytes.
///
/// All the ways to match are followed at once, with one bit for each, so a name costs one step a byte.
#[derive(Clone, Debug)]
pub struct Wildcard {
    /// For each byte, its place in `accepting`.
    classes: [u8; 256],
    /// For each class of bytes, the positions in the pattern that accept it.
    accepting: Vec<Bits>,
    /// The positions that a star comes before.
    stars: Bits,
    length: usize,
}

/// A set of positions, or of bytes. A name has at most 255 of the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Bits([u128; 2]);

impl Bits {
    fn add(&mut self, at: usize) {
        self.0[at / 128] |= 1 << (at % 128);
    }

    fn has(self, at: usize) -> bool {
        self.0[at / 128] >> (at % 128) & 1 == 1
    }

    fn inverse(self) -> Self {
        Self(self.0.map(|half| !half))
    }
}

impl Wildcard {
    pub fn new(pattern: &Name) -> Self {
        let mut by_byte = [Bits::default(); 256];
        let mut stars = Bits::default();
        let mut length = 0;
        let mut rest = pattern.as_bytes();
        loop {
            let mut bytes = Bits::default();
            rest = match rest {
                [] => break,
                [b'*', after @ ..] => {
                    stars.add(length);
                    rest = after;
                    continue;
                }
                [b'?', after @ ..] => {
                    bytes = bytes.inverse();
                    after
                }
                [b'[', after @ ..] => read_class(after, &mut bytes),
                [b'\\', byte, after @ ..] | [byte, after @ ..] => {
                    bytes.add((*byte).into());
                    after
                }
            };
            (0..256).filter(|&byte| bytes.has(byte)).for_each(|byte| by_byte[byte].add(length));
            length += 1;
        }
        let mut accepting = Vec::new();
        let classes = by_byte.map(|positions| {
            accepting.iter().position(|known| *known == positions).unwrap_or_else(|| {
                accepting.push(positions);
                accepting.len() - 1
            }) as u8
        });
        Self { classes, accepting, stars, length }
    }

    pub fn matches(&self, name: &str) -> bool {
        let end = name.bytes().fold([1, 0], |[low, high], byte| {
            let Bits(accepts) = self.accepting[usize::from(self.classes[usize::from(byte)])];
            let Bits(stars) = self.stars;
            let moved = [low & accepts[0], high & accepts[1]];
            [moved[0] << 1 | low & stars[0], moved[1] << 1 | moved[0] >> 127 | high & stars[1]]
        });
        Bits(end).has(self.length)
    }

    /// What every match of `pattern` starts with.
    pub fn literal_start(pattern: &str) -> &str {
        pattern.split(['*', '?', '[', '\\']).next().unwrap_or_default()
    }

    pub fn memory_size(&self) -> usize {
        size_of::<Self>() + self.accepting.capacity() * size_of::<Bits>()
    }
}

/// Reads what follows a `[`, and returns what follows its `]`.
fn read_class<'a>(class: &'a [u8], bytes: &mut Bits) -> &'a [u8] {
    let negated = class.strip_prefix(b"^");
    let mut rest = negated.unwrap_or(class);
    loop {
        let (one, other);
        (one, other, rest) = match rest {
            [b'\\', byte, rest @ ..] => (byte, byte, rest),
            [] | [b']', ..] => break,
            [one, b'-', other, rest @ ..] => (one, other, rest),
            [byte, rest @ ..] => (byte, byte, rest),
        };
        (*one.min(other)..=*one.max(other)).for_each(|byte| bytes.add(byte.into()));
    }
    if negated.is_some() {
        *bytes = bytes.inverse();
    }
    rest.get(1..).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::name;

    #[test]
    fn matches_as_redis_does() {
        let many_stars = "a*".repeat(127) + "b";
        let long = "a".repeat(255);
        let cases = [
            ("news.*", "news.", true),
            ("news.*", "news", false),
            ("h?llo", "hello", true),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("h[c-a]llo", "hbllo", true),
            (r"a\*", "a*", true),
            (r"a\*", "ab", false),
            (r"a\", r"a\", true),
            ("[ab", "b", true),
            ("*a*b*", "xaxbx", true),
            (&many_stars, &long, false),
            (&long, &long, true),
            (&long, &long[1..], false),
        ];
        for (pattern, room, expected) in cases {
            assert_eq!(
                Wildcard::new(&name(pattern)).matches(room),
                expected,
                "{pattern} on {room}"
            );
        }
    }
}
