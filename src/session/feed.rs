//! Published messages that one subscriber has yet to get.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::BytesMut;

use super::Session;
use crate::actors::room::{Parcel, Publication};
use crate::model::{DropReason, Headers, Kind, MessageId};
use crate::protocol::Unfit;
use crate::runtime::Runtime;
use crate::telemetry::traces;
use crate::telemetry::traces::Subject;

/// A room's messages, as they reach a connection.
pub struct Published {
    pub(super) label: Arc<Label>,
    pub(super) parcel: Parcel,
}

/// What a subscription's messages know of it.
pub(super) struct Label {
    pub tag: Arc<[u8]>,
    pub has_ended: AtomicBool,
}

impl Published {
    /// What the client subscribed under.
    pub fn tag(&self) -> &[u8] {
        &self.label.tag
    }

    /// Whether the client has unsubscribed since this was sent.
    pub fn is_late(&self) -> bool {
        self.label.has_ended.load(Relaxed)
    }
}

impl actix::Message for Published {
    type Result = ();
}

/// A subscriber gets a body of this size in pieces. A whole copy for each of many would fill the memory.
pub const LARGE_BODY: usize = 16 * 1024;

/// The messages stay shared until the subscriber's socket is about to take them.
#[derive(Default)]
pub struct Feed {
    parcels: VecDeque<Published>,
    memory_size: usize,
    /// How much of the next body has been encoded, if that goes out in pieces.
    pub encoded: Cell<usize>,
}

impl Feed {
    pub fn is_empty(&self) -> bool {
        self.parcels.is_empty()
    }

    /// The memory that is kept alive here and reserved elsewhere.
    pub fn memory_size(&self) -> usize {
        self.memory_size
    }

    /// Returns whether the subscriber is still within `limit`. The first parcel does not count, because
    /// it may be going out in pieces.
    pub fn push(&mut self, published: Published, limit: usize) -> bool {
        self.memory_size += published.parcel.memory_size();
        self.parcels.push_back(published);
        let first = self.parcels.front().map_or(0, |first| first.parcel.memory_size());
        self.memory_size - first <= limit
    }

    /// The body that [`Feed::encode`] will begin with.
    pub fn next_body(&self) -> Option<&[u8]> {
        self.parcels
            .iter()
            .find_map(|published| published.parcel.bodies().first())
            .map(|body| &**body)
    }

    /// Its id and its headers.
    pub fn next_envelope(&self) -> Option<(MessageId, Option<&Headers>)> {
        self.parcels
            .iter()
            .find(|published| !published.parcel.bodies().is_empty())?
            .parcel
            .next_envelope()
    }

    /// Its room.
    pub fn next_room(&self) -> Option<&str> {
        let next = self.parcels.iter().find(|published| !published.parcel.bodies().is_empty())?;
        Some(&next.parcel.room().name)
    }

    /// The tag of its subscription.
    pub fn next_tag(&self) -> Option<&[u8]> {
        self.parcels
            .iter()
            .find(|published| !published.parcel.bodies().is_empty())
            .map(Published::tag)
    }

    /// Calls `encode` with each message's tag, room and body, until `out` has grown by `budget`. It
    /// stops before a [`LARGE_BODY`] unless that comes first.
    #[inline]
    pub fn encode(
        &mut self,
        out: &mut BytesMut,
        budget: usize,
        session: &Session,
        mut encode: impl FnMut(&[u8], &str, &[u8], &mut BytesMut) -> Result<(), Unfit>,
    ) {
        let start = out.len();
        let mut full = out.len().saturating_add(budget);
        while out.len() < full
            && let Some(Published { label, parcel }) = self.parcels.front_mut()
        {
            let mut delivered = 0;
            let mut unfit = 0;
            for body in parcel.bodies() {
                if body.len() >= LARGE_BODY && out.len() > start {
                    full = 0;
                    break;
                }
                match encode(&label.tag, &parcel.room().name, body, out) {
                    Err(Unfit) => unfit += 1,
                    Ok(()) => delivered += 1,
                }
                if out.len() >= full {
                    break;
                }
            }
            self.encoded.set(0);
            advance(parcel, delivered, unfit, session);
            if parcel.bodies().is_empty() {
                self.memory_size -= parcel.memory_size();
                self.parcels.pop_front();
            }
        }
        if self.parcels.is_empty() {
            self.parcels.shrink_to(16);
        }
    }

    /// Moves past a message that the subscriber has not asked for. It is neither delivered nor dropped.
    pub fn skip(&mut self) {
        let Some(Published { parcel, .. }) = self.parcels.front_mut() else { return };
        parcel.advance(parcel.bodies().len().min(1));
        if parcel.bodies().is_empty() {
            self.memory_size -= parcel.memory_size();
            self.parcels.pop_front();
        }
    }

    pub fn discard(&mut self, reason: DropReason) {
        for Published { mut parcel, .. } in std::mem::take(self).parcels {
            parcel.discard(reason);
        }
    }
}

/// Moves past the bodies that were delivered, and those that the client's protocol cannot frame.
fn advance(parcel: &mut Parcel, delivered: usize, unfit: usize, session: &Session) {
    let Runtime { metrics, clock, .. } = session.runtime();
    let by = session.front_end();
    let passed = parcel.advance(delivered + unfit);
    let Publication { bodies, envelopes, traces, published, .. } = parcel.publication();
    let room = parcel.room();
    for &(at, trace) in traces.iter().filter(|(at, _)| passed.contains(at)) {
        let headers = envelopes.find(at as u64).and_then(|(_, headers)| headers);
        let subject =
            Subject { kind: Kind::Room, name: &room.name, size: bodies[at].len(), headers };
        traces::delivered(trace, subject, by, clock.now().since(*published));
    }
    room.delivered.add(delivered as u64);
    metrics.delivered[by].inc_by(delivered as u64);
    metrics.drop_messages(DropReason::TooLarge, unfit);
}
