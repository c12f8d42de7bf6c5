//! The `quintet` table.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mlua::{Function, Lua, LuaSerdeExt, LuaString, Table, Value, Variadic};
use parking_lot::Mutex;

use super::{Host, fields};
use crate::model::{Destination, Kind, Message, Refusal};

/// How much one call may send.
const MAX_OUTBOX: usize = 16 << 20;
const MAX_TIMERS: usize = 64;
const MAX_LOG_LINE: usize = 4096;

/// A message that a script sends.
pub type Outgoing = (Destination, Message);

#[derive(Clone)]
pub struct Timer {
    pub period: Duration,
    pub(super) action: Function,
}

/// What calls leave for the broker to carry out.
#[derive(Default)]
pub struct Requests {
    pub outbox: Vec<Outgoing>,
    /// Of what the current call has sent.
    pub weight: usize,
    pub timers: Vec<Timer>,
    /// The script has started, and can set no more timers.
    pub started: bool,
}

pub fn install(lua: &Lua, host: &Host, requests: &Arc<Mutex<Requests>>) -> mlua::Result<()> {
    let quintet = lua.create_table()?;
    for (name, kind) in [("send", Kind::Queue), ("publish", Kind::Room)] {
        let (host, requests) = (host.clone(), Arc::clone(requests));
        let send = move |_: &Lua, (name, body, options): (LuaString, LuaString, Option<Table>)| {
            let to = Destination { kind, name: fields::name(&name, kind.into())? };
            let mut message = Message::new(&*body.as_bytes());
            options.map(|options| fields::read_terms(&options, &mut message)).transpose()?;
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
        requests.timers.push(Timer { period, action });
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
        lua.create_function(|_, (level, text): (String, Value)| log(&level, &text.to_string()?))?,
    )?;
    quintet.set("json", json(lua, host.max_message.max(1 << 20))?)?;

    let print = |_: &Lua, values: Variadic<Value>| {
        let mut line = String::new();
        for value in values.iter() {
            if line.len() < MAX_LOG_LINE {
                line = line + &value.to_string()? + " ";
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
    let weight = requests.weight + message.weight();
    if weight > MAX_OUTBOX.max(2 * host.max_message).min((host.room)()) {
        host.metrics.no_memory.inc();
        return Err(Refusal::Memory);
    }
    requests.weight = weight;
    requests.outbox.push((to, message));
    Ok(())
}

fn log(level: &str, text: &str) -> mlua::Result<()> {
    let text = &text[..text.floor_char_boundary(MAX_LOG_LINE)];
    match level {
        "debug" => tracing::debug!(text, "hook"),
        "info" => tracing::info!(text, "hook"),
        "warn" | "warning" => tracing::warn!(text, "hook"),
        "error" => tracing::error!(text, "hook"),
        _ => return Err(mlua::Error::runtime("the level must be debug, info, warn or error")),
    }
    Ok(())
}

/// The text is held outside the script's own memory, so it has a limit of its own.
fn json(lua: &Lua, limit: usize) -> mlua::Result<Table> {
    let decode = move |lua: &Lua, text: LuaString| {
        let text = text.as_bytes();
        if text.len() > limit {
            return Err(mlua::Error::runtime("JSON text is too long"));
        }
        lua.to_value(
            &serde_json::from_slice::<serde_json::Value>(&text).map_err(mlua::Error::runtime)?,
        )
    };
    let encode = move |lua: &Lua, value: Value| {
        let mut text = Limited(Vec::new(), limit);
        serde_json::to_writer(
            &mut text,
            &value.to_serializable().sort_keys(true).detect_mixed_tables(true),
        )
        .map_err(mlua::Error::runtime)?;
        lua.create_string(text.0)
    };
    let json = lua.create_table()?;
    json.set("decode", lua.create_function(decode)?)?;
    json.set("encode", lua.create_function(encode)?)?;
    json.set("null", lua.null())?;
    Ok(json)
}

struct Limited(Vec<u8>, usize);

impl io::Write for Limited {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > self.1 {
            return Err(io::Error::other("JSON text is too long"));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
