//! The fields of fixed meaning, and the names under which each is found.

use enum_map::{Enum, EnumMap};
use foldhash::HashMap;
use strum::{EnumString, IntoStaticStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum, EnumString, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Fixed {
    Timestamp,
    Severity,
    Message,
    #[strum(serialize = "service.name")]
    Service,
    #[strum(serialize = "host.name")]
    Host,
    TraceId,
    SpanId,
}

impl Fixed {
    pub fn name(self) -> &'static str {
        self.into()
    }

    #[rustfmt::skip]
    fn usual_aliases(self) -> &'static [&'static str] {
        match self {
            Self::Timestamp => &["time", "ts", "@timestamp", "@t", "date", "Timestamp", "asctime", "created"],
            Self::Severity => &["level", "lvl", "levelname", "log.level", "@l", "Level", "severity_text"],
            Self::Message => &["msg", "log", "event", "@m", "RenderedMessage", "@mt", "MessageTemplate"],
            Self::Service => &["service", "service_name", "app", "svc", "otelServiceName", "kubernetes.container_name"],
            Self::Host => &["host", "hostname"],
            Self::TraceId => &["traceId", "traceID", "TraceId", "traceid", "trace.id", "otelTraceID", "@tr", "traceparent"],
            Self::SpanId => &["spanId", "spanID", "SpanId", "spanid", "span.id", "otelSpanID", "@sp", "traceparent"],
        }
    }
}

/// A set of the names in [`FieldNames`], with one bit for each.
///
/// Trying some fifty names on each record would cost more than reading it. So each key is looked up
/// once, and only the names that some key could stand for are tried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Candidates(u128);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldNames {
    /// Each field's own name, and then its aliases.
    lists: EnumMap<Fixed, Vec<String>>,
    /// For a key, the names that are that key, or a path which starts with it.
    by_key: HashMap<String, Candidates>,
    /// Whether any of those keys starts with this byte. It spares most others the hashing.
    initials: [bool; 256],
}

impl FieldNames {
    /// With this many, the names of all fields still fit into [`Candidates`].
    pub const MAX_ALIASES: usize = 16;

    /// A field that has no list keeps the usual one.
    pub fn new(mut aliases: EnumMap<Fixed, Option<Vec<String>>>) -> Self {
        let lists = EnumMap::from_fn(|field: Fixed| {
            let usual = || field.usual_aliases().iter().map(ToString::to_string).collect();
            let mut names = aliases[field].take().unwrap_or_else(usual);
            names.truncate(Self::MAX_ALIASES);
            names.insert(0, field.name().to_owned());
            names
        });
        let mut by_key = HashMap::<String, Candidates>::default();
        for (field, names) in &lists {
            for (place, name) in names.iter().enumerate() {
                for end in name.match_indices('.').map(|(at, _)| at).chain([name.len()]) {
                    let Candidates(bits) = by_key.entry(name[..end].to_owned()).or_default();
                    *bits |= 1 << (first_bit(field) + place);
                }
            }
        }
        let mut initials = [false; 256];
        by_key.keys().for_each(|key| initials[initial(key)] = true);
        Self { lists, by_key, initials }
    }

    pub(super) fn candidates(&self, keys: impl Iterator<Item = impl AsRef<str>>) -> Candidates {
        let keys = keys.filter(|key| self.initials[initial(key.as_ref())]);
        let sets = keys.filter_map(|key| self.by_key.get(key.as_ref()));
        Candidates(sets.fold(0, |all, Candidates(bits)| all | bits))
    }

    /// The names of `field` that are among `candidates`, best first.
    #[inline]
    pub(super) fn among(&self, field: Fixed, candidates: Candidates) -> impl Iterator<Item = &str> {
        let mut bits = (candidates.0 >> first_bit(field)) as u32;
        std::iter::from_fn(move || {
            let name = self.lists[field].get(bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(&**name)
        })
    }
}

fn initial(key: &str) -> usize {
    key.bytes().next().unwrap_or_default().into()
}

fn first_bit(field: Fixed) -> usize {
    field.into_usize() * (FieldNames::MAX_ALIASES + 1)
}

impl Default for FieldNames {
    fn default() -> Self {
        Self::new(EnumMap::default())
    }
}
