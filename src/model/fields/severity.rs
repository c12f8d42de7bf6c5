//! How grave a record is, by OpenTelemetry's numbers.

use std::borrow::Cow;
use std::cmp::Ordering;

/// Each level stands for four numbers, from 1 on.
const LEVELS: [&str; 6] = ["trace", "debug", "info", "warn", "error", "fatal"];

/// pino's and Bunyan's numbers for those levels.
const NUMBERED: [&str; 6] = ["10", "20", "30", "40", "50", "60"];

/// Syslog's names have the numbers that OpenTelemetry's data model gives them.
const NAMES: [(&str, u8); 28] = [
    ("info", 9),
    ("debug", 5),
    ("warn", 13),
    ("warning", 13),
    ("error", 17),
    ("trace", 1),
    ("fatal", 21),
    ("err", 17),
    ("notice", 10),
    ("crit", 18),
    ("alert", 19),
    ("emerg", 21),
    ("emergency", 21),
    ("critical", 21),
    ("panic", 21),
    ("dpanic", 19),
    ("severe", 17),
    ("information", 9),
    ("informational", 9),
    ("verbose", 1),
    ("silly", 1),
    ("fine", 5),
    ("finer", 1),
    ("finest", 1),
    ("dbg", 5),
    ("inf", 9),
    ("wrn", 13),
    ("ftl", 21),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rank(u8);

impl Rank {
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=24).map(Self)
    }

    pub fn from_number(number: u8) -> Option<Self> {
        (1..=24).contains(&number).then_some(Self(number))
    }

    /// Go's slog writes a level between two names as `WARN+2`. That counts as the name.
    pub fn from_name(text: &str) -> Option<Self> {
        let named = |name: &str| NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        let stepped = || {
            let (name, steps) = text.split_once(['+', '-'])?;
            named(name).filter(|_| steps.parse::<u8>().is_ok())
        };
        let numbered = || NUMBERED.iter().position(|known| *known == text);
        let by_name = named(text).or_else(stepped).map(|&(_, number)| Self(number));
        by_name.or_else(|| numbered().map(|level| Self(4 * level as u8 + 1)))
    }

    pub fn number(self) -> u8 {
        self.0
    }

    pub fn level_name(self) -> &'static str {
        LEVELS[self.level()]
    }

    fn level(self) -> usize {
        usize::from(self.0 - 1) / 4
    }

    /// A `bound` that is a whole level takes in the ranks within it, so `crit` equals `error`. One
    /// such as `notice` is exact.
    pub fn compare(self, bound: Self) -> Ordering {
        match bound.0 % 4 {
            1 => self.level().cmp(&bound.level()),
            _ => self.0.cmp(&bound.0),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Severity<'a> {
    /// The record's own word.
    pub text: Cow<'a, str>,
    /// `None` if that is none of the usual ones.
    pub rank: Option<Rank>,
}

impl<'a> Severity<'a> {
    /// A number other than pino's is none, because libraries count in both directions.
    pub fn read(text: Cow<'a, str>) -> Option<Self> {
        let rank = Rank::from_name(&text);
        if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') {
            return Some(Self { text: rank?.level_name().into(), rank });
        }
        Some(Self { text, rank })
    }

    /// One spelling for each level.
    pub fn into_name(self) -> Cow<'a, str> {
        self.rank.map_or(self.text, |rank| rank.level_name().into())
    }
}
