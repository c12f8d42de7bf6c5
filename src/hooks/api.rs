//! The `quintet` table.

use std::sync::Arc;
use std::time::Duration;

use mlua::{Function, Lua, LuaString, Table, Value, Variadic};
use parking_lot::Mutex;

use super::envelope::{Purpose, ScriptHeaders, ShownRun};
use super::json::{Codec, LEAST_INEXACT};
use super::mistakes::StrayFields;
use super::{Host, fields};
use crate::model::fields::{Fields, Value as Field};
use crate::model::{Destination, Headers, Kind, Message, RecentHeaders, Refusal, text};

/// The most bytes that the outbox holds, unless `--max-message` needs more. All the calls of one
/// turn share it.
const MAX_OUTBOX: usize = 16 << 20;
const MAX_TIMERS: usize = 64;
const MAX_LOG_LINE: usize = 4096;

/// A message that a script sends.
pub type Outgoing = (Destination, Message);

#[derive(Clone)]
pub struct Interval {
    pub period: Duration,
    pub(super) action: Function,
}

/// What calls leave for the broker to carry out.
#[derive(Default)]
pub struct Requests {
    pub outbox: Vec<Outgoing>,
    /// The memory of the messages in `outbox`.
    pub memory_size: usize,
    pub timers: Vec<Interval>,
    /// The script has started, and can set no more timers.
    pub started: bool,
    pub shown: ShownRun,
    /// Lets the messages that a script gives the same headers share them.
    pub recent_headers: RecentHeaders,
    pub stray_fields: StrayFields,
}

pub fn install(
    lua: &Lua,
    host: &Host,
    json: &Codec,
    requests: &Arc<Mutex<Requests>>,
) -> mlua::Result<()> {
    let quintet = lua.create_table()?;
    for (name, kind) in [("send", Kind::Queue), ("publish", Kind::Room)] {
        let host = host.clone();
        let requests = Arc::clone(requests);
        let send = move |_: &Lua, (name, body, options): (LuaString, LuaString, Option<Table>)| {
            let to = Destination { kind, name: fields::name(&name, kind.into())? };
            let mut message = Message::new(&*body.as_bytes());
            if let Some(options) = options {
                options.for_each(|name: Value, _: Value| check_field(&requests, &name))?;
                fields::read_options(&options, &mut message)?;
                let shown = requests.lock().shown.headers.clone();
                if let Some(headers) =
                    ScriptHeaders::read(&options, shown.as_ref(), &host, Purpose::Send)?
                {
                    message.set_headers(headers.pack(None, &mut requests.lock().recent_headers).0);
                }
            }
            let refusal = post(&host, &mut requests.lock(), (to, message)).err();
            Ok((refusal.is_none(), refusal.map(|refusal| refusal.to_string())))
        };
        quintet.set(name, lua.create_function(send)?)?;
    }

    let requests = Arc::clone(requests);
    let every = move |_: &Lua, (millis, action): (f64, Function)| {
        let period =
            Duration::try_from_secs_f64(millis / 1e3).ok().filter(|period| period.as_millis() >= 1);
        let period =
            period.ok_or_else(|| mlua::Error::runtime("the period must be at least 1 ms"))?;
        let mut requests = requests.lock();
        if requests.started || requests.timers.len() == MAX_TIMERS {
            return Err(mlua::Error::runtime(format!(
                "a script may set {MAX_TIMERS} timers, at its top level or in on_start"
            )));
        }
        requests.timers.push(Interval { period, action });
        Ok(())
    };
    quintet.set("every", lua.create_function(every)?)?;

    let metrics = host.metrics.clone();
    let count = move |_: &Lua, name: LuaString| {
        metrics.count(&fields::name(&name, "counter")?);
        Ok(())
    };
    quintet.set("count", lua.create_function(count)?)?;
    quintet.set(
        "log",
        lua.create_function(|_, (level, text): (String, Value)| log(&level, &show(&text)?))?,
    )?;
    quintet.set("json", json.library(lua)?)?;

    let print = |_: &Lua, values: Variadic<Value>| {
        let mut line = String::new();
        for value in values.iter() {
            if line.len() < MAX_LOG_LINE {
                line = line + &show(value)? + " ";
            }
        }
        log("info", line.trim_end())
    };
    lua.globals().set("print", lua.create_function(print)?)?;
    lua.globals().set("quintet", quintet)
}

