//! Keeps stored deadlines right when a slot moves to a replica whose clock differs.
//!
//! A slot has a time of its own, which its first owner started. Each record says what that time was,
//! and the server notes when it stored the record. From the two, a new owner learns how far the slot's
//! time is from its own, and translates every time on the way in and out.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::Time;

/// Smaller differences come from slow writes, and would add up from one owner to the next.
const LEAST_OFFSET: Duration = Duration::from_secs(10);

/// It follows a record's other fields, and may be missing. This type is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stamp {
    /// The slot's time when the record was written.
    At(Time),
    /// In a claim, whose writer has yet to learn that time: how far it is ahead of the server's.
    Ahead(Offset),
}

impl Stamp {
    /// How far the slot's time is ahead of that of the server, which stored the record at `stored`.
    pub fn ahead_of_server(self, stored: Time) -> Offset {
        match self {
            Self::At(time) => Offset::between(time, stored),
            Self::Ahead(offset) => offset,
        }
    }
}

/// How many nanoseconds one clock is ahead of another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offset(i64);

impl Offset {
    pub fn between(ahead: Time, behind: Time) -> Self {
        Self(ahead.0.wrapping_sub(behind.0).cast_signed())
    }

    /// Zero, unless it is large enough to mean that the clocks differ.
    pub fn significant(self) -> Self {
        if Duration::from_nanos(self.0.unsigned_abs()) < LEAST_OFFSET { Self(0) } else { self }
    }

    pub fn is_zero(self) -> bool {
        self.0 == 0
    }

    pub fn reversed(self) -> Self {
        Self(self.0.saturating_neg())
    }

    /// Zero and [`Time::NEVER`] are no moments, and stay as they are.
    pub fn shift(self, time: Time) -> Time {
        match time {
            Time(0) | Time::NEVER => time,
            Time(nanos) => Time(nanos.saturating_add_signed(self.0)),
        }
    }
}
