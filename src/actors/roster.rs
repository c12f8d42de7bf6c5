//! The open connections: how many there may be, and which go first when buffers run out.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use actix::Recipient;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::core::Core;
use super::memory::{ALLOWANCE, Charge, Pool};
use crate::model::access::TokenHash;
use crate::model::{FrontEnd, Refusal, Time};
use crate::telemetry::Disconnect;

/// Roughly what an idle connection takes in memory.
const CONNECTION_WEIGHT: usize = 3072;

/// What TLS adds to that: its keys, and the room for one record.
const TLS_WEIGHT: usize = 32 * 1024;

/// What TLS may hold besides, during a handshake or while a client is behind.
pub const TLS_BUFFERS: usize = 32 * 1024;

/// How long a connection may sit on its buffers before congestion can cost it its life.
const GRACE: Duration = Duration::from_millis(500);

/// Holding this much is no sign that a connection is at fault.
const MODEST: usize = 256 * 1024;

const CONGESTION_CHECK: Duration = Duration::from_millis(20);

/// News for a connection from outside.
#[derive(Clone, Copy, Debug)]
pub enum Notice {
    /// It holds buffers that others need, or holds up a stop.
    Evicted(Disconnect),
    Revoked(TokenHash),
    /// The replica has lost touch with the others, so its subscribers miss what is published there.
    CutOff,
    Shutdown,
}

impl actix::Message for Notice {
    type Result = ();
}

#[derive(Default)]
pub struct Roster {
    entries: Mutex<HashMap<u64, Arc<Entry>>>,
    next_id: AtomicU64,
}

#[derive(Default)]
struct Entry {
    notices: OnceLock<Recipient<Notice>>,
    /// Stands in for `notices` until the connection has an actor.
    evicted: Notify,
    held: AtomicUsize,
    /// When `held` last stopped being zero without the client having caught up since.
    holding_since: AtomicU64,
}

impl Roster {
    pub fn is_empty(&self) -> bool {
        self.entries.lock().is_empty()
    }

    pub fn tell_all(&self, notice: Notice) {
        for notices in self.entries.lock().values().filter_map(|entry| entry.notices.get()) {
            notices.do_send(notice);
        }
    }

    /// Evicts the stalled connections that hold most, until `excess` bytes will be free. Those
    /// past their allowance go until `surplus` bytes will be, or a crowd would refill the room at once.
    fn evict(&self, mut excess: usize, mut surplus: usize, now: Time) {
        let describe = |entry: &Arc<Entry>| {
            let stalled = now.since(Time(entry.holding_since.load(Relaxed))) >= GRACE;
            (entry.held.load(Relaxed), stalled, Arc::clone(entry))
        };
        let mut holders: Vec<_> =
            self.entries.lock().values().map(describe).filter(|&(held, ..)| held > 0).collect();
        // A waiting consumer holds a little for as long as it waits. It must not pay for large holders
        // that are still in their grace, so those are counted on to catch up or be evicted soon.
        holders
            .sort_unstable_by_key(|&(held, stalled, _)| Reverse((stalled && held > MODEST, held)));
        for (held, stalled, entry) in holders {
            if excess == 0 && (surplus == 0 || held <= 2 * ALLOWANCE) {
                break;
            }
            excess = excess.saturating_sub(held);
            surplus = surplus.saturating_sub(held);
            match entry.notices.get() {
                _ if !stalled => {}
                Some(notices) => notices.do_send(Notice::Evicted(Disconnect::Buffers)),
                None => entry.evicted.notify_one(),
            }
        }
    }
}

/// One connection's place among those that the broker allows.
pub struct Seat {
    pub id: u64,
    core: Arc<Core>,
    front_end: FrontEnd,
    has_tls: bool,
    entry: Arc<Entry>,
    buffers: Charge,
    own_weight: Charge,
}

impl Seat {
    /// `extra` is what the connection costs more than most, even while it is idle.
    pub fn take(
        core: &Arc<Core>,
        front_end: FrontEnd,
        has_tls: bool,
        extra: usize,
    ) -> Result<Self, Refusal> {
        let weight = idle_weight(has_tls) + extra;
        let mut entries = core.roster.entries.lock();
        if entries.len() >= core.limits.max_connections {
            return Err(Refusal::TooManyConnections);
        }
        if core.memory.room_for_connections() < weight {
            // Evicting those that have stalled makes room for the client's next try.
            core.memory.congestion.notify_one();
            return Err(Refusal::TooManyConnections);
        }
        let id = core.roster.next_id.fetch_add(1, Relaxed);
        let entry = Arc::clone(entries.entry(id).or_default());
        core.metrics.connections[front_end].inc();
        Ok(Self {
            id,
            core: Arc::clone(core),
            front_end,
            has_tls,
            entry,
            buffers: core.memory.charge(Pool::Buffers, 0),
            own_weight: core.memory.charge(Pool::Connections, weight),
        })
    }

    /// Raises the `extra` that the seat was taken with.
    pub fn weigh_more(&mut self, extra: usize) {
        self.own_weight.set(self.own_weight.bytes().max(idle_weight(self.has_tls) + extra));
    }

    /// What to count, beside the connection's own buffers, while input or output is unfinished.
    pub fn hidden_buffers(&self) -> usize {
        if self.has_tls { TLS_BUFFERS } else { 0 }
    }

    /// Awaits the socket. `None` if its handshake stalls and others need the room.
    pub async fn await_opening<T>(&mut self, opening: impl Future<Output = T>) -> Option<T> {
        self.hold(self.hidden_buffers(), 0, self.core.clock.now());
        let opened = tokio::select! {
            biased;
            opened = opening => Some(opened),
            () = self.entry.evicted.notified() => None,
        };
        self.hold(0, 0, Time::NEVER);
        opened
    }

    pub fn listen(&self, notices: Recipient<Notice>) {
        let _ = self.entry.notices.set(notices);
    }

    /// Reports the connection's `own` buffers, and the `shared` memory that it keeps alive, which is
    /// charged elsewhere.
    pub fn hold(&mut self, own: usize, shared: usize, since: Time) {
        self.buffers.set(own);
        self.entry.holding_since.store(since.0, Relaxed);
        self.entry.held.store(own + shared, Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.core.roster.entries.lock().remove(&self.id);
        self.core.metrics.connections[self.front_end].dec();
    }
}

fn idle_weight(has_tls: bool) -> usize {
    CONNECTION_WEIGHT + if has_tls { TLS_WEIGHT } else { 0 }
}

/// Sleeps until connections hold too much, then evicts until they do not.
pub async fn relieve_congestion(core: Arc<Core>) {
    loop {
        core.memory.congestion.notified().await;
        // Even if the congestion has passed, since it may have done so by refusing a request.
        loop {
            core.roster.evict(core.memory.excess(), core.memory.surplus(), core.clock.now());
            tokio::time::sleep(CONGESTION_CHECK).await;
            if !core.memory.is_congested() {
                break;
            }
        }
        core.memory.relief.notify_waiters();
    }
}
