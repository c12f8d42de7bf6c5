//! One loaded script, and the calls into it.

use std::cell::{Cell, RefCell, RefMut};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use enum_map::EnumMap;
use mlua::chunk::{ChunkMode, Compiler};
use mlua::{Function, Lua, LuaOptions, LuaString, StdLib, Table, Value};
use parking_lot::Mutex;

use super::api::{self, Outgoing, Requests, Timer};
use super::budget::Budget;
use super::{Hook, Host, LoadError, fields};
use crate::model::access::Principal;
use crate::model::{Destination, DropReason, FrontEnd, Message, Name, Refusal, text};

const MAX_MEMORY: usize = 64 << 20;

/// The most of a script's words that goes into one reply or log line.
const MAX_REASON: usize = 1024;

/// Luau would bind their functions as it loads a script, and miss it if the script replaces one.
const LIBRARIES: [&str; 8] =
    ["quintet", "string", "table", "math", "utf8", "bit32", "coroutine", "os"];

const MAX_RUN_LENGTH: usize = 256;

pub struct Script {
    lua: Lua,
    /// Tells this script from those loaded before and after it.
    edition: u64,
    file: String,
    host: Host,
    memory_limit: usize,
    /// What was in use after the previous call.
    last_memory: Cell<usize>,
    hooks: EnumMap<Hook, Option<Function>>,
    with_message: Function,
    /// Where the prelude notes which message of a run it has come to.
    run: Table,
    /// How many messages are worth trying in the next run.
    run_limit: Cell<usize>,
    /// The latest destination, with its kind and name as the script has them.
    destination: RefCell<Option<(Destination, [LuaString; 2])>>,
    budget: Arc<Budget>,
    requests: Arc<Mutex<Requests>>,
}

/// A client as scripts see it. Its table lasts as long as the connection and the script do.
pub struct Conn {
    pub front_end: FrontEnd,
    pub peer: Box<str>,
    /// Also the edition of the script that has it, and the user that it shows.
    table: RefCell<(Option<u64>, Option<Principal>, Value)>,
}

impl Conn {
    pub fn new(front_end: FrontEnd, peer: Box<str>) -> Self {
        Self { front_end, peer, table: RefCell::default() }
    }
}

/// What `on_send` made of a message that it did not refuse.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    Drop,
}

impl Script {
    pub(super) fn load(path: &Path, host: &Host) -> Result<Self, LoadError> {
        let file = path.display().to_string();
        let source = std::fs::read(path).map_err(|error| error.to_string());
        let source = source.and_then(|bytes| text::decode(&bytes).map_err(|bad| bad.to_string()));
        let source = source.map_err(|cause| LoadError(format!("{file}: {cause}")))?;
        let mut script = Self::new(&file, host).map_err(|error| LoadError(error.to_string()))?;
        match script.start(&source) {
            Ok(()) => Ok(script),
            Err(error) => Err(LoadError(script.describe(&error, None))),
        }
    }

    fn new(file: &str, host: &Host) -> mlua::Result<Self> {
        static EDITIONS: AtomicU64 = AtomicU64::new(0);
        // Luau's `os` holds only the clock and the calendar.
        let libraries = StdLib::COROUTINE
            | StdLib::TABLE
            | StdLib::STRING
            | StdLib::UTF8
            | StdLib::BIT
            | StdLib::MATH
            | StdLib::OS;
        let lua = Lua::new_with(libraries, LuaOptions::default())?;
        for name in ["require", "loadstring", "getfenv", "setfenv"] {
            lua.globals().raw_remove(name)?;
        }
        let requests = Arc::default();
        api::install(&lua, host, &requests)?;
        // Lets Luau call its built-in functions without looking them up.
        lua.globals().set_safeenv(true);
        let (with_message, run): (_, Table) =
            lua.load(include_str!("prelude.luau")).set_name("=quintet").eval()?;
        let memory_limit = MAX_MEMORY.max(host.max_message.saturating_mul(16));
        lua.set_memory_limit(memory_limit)?;
        Ok(Self {
            budget: Budget::enforce(&lua, run.clone()),
            run,
            run_limit: Cell::new(1),
            lua,
            edition: EDITIONS.fetch_add(1, Relaxed),
            file: file.to_owned(),
            host: host.clone(),
            memory_limit,
            last_memory: Cell::new(0),
            hooks: EnumMap::default(),
            with_message,
            destination: RefCell::default(),
            requests,
        })
    }

