//! A queue's policy as people write it: a `[[queue]]` table, or the same keys in JSON.

use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value, json};
use toml::Spanned;

use super::Invalid;
use super::source::File;
use super::streams::{SourceKeys, shadow_warning};
use super::units::{Period, Size, Span, Text};
use crate::model::rules::{Glob, PolicyKeys, Rules, Start, WhenFull};
use crate::model::{Destination, Filter, Kind, Name};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[queue]] table")]
pub struct QueueTable {
    r#match: Spanned<Text<Glob>>,
    from: Option<Spanned<Text<Destination>>>,
    start: Option<Spanned<Start>>,
    r#where: Option<Spanned<Text<Filter>>>,
    max_length: Option<NonZeroUsize>,
    max_bytes: Option<Text<Size>>,
    when_full: Option<WhenFull>,
    ttl: Option<Text<Period>>,
    max_attempts: Option<NonZeroU32>,
    dead_letter: Option<Spanned<Text<Name>>>,
    dead_letter_expired: Option<Spanned<bool>>,
    retry_delay: Option<Text<Period>>,
    retry_max_delay: Option<Spanned<Text<Period>>>,
    lease: Option<Text<Period>>,
    ordered: Option<bool>,
    max_leased: Option<NonZeroUsize>,
    paused: Option<bool>,
    delay: Option<Text<Span>>,
    wait: Option<Text<Span>>,
}

fn span_of(Text(Period(span)): Text<Period>) -> Duration {
    span
}

