//! Values as people write them, in flags and in the file alike.

use std::fmt;
use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use chrono::DateTime;
use serde::{Deserialize, Deserializer, de};

use crate::model::Time;
use crate::model::fields::parse_timestamp;

const MAX_THREADS: usize = 1024;

/// `64MiB`, `1.5GB`, `512Mi` or a number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let size = text
            .parse::<bytesize::ByteSize>()
            .ok()
            .and_then(|size| usize::try_from(size.as_u64()).ok());
        // The cap keeps sums of sizes from overflowing.
        size.filter(|size| (1..=usize::MAX / 32).contains(size))
            .map(Self)
            .ok_or("expected a size such as 64MiB")
    }
}

/// `500ms`, `30s` or `24h`, or a number of seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let seconds =
            text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let span = seconds.or_else(|| humantime::parse_duration(text).ok());
        span.map(Self).ok_or("expected a duration such as 500ms, 30s or 24h")
    }
}

/// A [`Span`] that is longer than zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let Span(span) = text.parse()?;
        if span.is_zero() { Err("must be longer than zero") } else { Ok(Self(span)) }
    }
}

/// A time in RFC 3339, or a duration that means so long ago.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment(pub Time);

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let exact = DateTime::parse_from_rfc3339(text).ok().map(|time| {
            let beyond = if time.timestamp() < 0 { 0 } else { i64::MAX };
            Time(time.timestamp_nanos_opt().unwrap_or(beyond).max(0).unsigned_abs())
        });
        let ago = || {
            let Span(span) = text.parse().ok()?;
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            Some(Time(0) + now.saturating_sub(span))
        };
        // A count of seconds since 1970 would also pass for a duration.
        let time = exact.or_else(|| parse_timestamp(text)).or_else(ago);
        time.map(Self)
            .ok_or("expected a time such as 2026-01-31T12:00:00Z, or a duration such as 2h")
    }
}

/// When writes are forced to disk: `always`, or every so often.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sync {
    Always,
    Every(Duration),
}

impl FromStr for Sync {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            _ if text == "always" => Ok(Self::Always),
            Ok(Period(interval)) => Ok(Self::Every(interval)),
            Err(_) => Err("expected always, or a duration such as 1s"),
        }
    }
}

/// A number, or `auto` for one for each CPU that the container may use.
#[derive(Clone, Copy, Debug)]
pub struct Threads(pub NonZeroUsize);

impl FromStr for Threads {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "auto" {
            return std::thread::available_parallelism()
                .map(Self)
                .map_err(|error| error.to_string());
        }
        let count = text.parse().ok().filter(|count: &NonZeroUsize| count.get() <= MAX_THREADS);
        count.map(Self).ok_or_else(|| format!("expected 1 to {MAX_THREADS}, or auto"))
    }
}

/// A file's permissions: `"0660"`, or TOML's `0o660`.
#[derive(Clone, Copy, Debug)]
pub struct Mode(pub u32);

impl<'de> Deserialize<'de> for Mode {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Given {
            Number(u32),
            Text(String),
        }
        let mode = match Given::deserialize(deserializer) {
            Ok(Given::Number(mode)) => Some(mode),
            Ok(Given::Text(text)) => u32::from_str_radix(text.trim_start_matches("0o"), 8).ok(),
            Err(_) => None,
        };
        let mode = mode.filter(|&mode| mode <= 0o777).map(Self);
        mode.ok_or_else(|| {
            de::Error::custom("expected octal permissions in quotes, such as \"0660\"")
        })
    }
}

/// Reads a `T` from a string or a number in the way that the command line would.
#[derive(Clone, Copy, Debug)]
pub struct Text<T>(pub T);

impl<T: FromStr> FromStr for Text<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        text.parse().map(Self)
    }
}

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextVisitor(PhantomData))
    }
}

/// Reads a list of strings, or a lone one.
pub fn one_or_many<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Vec<String>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a string, or a list of strings")]
    enum Given {
        One(String),
        Many(Vec<String>),
    }
    Ok(Some(match Given::deserialize(deserializer)? {
        Given::One(text) => vec![text],
        Given::Many(texts) => texts,
    }))
}

struct TextVisitor<T>(PhantomData<T>);

impl<T: FromStr<Err: fmt::Display>> de::Visitor<'_> for TextVisitor<T> {
    type Value = Text<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Text<T>, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Text<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Text<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Text<T>, E> {
        self.visit_str(&format!("{number:?}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, bytes) in
            [("100", 100), ("64MiB", 64 << 20), ("512Mi", 512 << 20), ("1.5 kB", 1500)]
        {
            assert_eq!(text.parse(), Ok(Size(bytes)));
        }
        for bad in ["", "0", "-1", "lots", "99999999999999999999"] {
            assert!(bad.parse::<Size>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_bare_number_is_seconds() {
        assert_eq!("500ms".parse(), Ok(Span(Duration::from_millis(500))));
        assert_eq!("1.5".parse(), Ok(Span(Duration::from_millis(1500))));
        assert!("-1".parse::<Span>().is_err());
        assert!("0s".parse::<Period>().is_err());
    }
}
