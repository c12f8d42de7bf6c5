//! Functions and fields that were probably meant for the broker, and that it would never use.

use std::collections::HashSet;

use enum_map::EnumMap;

use super::Hook;
use crate::model::text;

/// Those of a `msg`, and of the options of a send.
const FIELDS: [&str; 13] = [
    "kind",
    "name",
    "body",
    "headers",
    "message_id",
    "time",
    "priority",
    "ttl_ms",
    "delay_ms",
    "visits",
    "reply_to",
    "attempts",
    "drop",
];

/// What other brokers call things.
const SYNONYMS: [(&str, &str); 16] = [
    ("onmessage", "on_send"),
    ("onmsg", "on_send"),
    ("onpublish", "on_send"),
    ("onpush", "on_send"),
    ("onenqueue", "on_send"),
    ("onreceive", "on_deliver"),
    ("ontake", "on_deliver"),
    ("onlogin", "on_auth"),
    ("oninit", "on_start"),
    ("onclose", "on_disconnect"),
    ("onexpire", "on_drop"),
    ("payload", "body"),
    ("data", "body"),
    ("queue", "name"),
    ("room", "name"),
    ("to", "name"),
];

/// A script can make names up without end.
const MOST_WARNINGS: usize = 100;

/// A warning for each function that looks like a hook, and is none. One that the script uses itself is fine.
pub fn stray_hooks(source: &str, is_defined: impl Fn(Hook) -> bool) -> Vec<String> {
    let hooks = EnumMap::<Hook, &str>::from_fn(Into::into);
    let code = source.split("--[[").enumerate().map(|(at, part)| {
        if at == 0 { part } else { part.split_once("]]").map_or("", |(_, rest)| rest) }
    });
    let lines = code.flat_map(str::lines).map(|line| line.split("--").next().unwrap_or_default());
    let words =
        lines.flat_map(|line| line.split(|it: char| !(it.is_alphanumeric() || "_.:".contains(it))));
    let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
    let names =
        Vec::from_iter(words.iter().map(|word| word.rsplit(['.', ':']).next().unwrap_or(word)));
    let mut warnings = Vec::new();
    for (at, &name) in names.iter().enumerate() {
        if ![at.wrapping_sub(1), at + 1]
            .iter()
            .any(|&beside| words.get(beside) == Some(&"function"))
        {
            continue;
        }
        let plain = fold(name);
        let is_like_a_hook = name.get(..2).is_some_and(|start| start.eq_ignore_ascii_case("on"))
            && (name[2..].starts_with(|it: char| it == '_' || it.is_uppercase())
                || hooks.values().any(|hook| fold(hook) == plain));
        match hooks.iter().find(|(_, known)| **known == name) {
            Some((hook, _)) if is_defined(hook) => {}
            Some(_) => warnings.push(format!("{name} is never called, because it is local or in a table; write `function {name}` at the top level")),
            None if is_like_a_hook && names.iter().filter(|&&other| other == name).count() == 1 => {
                warnings.push(format!("{name} is never called, because no hook has that name; did you mean {}?", nearest(name, hooks.as_slice())));
            }
            None => {}
        }
    }
    warnings.dedup();
    warnings
}

/// The names that are no field, and have been warned of.
#[derive(Default)]
pub struct StrayFields(HashSet<String>);

impl StrayFields {
    pub fn check(&mut self, name: &str) {
        let name = text::start(name, 64);
        if !FIELDS.contains(&name) && self.0.len() < MOST_WARNINGS && self.0.insert(name.to_owned())
        {
            let meant = nearest(name, &FIELDS);
            tracing::warn!(
                field = name,
                "a script sets a field that messages do not have, which has no effect; did you mean {meant}?"
            );
        }
    }
}

fn fold(name: &str) -> String {
    name.replace('_', "").to_lowercase()
}

fn nearest<'a>(name: &str, known: &[&'a str]) -> &'a str {
    let name = fold(name);
    let synonym = SYNONYMS.iter().find(|(word, meant)| *word == name && known.contains(meant));
    let likeness = |other: &&str| strsim::jaro_winkler(&name, &fold(other));
    let similar = || known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    synonym.map(|&(_, meant)| meant).or_else(similar).unwrap_or_default()
}
