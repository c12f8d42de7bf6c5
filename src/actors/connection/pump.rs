//! The cycle of reading, decoding, running and writing.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio_util::bytes::BufMut;

use super::deadlines::Deadline;
use super::socket::Peer;
use super::{Connection, Phase, Stage};
use crate::actors::alarm::Driven;
use crate::actors::memory::ALLOWANCE;
use crate::actors::replies::Replies;
use crate::actors::session::Progress;
use crate::model::{Command, DropReason, Op, Outcome, Refusal, Time};
use crate::protocol::{Protocol, Step};

/// Rounds of the cycle before other actors get their turn.
const ROUNDS: usize = 16;

/// Requests decoded at a time, since a decoded request can be many times the size of its bytes.
const MAX_REQUESTS: usize = 1024;

/// Output is written once there is this much, even if more is about to follow.
const FLUSH_FROM: usize = 128 * 1024;

/// No step runs while this much output is unwritten.
const OUTPUT_BUDGET: usize = 1024 * 1024;

/// How much input is read ahead while a step waits.
const READ_AHEAD: usize = 64 * 1024;

impl<P: Protocol> Driven for Connection<P> {
    fn drive(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        for _ in 0..ROUNDS {
            if self.paused.as_mut().is_some_and(|relief| relief.as_mut().poll(cx).is_ready()) {
                self.paused = None;
            }
            let moved =
                self.run_steps(cx) | self.write(cx) | self.read(cx) | self.close_when_done(cx);
            if self.phase == Phase::Closed {
                return Poll::Ready(());
            }
            if !moved && !self.check_deadlines(cx) {
                self.report_holdings();
                return Poll::Pending;
            }
        }
        self.report_holdings();
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl<P: Protocol> Connection<P> {
    /// Runs steps until one has to be waited for. Returns whether any finished.
    fn run_steps(&mut self, cx: &mut Context<'_>) -> bool {
        let mut moved = false;
        while self.phase == Phase::Open && self.has_work() {
            match std::mem::replace(&mut self.step, Stage::Idle) {
                Stage::Running { mut progress, may_block } => match progress.as_mut().poll(cx) {
                    Poll::Ready(progress) => self.finish_step(progress),
                    Poll::Pending => {
                        self.step = Stage::Running { progress, may_block };
                        break;
                    }
                },
                Stage::Finished(replies) if replies.weight() > ALLOWANCE && self.must_pause(cx) => {
                    self.step = Stage::Finished(replies);
                    break;
                }
                Stage::Finished(replies) => {
                    self.reply(replies);
                    moved = true;
                }
                Stage::Idle if !self.may_start_step(cx) => break,
                Stage::Idle => match self.next_step() {
                    Some(step) => self.start_step(step),
                    None => break,
                },
            }
        }
        moved
    }

    fn has_work(&self) -> bool {
        !(matches!(self.step, Stage::Idle) && self.agenda.is_empty() && self.input.is_empty())
    }

    fn may_start_step(&mut self, cx: &mut Context<'_>) -> bool {
        let unwritten = self.output.buffer.len();
        unwritten <= ALLOWANCE || (unwritten < OUTPUT_BUDGET && !self.must_pause(cx))
    }

    fn next_step(&mut self) -> Option<Step> {
        if self.agenda.is_empty() {
            self.decode();
        }
        self.agenda.pop()
    }

    /// Moves whole requests from the input to the agenda.
    pub(super) fn decode(&mut self) {
        let (input, max_body) = (self.input.unread(), self.core.limits.max_message);
        let (mut used, mut requests) = (0, 0);
        while used < input.len()
            && !self.agenda.has_ended()
            && (requests < MAX_REQUESTS || self.agenda.is_empty())
        {
            match self.protocol.decode(&input[used..], max_body, &mut self.agenda) {
                0 => break,
                count => (used, requests) = (used + count, requests + 1),
            }
        }
        self.input.consume(used);
        if !self.agenda.is_empty() {
            self.agenda_weight = used + requests * size_of::<Op>();
        }
        if used > 0 {
            self.deadlines.clear(Deadline::Request);
        }
    }

    fn start_step(&mut self, step: Step) {
        self.step_idles = matches!(
            step,
            Step::Run(Command::Wait { .. } | Command::Ask { .. } | Command::Login(_))
        );
        self.step_sends =
            !P::CONFIRMS_SENDS && matches!(&step, Step::Run(command) if command.messages() > 0);
        match step {
            Step::Run(command) => match self.session.run_at_once(command) {
                Ok(progress) => self.finish_step(progress),
                Err(command) => self.step = self.launch(command),
            },
            Step::Answer(outcome) => self.step = Stage::Finished(outcome.into()),
            Step::Foreign => self.turn_away_http(),
            Step::Close => self.begin_closing(DropReason::Disconnected),
        }
    }

    fn launch(&self, command: Command) -> Stage {
        let session = Rc::clone(&self.session);
        // Publishing adds to what connections hold, so it waits out congestion.
        let relief = (matches!(command, Command::Publish { .. })
            && self.core.memory.is_congested())
        .then(|| Box::pin(Arc::clone(&self.core.memory).uncongested()));
        let may_block = command.may_block() || self.step_sends || relief.is_some();
        let progress = Box::pin(async move {
            if let Some(relief) = relief {
                relief.await;
            }
            session.run(command).await
        });
        Stage::Running { progress, may_block }
    }

    fn finish_step(&mut self, Progress { mut replies, rest, waited }: Progress) {
        // The client's goodbye may be in the kernel and not yet seen here.
        let has_hung_up = || self.client.socket.peer() != Peer::Open;
        if waited && has_hung_up() {
            self.session.hang_up();
            replies = Outcome::Empty.into();
        } else if self.session.was_given_up(has_hung_up) {
            replies = replies.withheld(&Refusal::Unavailable);
        }
        self.agenda.resume(rest);
        self.step = Stage::Finished(replies);
    }

    pub(super) fn reply(&mut self, replies: Replies) {
        self.step_idles &= replies.weight() == 0;
        if !replies.outcomes().is_empty() {
            self.note_progress();
        }
        if let Some(refusal) =
            self.output.push(replies, self.step_sends, &mut self.protocol, &self.core)
        {
            self.begin_closing(if refusal.is_full() {
                DropReason::Full
            } else {
                DropReason::Disconnected
            });
        }
    }

    fn write(&mut self, cx: &mut Context<'_>) -> bool {
        let target = if self.core.memory.is_congested() { ALLOWANCE } else { FLUSH_FROM };
        self.output.encode_feed(target, &mut self.protocol);
        // In a cluster, any step may wait for a handover, which waits for these replies.
        let more_soon = matches!(self.step, Stage::Running { may_block: false, .. })
            && self.core.cluster().is_none()
            && self.output.feed.is_empty();
        if self.output.is_empty() || (more_soon && self.output.buffer.len() < FLUSH_FROM) {
            return false;
        }
        let written = self.output.poll_write(&mut *self.client.socket, &self.session, cx);
        if written.is_ready() {
            self.deadlines.clear(Deadline::Write);
            self.deadlines.clear(Deadline::Idle);
        }
        match written {
            Poll::Ready(Ok(())) => self.note_progress(),
            Poll::Ready(Err(_)) => self.lose_client(),
            Poll::Pending => {}
        }
        written.is_ready()
    }

    fn note_progress(&mut self) {
        if self.output.is_empty() && !self.step_idles {
            self.holding_since = None;
        }
    }

    /// Whether all that came so far has been carried out, save for an unfinished request.
    pub(super) fn is_caught_up(&self) -> bool {
        matches!(self.step, Stage::Idle)
            && self.agenda.is_empty()
            && self.output.buffer.len() <= ALLOWANCE
    }

    pub(super) fn wants_input(&self) -> bool {
        !self.input_ended
            && match (self.phase, &self.step) {
                (Phase::Open, Stage::Running { may_block, .. }) => {
                    *may_block && self.input.len() < READ_AHEAD
                }
                (Phase::Open, Stage::Idle) => {
                    self.agenda.is_empty()
                        && self.output.buffer.len() < OUTPUT_BUDGET
                        && self.paused.is_none()
                        || self.is_caught_up()
                }
                (Phase::Open, Stage::Finished(_)) | (Phase::Closed, _) => false,
                (Phase::Closing { .. }, _) => true,
            }
    }

    fn read(&mut self, cx: &mut Context<'_>) -> bool {
        if !self.wants_input() {
            return false;
        }
        let limit = match ALLOWANCE.saturating_sub(self.input.len()) {
            _ if !self.core.memory.is_congested() => usize::MAX,
            0 if self.must_pause(cx) => return false,
            allowed => allowed.max(1),
        };
        if self.client.socket.poll_readable(cx).is_pending() {
            return false;
        }
        let socket = Pin::new(&mut *self.client.socket);
        match tokio_util::io::poll_read_buf(socket, cx, &mut self.input.widen().limit(limit)) {
            Poll::Pending => return false,
            Poll::Ready(Ok(0)) => self.end_input(),
            // TLS reports a client that closes without saying so first.
            Poll::Ready(Err(error)) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                self.end_input()
            }
            Poll::Ready(Ok(count)) => {
                self.core.metrics.bytes_in[P::FRONT_END].inc_by(count as u64);
                self.deadlines.clear(Deadline::Idle);
                self.deadlines.clear(Deadline::Quiet);
            }
            Poll::Ready(Err(_)) => {
                self.end_input();
                self.lose_client();
            }
        }
        true
    }

    /// Whether connections hold too much for this one to take more. It is woken when they do not.
    fn must_pause(&mut self, cx: &mut Context<'_>) -> bool {
        if self.paused.is_none() && self.core.memory.is_congested() {
            let mut relief = Box::pin(Arc::clone(&self.core.memory).uncongested());
            if relief.as_mut().poll(cx).is_pending() {
                self.paused = Some(relief);
            }
        }
        self.paused.is_some()
    }

    fn report_holdings(&mut self) {
        self.input.narrow();
        self.output.narrow();
        if self.agenda.is_empty() {
            self.agenda.shrink();
            if matches!(self.step, Stage::Idle) {
                self.agenda_weight = 0;
            }
        }
        let mut own = self.input.capacity() + self.agenda_weight + self.output.buffer.capacity();
        if !(self.input.is_empty() && self.output.is_empty()) {
            own += self.client.seat.hidden_buffers();
        }
        let shared = self.output.shared_weight();
        let since = match own + shared {
            0 => None,
            _ => self.holding_since.or_else(|| Some(self.core.clock.now())),
        };
        self.holding_since = since;
        self.client.seat.hold(own, shared, since.unwrap_or(Time::NEVER));
    }
}
