//! `quintet.json`.

use mlua::{Error, Lua, LuaSerdeExt, LuaString, Table, Value};
use serde_json::{Map, Value as Json};

/// As deep as `serde_json` reads. A table that holds itself ends here too.
const MAX_DEPTH: usize = 128;

/// The text is held outside the script's own memory, so it has a `limit` of its own.
pub fn library(lua: &Lua, limit: usize) -> mlua::Result<Table> {
    let decode = move |lua: &Lua, text: LuaString| {
        let text = text.as_bytes();
        if text.len() > limit {
            return Err(too_long());
        }
        lua.to_value(&serde_json::from_slice::<Json>(&text).map_err(Error::runtime)?)
    };
    let encode = move |lua: &Lua, value: Value| {
        let mut encoder = Encoder { array_mark: lua.array_metatable(), available: limit };
        let text = encoder.convert(&value, 0)?.to_string();
        if text.len() > limit { Err(too_long()) } else { Ok(text) }
    };
    let json = lua.create_table()?;
    json.set("decode", lua.create_function(decode)?)?;
    json.set("encode", lua.create_function(encode)?)?;
    json.set("null", lua.null())?;
    Ok(json)
}

fn too_long() -> Error {
    Error::runtime("JSON text is too long")
}

/// mlua's own either turns `{}` into `[]` or leaves out the named keys of a mixed table.
struct Encoder {
    /// The metatable of what was decoded from an array.
    array_mark: Table,
    /// Tables can share their parts, so a small one can stand for a vast text.
    available: usize,
}

impl Encoder {
    fn convert(&mut self, value: &Value, depth: usize) -> mlua::Result<Json> {
        self.spend(1)?;
        Ok(match value {
            Value::Boolean(truth) => (*truth).into(),
            Value::Integer(number) => (*number).into(),
            Value::Number(number) => (*number).into(),
            Value::String(text) => self.text(text)?.into(),
            Value::Table(table) if depth < MAX_DEPTH => self.table(table, depth + 1)?,
            Value::Table(_) => return Err(Error::runtime("tables are nested too deeply")),
            nothing if nothing.is_nil() || nothing.is_null() => Json::Null,
            other => return Err(Error::runtime(format!("JSON has no {}", other.type_name()))),
        })
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<Json> {
        let mut items = Vec::new();
        let mut fields = Map::new();
        table.for_each(|key: Value, value: Value| {
            let value = self.convert(&value, depth)?;
            match key {
                Value::String(name) => drop(fields.insert(self.text(&name)?, value)),
                Value::Integer(index) => items.push((index, value)),
                _ => return Err(Error::runtime("a key is neither a string nor a whole number")),
            }
            Ok(())
        })?;
        items.sort_unstable_by_key(|&(index, _)| index);
        let is_list = !items.is_empty() || table.metatable().as_ref() == Some(&self.array_mark);
        if is_list && fields.is_empty() && items.iter().zip(1..).all(|(item, at)| item.0 == at) {
            return Ok(items.into_iter().map(|(_, value)| value).collect());
        }
        fields.extend(items.into_iter().map(|(index, value)| (index.to_string(), value)));
        Ok(fields.into())
    }

    fn text(&mut self, text: &LuaString) -> mlua::Result<String> {
        self.spend(text.as_bytes().len())?;
        Ok(text.to_string_lossy())
    }

    fn spend(&mut self, bytes: usize) -> mlua::Result<()> {
        self.available = self.available.checked_sub(bytes).ok_or_else(too_long)?;
        Ok(())
    }
}
