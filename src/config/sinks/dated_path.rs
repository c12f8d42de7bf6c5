//! A path that depends on a message's time.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use chrono::{DateTime, Datelike, Timelike};

use crate::model::Time;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatedPath {
    /// Where a relative path starts. A `%` in it means nothing.
    directory: PathBuf,
    pieces: Vec<Piece>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Text(String),
    Year,
    Month,
    Day,
    Hour,
}

impl DatedPath {
    /// `expand` sees the text between the parts of the date, so a `%` that it brings in stays.
    pub fn new(directory: &Path, path: &str, mut expand: impl FnMut(&str) -> String) -> Self {
        let mut pieces = Vec::new();
        let mut start = 0;
        for (at, _) in path.match_indices('%') {
            let part = match path.as_bytes().get(at + 1) {
                Some(b'Y') => Piece::Year,
                Some(b'm') => Piece::Month,
                Some(b'd') => Piece::Day,
                Some(b'H') => Piece::Hour,
                _ => continue,
            };
            pieces.extend([Piece::Text(expand(&path[start..at])), part]);
            start = at + 2;
        }
        pieces.push(Piece::Text(expand(&path[start..])));
        Self { directory: directory.to_owned(), pieces }
    }

    /// The one file that it names, if it has no date in it.
    pub fn fixed(&self) -> Option<PathBuf> {
        (self.pieces.len() == 1).then(|| self.at(Time(0)))
    }

    pub fn at(&self, time: Time) -> PathBuf {
        let date = DateTime::from_timestamp_nanos(time.0.try_into().unwrap_or(i64::MAX));
        let mut path = OsString::new();
        for piece in &self.pieces {
            match piece {
                Piece::Text(text) => path.push(text),
                Piece::Year => path.push(date.year().to_string()),
                Piece::Month => path.push(format!("{:02}", date.month())),
                Piece::Day => path.push(format!("{:02}", date.day())),
                Piece::Hour => path.push(format!("{:02}", date.hour())),
            }
        }
        self.directory.join(path)
    }

    /// Messages with the same period have the same path.
    pub fn period(&self, time: Time) -> u64 {
        const HOUR: u64 = 3_600_000_000_000;
        if self.pieces.len() == 1 { 0 } else { time.0 / HOUR }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_written_parts_of_a_date_are_filled_in() {
        let expand = |text: &str| text.replace('$', "%H");
        let path = DatedPath::new(Path::new("/100%d"), "%Y/%m-%dT%H%%d %M%é$%", expand);
        let time = Time(1_767_322_800_000_000_000);
        assert_eq!(path.at(time), Path::new("/100%d/2026/01-02T03%02 %M%é%H%"));
        assert_eq!(path.fixed(), None);
    }
}
