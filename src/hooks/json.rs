//! `quintet.json`.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiter::{Jiter, Peek};
use mlua::{Error, Lua, LuaSerdeExt, LuaString, Table, Value};
use parking_lot::Mutex;

/// A table that holds itself ends here too.
const MAX_DEPTH: usize = 128;

/// From here on, a double stands for several whole numbers.
pub const LEAST_INEXACT: f64 = (1u64 << 53) as f64;

/// How many such numbers are remembered apart from their tables.
const REMEMBERED: usize = 1024;

/// Luau's numbers are doubles, which would turn `1234567890123456789` into `…768` and `1.0` into `1`. So
/// decoding remembers how such numbers were written, and encoding writes those that are unchanged so again.
#[derive(Clone)]
pub struct Codec {
    /// For each decoded table that has such numbers, their texts by key. It keeps no table alive.
    spellings: Table,
    /// The large whole numbers of the latest texts, for a script that moves one elsewhere.
    /// `None` where two in one text are the same double.
    large: Arc<Mutex<HashMap<u64, Option<String>>>>,
    /// The text is held outside the script's own memory, so it has a limit of its own.
    limit: usize,
}

impl Codec {
    pub fn new(lua: &Lua, limit: usize) -> mlua::Result<Self> {
        let spellings = lua.create_table()?;
        spellings.set_metatable(Some(lua.create_table_from([("__mode", "k")])?))?;
        Ok(Self { spellings, large: Arc::default(), limit })
    }

    pub fn library(&self, lua: &Lua) -> mlua::Result<Table> {
        let json = lua.create_table()?;
        let codec = self.clone();
        let decode = move |lua: &Lua, text: LuaString| codec.decode(lua, &text.as_bytes());
        json.set("decode", lua.create_function(decode)?)?;
        let codec = self.clone();
        json.set("encode", lua.create_function(move |lua, value| codec.encode(lua, &value))?)?;
        json.set("null", lua.null())?;
        Ok(json)
    }

    pub fn decode(&self, lua: &Lua, text: &[u8]) -> mlua::Result<Value> {
        if text.len() > self.limit {
            return Err(too_long());
        }
        let mut decoder =
            Decoder { lua, codec: self, json: Jiter::new(text), large: HashMap::new() };
        let (value, _) = decoder.value(0)?;
        decoder.json.finish().map_err(Error::runtime)?;
        let mut large = self.large.lock();
        if large.len() > REMEMBERED {
            *large = HashMap::new();
        }
        large.extend(decoder.large);
        Ok(value)
    }

    fn encode(&self, lua: &Lua, value: &Value) -> mlua::Result<String> {
        let mut encoder =
            Encoder { codec: self, array_mark: lua.array_metatable(), available: self.limit };
        let text = encoder.value(value, None, 0)?;
        if text.len() > self.limit { Err(too_long()) } else { Ok(text) }
    }
}

fn too_long() -> Error {
    Error::runtime("JSON text is too long")
}

fn too_deep() -> Error {
    Error::runtime("tables are nested too deeply")
}

/// How a number is written if nothing is known of it.
fn usual_spelling(number: f64) -> String {
    match number.fract() == 0.0 && number.abs() < i64::MAX as f64 {
        true => (number as i64).to_string(),
        false => serde_json::Value::from(number).to_string(),
    }
}

struct Decoder<'a> {
    lua: &'a Lua,
    codec: &'a Codec,
    json: Jiter<'a>,
    large: HashMap<u64, Option<String>>,
}

