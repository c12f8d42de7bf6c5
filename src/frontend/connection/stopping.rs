//! What a connection does while the broker stops.

use super::{Connection, Phase, Stop};
use crate::model::Feedback;
use crate::protocol::Protocol;
use crate::telemetry::Disconnect;

impl<P: Protocol> Connection<P> {
    /// What has been read is carried out, and nothing waits.
    pub(super) fn wind_down(&mut self) {
        if self.stop != Stop::NotYet {
            return;
        }
        self.session.close();
        self.stop = if P::CONFIRMS_SENDS { Stop::Finishing(0) } else { Stop::Listening };
        if P::FEEDBACK == Feedback::None {
            // rsyslog peeks at its socket before each batch, and takes any byte for a sign of life,
            // even that of a TLS alert.
            self.client.socket.send_fin();
        }
    }

    /// A client that has not read its last replies is cut off, so that what it did not get is known
    /// before the journal closes.
    pub(super) fn finish_reading(&mut self) {
        self.wind_down();
        if P::CONFIRMS_SENDS || self.phase != Phase::Open {
            // A client that is cut off before its answer would repeat a send that is being stored.
            if self.pipeline.is_empty() || !self.output.is_empty() {
                self.cut_off(Disconnect::Stalled);
            }
            return;
        }
        if !self.output.is_empty() {
            self.lose_client();
        }
        self.stop_listening();
    }

    /// Reads only what has already arrived.
    pub(super) fn stop_listening(&mut self) {
        if self.stop == Stop::Listening {
            let arrived = self.client.socket.unread() + self.client.permit.hidden_buffers();
            self.stop = Stop::Finishing(arrived.try_into().unwrap_or(u32::MAX));
        }
    }

    /// Whether the stop allows no more reading.
    pub(super) fn is_done_reading(&self) -> bool {
        self.stop == Stop::Finishing(0) && !P::CONFIRMS_SENDS
    }

    pub(super) fn count_last_read(&mut self, count: usize) {
        if let Stop::Finishing(left) = &mut self.stop {
            *left = left.saturating_sub(count.try_into().unwrap_or(u32::MAX));
        }
    }

    /// A read found nothing. Returns whether that ends the reading.
    #[inline]
    pub(super) fn found_nothing(&mut self) -> bool {
        let is_over = matches!(self.stop, Stop::Finishing(1..)) && self.client.socket.unread() == 0;
        if is_over {
            self.stop = Stop::Finishing(0);
        }
        is_over
    }
}
