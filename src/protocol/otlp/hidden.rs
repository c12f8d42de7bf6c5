//! The attributes of a record that its headers do not show.
//!
//! A sink sends them on all the same, so a script must be able to see and remove them.

use std::collections::HashSet;

use super::Original;
use super::fields::all;
use super::values::{key_and_value, put_text};
use crate::model::Headers;

pub struct Hidden {
    /// Among the attributes of the record, then of its scope, and then of its resource.
    pub place: usize,
    /// What a script sees it as.
    pub name: String,
    /// Its own name is the broker's, is empty, or shows another value.
    pub is_renamed: bool,
    pub value: String,
}

/// Their names and values, for a script.
pub fn hidden_attributes(headers: &Headers) -> Vec<(String, String)> {
    find(headers).into_iter().map(|hidden| (hidden.name, hidden.value)).collect()
}

pub fn find(headers: &Headers) -> Vec<Hidden> {
    let Some(Original { record, scope, resource, .. }) = Original::of(Some(headers)) else {
        return Vec::new();
    };
    let within = |logs, number| all(logs, 1).flatten().flat_map(move |inner| all(inner, number));
    let pairs = all(record, 6).chain(within(scope, 3)).chain(within(resource, 1));
    let mut found = Vec::new();
    let mut taken = HashSet::new();
    let mut text = String::new();
    for (place, pair) in pairs.flatten().enumerate() {
        let (key, value) = key_and_value(pair).unwrap_or_default();
        let key = String::from_utf8_lossy(key);
        text.clear();
        // The record was accepted, so each of its values can be read.
        let _ = put_text(value, &mut text);
        let is_unfit = key.is_empty() || Headers::is_reserved(&key);
        if !is_unfit && headers.get(&key) == Some(&text) {
            continue;
        }
        let is_taken = |name: &str| headers.get(name).is_some() || taken.contains(name);
        let is_renamed = is_unfit || is_taken(&key);
        let mut name =
            if is_renamed { format!("otel.attribute.{place}.{key}") } else { key.into_owned() };
        while is_taken(&name) {
            name.insert(0, '_');
        }
        taken.insert(name.clone());
        found.push(Hidden { place, name, is_renamed, value: text.clone() });
    }
    found
}