    fn start(&mut self, source: &str) -> mlua::Result<()> {
        // A first line such as `#!/usr/bin/env lua` becomes a comment.
        let source =
            if source.starts_with("#!") { format!("--{source}") } else { source.to_owned() };
        self.lua
            .load(source)
            .set_name(format!("@{}", self.file))
            .set_mode(ChunkMode::Text)
            .set_compiler(Compiler::new().set_mutable_globals(LIBRARIES))
            .exec()?;
        for (hook, function) in &mut self.hooks {
            let name: &str = hook.into();
            *function = self
                .lua
                .globals()
                .raw_get(name)
                .map_err(|_| mlua::Error::runtime(format!("{name} is not a function")))?;
        }
        self.budget.renew();
        self.hooks[Hook::Start].as_ref().map(|start| start.call::<()>(())).transpose()?;
        self.requests.lock().started = true;
        Ok(())
    }

    pub(super) fn defined(&self) -> u16 {
        self.hooks
            .iter()
            .filter(|(_, function)| function.is_some())
            .map(|(hook, _)| 1 << hook as u16)
            .sum()
    }

    /// What the calls so far have sent.
    pub fn take_outbox(&self) -> Vec<Outgoing> {
        let mut requests = self.requests.lock();
        requests.weight = 0;
        std::mem::take(&mut requests.outbox)
    }

    /// Whether the caller should let others have a turn before it calls again.
    pub fn has_had_its_turn(&self) -> bool {
        self.budget.saw_tick()
    }

    pub fn timers(&self) -> Vec<Timer> {
        self.requests.lock().timers.clone()
    }

    pub fn fire(&self, timer: &Timer) {
        let _ = self.guard("timer", &timer.action, |action| action.call::<()>(()));
    }

    pub fn on_stop(&self) {
        let _ = self.call(Hook::Stop, |hook| hook.call::<()>(()));
    }

    pub fn on_connect(&self, conn: &Conn, who: &Principal) -> Result<(), Refusal> {
        let verdict = self.call(Hook::Connect, |hook| hook.call(&*self.table(conn, who)?))?;
        verdict.map_or(Ok(()), |(verdict, reason)| accepted(&verdict, &reason))
    }

    pub fn on_disconnect(&self, conn: &Conn, who: &Principal) {
        let _ = self.call(Hook::Disconnect, |hook| hook.call::<()>(&*self.table(conn, who)?));
    }

    /// The name of the user whom the script takes the token for.
    pub fn on_auth(&self, conn: &Conn, who: &Principal, token: &[u8]) -> Option<Name> {
        let user = self.call(Hook::Auth, |hook| {
            match hook.call((&*self.table(conn, who)?, self.lua.create_string(token)?))? {
                Value::String(user) => fields::name(&user, "user").map(Some),
                _ => Ok(None),
            }
        });
        user.ok()??
    }

