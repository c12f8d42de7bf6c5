//! The table of open connections: how many there may be, and which are closed when buffers run out.

mod places;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use actix::Recipient;
use parking_lot::Mutex;
pub use places::Activity;
use places::HANDSHAKE_GRACE;
use tokio::sync::Notify;

use super::Runtime;
use super::memory::{ALLOWANCE, Pool, Reservation};
use crate::model::access::TokenHash;
use crate::model::{FrontEnd, Refusal, Time};
use crate::telemetry::Disconnect;

/// Roughly the memory of an idle connection.
const CONNECTION_SIZE: usize = 3072;

/// What TLS adds to that: its keys, and a buffer for one record.
const TLS_SIZE: usize = 32 * 1024;

/// What TLS may hold besides, during a handshake or while a client is behind.
pub const TLS_BUFFERS: usize = 32 * 1024;

/// How long a connection may hold buffers before it counts as stalled.
const GRACE: Duration = Duration::from_millis(500);

/// A connection that holds no more than this is unlikely to be the cause of congestion.
const MODEST: usize = 256 * 1024;

const CONGESTION_CHECK: Duration = Duration::from_millis(20);

/// How long a stopping broker goes on reading records, and lets clients read their last replies.
pub const FAREWELL: Duration = Duration::from_secs(2);

/// An event that a connection must react to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// It holds buffers that others need, or holds up a stop.
    Evicted(Disconnect),
    Revoked(TokenHash),
    /// The configuration was reloaded, which may have taken rights away.
    Reloaded,
    /// Some token has lost its right to subscribe to a room.
    RightRevoked,
    /// The replica has lost touch with the others, so its subscribers miss what is published there.
    CutOff,
    /// A new client needs its place, unless it has become busy.
    Displaced,
    Shutdown,
    /// The time for a stop's last records and replies is over.
    LastCall,
}

impl actix::Message for Notice {
    type Result = ();
}

#[derive(Default)]
pub struct ConnectionTable {
    rows: Mutex<HashMap<u64, Arc<Row>>>,
    next_id: AtomicU64,
    /// Syslog and Forward connections. Once one has sent a record, closing it would lose the next.
    shippers: AtomicUsize,
    vacancy: Notify,
}

/// What a client does if it gets no connection, or loses a quiet one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ClientKind {
    /// It reports an error.
    #[default]
    Ordinary,
    /// It would not notice, and go on sending.
    Shipper,
    /// It opens another by itself when it has more to send.
    Reconnecting,
}

#[derive(Default)]
struct Row {
    notices: OnceLock<Recipient<Notice>>,
    /// Takes the place of `notices` until the connection has an actor.
    evicted: Notify,
    held: AtomicUsize,
    /// Start of the current stall.
    holding_since: AtomicU64,
    kind: ClientKind,
    idle_size: AtomicUsize,
    displaceable_from: AtomicU64,
    expendability: AtomicU8,
}

impl ConnectionTable {
    pub fn is_empty(&self) -> bool {
        self.rows.lock().is_empty()
    }

    pub fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    pub fn tell_all(&self, notice: Notice) {
        for notices in self.rows.lock().values().filter_map(|row| row.notices.get()) {
            notices.do_send(notice);
        }
    }

    /// Closes the connections whose handshakes have stalled. They have no actor to tell.
    pub fn close_unopened(&self, now: Time) {
        for row in self.rows.lock().values().filter(|row| row.notices.get().is_none()) {
            if Time(row.displaceable_from.load(Relaxed)) <= now {
                row.evicted.notify_one();
            }
        }
    }

    /// Evicts stalled connections, largest first, until `excess` bytes will be free. Large holders
    /// go on being evicted until `surplus` bytes will be, so that the buffers do not fill again at
    /// once.
    fn evict(&self, mut excess: usize, mut surplus: usize, now: Time) {
        let describe = |row: &Arc<Row>| {
            let stalled = now.since(Time(row.holding_since.load(Relaxed))) >= GRACE;
            (row.held.load(Relaxed), stalled, Arc::clone(row))
        };
        let mut holders: Vec<_> =
            self.rows.lock().values().map(describe).filter(|&(held, ..)| held > 0).collect();
        // A waiting consumer holds a little for as long as it waits, and must not be evicted in place
        // of a large holder that has not stalled yet. So the bytes of such a holder count as about to
        // be freed.
        holders
            .sort_unstable_by_key(|&(held, stalled, _)| Reverse((stalled && held > MODEST, held)));
        for (held, stalled, row) in holders {
            if excess == 0 && (surplus == 0 || held <= 2 * ALLOWANCE) {
                break;
            }
            excess = excess.saturating_sub(held);
            surplus = surplus.saturating_sub(held);
            match row.notices.get() {
                _ if !stalled => {}
                Some(notices) => notices.do_send(Notice::Evicted(Disconnect::Buffers)),
                None => row.evicted.notify_one(),
            }
        }
    }
}

/// One connection's row in the connection table, with its memory. Dropping it frees both.
pub struct Permit {
    pub id: u64,
    runtime: Arc<Runtime>,
    front_end: FrontEnd,
    has_tls: bool,
    is_console: bool,
    row: Arc<Row>,
    buffers: Reservation,
    own_memory: Reservation,
}

