//! A message's id, time and headers as scripts see and set them. They cost nothing until one is used.

use std::collections::{HashMap, HashSet};

use mlua::{LuaString, Table, Value};

use super::Host;
use crate::model::{AttributeEdits, BadHeader, Headers, MessageId, RecentHeaders};

/// More headers than a message can have, the broker's own included.
const TOO_MANY: usize = 2 * Headers::MAX_COUNT;

/// An attribute may be replaced by this many bytes, such as `[redacted]`, without counting as growth.
const SHORT_VALUE: usize = 32;

/// The run of messages that a hook is being shown.
#[derive(Default)]
pub struct ShownRun {
    /// That of the first. A run that has none gets one when the script asks.
    pub id: Option<MessageId>,
    pub headers: Option<Headers>,
}

/// The headers that a script has set.
pub struct ScriptHeaders {
    pairs: Vec<(String, String)>,
    edits: AttributeEdits,
}

/// What a script's headers are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The message that the script is shown.
    Edit,
    /// A message of the script's own. It gets none of an OTLP record's hidden attributes.
    Send,
}

impl ScriptHeaders {
    /// `None` if `fields` has none. The broker's own may only repeat those of `shown`.
    pub fn read(
        fields: &Table,
        shown: Option<&Headers>,
        host: &Host,
        purpose: Purpose,
    ) -> mlua::Result<Option<Self>> {
        let table = match fields.raw_get("headers")? {
            Value::Nil => return Ok(None),
            Value::Table(table) => table,
            _ => return Err(mlua::Error::runtime("headers has the wrong type")),
        };
        let hidden = shown.map(host.hidden_attributes).unwrap_or_default();
        let mut unseen = HashMap::<_, _>::from_iter(
            hidden.iter().enumerate().map(|(place, (name, value))| (name, (place, value))),
        );
        let mut pairs = Vec::new();
        let mut edits = Vec::new();
        let mut bytes = 0;
        for pair in table.pairs::<Value, Value>() {
            let (name, value) = text_of(pair?).map_err(mlua::Error::runtime)?;
            match unseen.remove(&name) {
                Some((_, old)) if *old == value => {}
                Some((place, old)) if purpose == Purpose::Edit => {
                    bytes += value.len().saturating_sub(old.len().max(SHORT_VALUE));
                    edits.push((place, Some(value)));
                }
                _ => {
                    bytes += name.len() + value.len();
                    pairs.push((name, value));
                }
            }
            if bytes > 2 * Headers::MAX_BYTES || pairs.len() == TOO_MANY {
                Headers::check(as_strs(&pairs), shown).map_err(mlua::Error::runtime)?;
                return Err(mlua::Error::runtime("the record's attributes have grown too much"));
            }
        }
        // An OTLP record keeps what does not fit its headers as attributes, so only each by itself must fit.
        let is_record =
            purpose == Purpose::Edit && shown.is_some_and(|it| !it.attachment().is_empty());
        for together in pairs.chunks(if is_record { 1 } else { TOO_MANY }) {
            Headers::check(as_strs(together), shown).map_err(mlua::Error::runtime)?;
        }
        if purpose == Purpose::Edit {
            edits.extend(unseen.into_values().map(|(place, _)| (place, None)));
            edits.sort_unstable();
        }
        Ok(Some(Self { pairs, edits: AttributeEdits(edits) }))
    }

    /// These, and the broker's own among `kept`. Also returns how much new memory they take.
    pub fn pack(
        &self,
        kept: Option<&Headers>,
        recent: &mut RecentHeaders,
    ) -> (Option<Headers>, usize) {
        let brokers = Headers::pairs(kept).filter(|(name, _)| Headers::is_reserved(name));
        let mut own = Vec::from_iter(as_strs(&self.pairs).chain(brokers));
        if own.is_empty() && self.edits.0.is_empty() {
            return (None, 0);
        }
        // A stream's labels stay in their layer, since a sink makes its resource of that.
        let layers = Headers::pairs_by_layer(kept.filter(|it| it.attachment().is_empty()));
        let mut labels = HashSet::new();
        for (depth, name, _) in Vec::from_iter(layers).into_iter().rev() {
            match depth {
                0 => labels.remove(name),
                _ => labels.insert(name),
            };
        }
        let mut memory_size = 0;
        let mut share = |headers| {
            let (headers, is_new) = recent.share(headers);
            memory_size += if is_new { headers.layer_memory_size() } else { 0 };
            headers
        };
        let base =
            Headers::new(own.extract_if(.., |(name, _)| labels.contains(name))).map(&mut share);
        let headers = share(Headers::layer(&mut own, self.edits.to_attachment(), base));
        (Some(headers), memory_size)
    }
}

fn as_strs(pairs: &[(String, String)]) -> impl Iterator<Item = (&str, &str)> {
    pairs.iter().map(|(name, value)| (&**name, &**value))
}

fn text_of((name, value): (Value, Value)) -> Result<(String, String), BadHeader> {
    let shown =
        || name.as_string().map_or_else(|| name.type_name().to_owned(), LuaString::to_string_lossy);
    let text = |value: &Value| value.to_string().ok();
    let own = name.is_string().then(|| text(&name)).flatten();
    let own = own.ok_or_else(|| BadHeader::new(&shown(), "the name is not UTF-8 text"))?;
    let is_text = matches!(value, Value::String(_) | Value::Number(_) | Value::Integer(_));
    let value = is_text.then(|| text(&value)).flatten();
    let value = value
        .ok_or_else(|| BadHeader::new(&own, "the value is neither UTF-8 text nor a number"))?;
    Ok((own, value))
}
