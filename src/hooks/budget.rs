//! How long one call into a script may run.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use mlua::{Lua, Table, VmState};
use rustix::time::{ClockId, clock_gettime};

/// Luau reports a step at each call, each turn of a loop and each attempt at matching a pattern.
const MAX_STEPS: u64 = 10_000_000;

/// A single step can be a long library call, so steps alone would not bound the time.
const MAX_CPU_MILLIS: u64 = 250;

/// Cheap enough to read at every step. The processor's time takes a system call, so it is read only
/// when this clock has moved, and most calls end before that.
#[cfg(target_os = "linux")]
const TICKER: ClockId = ClockId::MonotonicCoarse;
#[cfg(not(target_os = "linux"))]
const TICKER: ClockId = ClockId::Monotonic;

/// Only the thread that holds the script touches these.
#[derive(Default)]
pub struct Budget {
    steps: AtomicU64,
    /// What [`TICKER`] showed at the last step.
    tick: AtomicU64,
    /// This thread's processor time at which the call is over. Zero until the first tick.
    deadline: AtomicU64,
    line: AtomicUsize,
}

impl Budget {
    /// `run` is the prelude's table. A run of messages is ended by the first tick, so that what one
    /// message may use does not depend on those before it.
    pub fn enforce(lua: &Lua, run: Table) -> Arc<Self> {
        let budget = Arc::<Self>::default();
        let watched = Arc::clone(&budget);
        lua.set_interrupt(move |lua| {
            // Once it is spent, every further step fails too, so `pcall` cannot carry on.
            let had_tick = watched.saw_tick();
            if watched.step() {
                if !had_tick && watched.saw_tick() {
                    // Machine code may cache a table across an interrupt. This is safe because the key
                    // exists, and the prelude reads it only after a call.
                    run.raw_set("stop", true)?;
                }
                return Ok(VmState::Continue);
            }
            if watched.line().is_none() {
                watched.line.store(current_line(lua).unwrap_or(0), Relaxed);
            }
            Err(mlua::Error::runtime("instruction budget exceeded"))
        });
        budget
    }

    pub fn renew(&self) {
        self.steps.store(0, Relaxed);
        self.deadline.store(0, Relaxed);
        self.line.store(0, Relaxed);
        self.tick.store(millis(TICKER), Relaxed);
    }

    /// Whether the latest call lasted into a new tick of the clock, which comes every few milliseconds.
    pub fn saw_tick(&self) -> bool {
        self.deadline.load(Relaxed) != 0
    }

    pub fn is_spent(&self) -> bool {
        self.steps.load(Relaxed) > MAX_STEPS
    }

    /// Where the script was when the budget ran out. An interrupt's error carries no traceback.
    pub fn line(&self) -> Option<usize> {
        Some(self.line.load(Relaxed)).filter(|&line| line > 0)
    }

    fn step(&self) -> bool {
        let mut steps = self.steps.load(Relaxed) + 1;
        let tick = millis(TICKER);
        if tick != self.tick.load(Relaxed) {
            self.tick.store(tick, Relaxed);
            let now = millis(ClockId::ThreadCPUTime);
            match self.deadline.load(Relaxed) {
                0 => self.deadline.store(now + MAX_CPU_MILLIS, Relaxed),
                deadline if now > deadline => steps += MAX_STEPS,
                _ => {}
            }
        }
        self.steps.store(steps, Relaxed);
        !self.is_spent()
    }
}

/// The innermost line of the operator's script, which is the only chunk that is named as a file.
fn current_line(lua: &Lua) -> Option<usize> {
    let line_at = |level| {
        lua.inspect_stack(level, |frame| {
            let is_script = frame.source().source.is_some_and(|name| name.starts_with('@'));
            frame.current_line().filter(|_| is_script)
        })
    };
    (0..).map_while(line_at).flatten().next()
}

fn millis(clock: ClockId) -> u64 {
    let time = clock_gettime(clock);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}
