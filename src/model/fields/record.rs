//! A JSON object or a logfmt line, as the places of its keys and values.
//!
//! The pass goes to the end, because a broken body must have no fields whichever one is wanted.

use std::borrow::Cow;
use std::ops::Range;

use jiter::Jiter;

use super::value::{Value, unquote};

/// A text with more keys than this is no record.
const MAX_KEYS: usize = 512;

/// How many objects a path may lead through.
const MAX_PATH: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Syntax {
    Json,
    Logfmt,
}

/// Only the top level is listed, and a value is decoded when somebody asks for it.
pub struct Record<'a> {
    text: Cow<'a, str>,
    syntax: Syntax,
    pairs: Vec<Pair>,
    has_escapes: bool,
    /// Whether a path could lead anywhere.
    has_objects: bool,
}

/// The key lies within its quotes, and the value includes its own.
struct Pair {
    key: Range<usize>,
    value: Range<usize>,
}

impl<'a> Record<'a> {
    /// `None` unless all of `text` is one JSON object.
    pub fn json(text: Cow<'a, str>) -> Option<Self> {
        let pairs = json_pairs(&text)?;
        let has_escapes = memchr::memchr(b'\\', text.as_bytes()).is_some();
        let has_objects = pairs.iter().any(|pair| text.as_bytes()[pair.value.start] == b'{');
        Some(Self { text, syntax: Syntax::Json, pairs, has_escapes, has_objects })
    }

    /// The same for a JSON object or a logfmt line.
    pub fn any(text: Cow<'a, str>) -> Option<Self> {
        if opens_object(&text) {
            return Self::json(text);
        }
        let pairs = logfmt_pairs(&text)?;
        Some(Self { text, syntax: Syntax::Logfmt, pairs, has_escapes: false, has_objects: false })
    }

    pub fn keys(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.pairs.iter().map(|pair| key_of(&self.text, pair, self.has_escapes))
    }

    /// In the order in which they were written.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Cow<'_, str>, Value<'_>)> {
        self.pairs.iter().map(|pair| (key_of(&self.text, pair, self.has_escapes), self.value(pair)))
    }

    /// The value of the last key that is `name`, or else the one at the path `name`.
    #[inline]
    pub fn get(&self, name: &str) -> Option<Value<'_>> {
        let is_named = |pair: &&Pair| match self.has_escapes {
            true => key_of(&self.text, pair, true) == name,
            false => self.text.as_bytes()[pair.key.clone()] == *name.as_bytes(),
        };
        match self.pairs.iter().rfind(is_named) {
            Some(pair) => Some(self.value(pair)),
            None if self.has_objects => follow(&self.text, &self.pairs, name, MAX_PATH),
            None => None,
        }
    }

    #[inline]
    fn value(&self, pair: &Pair) -> Value<'_> {
        let written = &self.text[pair.value.clone()];
        match self.syntax {
            Syntax::Json if !self.has_escapes && written.starts_with('"') => {
                Value::Text(written[1..written.len() - 1].into())
            }
            Syntax::Json => Value::of_json(written),
            Syntax::Logfmt => logfmt_value(written),
        }
    }
}

pub fn opens_object(text: &str) -> bool {
    text.trim_ascii_start().starts_with('{')
}

#[inline(always)]
fn key_of<'a>(text: &'a str, Pair { key, .. }: &Pair, has_escapes: bool) -> Cow<'a, str> {
    if has_escapes { unquote(&text[key.start - 1..key.end + 1]) } else { text[key.clone()].into() }
}

/// JavaScript writes half of a character that it has cut as a lone surrogate, which the reader refuses.
/// Only places are wanted here, so it is then shown another escape of the same length.
fn json_pairs(text: &str) -> Option<Vec<Pair>> {
    read_pairs(text).or_else(|| {
        let has_surrogate = text.contains(r"\ud") || text.contains(r"\uD");
        has_surrogate.then(|| read_pairs(&text.replace(r"\ud", r"\u0").replace(r"\uD", r"\u0")))?
    })
}

