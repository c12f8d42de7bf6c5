//! How long a replica may act, and when the others stop waiting for it.
//!
//! Confirmations do not depend on these times, because the journal refuses a former owner's writes
//! whenever they come. Liveness bounds how long a replica acts on what it last knew.
//!
//! A replica that cannot write its presence pauses its queues after 4 s, and leaves after 11.5 s. It
//! also leaves after 4 s without hearing its own heartbeat.
//!
//! Twice a second, each replica publishes a heartbeat, writes a *presence* record to `PREFIX_access`,
//! and reads that stream up to the record. The others expel a replica only if its heartbeats have
//! stopped for 5 s and its presence for 4 s, while their own presence writes succeed. So a broken route
//! or an election expels nobody.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::storage::nats::MOVE_AFTER;

pub const HEARTBEAT: Duration = Duration::from_millis(500);

/// A replica stops this long after sending the last heartbeat that came back to it.
const ECHO_LIFE: Duration = Duration::from_secs(4);

/// It also stops this long after it last began to read all rights with success. An election fits in.
const ROUND_LIFE: Duration = Duration::from_millis(11_500);

/// The others take its slots after this long without a heartbeat, if its presence has stopped too.
pub const SILENCE: Duration = Duration::from_secs(5);

/// For that, the presence must have stayed the same for this long. Its queues pause by then.
pub const ABSENCE: Duration = Duration::from_secs(4);

pub struct Liveness {
    pub started: Instant,
    state: Mutex<State>,
}

struct State {
    /// When the last heartbeat that came back was sent, and when the last round that succeeded began.
    echoed: Instant,
    round: Instant,
    /// Why it has ended. That is for good.
    end: Option<&'static str>,
}

impl State {
    fn check(&mut self) -> Result<(), &'static str> {
        let now = Instant::now();
        if now - self.echoed >= ECHO_LIFE {
            self.end.get_or_insert("no heartbeat has come back for 4 s");
        } else if now - self.round >= ROUND_LIFE {
            self.end.get_or_insert("JetStream has not answered for 11 s");
        }
        self.end.map_or(Ok(()), Err)
    }
}

impl Liveness {
    pub fn start() -> Self {
        let started = Instant::now();
        Self { started, state: Mutex::new(State { echoed: started, round: started, end: None }) }
    }

    pub fn check(&self) -> Result<(), &'static str> {
        self.state.lock().check()
    }

    pub fn holds(&self) -> bool {
        self.check().is_ok()
    }

    /// Whether no other replica can have expelled this one.
    pub fn is_fresh(&self) -> bool {
        let mut state = self.state.lock();
        state.check().is_ok() && state.round.elapsed() < ABSENCE
    }

    /// Whether its NATS node has left it without answers for so long that another may do better.
    pub fn is_faltering(&self) -> bool {
        let State { echoed, round, .. } = *self.state.lock();
        echoed.elapsed() >= MOVE_AFTER || round.elapsed() >= HEARTBEAT + MOVE_AFTER
    }

    pub fn echoed(&self) -> Instant {
        self.state.lock().echoed
    }

    pub fn renew_by_echo(&self, sent: Instant) {
        let mut state = self.state.lock();
        if state.check().is_ok() {
            state.echoed = sent.max(state.echoed);
        }
    }

    /// Returns whether it had stopped being [fresh](Liveness::is_fresh).
    pub fn renew_by_round(&self, began: Instant) -> bool {
        let mut state = self.state.lock();
        state.check().is_ok() && std::mem::replace(&mut state.round, began).elapsed() >= ABSENCE
    }

    pub fn end(&self, cause: &'static str) {
        self.state.lock().end.get_or_insert(cause);
    }
}
