//! The ways in which a connection ends.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use super::deadlines::Deadline;
use super::socket::{PEER_CHECK, Peer};
use super::{Connection, Phase, Stage};
use crate::actors::core::Core;
use crate::actors::session::Progress;
use crate::model::{Command, DropReason, Outcome, Refusal};
use crate::protocol::{Protocol, Reply};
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
        self.session.go_deaf();
    }

    /// The broker is stopping: what has been read is answered, and nothing waits.
    pub(super) fn wind_down(&mut self) {
        self.winding_down = true;
        self.session.close();
    }

    /// Refuses the connection itself, and no message of it.
    pub(super) fn turn_away(&mut self, refusal: Refusal) {
        self.core.metrics.refuse(P::FRONT_END, &refusal);
        self.protocol
            .encode(Reply::Outcome(&Outcome::Refused(refusal), ""), self.output.buffer.widen());
        self.begin_closing(DropReason::Refused);
    }

    pub(super) fn turn_away_http(&mut self) {
        tracing::warn!(
            peer = self.session.peer(),
            protocol = <&str>::from(P::FRONT_END),
            "closed a connection that spoke HTTP"
        );
        self.core.metrics.protocol_errors[P::FRONT_END].inc();
        self.begin_closing(DropReason::Disconnected);
    }

    /// Closes once the replies so far are out.
    pub(super) fn dismiss(&mut self, why: Disconnect) {
        if self.phase == Phase::Open {
            self.session.record_disconnect(why);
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
        let step = std::mem::replace(&mut self.step, Stage::Idle);
        let (session, core, sends) =
            (Rc::clone(&self.session), Arc::clone(&self.core), self.step_sends);
        // The step that is under way runs to its end, so that each of its messages is accounted for.
        actix::spawn(async move {
            let Progress { replies, rest, .. } = match step {
                Stage::Running { progress, .. } => progress.await,
                Stage::Finished(replies) => replies.into(),
                Stage::Idle => Progress::default(),
            };
            let refused = replies.outcomes().iter().filter(
                |outcome| matches!(outcome, Outcome::Refused(refusal) if sends && refusal.is_passing()),
            );
            count_unsent::<P>(&core, DropReason::Full, refused.count());
            count_unsent::<P>(&core, discard_as, rest.iter().map(Command::messages).sum());
            drop(replies);
            session.end().await;
        });
    }

    fn close(&mut self) {
        self.begin_closing(DropReason::Disconnected);
        self.discard_input();
        self.output.abandon(&self.session);
        self.phase = Phase::Closed;
    }

    /// Throws away the requests that will not be run. Their messages are counted, unless the sender
    /// can tell from the missing replies.
    fn discard_input(&mut self) {
        let Phase::Closing { discard_as, .. } = self.phase else { return };
        if P::CONFIRMS_SENDS {
            self.agenda.give_up();
        }
        loop {
            self.decode();
            if self.agenda.is_empty() {
                break;
            }
            count_unsent::<P>(&self.core, discard_as, self.agenda.discard());
        }
        self.agenda_weight = 0;
        if self.agenda.has_ended() {
            self.input.consume(self.input.len());
        }
    }

    /// Moves the connection towards its end. Returns whether anything changed.
    pub(super) fn close_when_done(&mut self, cx: &mut Context<'_>) -> bool {
        match self.phase {
            Phase::Open if (self.input_ended || self.winding_down) && self.is_caught_up() => {
                // The last read may have brought requests that have not had their turn.
                self.decode();
                let max_body = self.core.limits.max_message;
                if self.input_ended
                    && self.agenda.is_empty()
                    && self.protocol.decode_last(self.input.unread(), max_body, &mut self.agenda)
                {
                    self.input.consume(self.input.len());
                }
                if self.agenda.is_empty() {
                    if self.input_ended && !self.input.is_empty() {
                        self.refuse("input ended inside a request");
                    }
                    self.begin_closing(DropReason::Disconnected);
                }
                true
            }
            Phase::Closing { discard_as, write_shut } => {
                self.discard_input();
                if !self.output.is_empty() {
                    return false;
                }
                let socket = Pin::new(&mut *self.client.socket);
                if !write_shut && !self.output.is_broken() && socket.poll_shutdown(cx).is_pending()
                {
                    return false;
                }
                self.phase = Phase::Closing { discard_as, write_shut: true };
                if self.input_ended {
                    self.close();
                }
                !write_shut
            }
            Phase::Open | Phase::Closed => false,
        }
    }

    fn refuse(&mut self, reason: &'static str) {
        self.reply(Outcome::Refused(Refusal::Malformed(reason)).into());
    }

    /// Sets the timer, and acts on a deadline that has passed. Returns whether the timer rang.
    pub(super) fn check_deadlines(&mut self, cx: &mut Context<'_>) -> bool {
        let (open, stall) = (self.phase == Phase::Open, self.core.limits.stall_timeout);
        let waiting = matches!(self.step, Stage::Running { may_block: true, .. });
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
            (Deadline::Quiet, matches!(self.phase, Phase::Closing { write_shut: true, .. }), QUIET),
            (
                Deadline::Linger,
                matches!(self.phase, Phase::Closing { write_shut: true, .. }),
                stall,
            ),
        ];
        for (deadline, running, span) in countdowns {
            self.deadlines.run_while(deadline, running, span, &self.core.clock);
        }
        if self.alarm.poll(self.deadlines.earliest(), &self.core.clock, cx).is_pending() {
            return false;
        }
        match self.deadlines.take_passed(self.core.clock.now()) {
            Some(Deadline::Request) => {
                self.refuse("request was not finished in time");
                self.input.consume(self.input.len());
                self.agenda.give_up();
                self.session.record_disconnect(Disconnect::Stalled);
                self.begin_closing(DropReason::Disconnected);
            }
            Some(Deadline::Login) => self.dismiss(Disconnect::Stalled),
            Some(Deadline::Write) => self.cut_off(Disconnect::Stalled),
            Some(Deadline::Idle) => self.dismiss(Disconnect::Idle),
            Some(Deadline::PeerCheck) => match self.client.socket.peer() {
                Peer::Open => {}
                Peer::HalfClosed => self.session.hang_up(),
                Peer::Gone => self.lose_client(),
            },
            Some(Deadline::Quiet | Deadline::Linger) => self.close(),
            None => {}
        }
        true
    }
}

fn count_unsent<P: Protocol>(core: &Core, reason: DropReason, messages: usize) {
    if !P::CONFIRMS_SENDS {
        core.metrics.discard(P::FRONT_END, reason, messages);
    }
}
