//! What has happened to a message in its queue: its attempts, its lease and its delay.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Time, id_text};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// How often it has been leased.
    pub attempts: u32,
    /// Its latest lease. While the state is `None`, it holds [`History::refused_since`] instead.
    pub lease: LeaseId,
    pub lease_state: LeaseState,
    /// It is hidden until then, by a running lease or else by a delay. Zero if it is not.
    pub not_before: Time,
    /// When it was last made ready after being hidden, or else zero. Only its queue needs this.
    #[serde(skip)]
    pub ready_since: Time,
    /// One of its leases ran out, so from now on it is leased alone.
    pub suspect: bool,
    /// `on_drop` sent this message. The hook is not called if it is dropped again, which prevents a
    /// loop.
    pub sent_by_on_drop: bool,
}

/// A lease can be settled in every state but the first and the last. This type is part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum LeaseState {
    #[default]
    None,
    Running,
    /// Its time ran out, and nobody has been given the message since.
    Lapsed,
    /// A restart or a change of owner ended the lease, so it does not count as an attempt.
    Interrupted,
    /// Its holder has said that the message must not be tried again.
    GivenUp,
}

impl History {
    /// The lease that its holder may still settle.
    #[inline]
    pub fn open_lease(&self) -> Option<LeaseId> {
        (!matches!(self.lease_state, LeaseState::None | LeaseState::GivenUp)).then_some(self.lease)
    }

    pub fn is_leased(&self) -> bool {
        self.lease_state == LeaseState::Running
    }

    /// When a sink's destination first refused it, unless a consumer has leased it since.
    pub fn refused_since(&self) -> Option<Time> {
        let is_refused = self.lease_state == LeaseState::None && self.lease.number > 0;
        is_refused.then_some(Time(self.lease.number))
    }

    /// Ends any open lease, whose place the time takes. A field of its own would make every
    /// message with headers larger.
    pub fn set_refused_since(&mut self, time: Time) {
        self.lease = LeaseId { message: Time(0), number: time.0 };
        self.lease_state = LeaseState::None;
    }

    /// Ends a running lease through no fault of its holder.
    pub fn interrupt_lease(&mut self, now: Time) {
        if self.is_leased() {
            self.attempts = self.attempts.saturating_sub(1);
            self.lease_state = LeaseState::Interrupted;
            self.unhide(now);
        }
    }

    /// Makes it ready, as of `time`.
    pub fn unhide(&mut self, time: Time) {
        self.ready_since = time;
        self.not_before = Time::default();
    }

    /// Takes back a lease that never reached a consumer.
    pub fn undo_lease(&mut self) {
        self.attempts = self.attempts.saturating_sub(1);
        self.close_lease();
    }

    pub fn give_up(&mut self) {
        self.close_lease();
        self.lease_state = LeaseState::GivenUp;
    }

    /// From now on the lease's id settles nothing.
    pub fn close_lease(&mut self) {
        self.forget_lease();
        self.not_before = Default::default();
    }

    /// The same for a lease that has ended, so that the delay of its retry goes on.
    pub fn forget_lease(&mut self) {
        self.lease = Default::default();
        self.lease_state = Default::default();
    }

    /// Whether its lease has ended, and can still be settled.
    pub fn has_ended_lease(&self) -> bool {
        matches!(self.lease_state, LeaseState::Lapsed | LeaseState::Interrupted)
    }
}

/// Names one lease of one message. This type is part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LeaseId {
    /// The message's arrival, by the clock of the broker that gave the lease.
    pub(super) message: Time,
    pub(super) number: u64,
}

impl LeaseId {
    /// An id for a message that is not leased. It settles nothing.
    pub fn none(message: Time) -> Self {
        Self { message, number: 0 }
    }

    /// Whether a broker could have given it out by `now`. Leases are numbered by the clock, which a
    /// message's id and a peek's are not.
    pub fn is_plausible(&self, now: Time) -> bool {
        const SKEW: Duration = Duration::from_hours(24);
        self.message <= Time(self.number) + SKEW && Time(self.number) <= now + SKEW
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (message, number) = id_text::read(text)?;
        Some(Self { message: Time(message), number })
    }

    #[inline]
    pub fn to_hex(self) -> [u8; 32] {
        id_text::write(self.message.0, self.number)
    }
}

impl fmt::Display for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(str::from_utf8(&self.to_hex()).map_err(|_| fmt::Error)?)
    }
}
