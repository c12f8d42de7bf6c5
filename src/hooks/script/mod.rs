//! One loaded script.

mod calls;
mod guard;

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use calls::{Conn, Verdict};
use enum_map::EnumMap;
use mlua::chunk::{ChunkMode, Compiler};
use mlua::{Function, Lua, LuaOptions, LuaString, StdLib, Table};
use parking_lot::Mutex;

use super::api::{Interval, Outgoing, Requests};
use super::budget::Budget;
use super::json::Codec;
use super::{Hook, Host, LoadError, api, mistakes};
use crate::model::{Destination, text};

const MAX_MEMORY: usize = 64 << 20;

/// The most of a script's words that goes into one reply or log line.
const MAX_REASON: usize = 1024;

/// Luau would bind their functions as it loads a script, and miss it if the script replaces one.
const LIBRARIES: [&str; 8] =
    ["quintet", "string", "table", "math", "utf8", "bit32", "coroutine", "os"];

pub struct Script {
    /// Warnings about functions that look like hooks and will never be called.
    pub warnings: Vec<String>,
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

impl Script {
    pub(super) fn load(path: &Path, host: &Host) -> Result<Self, LoadError> {
        let file = path.display().to_string();
        let source = std::fs::read(path).map_err(|error| error.to_string());
        let source = source.and_then(|bytes| text::decode(&bytes).map_err(|bad| bad.to_string()));
        let source = source.map_err(|cause| LoadError(format!("{file}: {cause}")))?;
        let mut script = Self::new(&file, host).map_err(|error| LoadError(error.to_string()))?;
        match script.start(&source) {
            Ok(()) => {
                let strays = mistakes::stray_hooks(&source, |hook| script.hooks[hook].is_some());
                script.warnings =
                    Vec::from_iter(strays.iter().map(|stray| format!("{file}: {stray}")));
                Ok(script)
            }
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
        let json = Codec::new(&lua, host.max_message.max(1 << 20))?;
        api::install(&lua, host, &json, &requests)?;
        // Lets Luau call its built-in functions without looking them up.
        lua.globals().set_safeenv(true);
        let (with_message, run): (_, Table) =
            lua.load(include_str!("../prelude.luau")).set_name("=quintet").call((
                api::envelope_reader(&lua, host, &requests)?,
                api::field_checker(&lua, &requests)?,
                api::field_reader(&lua, host, json, &requests)?,
            ))?;
        let memory_limit = MAX_MEMORY.max(host.max_message.saturating_mul(16));
        lua.set_memory_limit(memory_limit)?;
        Ok(Self {
            warnings: Vec::new(),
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
        requests.memory_size = 0;
        std::mem::take(&mut requests.outbox)
    }

    /// Whether the caller should let others have a turn before it calls again.
    pub fn has_had_its_turn(&self) -> bool {
        self.budget.saw_tick()
    }

    pub fn timers(&self) -> Vec<Interval> {
        self.requests.lock().timers.clone()
    }
}
