//! The headers that a request gives its messages.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use hyper::HeaderMap;
use hyper::header::{CONTENT_TYPE, HeaderName};
use percent_encoding::percent_decode;

use crate::model::{BadHeader, GroupId, Headers};

/// Starts a query parameter that sets a header.
pub const PARAMETER_PREFIX: &str = "header.";
/// Starts a field that sets a header. hyper gives names in lower case.
const FIELD_PREFIX: &str = "quintet-header-";

const MAX_GROUP: usize = 255;

/// `None` if the request sets none.
pub fn read(fields: &HeaderMap, query: &str) -> Result<Option<Headers>, BadHeader> {
    let mut headers = BTreeMap::new();
    let mut group = None;
    let mut add = |name: String, value| match headers.entry(name) {
        Entry::Vacant(place) => Ok(_ = place.insert(value)),
        Entry::Occupied(taken) => Err(BadHeader::new(taken.key(), "it is given twice")),
    };
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        if let Some(name) = decode(name).strip_prefix(PARAMETER_PREFIX.as_bytes()) {
            let name = text(name.to_vec(), &String::from_utf8_lossy(name))?;
            let value = text(decode(value), &name)?;
            add(name, value)?;
        } else if decode(name) == b"header" {
            let pair = text(decode(value), "header")?;
            let (name, value) =
                pair.split_once('=').ok_or_else(|| BadHeader::new(&pair, "expected NAME=VALUE"))?;
            add(name.to_owned(), value.to_owned())?;
        } else if decode(name) == b"group"
            && group.replace(text(decode(value), GroupId::HEADER)?).is_some()
        {
            return Err(BadHeader::new(GroupId::HEADER, "it is given twice"));
        }
    }
    if group.as_ref().is_some_and(|group| !(1..=MAX_GROUP).contains(&group.len())) {
        return Err(BadHeader::new(GroupId::HEADER, "a group is 1 to 255 bytes"));
    }
    for field in fields.keys() {
        if let Some(name) = field.as_str().strip_prefix(FIELD_PREFIX) {
            add(name.to_owned(), value_of(fields, field, name)?)?;
        }
    }
    let is_cloud_event = || fields.keys().any(|field| field.as_str().starts_with("ce-"));
    for field in fields.keys() {
        let name = field.as_str();
        let is_kept = is_standard(name) || (field == CONTENT_TYPE && is_cloud_event());
        if is_kept && !headers.contains_key(name) {
            headers.insert(name.to_owned(), value_of(fields, field, name)?);
        }
    }
    let pairs = || headers.iter().map(|(name, value)| (&**name, &**value));
    Headers::check(pairs(), None)?;
    Ok(Headers::new(pairs().chain(group.as_deref().map(|group| (GroupId::HEADER, group)))))
}

/// Whether a query parameter of this name sets a header. `header=NAME=VALUE` is for generated clients,
/// which cannot make up names of parameters.
pub fn is_parameter(name: &str) -> bool {
    name.starts_with(PARAMETER_PREFIX) || matches!(name, "header" | "group")
}

/// Whether a field of this name becomes a header.
pub fn is_read(field: &str) -> bool {
    field.starts_with(FIELD_PREFIX) || is_standard(field)
}

/// Whether it belongs to a trace's context or to a CloudEvent.
fn is_standard(field: &str) -> bool {
    matches!(field, "traceparent" | "tracestate") || field.starts_with("ce-")
}

/// HTTP takes a repeated field for a list.
fn value_of(fields: &HeaderMap, field: &HeaderName, name: &str) -> Result<String, BadHeader> {
    let values = Vec::from_iter(fields.get_all(field).iter().map(|value| value.as_bytes()));
    text(values.join(&b", "[..]), name)
}

/// `form_urlencoded` would replace bytes that are not UTF-8, and say nothing.
fn decode(encoded: &str) -> Vec<u8> {
    percent_decode(encoded.replace('+', " ").as_bytes()).collect()
}

fn text(bytes: Vec<u8>, name: &str) -> Result<String, BadHeader> {
    String::from_utf8(bytes).map_err(|_| BadHeader::new(name, "it is not UTF-8"))
}
