//! What a connection tells the connection table before it sleeps.

use super::{Connection, Phase};
use crate::model::Time;
use crate::protocol::Protocol;
use crate::runtime::connections::Activity;

impl<P: Protocol> Connection<P> {
    pub(super) fn report(&mut self, has_moved: bool) {
        self.report_holdings();
        if has_moved {
            self.active_at = Some(self.runtime.clock.now());
        }
        let Some(since) = self.active_at else { return };
        let is_idle = self.pipeline.is_empty() && self.output.is_empty();
        self.client.permit.report(match self.phase {
            Phase::Open if self.pipeline.is_held_back() => Activity::HeldBack(since),
            Phase::Open if !is_idle || self.session.is_in_a_room() => Activity::Busy,
            _ if self.output.awaits_reset() => Activity::Busy,
            // It has been told why it must go.
            Phase::Closing { write_shut: true, .. } => Activity::Silent(Time::default()),
            _ => Activity::Idle(since),
        });
    }

    fn report_holdings(&mut self) {
        self.input.narrow();
        self.output.narrow();
        if self.requests.is_empty() {
            self.requests.shrink();
            self.pipeline.shrink();
            self.protocol.shrink();
            if self.pipeline.is_empty() {
                self.requests_size = 0;
                self.protocol.forget_requests();
            }
        }
        let mut own = self.input.capacity()
            + self.protocol.held_size()
            + self.requests_size
            + self.output.buffer.capacity();
        if !(self.input.is_empty() && self.output.is_empty()) {
            own += self.client.permit.hidden_buffers();
        }
        let shared = self.output.shared_size();
        let since = match own + shared {
            0 => None,
            _ => self.holding_since.or_else(|| Some(self.runtime.clock.now())),
        };
        self.holding_since = since;
        self.client.permit.hold(own, shared, since.unwrap_or(Time::NEVER));
    }
}
