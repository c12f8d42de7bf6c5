//! Reading the `[[stream]]` tables, and the keys that make a queue or a sink read one.

use serde::Deserialize;
use toml::Spanned;

use super::Invalid;
use super::source::File;
use super::units::{Period, Size, Text};
use crate::model::rules::{Glob, Retention, Rules, Source, Start, WhenFull};
use crate::model::{Destination, Filter, Kind};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[stream]] table")]
pub struct StreamTable {
    r#match: Spanned<Text<Glob>>,
    max_age: Option<Text<Period>>,
    max_disk: Option<Text<Size>>,
    #[serde(default)]
    when_full: WhenFull,
}

pub fn read_streams(
    file: &File,
    tables: &[StreamTable],
    rules: &mut Rules,
    warnings: &mut Vec<String>,
) -> Result<(), Invalid> {
    for (at, table) in tables.iter().enumerate() {
        let glob = &table.r#match.get_ref().0;
        if glob.prefix().starts_with("room:") {
            let cause = "expected the name of a room or a pattern, without room: before it";
            return Err(file.fault(table.r#match.span(), "stream.match", cause));
        }
        let earlier = tables[..at].iter().map(|table| &table.r#match);
        warnings.extend(shadow_warning(file, "stream.match", &table.r#match, earlier));
        let retention = Retention {
            max_age: table.max_age.map(|Text(Period(age))| age),
            max_disk: table.max_disk.map(|Text(Size(bytes))| bytes as u64),
            when_full: table.when_full,
        };
        rules.streams.push((glob.clone(), retention));
    }
    Ok(())
}

/// Present if a table never applies, because one of the `earlier` ones matches all that it does.
pub fn shadow_warning<'a>(
    file: &File,
    key: &str,
    own: &Spanned<Text<Glob>>,
    earlier: impl Iterator<Item = &'a Spanned<Text<Glob>>>,
) -> Option<String> {
    let glob = &own.get_ref().0;
    let first = earlier.map(|other| &other.get_ref().0).find(|other| other.covers(glob))?;
    let [glob, first] = [glob, first].map(Glob::to_string);
    let cause = format!(
        "the table for {glob:?} never applies, since the one for {first:?} comes first; put it before that"
    );
    Some(file.fault(own.span(), key, cause).to_string())
}

/// The keys of a `[[queue]]` or a `[[sink]]` that say what it reads.
pub struct SourceKeys<'a> {
    /// The name of the table.
    pub table: &'static str,
    pub from: Option<&'a Spanned<Text<Destination>>>,
    pub start: Option<&'a Spanned<Start>>,
    pub filter: Option<&'a Spanned<Text<Filter>>>,
}

impl SourceKeys<'_> {
    /// `None` unless `from` is a room.
    pub fn read(self, file: &File, rules: &Rules) -> Result<Option<Source>, Invalid> {
        let fault =
            |span, key, cause: &str| file.fault(span, &format!("{}.{key}", self.table), cause);
        let Some(from) = self.from.filter(|from| from.get_ref().0.kind == Kind::Room) else {
            let needs = r#"this needs from = "room:NAME""#;
            let or_route = format!("{needs}; or put the where on a [[route]] that fills the queue");
            return match (self.start, self.filter) {
                (_, Some(filter)) => Err(fault(filter.span(), "where", &or_route)),
                (Some(start), _) => Err(fault(start.span(), "start", needs)),
                (None, None) => Ok(None),
            };
        };
        let room = from.get_ref().0.name.clone();
        if room.contains('*') {
            return Err(fault(
                from.span(),
                "from",
                "expected the name of one room, and no pattern",
            ));
        } else if rules.retention(&room).is_none() {
            let cause = format!("the room {room:?} is no stream; add a [[stream]] that matches it");
            return Err(fault(from.span(), "from", &cause));
        }
        Ok(Some(Source {
            room,
            start: self.start.map(|start| *start.get_ref()).unwrap_or_default(),
            filter: self.filter.map(|filter| filter.get_ref().0.clone()),
            has_window: true,
        }))
    }
}
