//! Ruling a message out without reading its fields.
//!
//! A field's value is, as a rule, written somewhere in the message. Looking for it is many times
//! faster than parsing the body, and can be done for a whole block of messages at once.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use crate::model::Headers;
use crate::model::fields::Fields;
use crate::model::glob::Glob;

/// In JSON it can stand for any character.
static UNICODE_ESCAPE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(r"\u"));

/// For each value that a condition accepts, a text that is part of it however it is written.
#[derive(Clone, Debug)]
pub struct Needles(Vec<Finder<'static>>);

impl Needles {
    /// `None` if one of the values has no such text.
    pub fn of<'a>(values: impl Iterator<Item = &'a Glob>) -> Option<Self> {
        let needle = |value: &Glob| {
            let parts =
                value.literals().flat_map(|literal| literal.split(may_be_written_otherwise));
            let longest = parts.max_by_key(|part| part.len()).filter(|part| !part.is_empty())?;
            Some(Finder::new(longest).into_owned())
        };
        values.map(needle).collect::<Option<_>>().map(Self)
    }

    #[inline]
    pub fn may_be_in(&self, fields: &Fields) -> bool {
        let mut headers = Headers::pairs_by_layer(fields.headers());
        self.may_be_in_body(fields.body())
            || headers.any(|(.., value)| self.is_in(value.as_bytes()))
    }

    #[inline]
    pub fn may_be_in_body(&self, body: &[u8]) -> bool {
        self.is_in(body) || UNICODE_ESCAPE.find(body).is_some()
    }

    #[inline]
    fn is_in(&self, text: &[u8]) -> bool {
        self.0.iter().any(|needle| needle.find(text).is_some())
    }
}

/// The characters that JSON, logfmt or syslog escape, and the one that stands for bytes which are no text.
fn may_be_written_otherwise(character: char) -> bool {
    character.is_control() || matches!(character, '"' | '\\' | '/' | ']' | '\u{fffd}')
}
