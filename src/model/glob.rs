//! Names with stars in them.

use std::str::FromStr;

use super::{Destination, Kind, Name};

/// A name in which `*` stands for any run of characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Glob {
    /// What lies before, between and after the stars. An empty piece is `None`: comparing with an
    /// empty string that has no allocation is slow on some processors.
    pieces: Vec<Option<Box<str>>>,
}

impl Glob {
    /// `pieces` are what lies before, between and after the stars.
    pub fn between_stars(pieces: impl IntoIterator<Item = impl Into<Box<str>>>) -> Self {
        let pieces = pieces.into_iter().map(|piece| Some(piece.into()).filter(|it| !it.is_empty()));
        Self { pieces: pieces.collect() }
    }

    pub fn everything() -> Self {
        Self { pieces: vec![None, None] }
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &str {
        self.pieces.first().and_then(Option::as_deref).unwrap_or_default()
    }

    fn suffix(&self) -> &str {
        self.pieces.last().and_then(Option::as_deref).unwrap_or_default()
    }

    /// The texts between its stars.
    pub fn literals(&self) -> impl Iterator<Item = &str> {
        self.pieces.iter().flatten().map(|piece| &**piece)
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

    /// Whether it matches every name that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        // No piece has a star in it, so only its own stars can stand for those of the other.
        self.matches(&other.to_string())
    }

    pub fn matches(&self, name: &str) -> bool {
        let [start, middle @ .., end] = &self.pieces[..] else {
            let whole = self.pieces.first().and_then(Option::as_deref);
            return whole.map_or(name.is_empty(), |whole| whole == name);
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
        Ok(Self::between_stars(name.split('*')))
    }
}

/// A set of queues or of rooms, written `queue:logs/*`.
#[derive(Clone, Debug)]
pub struct Pattern {
    pub kind: Kind,
    pub glob: Glob,
}

impl std::fmt::Display for Glob {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let pieces = self.pieces.iter().map(|piece| piece.as_deref().unwrap_or_default());
        f.write_str(&Vec::from_iter(pieces).join("*"))
    }
}

impl Pattern {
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
