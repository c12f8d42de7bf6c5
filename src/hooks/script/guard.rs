//! Giving a call its budget, and dealing with its failure.

use mlua::Function;

use super::{MAX_REASON, Script};
use crate::hooks::Hook;
use crate::model::{Refusal, text};

impl Script {
    /// `None` if the script does not define `hook`.
    pub(super) fn call<R>(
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
    pub(super) fn guard<R>(
        &self,
        hook: &'static str,
        function: &Function,
        call: impl FnOnce(&Function) -> mlua::Result<R>,
    ) -> Result<R, Refusal> {
        self.budget.renew();
        let (sent, memory_size) = {
            let requests = self.requests.lock();
            (requests.outbox.len(), requests.memory_size)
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
        requests.memory_size = memory_size;
        self.host.metrics.fail(hook);
        let error = self.describe(&error, function.info().line_defined);
        tracing::error!(hook, error, "hook failed");
        Err(Refusal::HookFailed)
    }

    /// One line that starts with the place in the script. `fallback` is the line for an error that
    /// has none, such as a lack of memory or a bad field.
    pub(super) fn describe(&self, error: &mlua::Error, fallback: Option<usize>) -> String {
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
        let cause = text::start(cause, MAX_REASON);
        line.map_or_else(
            || format!("{}: {cause}", self.file),
            |line| format!("{}:{line}: {cause}", self.file),
        )
    }
}

fn is_out_of_memory(error: &mlua::Error) -> bool {
    match error {
        mlua::Error::CallbackError { cause, .. } => is_out_of_memory(cause),
        // A coroutine passes it on as an ordinary error.
        mlua::Error::RuntimeError(text) => text.contains("not enough memory"),
        other => matches!(other, mlua::Error::MemoryError(_)),
    }
}
