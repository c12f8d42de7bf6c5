//! How long one call into a script may run.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mlua::{Lua, VmState};
use rustix::time::{ClockId, clock_gettime};

/// Luau reports a step at each call, each turn of a loop and each attempt at matching a pattern.
const MAX_STEPS: u64 = 10_000_000;

/// A single step can be a long library call, so steps alone would not bound the time.
const MAX_CPU: Duration = Duration::from_millis(250);

/// The processor's time is looked at this often. Most calls end before the first look.
const STEPS_PER_LOOK: u64 = 32;

/// Only the thread that holds the script touches these.
#[derive(Default)]
pub struct Budget {
    steps: AtomicU64,
    /// This thread's processor time, in microseconds, at which the call is over.
    deadline: AtomicU64,
}

impl Budget {
    pub fn enforce(lua: &Lua) -> Arc<Self> {
        let budget = Arc::<Self>::default();
        let watched = Arc::clone(&budget);
        lua.set_interrupt(move |_| {
            // Once it is spent, every further step fails too, so `pcall` cannot carry on.
            if watched.step() {
                Ok(VmState::Continue)
            } else {
                Err(mlua::Error::runtime("instruction budget exceeded"))
            }
        });
        budget
    }

    pub fn renew(&self) {
        self.steps.store(0, Relaxed);
    }

    pub fn is_spent(&self) -> bool {
        self.steps.load(Relaxed) > MAX_STEPS
    }

    fn step(&self) -> bool {
        let mut steps = self.steps.load(Relaxed) + 1;
        if steps.is_multiple_of(STEPS_PER_LOOK) {
            let now = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
            if steps == STEPS_PER_LOOK {
                self.deadline.store((now + MAX_CPU).as_micros() as u64, Relaxed);
            } else if now.as_micros() as u64 > self.deadline.load(Relaxed) {
                steps += MAX_STEPS;
            }
        }
        self.steps.store(steps, Relaxed);
        !self.is_spent()
    }
}
