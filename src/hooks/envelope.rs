//! A message's id, time and headers as scripts see and set them. They cost nothing until one is used.

use mlua::{LuaString, Table, Value};

use crate::model::{BadHeader, Headers, MessageId, RecentHeaders};

/// More headers than a message can have, the broker's own included.
const TOO_MANY: usize = 2 * Headers::MAX_COUNT;

/// The run of messages that a hook is being shown.
#[derive(Default)]
pub struct MessageJson {
    /// That of the first. A run that has none gets one when the script asks.
    pub id: Option<MessageId>,
    pub headers: Option<Headers>,
}

/// The headers that a script has set.
pub struct ScriptHeaders(Vec<(String, String)>);

impl ScriptHeaders {
    /// `None` if `fields` has none. The broker's own may only repeat those of `shown`.
    pub fn read(fields: &Table, shown: Option<&Headers>) -> mlua::Result<Option<Self>> {
        let table = match fields.raw_get("headers")? {
            Value::Nil => return Ok(None),
            Value::Table(table) => table,
            _ => return Err(mlua::Error::runtime("headers has the wrong type")),
        };
        let mut pairs = Vec::new();
        let mut bytes = 0;
        for pair in table.pairs::<Value, Value>().take(TOO_MANY) {
            let (name, value) = text_of(pair?).map_err(mlua::Error::runtime)?;
            bytes += name.len() + value.len();
            pairs.push((name, value));
            if bytes > 2 * Headers::MAX_BYTES {
                break;
            }
        }
        let headers = Self(pairs);
        Headers::check(headers.pairs(), shown).map_err(mlua::Error::runtime)?;
        Ok(Some(headers))
    }

    /// These, and the broker's own among `kept`. Also returns how much new memory they take.
    pub fn pack(
        &self,
        kept: Option<&Headers>,
        recent: &mut RecentHeaders,
    ) -> (Option<Headers>, usize) {
        let brokers = Headers::pairs(kept).filter(|(name, _)| Headers::is_reserved(name));
        let Some(headers) = Headers::new(self.pairs().chain(brokers)) else { return (None, 0) };
        let (headers, is_new) = recent.share(headers);
        let memory_size = if is_new { headers.layer_memory_size() } else { 0 };
        (Some(headers), memory_size)
    }

    fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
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
