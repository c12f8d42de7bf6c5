//! The ways in which a connection ends.

use std::pin::Pin;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use super::deadlines::Deadline;
use super::pipeline::CommandFlags;
use super::{Connection, Phase, Stop};
use crate::frontend::probation::REVIEW_PERIOD;
use crate::frontend::socket::{PEER_CHECK, RemoteEnd};
use crate::model::{Command, DropReason, Outcome, Refusal};
use crate::protocol::{Foreign, Protocol, Reply};
use crate::runtime::Runtime;
use crate::session::Response;
use crate::telemetry::Disconnect;

const QUIET: Duration = Duration::from_millis(500);

impl<P: Protocol> Connection<P> {
    pub(super) fn end_input(&mut self) {
        self.input_ended = true;
        self.session.hang_up();
    }

    /// Nothing can be written any more. What the client has sent is still carried out.
    pub(super) fn lose_client(&mut self) {
        self.output.abandon(&self.session);
        self.session.close_write_side();
    }

    /// Closes for the sake of a new client.
    pub(super) fn give_up_place(&mut self) {
        if self.phase != Phase::Open {
            self.close();
        } else if self.pipeline.is_held_back() {
            // What the kernel holds is lost too, and must be counted.
            self.turn_away(Refusal::TooManyConnections);
        } else if self.client.socket.unread() == 0 {
            self.runtime.metrics.refuse(P::FRONT_END, &Refusal::TooManyConnections);
            self.cut_off(Disconnect::Idle);
        }
    }

    /// Refuses the whole connection.
    pub(super) fn turn_away(&mut self, refusal: Refusal) {
        self.runtime.metrics.refuse(P::FRONT_END, &refusal);
        let _ = self
            .protocol
            .encode(Reply::Outcome(&Outcome::Refused(refusal), ""), self.output.buffer.widen());
        self.begin_closing(DropReason::Refused);
    }

    pub(super) fn turn_away_foreign(&mut self, foreign: Foreign) {
        self.runtime.metrics.break_off(P::FRONT_END, self.session.peer(), &foreign);
        self.begin_closing(DropReason::Disconnected);
    }

    /// Closes once the replies so far are out.
    pub(super) fn dismiss(&mut self, why: Disconnect) {
        if self.phase == Phase::Open {
            self.session.record_disconnect(why);
            self.output.finish_large_body(&self.protocol, &self.session);
            self.output.feed.discard(DropReason::SubscriberGone);
            self.begin_closing(DropReason::Disconnected);
        }
    }

    /// Closes at once, because the client is not reading or its buffers are needed.
    pub(super) fn cut_off(&mut self, why: Disconnect) {
        if self.phase != Phase::Closed {
            self.session.record_disconnect(why);
            self.output.feed.discard(DropReason::SlowSubscriber);
            self.close();
        }
    }

    pub(super) fn begin_closing(&mut self, discard_as: DropReason) {
        if self.phase != Phase::Open {
            return;
        }
        self.phase = Phase::Closing { discard_as, write_shut: false };
        self.session.close();
        let pipeline = std::mem::take(&mut self.pipeline);
        let session = Rc::clone(&self.session);
        // The commands that are under way run to their end, so that each message is accounted for.
        actix::spawn(self.runtime.unfinished.track_future(async move {
            let runtime = session.runtime();
            let account = |Response { replies, rest, .. }, flags: CommandFlags| {
                let refusals = replies.outcomes().iter().filter_map(Outcome::refusal);
                for refusal in refusals.filter(|_| flags.sends_unconfirmed) {
                    count_unsent::<P>(runtime, DropReason::of(refusal), 1);
                }
                count_unsent::<P>(runtime, discard_as, rest.iter().map(Command::messages).sum());
            };
            pipeline.finish(&session, account).await;
            session.end().await;
        }));
    }

    fn close(&mut self) {
        self.begin_closing(DropReason::Disconnected);
        self.discard_input();
        if let Some(probation) = &mut self.output.probation {
            probation.end(&*self.client.socket, &self.session);
        }
        self.output.abandon(&self.session);
        self.phase = Phase::Closed;
    }

    /// Throws away the requests that will not be run. Their messages are counted, unless the sender
    /// can tell from the missing replies.
    fn discard_input(&mut self) {
        let Phase::Closing { discard_as, .. } = self.phase else { return };
        if P::CONFIRMS_SENDS {
            self.requests.end();
        }
        loop {
            self.decode();
            if self.requests.is_empty() {
                break;
            }
            count_unsent::<P>(&self.runtime, discard_as, self.requests.discard());
        }
        self.requests_size = 0;
        if self.requests.has_ended() {
            self.input.clear();
        }
    }