    /// Calls `on_send` for the first of `messages`, and perhaps for more. Returns the position of the
    /// last one, with its verdict. Those before it were accepted unchanged, and `to` is only its own.
    pub fn on_send(
        &self,
        to: &mut Destination,
        messages: &mut [Message],
        conn: &Conn,
        who: &Principal,
    ) -> (usize, Result<Verdict, Refusal>) {
        // A hook that changes every message would have the rest of each run packed in vain.
        let length = fields::run_length(&messages[..messages.len().min(self.run_limit.get())]);
        let (messages, mut last) = (&mut messages[..length], 0);
        let verdict = self.call(Hook::Send, |hook| {
            let Some(run) = messages.split_first() else { return Ok(Ok(Verdict::Accept)) };
            self.run.raw_set("at", 1)?;
            let results = self.call_with(hook, to, run, &*self.table(conn, who)?);
            last = self.run.raw_get::<usize>("at")?.clamp(1, length) - 1;
            let (verdict, reason, changed) = results?;
            let Some(changed) = changed.filter(|_| accepted(&verdict, &reason).is_ok()) else {
                return Ok(accepted(&verdict, &reason).map(|()| Verdict::Accept));
            };
            if changed.raw_get("drop")? {
                return Ok(Ok(Verdict::Drop));
            }
            let message = &mut messages[last];
            *to = fields::read_destination(&changed)?;
            fields::read_body(&changed, message)?;
            fields::read_terms(&changed, message)?;
            Ok(if message.body.len() > self.host.max_message {
                Err(Refusal::TooLarge)
            } else {
                Ok(Verdict::Accept)
            })
        });
        self.run_limit.set(if last + 1 == length {
            (2 * length).max(self.run_limit.get()).min(MAX_RUN_LENGTH)
        } else {
            last + 1
        });
        (last, verdict.and_then(|verdict| verdict.unwrap_or(Ok(Verdict::Accept))))
    }

    pub fn on_deliver(&self, from: &Destination, message: &Message, conn: &Conn, who: &Principal) {
        let _ = self.call(Hook::Deliver, |hook| {
            self.call_with(hook, from, (message, &[]), &*self.table(conn, who)?)
        });
    }

    pub fn on_drop(&self, from: &Destination, message: &Message, reason: DropReason) {
        let sent_before = self.requests.lock().outbox.len();
        let reason = || self.lua.create_string(<&str>::from(reason)).map(Value::String);
        let _ =
            self.call(Hook::Drop, |hook| self.call_with(hook, from, (message, &[]), &reason()?));
        for (_, message) in &mut self.requests.lock().outbox[sent_before..] {
            message.history_mut().salvaged = true;
        }
    }

    /// `None` if the script does not know the command either.
    pub fn on_command(
        &self,
        conn: &Conn,
        who: &Principal,
        word: &[u8],
        rest: &[u8],
    ) -> Result<Option<Box<str>>, Refusal> {
        let answer = self.call(Hook::Command, |hook| {
            let word = self.lua.create_string(word.to_ascii_uppercase())?;
            let (answer, reason): (Value, Value) =
                hook.call((&*self.table(conn, who)?, word, self.lua.create_string(rest)?))?;
            let text = self.lua.coerce_string(answer.clone())?;
            Ok(accepted(&answer, &reason)
                .map(|()| text.map(|text| clip(&text, self.host.max_message))))
        })?;
        answer.unwrap_or(Ok(None))
    }

    fn call_with(
        &self,
        hook: &Function,
        to: &Destination,
        run: (&Message, &[Message]),
        second: &Value,
    ) -> mlua::Result<(Value, Value, Option<Table>)> {
        let mut latest = self.destination.borrow_mut();
        let (_, names) = match &mut *latest {
            Some(known) if known.0 == *to => known,
            other => other.insert((
                to.clone(),
                [
                    self.lua.create_string(<&str>::from(to.kind))?,
                    self.lua.create_string(&*to.name)?,
                ],
            )),
        };
        self.with_message.call(fields::arguments(&self.lua, hook, second, names, run)?)
    }

    /// `None` if the script does not define `hook`.
    fn call<R>(
        &self,
        hook: Hook,
        call: impl FnOnce(&Function) -> mlua::Result<R>,
    ) -> Result<Option<R>, Refusal> {
        self.hooks[hook]
            .as_ref()
            .map(|function| self.guard(hook.into(), function, call))
            .transpose()
    }