impl Decoder<'_> {
    /// The next value, with its text if it is a number that would be written otherwise.
    fn value(&mut self, depth: usize) -> mlua::Result<(Value, Option<String>)> {
        let value = match self.json.peek().map_err(Error::runtime)? {
            Peek::Object | Peek::Array if depth == MAX_DEPTH => return Err(too_deep()),
            Peek::Object => Value::Table(self.object(depth + 1)?),
            Peek::Array => Value::Table(self.array(depth + 1)?),
            Peek::String => {
                let text = self.json.known_str().map_err(Error::runtime)?;
                Value::String(self.lua.create_string(text)?)
            }
            Peek::Null => self.json.known_null().map(|()| Value::NULL).map_err(Error::runtime)?,
            truth @ (Peek::True | Peek::False) => {
                Value::Boolean(self.json.known_bool(truth).map_err(Error::runtime)?)
            }
            first => return self.number(first),
        };
        Ok((value, None))
    }

    fn number(&mut self, first: Peek) -> mlua::Result<(Value, Option<String>)> {
        let text = self.json.known_number_bytes(first).map_err(Error::runtime)?;
        let text = String::from_utf8_lossy(text).into_owned();
        let number: f64 = text.parse().map_err(Error::runtime)?;
        if number.abs() >= LEAST_INEXACT && !text.contains(['.', 'e', 'E']) {
            let known = self.large.entry(number.to_bits()).or_insert_with(|| Some(text.clone()));
            known.take_if(|known| *known != text);
        }
        let is_unusual = number.abs() >= LEAST_INEXACT || usual_spelling(number) != text;
        Ok((Value::Number(number), is_unusual.then_some(text)))
    }

    fn object(&mut self, depth: usize) -> mlua::Result<Table> {
        let lua = self.lua;
        let table = lua.create_table()?;
        let mut next = self.json.known_object().map_err(Error::runtime)?;
        while let Some(key) = next.map(|key| lua.create_string(key)).transpose()? {
            self.fill(&table, Value::String(key), depth)?;
            next = self.json.next_key().map_err(Error::runtime)?;
        }
        Ok(table)
    }

    fn array(&mut self, depth: usize) -> mlua::Result<Table> {
        let table = self.lua.create_table()?;
        table.set_metatable(Some(self.lua.array_metatable()))?;
        let mut next = self.json.known_array().map_err(Error::runtime)?;
        let mut index = 0;
        while next.is_some() {
            index += 1;
            self.fill(&table, Value::Integer(index), depth)?;
            next = self.json.array_step().map_err(Error::runtime)?;
        }
        Ok(table)
    }

    /// Sets `key` to the next value.
    fn fill(&mut self, table: &Table, key: Value, depth: usize) -> mlua::Result<()> {
        let (value, spelling) = self.value(depth)?;
        if let Some(spelling) = spelling {
            let known: Option<Table> = self.codec.spellings.raw_get(table)?;
            let spellings = known.map_or_else(|| self.lua.create_table(), Ok)?;
            spellings.raw_set(&key, spelling)?;
            self.codec.spellings.raw_set(table, spellings)?;
        }
        table.raw_set(key, value)
    }
}

/// Writes a value as JSON. mlua's encoder is of no use here: it either turns `{}` into `[]`, or
/// leaves out the named keys of a mixed table.
struct Encoder<'a> {
    codec: &'a Codec,
    /// The metatable of what was decoded from an array.
    array_mark: Table,
    /// Tables can share their parts, so a small one can stand for a vast text.
    available: usize,
}

impl Encoder<'_> {
    /// `spelling` is that of the number which was decoded into this place.
    fn value(
        &mut self,
        value: &Value,
        spelling: Option<String>,
        depth: usize,
    ) -> mlua::Result<String> {
        self.spend(1)?;
        match value {
            Value::Boolean(truth) => Ok(truth.to_string()),
            Value::Integer(number) => self.number(*number as f64, spelling),
            Value::Number(number) => self.number(*number, spelling),
            Value::String(text) => Ok(quote(self.text(text)?)),
            Value::Table(table) if depth < MAX_DEPTH => self.table(table, depth + 1),
            Value::Table(_) => Err(too_deep()),
            nothing if nothing.is_nil() || nothing.is_null() => Ok("null".to_owned()),
            other => Err(Error::runtime(format!("JSON has no {}", other.type_name()))),
        }
    }

    fn number(&mut self, number: f64, spelling: Option<String>) -> mlua::Result<String> {
        let moved = || self.codec.large.lock().get(&number.to_bits())?.clone();
        let text = spelling.filter(|text| text.parse() == Ok(number)).or_else(moved);
        let text = text.unwrap_or_else(|| usual_spelling(number));
        self.spend(text.len() - 1)?;
        Ok(text)
    }

    fn table(&mut self, table: &Table, depth: usize) -> mlua::Result<String> {
        let spellings: Option<Table> = self.codec.spellings.raw_get(table)?;
        let mut items = Vec::new();
        let mut fields = BTreeMap::new();
        table.for_each(|key: Value, value: Value| {
            let spelling = spellings.as_ref().map_or(Ok(None), |known| known.raw_get(&key))?;
            let value = self.value(&value, spelling, depth)?;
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
            let values = Vec::from_iter(items.into_iter().map(|(_, value)| value));
            return Ok(format!("[{}]", values.join(",")));
        }
        fields.extend(items.into_iter().map(|(index, value)| (index.to_string(), value)));
        let pairs = fields.into_iter().map(|(name, value)| format!("{}:{value}", quote(name)));
        Ok(format!("{{{}}}", Vec::from_iter(pairs).join(",")))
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

fn quote(text: String) -> String {
    serde_json::Value::from(text).to_string()
}
