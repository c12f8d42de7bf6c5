//! A message's fields as scripts see and set them.

use std::time::Duration;

use mlua::{BorrowedBytes, FromLua, IntoLuaMulti, Lua, LuaString, Table, Value};

use crate::model::{Destination, Message, Name, Visits};

/// The most bytes in one run. It also keeps each length within the two bytes that the prelude reads.
const MAX_RUN: usize = 32 * 1024;

/// How many of the first messages can go to the prelude together. At least one can.
pub fn run_length(messages: &[Message]) -> usize {
    let (mut bytes, Some(first)) = (0, messages.first()) else { return 0 };
    let alike = (0..).zip(messages).take_while(|&(place, message)| {
        bytes += 2 + message.body.len();
        bytes <= MAX_RUN
            && message.has_options_of(first)
            && message.id() == first.id().map(|id| id.after(place))
    });
    alike.count().max(1)
}

/// The arguments from which the prelude builds a `msg` for `first`, and one for each of `others`.
pub fn arguments<'a>(
    lua: &Lua,
    hook: &'a mlua::Function,
    second: &'a Value,
    [kind, name]: &'a [LuaString; 2],
    (first, others): (&'a Message, &[Message]),
) -> mlua::Result<impl IntoLuaMulti + 'a> {
    let bodies = if others.is_empty() {
        lua.create_string(&*first.body)?
    } else {
        let mut packed = Vec::with_capacity(MAX_RUN);
        for Message { body, .. } in std::iter::once(first).chain(others) {
            packed.extend_from_slice(&(body.len() as u16).to_le_bytes());
            packed.extend_from_slice(body);
        }
        lua.create_string(packed)?
    };
    Ok((
        hook,
        second,
        kind,
        name,
        (1 + others.len()) as f64,
        bodies,
        first.priority as f64,
        first.ttl().map(millis),
        millis(first.delay()),
        visits(first),
        first.reply_to().map(|name| &**name),
        f64::from(first.history().attempts),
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

/// A copy of `message` with the `body` in `fields`.
pub fn with_body(fields: &Table, message: &Message) -> mlua::Result<Message> {
    let body: BorrowedBytes = required::<LuaString>(fields, "body")?.as_bytes();
    Ok(if *body == *message.body { message.clone() } else { message.with_body(&body) })
}

/// Applies the options in `fields`. Those that a script left alone keep their exact values, which its
/// floating-point numbers may not hold.
pub fn read_options(fields: &Table, message: &mut Message) -> mlua::Result<()> {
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