fn read_pairs(text: &str) -> Option<Vec<Pair>> {
    let place_of = |key: &[u8]| {
        let start = key.as_ptr().addr() - text.as_ptr().addr();
        start..start + key.len()
    };
    // Python writes `NaN` and `Infinity` by default.
    let mut json = Jiter::new(text.as_bytes()).with_allow_inf_nan();
    let mut next = json.next_object_bytes().ok()?.map(place_of);
    let mut pairs = Vec::with_capacity(16);
    while let Some(key) = next {
        if pairs.len() == MAX_KEYS {
            return None;
        }
        let first = json.peek().ok()?;
        let start = json.current_index();
        json.known_skip(first).ok()?;
        pairs.push(Pair { key, value: start..json.current_index() });
        next = json.next_key_bytes().ok()?.map(place_of);
    }
    json.finish().ok().map(|()| pairs)
}

/// Looks for `path` within the objects whose keys it starts with.
fn follow<'a>(text: &'a str, pairs: &[Pair], path: &str, depth: usize) -> Option<Value<'a>> {
    let depth = depth.checked_sub(1).filter(|_| path.contains('.'))?;
    pairs.iter().rev().find_map(|pair| {
        let object = Some(&text[pair.value.clone()]).filter(|value| value.starts_with('{'))?;
        let rest = path.strip_prefix(&*key_of(text, pair, true))?.strip_prefix('.')?;
        let inner = json_pairs(object)?;
        match inner.iter().rfind(|pair| key_of(object, pair, true) == rest) {
            Some(pair) => Some(Value::of_json(&object[pair.value.clone()])),
            None => follow(object, &inner, rest, depth),
        }
    })
}

/// Every word must be a pair, or else prose with one `=` in it would pass for a record.
fn logfmt_pairs(text: &str) -> Option<Vec<Pair>> {
    let bytes = text.as_bytes();
    let end_of_run = |start: usize, belongs: fn(&u8) -> bool| {
        start + bytes[start..].iter().take_while(|byte| belongs(byte)).count()
    };
    let mut pairs = Vec::new();
    let mut at = end_of_run(0, u8::is_ascii_whitespace);
    while at < bytes.len() {
        let key = at..end_of_run(at, belongs_in_key);
        if key.is_empty() || bytes.get(key.end) != Some(&b'=') || pairs.len() == MAX_KEYS {
            return None;
        }
        let start = key.end + 1;
        let end = match bytes.get(start) {
            Some(b'"') => closing_quote(bytes, start + 1)? + 1,
            _ => end_of_run(start, |byte| !byte.is_ascii_whitespace()),
        };
        pairs.push(Pair { key, value: start..end });
        at = end_of_run(end, u8::is_ascii_whitespace);
        if at == end && at < bytes.len() {
            return None;
        }
    }
    (!pairs.is_empty()).then_some(pairs)
}

fn belongs_in_key(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"_-.@/".contains(byte)
}

/// The first quote from `at` on that no backslash escapes.
pub(super) fn closing_quote(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
        if bytes[at] == b'"' {
            return Some(at);
        }
        at += 2;
    }
}

/// logfmt has no types. A value counts as a number only if it would be written the same way again, so
/// that `007` and the version `1.10` stay what they are.
fn logfmt_value(written: &str) -> Value<'_> {
    let is_number = || match written.parse::<i64>() {
        Ok(whole) => itoa::Buffer::new().format(whole) == written,
        Err(_) => {
            written.contains('.') && written.parse().is_ok_and(|it: f64| it.to_string() == written)
        }
    };
    match written {
        "true" => Value::Bool(true),
        "false" => Value::Bool(false),
        _ if written.starts_with('"') => Value::Text(unquote(written)),
        _ if is_number() => Value::Number(written),
        _ => Value::Text(written.into()),
    }
}
