//! Who gets a place when the table of connections is full, or their share of memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{CONGESTION_CHECK, ClientKind, ConnectionTable, Notice, Row};
use crate::model::Time;
use crate::runtime::clock::Clock;
use crate::runtime::memory::Memory;

/// The most places that idle and held-back clients must leave to others.
const MAX_KEPT_PLACES: usize = 64;

/// How long a connection must be quiet before a new client may have its place.
const QUIET_BEFORE_SPEAKING: Duration = Duration::from_millis(250);
const QUIET_AFTER_SPEAKING: Duration = Duration::from_secs(1);

/// A TLS client counts as silent only from this long after it has connected.
pub(super) const HANDSHAKE_GRACE: Duration = Duration::from_millis(750);

/// How long a new client waits for such a place.
const PLACE_TIMEOUT: Duration = Duration::from_millis(300);

/// What a connection does with its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It has a request under way, a subscription or a will.
    Busy,
    /// It has sent nothing since it opened, at this time.
    Silent(Time),
    Idle(Time),
    /// Its send has waited for capacity since this time.
    HeldBack(Time),
}

impl Activity {
    /// Held-back senders go last, because they lose messages.
    pub(super) fn expendability(self) -> u8 {
        match self {
            Self::Busy | Self::HeldBack(_) => 0,
            Self::Idle(_) => 1,
            Self::Silent(_) => 2,
        }
    }

    /// When it may lose its place.
    pub(super) fn displaceable_from(self) -> Time {
        match self {
            Self::Busy => Time::NEVER,
            Self::Silent(since) | Self::HeldBack(since) => since + QUIET_BEFORE_SPEAKING,
            Self::Idle(since) => since + QUIET_AFTER_SPEAKING,
        }
    }
}

impl ConnectionTable {
    /// Whether a client of this `kind` can have one of the `most` places now.
    pub fn has_place(&self, kind: ClientKind, most: usize) -> bool {
        let is_within_share = self.shippers.load(Relaxed) < quiet_share(most);
        (kind != ClientKind::Shipper || is_within_share) && self.rows.lock().len() < most
    }

    /// Completes when the next connection has closed.
    pub fn vacancy(&self) -> impl Future<Output = ()> {
        self.vacancy.notified()
    }

    /// If there is no place, and quiet clients have more than their share, closes one of those.
    pub async fn make_place(&self, kind: ClientKind, most: usize, clock: &Clock) {
        let give_up = clock.now() + PLACE_TIMEOUT;
        loop {
            let vacancy = self.vacancy();
            let now = clock.now();
            if self.has_place(kind, most) || now > give_up {
                return;
            }
            let Some(row) = self.least_needed(kind, most, now, give_up) else { return };
            if Time(row.displaceable_from.load(Relaxed)) <= now {
                row.displace();
            }
            let _ = tokio::time::timeout(CONGESTION_CHECK, vacancy).await;
        }
    }

    /// Keeps some of the connections' memory free, by ending the HTTP connections that have been idle
    /// longest. If there is none for a newcomer of `size`, it waits a moment for that.
    pub async fn make_space(&self, size: usize, memory: &Memory, clock: &Clock) {
        let give_up = clock.now() + PLACE_TIMEOUT;
        while memory.wanted_from_connections() > 0 {
            let vacancy = self.vacancy();
            let is_coming = self.end_idlest(2 * memory.wanted_from_connections(), clock.now());
            if !is_coming || memory.available_to_connections() >= size || clock.now() > give_up {
                return;
            }
            let _ = tokio::time::timeout(CONGESTION_CHECK, vacancy).await;
        }
    }

    /// Returns whether there were any.
    fn end_idlest(&self, mut wanted: usize, now: Time) -> bool {
        let from = |row: &Row| Time(row.displaceable_from.load(Relaxed));
        let rows = self.rows.lock();
        let mut idle = Vec::from_iter(
            rows.values().filter(|row| row.kind == ClientKind::Reconnecting && from(row) <= now),
        );
        idle.sort_by_cached_key(|row| from(row));
        for row in &idle {
            row.displace();
            wanted = wanted.saturating_sub(row.idle_size.load(Relaxed));
            if wanted == 0 {
                break;
            }
        }
        !idle.is_empty()
    }

    /// Of equals the newest goes first, so that a flood displaces itself.
    fn least_needed(
        &self,
        newcomer: ClientKind,
        most: usize,
        now: Time,
        by: Time,
    ) -> Option<Arc<Row>> {
        let rows = self.rows.lock();
        let from = |row: &Row| Time(row.displaceable_from.load(Relaxed));
        let quiet = rows
            .iter()
            .filter(|(_, row)| row.kind == ClientKind::Shipper || from(row) != Time::NEVER);
        let only_shippers =
            newcomer == ClientKind::Shipper && self.shippers.load(Relaxed) >= quiet_share(most);
        if !only_shippers && quiet.clone().count() <= quiet_share(most) {
            return None;
        }
        let rank = |&(&id, row): &(&u64, &Arc<Row>)| {
            (row.expendability.load(Relaxed), from(row) <= now, id)
        };
        let candidates = quiet.filter(|(_, row)| {
            from(row) <= by && (row.kind == ClientKind::Shipper || !only_shippers)
        });
        candidates.max_by_key(rank).map(|(_, row)| Arc::clone(row))
    }
}

impl Row {
    fn displace(&self) {
        match self.notices.get() {
            Some(notices) => notices.do_send(Notice::Displaced),
            None => self.evicted.notify_one(),
        }
    }
}

/// How many of the `most` places shippers and quiet clients can keep.
fn quiet_share(most: usize) -> usize {
    most - (most / 4).min(MAX_KEPT_PLACES)
}