impl Permit {
    /// `extra` is the memory that this kind of connection takes beyond the usual, even while idle.
    pub fn take(
        runtime: &Arc<Runtime>,
        front_end: FrontEnd,
        kind: ClientKind,
        has_tls: bool,
        extra: usize,
    ) -> Result<Self, Refusal> {
        let memory_size = Self::idle_size(has_tls) + extra;
        let mut rows = runtime.connections.rows.lock();
        if rows.len() >= runtime.limits.max_connections {
            return Err(Refusal::TooManyConnections);
        }
        if runtime.memory.available_to_connections() < memory_size {
            // Evicting stalled connections frees memory for the client's next try.
            runtime.memory.congestion.notify_one();
            return Err(Refusal::TooManyConnections);
        }
        let id = runtime.connections.new_id();
        let row = Arc::new(Row { kind, idle_size: memory_size.into(), ..Row::default() });
        rows.insert(id, Arc::clone(&row));
        runtime.metrics.connections[front_end].inc();
        runtime
            .connections
            .shippers
            .fetch_add(usize::from(row.kind == ClientKind::Shipper), Relaxed);
        let permit = Self {
            id,
            runtime: Arc::clone(runtime),
            front_end,
            has_tls,
            is_console: false,
            row,
            buffers: runtime.memory.reserve(Pool::Buffers, 0),
            own_memory: runtime.memory.reserve(Pool::Connections, memory_size),
        };
        let grace = if has_tls { HANDSHAKE_GRACE } else { Duration::ZERO };
        permit.report(Activity::Silent(runtime.clock.now() + grace));
        Ok(permit)
    }

    /// The console leaves its own connections out of the clients that it shows.
    pub fn mark_as_console(&mut self) {
        let was_marked = std::mem::replace(&mut self.is_console, true);
        self.runtime.metrics.console_connections.fetch_add((!was_marked).into(), Relaxed);
    }

    /// The memory that every connection takes.
    pub fn idle_size(has_tls: bool) -> usize {
        CONNECTION_SIZE + if has_tls { TLS_SIZE } else { 0 }
    }

    pub fn report(&self, activity: Activity) {
        let activity = match activity {
            Activity::Idle(_) | Activity::HeldBack(_) if self.row.kind == ClientKind::Shipper => {
                Activity::Busy
            }
            activity => activity,
        };
        self.row.displaceable_from.store(activity.displaceable_from().0, Relaxed);
        self.row.expendability.store(activity.expendability(), Relaxed);
    }

    pub fn is_displaceable(&self) -> bool {
        Time(self.row.displaceable_from.load(Relaxed)) <= self.runtime.clock.now()
    }

    /// Raises the `extra` that the permit was taken with.
    pub fn raise_idle_size(&mut self, extra: usize) {
        self.set_own_memory(self.own_memory.bytes().max(Self::idle_size(self.has_tls) + extra));
    }

    fn set_own_memory(&mut self, bytes: usize) {
        self.own_memory.set(bytes);
        self.row.idle_size.store(bytes, Relaxed);
    }

    /// Sets it, unless that would take more than is `available`.
    pub fn try_set_idle_size(&mut self, extra: usize, available: usize) -> Result<(), Refusal> {
        let size = Self::idle_size(self.has_tls) + extra;
        if size.saturating_sub(self.own_memory.bytes()) > available {
            self.runtime.memory.congestion.notify_one();
            return Err(Refusal::TooManyConnections);
        }
        self.set_own_memory(size);
        Ok(())
    }

    /// The buffers that TLS holds while input or output is unfinished.
    pub fn hidden_buffers(&self) -> usize {
        if self.has_tls { TLS_BUFFERS } else { 0 }
    }

    /// Awaits the socket. Returns `None` if its handshake stalls and others need its memory or
    /// its place.
    pub async fn await_opening<T>(&mut self, opening: impl Future<Output = T>) -> Option<T> {
        self.hold(self.hidden_buffers(), 0, self.runtime.clock.now());
        let opened = tokio::select! {
            biased;
            opened = opening => Some(opened),
            () = self.row.evicted.notified() => None,
        };
        self.hold(0, 0, Time::NEVER);
        opened
    }

    pub fn listen(&self, notices: Recipient<Notice>) {
        let _ = self.row.notices.set(notices);
    }

    /// Reports the connection's `own` buffers, and the `shared` memory that it keeps alive and others
    /// have reserved.
    pub fn hold(&mut self, own: usize, shared: usize, since: Time) {
        self.buffers.set(own);
        self.row.holding_since.store(since.0, Relaxed);
        self.row.held.store(own + shared, Relaxed);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let table = &self.runtime.connections;
        table.rows.lock().remove(&self.id);
        table.shippers.fetch_sub(usize::from(self.row.kind == ClientKind::Shipper), Relaxed);
        self.runtime.metrics.console_connections.fetch_sub(self.is_console.into(), Relaxed);
        self.runtime.metrics.connections[self.front_end].dec();
        table.vacancy.notify_waiters();
    }
}

/// Sleeps until connections hold too much, then evicts until they do not.
pub async fn relieve_congestion(runtime: Arc<Runtime>) {
    loop {
        runtime.memory.congestion.notified().await;
        // This runs even if the congestion has passed, because a refused request may be what ended it.
        loop {
            runtime.connections.evict(
                runtime.memory.excess(),
                runtime.memory.surplus(),
                runtime.clock.now(),
            );
            tokio::time::sleep(CONGESTION_CHECK).await;
            if !runtime.memory.is_congested() {
                break;
            }
        }
        runtime.memory.relief.notify_waiters();
    }
}
