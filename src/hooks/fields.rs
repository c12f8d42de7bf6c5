//! A message's fields as scripts see and set them.

use std::time::Duration;

use mlua::{BorrowedBytes, FromLua, IntoLuaMulti, Lua, LuaString, Table, Value};

use crate::model::{Destination, Message, Name, Visits};

/// The arguments from which the prelude builds `msg`, after the hook and its second argument.
pub fn arguments<'a>(
    lua: &Lua,
    hook: &'a mlua::Function,
    second: &'a Value,
    [kind, name]: &'a [LuaString; 2],
    message: &'a Message,
) -> mlua::Result<impl IntoLuaMulti + 'a> {
    Ok((
        hook,
        second,
        kind,
        name,
        lua.create_string(&*message.body)?,
        message.priority as f64,
        message.ttl().map(millis),
        millis(message.delay()),
        visits(message),
        message.reply_to().map(|name| &**name),
        f64::from(message.history().attempts),
    ))
}

fn millis(span: Duration) -> f64 {
    span.as_nanos() as f64 / 1e6
}

fn visits(message: &Message) -> f64 {
    match message.visits() {
        Visits::AtMost(visits) | Visits::AtLeast(visits) => visits as f64,
        Visits::Unlimited => f64::INFINITY,
    }
}

/// Applies the `kind` and `name` in `fields`.
pub fn read_destination(fields: &Table) -> mlua::Result<Destination> {
    let kind = get::<String>(fields, "kind")?.and_then(|kind| kind.parse().ok());
    let kind =
        kind.ok_or_else(|| mlua::Error::runtime("kind is neither \"queue\" nor \"room\""))?;
    Ok(Destination { kind, name: name(&required(fields, "name")?, "name")? })
}

/// Applies the `body` in `fields`.
pub fn read_body(fields: &Table, message: &mut Message) -> mlua::Result<()> {
    let body: BorrowedBytes = required::<LuaString>(fields, "body")?.as_bytes();
    if *body != *message.body {
        message.set_body((&*body).into());
    }
    Ok(())
}

/// Applies the terms in `fields`. Those that a script left alone keep their exact values, which its
/// floating-point numbers may not hold.
pub fn read_terms(fields: &Table, message: &mut Message) -> mlua::Result<()> {
    let span = |millis: f64| Duration::try_from_secs_f64(millis / 1e3).unwrap_or(Duration::MAX);
    if let Some(priority) =
        amount(fields, "priority")?.filter(|&priority| priority != message.priority as f64)
    {
        message.priority = priority as u64;
    }
    let ttl = amount(fields, "ttl_ms")?;
    if ttl != message.ttl().map(millis) {
        message.set_ttl(ttl.map(span));
    }
    message.set_delay(amount(fields, "delay_ms")?.map(span).unwrap_or_default());
    match amount(fields, "visits")?.filter(|&wanted| wanted != visits(message)) {
        Some(f64::INFINITY) => message.set_visits(Visits::Unlimited),
        Some(wanted) => message.set_visits(Visits::AtMost((wanted as u64).max(1))),
        None => {}
    }
    message.set_reply_to(get(fields, "reply_to")?.map(|text| name(&text, "reply_to")).transpose()?);
    Ok(())
}

pub fn name(text: &LuaString, what: &str) -> mlua::Result<Name> {
    Name::parse(&text.as_bytes()).map_err(|bad| mlua::Error::runtime(format!("{what}: {bad}")))
}

fn amount(fields: &Table, key: &str) -> mlua::Result<Option<f64>> {
    match get::<f64>(fields, key)? {
        Some(amount) if amount.is_nan() || amount < 0.0 => {
            Err(mlua::Error::runtime(format!("{key} is below zero or not a number")))
        }
        amount => Ok(amount),
    }
}

fn required<T: FromLua>(fields: &Table, key: &str) -> mlua::Result<T> {
    get(fields, key)?.ok_or_else(|| mlua::Error::runtime(format!("{key} is missing")))
}

fn get<T: FromLua>(fields: &Table, key: &str) -> mlua::Result<Option<T>> {
    fields.raw_get(key).map_err(|_| mlua::Error::runtime(format!("{key} has the wrong type")))
}
