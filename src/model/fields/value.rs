//! The value of a field.

use std::borrow::Cow;

use jiter::Jiter;

/// It borrows from the message wherever no escape has to be undone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Text(Cow<'a, str>),
    /// As it was written, so that no digit is lost.
    Number(&'a str),
    Bool(bool),
    Null,
    /// The JSON of an object or an array.
    Nested(&'a str),
}

impl<'a> Value<'a> {
    /// `json` must be one whole value.
    #[inline]
    pub fn of_json(json: &'a str) -> Self {
        match json.as_bytes().first() {
            Some(b'"') => Self::Text(unquote(json)),
            Some(b'{' | b'[') => Self::Nested(json),
            Some(b't') => Self::Bool(true),
            Some(b'f') => Self::Bool(false),
            Some(b'n') | None => Self::Null,
            Some(_) => Self::Number(json),
        }
    }

    #[inline]
    pub fn into_text(self) -> Cow<'a, str> {
        match self {
            Self::Text(text) => text,
            Self::Number(text) | Self::Nested(text) => text.into(),
            Self::Bool(truth) => if truth { "true" } else { "false" }.into(),
            Self::Null => "null".into(),
        }
    }

    /// The text of a string or a number.
    #[inline]
    pub fn into_scalar(self) -> Option<Cow<'a, str>> {
        matches!(self, Self::Text(_) | Self::Number(_)).then(|| self.into_text())
    }
}

/// What stands between the quotes. If it has an escape that stands for no character, it stays as written.
#[inline]
pub(super) fn unquote(quoted: &str) -> Cow<'_, str> {
    let inside = quoted.get(1..quoted.len().saturating_sub(1)).unwrap_or_default();
    if memchr::memchr(b'\\', inside.as_bytes()).is_none() {
        return inside.into();
    }
    Jiter::new(quoted.as_bytes()).next_str().map_or(inside.into(), |text| text.to_owned().into())
}