    /// Gives a call its budget, and accounts for its failure. A call that fails has sent nothing.
    fn guard<R>(
        &self,
        hook: &'static str,
        function: &Function,
        call: impl FnOnce(&Function) -> mlua::Result<R>,
    ) -> Result<R, Refusal> {
        self.budget.renew();
        let (sent, weight) = {
            let requests = self.requests.lock();
            (requests.outbox.len(), requests.weight)
        };
        let result = call(function);
        // Luau does not collect before it fails an allocation, so one call's garbage could cost the
        // next its memory.
        let memory = self.lua.used_memory();
        if memory > self.last_memory.replace(memory) + self.memory_limit / 4
            || result.as_ref().is_err_and(is_out_of_memory)
        {
            let _ = self.lua.gc_collect();
            self.last_memory.set(self.lua.used_memory());
        }
        let error = match result {
            Ok(_) if self.budget.is_spent() => mlua::Error::runtime("instruction budget exceeded"),
            Ok(result) => return Ok(result),
            Err(error) => error,
        };
        let mut requests = self.requests.lock();
        requests.outbox.truncate(sent);
        requests.weight = weight;
        self.host.metrics.fail(hook);
        let error = self.describe(&error, function.info().line_defined);
        tracing::error!(hook, error, "hook failed");
        Err(Refusal::HookFailed)
    }

    /// One line that starts with the place in the script. `fallback` is the line for an error that
    /// has none, such as a lack of memory or a bad field.
    fn describe(&self, error: &mlua::Error, fallback: Option<usize>) -> String {
        let full = error.to_string();
        let cause = full.lines().next().unwrap_or_default();
        let cause = ["runtime error: ", "syntax error: ", "memory error: "]
            .iter()
            .fold(cause, |cause, kind| cause.trim_start_matches(kind));
        // Luau shortens long paths from the left, so the place is found by the file's own name.
        let marker = format!("{}:", self.file.rsplit('/').next().unwrap_or_default());
        let line = full
            .split(&marker)
            .skip(1)
            .find_map(|rest| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok())
            .or(self.budget.line())
            .or(fallback);
        let cause = cause
            .split_once(&marker)
            // The prelude's own lines mean nothing to the script's author.
            .or_else(|| cause.strip_prefix("quintet:").map(|rest| ("", rest)))
            .and_then(|(_, rest)| rest.split_once(": "))
            .map_or(cause, |(_, cause)| cause);
        let cause = &cause[..cause.floor_char_boundary(MAX_REASON)];
        line.map_or_else(
            || format!("{}: {cause}", self.file),
            |line| format!("{}:{line}: {cause}", self.file),
        )
    }

    fn table<'a>(&self, conn: &'a Conn, who: &Principal) -> mlua::Result<RefMut<'a, Value>> {
        let mut cached = conn.table.borrow_mut();
        let (edition, known, value) = &mut *cached;
        if *edition != Some(self.edition) {
            *value =
                Value::Table(self.lua.create_table_from([
                    ("protocol", conn.front_end.into()),
                    ("peer", &*conn.peer),
                ])?);
            (*edition, *known) = (Some(self.edition), None);
        }
        if let (Value::Table(table), false) = (&*value, known.as_ref() == Some(who)) {
            table.raw_set("user", who.label())?;
            *known = Some(who.clone());
        }
        Ok(RefMut::map(cached, |(.., value)| value))
    }
}

/// Only `false` refuses.
fn accepted(verdict: &Value, reason: &Value) -> Result<(), Refusal> {
    match (verdict, reason) {
        (Value::Boolean(false), Value::String(reason)) if !reason.as_bytes().is_empty() => {
            Err(Refusal::Hook(clip(reason, MAX_REASON)))
        }
        (Value::Boolean(false), _) => Err(Refusal::Hook("refused by a hook".into())),
        _ => Ok(()),
    }
}

fn clip(text: &LuaString, limit: usize) -> Box<str> {
    let text = text.as_bytes();
    String::from_utf8_lossy(&text[..text.len().min(limit)]).into()
}

fn is_out_of_memory(error: &mlua::Error) -> bool {
    match error {
        mlua::Error::CallbackError { cause, .. } => is_out_of_memory(cause),
        // A coroutine passes it on as an ordinary error.
        mlua::Error::RuntimeError(text) => text.contains("not enough memory"),
        other => matches!(other, mlua::Error::MemoryError(_)),
    }
}