    /// Moves the connection towards its end. Returns whether anything changed.
    pub(super) fn close_when_done(&mut self, cx: &mut Context<'_>) -> bool {
        match self.phase {
            Phase::Open
                if (self.input_ended || self.stop == Stop::Finishing(0)) && self.is_caught_up() =>
            {
                // The last read may have brought requests that have not been decoded.
                self.decode();
                if self.input_ended && self.requests.is_empty() {
                    self.requests.decode_eof(&mut self.protocol, self.input.unread_mut());
                }
                if self.requests.is_empty() {
                    // The stop may have cut a record short.
                    let unfinished = usize::from(!self.input.is_empty());
                    count_unsent::<P>(&self.runtime, DropReason::Disconnected, unfinished);
                    self.begin_closing(DropReason::Disconnected);
                    if self.is_done_reading() {
                        self.input.clear();
                        self.input_ended = true;
                    }
                }
                true
            }
            Phase::Closing { discard_as, write_shut } => {
                self.discard_input();
                if !self.output.is_empty() {
                    return false;
                }
                let socket = &mut *self.client.socket;
                if self.output.probation.as_ref().is_some_and(|held| held.forbids_shutdown(socket))
                {
                    return false;
                }
                if !write_shut
                    && !self.output.is_broken()
                    && Pin::new(socket).poll_shutdown(cx).is_pending()
                {
                    return false;
                }
                self.phase = Phase::Closing { discard_as, write_shut: true };
                if !write_shut {
                    self.review_probation();
                }
                if self.input_ended && !self.output.awaits_reset() {
                    self.close();
                }
                !write_shut
            }
            Phase::Open | Phase::Closed => false,
        }
    }

    fn review_probation(&mut self) {
        if let Some(probation) = &mut self.output.probation {
            probation.review(&*self.client.socket, &self.session);
        }
    }

    fn refuse(&mut self, reason: &'static str) {
        self.reply(Outcome::Refused(Refusal::Malformed(reason)).into(), CommandFlags::default());
    }

    /// Sets the timer, and acts on a deadline that has passed. Returns whether the timer fired.
    pub(super) fn check_deadlines(&mut self, cx: &mut Context<'_>) -> bool {
        let open = self.phase == Phase::Open;
        let stall = self.runtime.limits.stall_timeout;
        let waiting = self.pipeline.is_blocked();
        let is_shut = matches!(self.phase, Phase::Closing { write_shut: true, .. });
        // msglite may still get replies, so it is not told of a stop until it has gone quiet.
        let may_be_done =
            self.stop == Stop::Listening && P::CLOSES_ON_REFUSAL && self.is_caught_up();
        let countdowns = [
            (Deadline::Request, open && self.is_caught_up() && !self.input.is_empty(), stall),
            (Deadline::Login, open && P::NEEDS_LOGIN && !self.session.is_logged_in(), stall),
            (Deadline::Write, !self.output.is_empty(), stall),
            (
                Deadline::Idle,
                open && self.client.idle_timeout.is_some(),
                self.client.idle_timeout.unwrap_or(stall),
            ),
            (
                Deadline::PeerCheck,
                waiting && (self.paused.is_some() || !self.wants_input()),
                PEER_CHECK,
            ),
            (Deadline::Probation, self.output.awaits_reset(), REVIEW_PERIOD),
            (Deadline::Quiet, is_shut || may_be_done, QUIET),
            (Deadline::Linger, is_shut, stall),
        ];
        for (deadline, running, span) in countdowns {
            self.deadlines.run_while(deadline, running, span, &self.runtime.clock);
        }
        if self.timer.poll(self.deadlines.earliest(), &self.runtime.clock, cx).is_pending() {
            return false;
        }
        match self.deadlines.take_passed(self.runtime.clock.now()) {
            // Such a sender would not notice a close, and may never end its last record.
            Some(Deadline::Request) if !P::CONFIRMS_SENDS => {
                self.requests.decode_eof(&mut self.protocol, self.input.unread_mut());
                if self.requests.has_ended() {
                    self.session.record_disconnect(Disconnect::Stalled);
                }
            }
            Some(Deadline::Request) => {
                self.refuse("request was not finished in time");
                self.input.clear();
                self.requests.end();
                self.session.record_disconnect(Disconnect::Stalled);
                self.begin_closing(DropReason::Disconnected);
            }
            Some(Deadline::Login) => self.dismiss(Disconnect::Stalled),
            Some(Deadline::Write) => self.cut_off(Disconnect::Stalled),
            Some(Deadline::Idle) => self.dismiss(Disconnect::Idle),
            Some(Deadline::PeerCheck) => match self.client.socket.remote_end() {
                RemoteEnd::Open => {}
                RemoteEnd::HalfClosed => self.session.hang_up(),
                RemoteEnd::Gone => self.lose_client(),
            },
            Some(Deadline::Probation) => self.review_probation(),
            Some(Deadline::Quiet) if open => self.stop_listening(),
            Some(Deadline::Quiet | Deadline::Linger) => self.close(),
            None => {}
        }
        true
    }
}

fn count_unsent<P: Protocol>(runtime: &Runtime, reason: DropReason, messages: usize) {
    if !P::CONFIRMS_SENDS {
        runtime.metrics.discard(P::FRONT_END, reason, messages);
    }
}