fn post(host: &Host, requests: &mut Requests, (to, message): Outgoing) -> Result<(), Refusal> {
    if message.body.len() > host.max_message {
        host.metrics.too_large.inc();
        return Err(Refusal::TooLarge);
    }
    let memory_size = requests.memory_size + message.loaded_size();
    if memory_size > MAX_OUTBOX.max(2 * host.max_message).min((host.available)()) {
        host.metrics.no_memory.inc();
        return Err(Refusal::Memory);
    }
    requests.memory_size = memory_size;
    requests.outbox.push((to, message));
    Ok(())
}

/// Bodies need not be UTF-8, and logging one must not refuse it.
fn show(value: &Value) -> mlua::Result<String> {
    match value {
        Value::String(text) => Ok(text.to_string_lossy()),
        other => other.to_string(),
    }
}

fn log(level: &str, text: &str) -> mlua::Result<()> {
    let text = text::start(text, MAX_LOG_LINE);
    match level {
        "debug" => tracing::debug!(text, "hook"),
        "info" => tracing::info!(text, "hook"),
        "warn" | "warning" => tracing::warn!(text, "hook"),
        "error" => tracing::error!(text, "hook"),
        _ => return Err(mlua::Error::runtime("the level must be debug, info, warn or error")),
    }
    Ok(())
}

/// The function through which the prelude gets a field of the message at a place in the run.
pub fn envelope_reader(
    lua: &Lua,
    host: &Host,
    requests: &Arc<Mutex<Requests>>,
) -> mlua::Result<Function> {
    let Host { new_id, hidden_attributes, .. } = *host;
    let requests = Arc::clone(requests);
    lua.create_function(move |lua, (field, place): (LuaString, u64)| {
        if field == "headers" {
            let headers = requests.lock().shown.headers.clone();
            let table = lua.create_table_from(Headers::pairs(headers.as_ref()))?;
            for (name, value) in headers.iter().flat_map(hidden_attributes) {
                table.raw_set(name, value)?;
            }
            return Ok(Value::Table(table));
        }
        let id = requests.lock().shown.id.get_or_insert_with(new_id).after(place);
        let text = if field == "time" { id.time.display().to_string() } else { id.to_string() };
        lua.create_string(text).map(Value::String)
    })
}

/// The function through which the prelude looks up `msg.fields`.
pub fn field_reader(
    lua: &Lua,
    host: &Host,
    json: Codec,
    requests: &Arc<Mutex<Requests>>,
) -> mlua::Result<Function> {
    let field_names = Arc::clone(&host.field_names);
    let requests = Arc::clone(requests);
    lua.create_function(move |lua, (body, name): (LuaString, LuaString)| {
        let headers = requests.lock().shown.headers.clone();
        let names = Arc::clone(&field_names.lock());
        let body = body.as_bytes();
        match Fields::new(headers.as_ref(), &body, &names).get(&name.to_string_lossy()) {
            None => Ok(Value::Nil),
            Some(Field::Bool(truth)) => Ok(Value::Boolean(truth)),
            Some(Field::Number(text))
                if let Ok(number) = text.parse::<f64>()
                    && number.abs() < LEAST_INEXACT =>
            {
                Ok(Value::Number(number))
            }
            Some(Field::Nested(text)) if let Ok(table) = json.decode(lua, text.as_bytes()) => {
                Ok(table)
            }
            // A number that a double would round stays exact as a string.
            Some(other) => lua.create_string(&*other.into_text()).map(Value::String),
        }
    })
}

/// The function that the prelude shows each new field of a `msg`.
pub fn field_checker(lua: &Lua, requests: &Arc<Mutex<Requests>>) -> mlua::Result<Function> {
    let requests = Arc::clone(requests);
    lua.create_function(move |_, name: Value| check_field(&requests, &name))
}

fn check_field(requests: &Mutex<Requests>, name: &Value) -> mlua::Result<()> {
    if let Value::String(name) = name {
        requests.lock().stray_fields.check(&name.to_string_lossy());
    }
    Ok(())
}
