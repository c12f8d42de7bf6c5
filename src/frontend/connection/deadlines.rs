//! The ways in which a connection runs out of time.

use std::time::Duration;

use enum_map::{Enum, EnumMap};

use crate::model::Time;
use crate::runtime::clock::Clock;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Deadline {
    /// A request has begun and must be finished.
    Request,
    Login,
    /// A blocked write must move.
    Write,
    Idle,
    /// Time to ask the kernel about a client whose socket is not being read.
    PeerCheck,
    /// Time to see whether the client has answered its messages with a reset.
    Probation,
    /// A client that is being closed has gone quiet, so closing will cause no reset.
    Quiet,
    /// A client that is being closed has had long enough.
    Linger,
}

#[derive(Debug)]
pub struct Deadlines(EnumMap<Deadline, Time>);

impl Default for Deadlines {
    fn default() -> Self {
        Self(EnumMap::from_fn(|_| Time::NEVER))
    }
}

impl Deadlines {
    /// Starts or stops a countdown. One that is running keeps its time.
    #[inline]
    pub fn run_while(
        &mut self,
        deadline: Deadline,
        condition: bool,
        span: Duration,
        clock: &Clock,
    ) {
        if !condition {
            self.clear(deadline);
        } else if self.0[deadline] == Time::NEVER {
            self.0[deadline] = clock.now() + span;
        }
    }

    pub fn clear(&mut self, deadline: Deadline) {
        self.0[deadline] = Time::NEVER;
    }

    pub fn earliest(&self) -> Time {
        self.0.values().copied().min().unwrap_or(Time::NEVER)
    }

    pub fn take_passed(&mut self, now: Time) -> Option<Deadline> {
        let (deadline, _) = self.0.iter().find(|&(_, &time)| time <= now)?;
        self.clear(deadline);
        Some(deadline)
    }
}