pub(super) fn read_queues(
    file: &File,
    tables: &[QueueTable],
    rules: &mut Rules,
    warnings: &mut Vec<String>,
) -> Result<(), Invalid> {
    for (at, table) in tables.iter().enumerate() {
        table.add_reader(file, rules)?;
        let keys = table.keys(file)?;
        // What a queue reads applies wherever its table stands.
        if table.from.is_none() || keys != PolicyKeys::default() {
            let earlier = tables[..at].iter().map(|table| &table.r#match);
            warnings.extend(shadow_warning(file, "queue.match", &table.r#match, earlier));
        }
        rules.add_policy(table.r#match.get_ref().0.clone(), keys);
    }
    Ok(())
}

impl QueueTable {
    fn add_reader(&self, file: &File, rules: &mut Rules) -> Result<(), Invalid> {
        let keys = SourceKeys {
            table: "queue",
            from: self.from.as_ref(),
            start: self.start.as_ref(),
            filter: self.r#where.as_ref(),
        };
        let source = keys.read(file, rules)?;
        let Some(from) = &self.from else { return Ok(()) };
        let fault = |cause| file.fault(from.span(), "queue.from", cause);
        let source = source.ok_or_else(|| fault(NO_ROOM))?;
        let glob = &self.r#match.get_ref().0;
        let name = glob.prefix().parse::<Name>().ok();
        let name = name.filter(|name| !glob.has_star() && !name.is_reply_address());
        let name = name.ok_or_else(|| fault("this needs the name of one queue in match"))?;
        match rules.add_reader(name, source) {
            true => Ok(()),
            false => Err(fault("another table already says what this queue reads")),
        }
    }

    /// All but what it reads.
    fn keys(&self, file: &File) -> Result<PolicyKeys, Invalid> {
        let dead_letter = self.dead_letter.as_ref().map(|name| {
            let queue = Text(Destination::queue(name.get_ref().0.clone()));
            file.destination(Spanned::new(name.span(), queue), "queue.dead_letter")
        });
        let keys = PolicyKeys {
            max_length: self.max_length.map(NonZeroUsize::get),
            max_bytes: self.max_bytes.map(|Text(Size(bytes))| bytes),
            when_full: self.when_full,
            ttl: self.ttl.map(span_of),
            max_attempts: self.max_attempts.map(NonZeroU32::get),
            dead_letter: dead_letter.transpose()?.map(|queue| queue.name),
            dead_letter_expired: self.dead_letter_expired.as_ref().map(|it| *it.get_ref()),
            retry_delay: self.retry_delay.map(span_of),
            retry_max_delay: self.retry_max_delay.as_ref().map(|it| span_of(*it.get_ref())),
            lease: self.lease.map(span_of),
            ordered: self.ordered,
            max_leased: self.max_leased.map(NonZeroUsize::get),
            paused: self.paused,
            delay: self.delay.map(|Text(Span(it))| it),
            wait: self.wait.map(|Text(Span(it))| it),
            ..PolicyKeys::default()
        };
        let Some((key, cause)) = keys.contradictions().next() else { return Ok(keys) };
        let span = match key {
            "retry_max_delay" => self.retry_max_delay.as_ref().map(Spanned::span),
            _ => self.dead_letter_expired.as_ref().map(Spanned::span),
        };
        Err(file.fault(span.unwrap_or(self.r#match.span()), &format!("queue.{key}"), cause))
    }
}

const NO_ROOM: &str = "a queue reads a stream, such as room:logs";

/// The keys that are set, in the form that [`patch`] reads.
pub fn to_json(keys: &PolicyKeys) -> Map<String, Value> {
    let span =
        |span: Option<Duration>| span.map(|span| humantime::format_duration(span).to_string());
    let all = [
        ("max_length", json!(keys.max_length)),
        ("max_bytes", json!(keys.max_bytes)),
        ("when_full", json!(keys.when_full)),
        ("ttl", json!(span(keys.ttl))),
        ("max_attempts", json!(keys.max_attempts)),
        ("dead_letter", json!(keys.dead_letter)),
        ("dead_letter_expired", json!(keys.dead_letter_expired)),
        ("retry_delay", json!(span(keys.retry_delay))),
        ("retry_max_delay", json!(span(keys.retry_max_delay))),
        ("lease", json!(span(keys.lease))),
        ("ordered", json!(keys.ordered)),
        ("max_leased", json!(keys.max_leased)),
        ("paused", json!(keys.paused)),
        ("from", json!(keys.from.clone().map(|room| Destination::room(room).to_string()))),
        ("start", json!(keys.start)),
        ("where", json!(keys.filter)),
        ("delay", json!(span(keys.delay))),
        ("wait", json!(span(keys.wait))),
        ("sqs", json!(keys.sqs)),
    ];
    all.into_iter()
        .filter(|(_, value)| !value.is_null())
        .map(|(key, value)| (key.into(), value))
        .collect()
}

/// `keys` with these changes, in which `null` removes one. An error names its key.
pub fn patch(keys: &PolicyKeys, changes: &Map<String, Value>) -> Result<PolicyKeys, String> {
    let mut keys = keys.clone();
    for (key, value) in changes {
        set(&mut keys, key, value).map_err(|cause| format!("{key:.64}: {cause}"))?;
    }
    Ok(keys)
}

fn set(keys: &mut PolicyKeys, key: &str, value: &Value) -> Result<(), String> {
    fn read<'a, T: Deserialize<'a>>(value: &'a Value) -> Result<Option<T>, String> {
        Deserialize::deserialize(value).map_err(|error| error.to_string())
    }
    match key {
        "max_length" => keys.max_length = read(value)?.map(NonZeroUsize::get),
        "max_bytes" => keys.max_bytes = read(value)?.map(|Text(Size(bytes))| bytes),
        "when_full" => keys.when_full = read(value)?,
        "ttl" => keys.ttl = read(value)?.map(span_of),
        "max_attempts" => keys.max_attempts = read(value)?.map(NonZeroU32::get),
        "dead_letter" => match read::<Text<Name>>(value)? {
            Some(Text(name)) if name.is_reply_address() => {
                return Err("this prefix is reserved for reply addresses".to_owned());
            }
            name => keys.dead_letter = name.map(|Text(name)| name),
        },
        "dead_letter_expired" => keys.dead_letter_expired = read(value)?,
        "retry_delay" => keys.retry_delay = read(value)?.map(span_of),
        "retry_max_delay" => keys.retry_max_delay = read(value)?.map(span_of),
        "lease" => keys.lease = read(value)?.map(span_of),
        "ordered" => keys.ordered = read(value)?,
        "max_leased" => keys.max_leased = read(value)?.map(NonZeroUsize::get),
        "paused" => keys.paused = read(value)?,
        "from" => match read::<Text<Destination>>(value)? {
            Some(Text(from)) if from.kind != Kind::Room => return Err(NO_ROOM.to_owned()),
            from => keys.from = from.map(|Text(from)| from.name),
        },
        "delay" => keys.delay = read(value)?.map(|Text(Span(it))| it),
        "wait" => keys.wait = read(value)?.map(|Text(Span(it))| it),
        "sqs" => keys.sqs = read(value)?,
        "start" => keys.start = read(value)?,
        "where" => keys.filter = read::<Text<Filter>>(value)?.map(|Text(it)| it.to_string()),
        _ => return Err("a policy has no such key".to_owned()),
    }
    Ok(())
}
