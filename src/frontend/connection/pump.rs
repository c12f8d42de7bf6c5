//! The cycle of reading, decoding, running and writing.
//!
//! Connections do not use `Framed`. It keeps two buffers for each idle socket, yields one frame at a
//! time, and cannot tell which messages a failed write did not deliver.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::BufMut;

use super::deadlines::Deadline;
use super::pipeline::CommandFlags;
use super::{Connection, Phase, QUICK_ACKS};
use crate::actors::queue::Replies;
use crate::frontend::probation::Probation;
use crate::frontend::socket::RemoteEnd;
use crate::model::{Command, DropReason, Feedback, Op, Outcome, Refusal};
use crate::protocol::{Protocol, Request};
use crate::runtime::memory::ALLOWANCE;
use crate::runtime::slices::{SLICE, wake_after_others};
use crate::runtime::timer::Driven;
use crate::session::Response;

/// Rounds of the cycle before other actors get their turn.
const ROUNDS: usize = 16;

/// How many frames are decoded at a time. A decoded frame can be many times the size of its bytes.
const MAX_REQUESTS: usize = 1024;

/// Frames that are decoded before other actors get their turn.
const FRAMES_AT_A_TURN: usize = 2 * SLICE;

/// Output is written once there is this much, even if more is about to follow.
const FLUSH_FROM: usize = 128 * 1024;

/// No request starts while this much output is unwritten.
const OUTPUT_BUDGET: usize = 1024 * 1024;

/// How much input is read ahead while a command is blocked.
const READ_AHEAD: usize = 64 * 1024;

/// A client that was heard from this recently is taken to be still there.
const LIVELY: Duration = Duration::from_millis(5);

impl<P: Protocol> Driven for Connection<P> {
    fn drive(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.frames_left = FRAMES_AT_A_TURN;
        let mut has_moved = false;
        for _ in 0..ROUNDS {
            if self.paused.as_mut().is_some_and(|relief| relief.as_mut().poll(cx).is_ready()) {
                self.paused = None;
            }
            let moved =
                self.run_requests(cx) | self.write(cx) | self.read(cx) | self.close_when_done(cx);
            if self.phase == Phase::Closed {
                return Poll::Ready(());
            }
            has_moved |= moved;
            if self.frames_left == 0 {
                break;
            }
            if !moved && !self.check_deadlines(cx) {
                self.report(has_moved);
                return Poll::Pending;
            }
        }
        self.report(true);
        wake_after_others(cx);
        Poll::Pending
    }
}

impl<P: Protocol> Connection<P> {
    /// Runs requests until one has to be waited for. Returns whether any was answered.
    fn run_requests(&mut self, cx: &mut Context<'_>) -> bool {
        let mut answered = false;
        while self.phase == Phase::Open {
            if let Some((response, flags)) = self.pipeline.poll_running(cx) {
                answered |= self.take_response(response, flags);
            } else if let Some(size) = self.pipeline.poll_front(cx)
                && (size <= ALLOWANCE || !self.must_pause(cx))
                && let Some((replies, flags)) = self.pipeline.pop()
            {
                self.reply(replies, flags);
                answered = true;
            } else if let Some(request) = self.next_request(cx) {
                answered |= self.start_request(request);
            } else {
                break;
            }
        }
        answered
    }

    /// The next request, if it may start now.
    fn next_request(&mut self, cx: &mut Context<'_>) -> Option<Request> {
        let is_closing = P::CLOSES_ON_REFUSAL && self.pipeline.has_refusal();
        if self.pipeline.is_running()
            || is_closing
            || (self.requests.is_empty() && self.input.is_empty())
        {
            return None;
        }
        let unwritten = self.output.buffer.len() + self.pipeline.memory_size();
        if unwritten > ALLOWANCE && (unwritten >= OUTPUT_BUDGET || self.must_pause(cx)) {
            return None;
        }
        // The reply would have the whole feed encoded before it.
        if P::KEEPS_FEED_IN_ORDER
            && self.output.feed.memory_size() > ALLOWANCE
            && self.must_pause(cx)
        {
            return None;
        }
        // Decoding waits for the pipeline, which bounds what a connection has in flight.
        if self.requests.is_empty() && self.pipeline.is_empty() && self.frames_left > 0 {
            self.decode();
        }
        // What a subscriber publishes to itself would overtake the replies before it.
        let may_overlap = !(P::KEEPS_FEED_IN_ORDER && self.session.is_subscriber());
        self.requests.pop_if(|request| {
            self.pipeline.is_empty() || (may_overlap && request.may_follow_unanswered())
        })
    }

    /// Decodes whole requests from the input.
    pub(super) fn decode(&mut self) {
        let unread = self.input.len();
        let frames =
            self.requests.decode(&mut self.protocol, self.input.unread_mut(), MAX_REQUESTS);
        let used = unread - self.input.len();
        self.frames_left = self.frames_left.saturating_sub(frames);
        if frames > 0 {
            self.requests_size = used + frames * size_of::<Op>();
        }
        if used > 0 {
            self.deadlines.clear(Deadline::Request);
        }
    }

    /// Returns whether it was answered at once.
    fn start_request(&mut self, request: Request) -> bool {
        let request = match request {
            Request::Run(command) if self.output.is_broken() => match command.without_takes() {
                Some(command) => Request::Run(command),
                None => return true,
            },
            request => request,
        };
        if let Request::Run(Command::Change(_)) = request {
            self.quick_acks = QUICK_ACKS;
        }
        self.is_idling = matches!(
            request,
            Request::Run(Command::Wait { .. } | Command::Ask { .. } | Command::Login(_))
        );
        if self.is_idling {
            // During a stop every wait ends at once, so a consumer would only spin.
            self.stop_listening();
        }
        let mut flags = CommandFlags::default();
        match request {
            Request::Run(command) => {
                flags.sends_unconfirmed = !P::CONFIRMS_SENDS && command.messages() > 0;
                match self.session.try_start(command) {
                    Ok(response) => return self.take_response(response, flags),
                    Err(command) => self.launch(command, flags),
                }
            }
            Request::Answer(outcome) => return self.take_response(outcome.into(), flags),
            Request::Foreign(foreign) => self.turn_away_foreign(foreign),
            Request::Close => self.begin_closing(DropReason::Disconnected),
        }
        false
    }

    fn launch(&mut self, command: Command, mut flags: CommandFlags) {
        let session = Rc::clone(&self.session);
        let memory = &self.runtime.memory;
        // Publishing adds to what connections hold, so it waits out congestion.
        let must_wait = command.publishes() && memory.is_congested();
        let relief = must_wait.then(|| Box::pin(Arc::clone(memory).uncongested()));
        let may_be_held =
            flags.sends_unconfirmed || (P::FEEDBACK == Feedback::Count && command.messages() > 0);
        flags.may_block = command.may_block() || may_be_held || must_wait;
        let running = Box::pin(async move {
            if let Some(relief) = relief {
                relief.await;
            }
            session.start(command).await
        });
        self.pipeline.start(running, flags);
    }

    /// Deals with a command that has taken effect. Returns whether it was answered at once.
    #[inline]
    fn take_response(
        &mut self,
        Response { replies, rest, waited, ends_connection }: Response,
        mut flags: CommandFlags,
    ) -> bool {
        if ends_connection {
            self.begin_closing(DropReason::Disconnected);
            return true;
        }
        self.requests.resume(rest);
        flags.waited = waited;
        let is_next = self.pipeline.is_empty()
            && replies.is_confirmed()
            && (replies.memory_size() <= ALLOWANCE || !self.runtime.memory.is_congested());
        if is_next {
            self.reply(replies, flags);
        } else {
            self.pipeline.push(replies, flags, &self.session);
        }
        is_next
    }

    pub(super) fn reply(&mut self, mut replies: Replies, flags: CommandFlags) {
        // The client's goodbye may be in the kernel and not yet seen here.
        let has_hung_up = || self.client.socket.remote_end() != RemoteEnd::Open;
        if flags.waited && has_hung_up() {
            self.session.hang_up();
            replies = Outcome::Empty.into();
        } else if self.session.was_given_up(has_hung_up) {
            replies = replies.withheld(&Refusal::Unavailable);
        }
        self.is_idling &= replies.memory_size() == 0;
        if !replies.outcomes().is_empty() {
            self.note_progress();
        }
        if P::FEEDBACK == Feedback::None
            && let Some(refusal) = replies.refusal()
        {
            // Its sender is not told, so the operator must be.
            let log = &self.runtime.metrics.refusal_log;
            log.write(P::FRONT_END, self.session.peer(), refusal.into(), &refusal.to_string());
        }
        if P::KEEPS_FEED_IN_ORDER {
            self.output.encode_feed(usize::MAX, &mut self.protocol, &self.session);
        }
        let fatal =
            self.output.push(replies, flags.sends_unconfirmed, &mut self.protocol, &self.runtime);
        if let Some(refusal) = fatal {
            self.begin_closing(DropReason::after(&refusal));
        }
    }

    fn write(&mut self, cx: &mut Context<'_>) -> bool {
        let target = if self.runtime.memory.is_congested() { ALLOWANCE } else { FLUSH_FROM };
        self.output.encode_feed(target, &mut self.protocol, &self.session);
        // In a cluster, any command may wait for a handover, which in turn waits for these replies.
        let more_soon = self.pipeline.has_replies_soon()
            && !self.session.is_in_cluster()
            && self.output.feed.is_empty();
        if self.output.is_empty() || (more_soon && self.output.buffer.len() < FLUSH_FROM) {
            return false;
        }
        if self.output.is_about_to_deliver() && self.may_have_gone(cx) {
            self.output.probation = Some(Box::default());
        }
        let written = self.output.poll_write(&mut *self.client.socket, &self.session, cx);
        if written.is_ready() {
            if self.quick_acks > 0 {
                self.quick_acks -= 1;
                self.client.socket.acknowledge_at_once();
            }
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

    /// The kernel is not asked about a client in the middle of a quick exchange.
    fn may_have_gone(&self, cx: &mut Context<'_>) -> bool {
        let socket = &*self.client.socket;
        let is_lively = |at| self.runtime.clock.now().since(at) < LIVELY;
        Probation::applies_to(socket)
            && (self.input_ended
                || ((socket.poll_readable(cx).is_ready()
                    || !self.active_at.is_some_and(is_lively))
                    && socket.remote_end() != RemoteEnd::Open))
    }

    fn note_progress(&mut self) {
        if self.output.is_empty() && !self.is_idling {
            self.holding_since = None;
        }
    }

    /// Whether every whole request so far has been answered.
    pub(super) fn is_caught_up(&self) -> bool {
        self.pipeline.is_empty()
            && self.requests.is_empty()
            && self.output.buffer.len() <= ALLOWANCE
    }

    pub(super) fn wants_input(&self) -> bool {
        let has_space = || self.output.buffer.len() < OUTPUT_BUDGET && self.paused.is_none();
        !self.input_ended
            && !self.is_done_reading()
            && match self.phase {
                Phase::Open if self.pipeline.is_empty() => {
                    (self.requests.is_empty() && has_space()) || self.is_caught_up()
                }
                Phase::Open => self.pipeline.is_blocked() && self.input.len() < READ_AHEAD,
                Phase::Closing { .. } => true,
                Phase::Closed => false,
            }
    }

    fn read(&mut self, cx: &mut Context<'_>) -> bool {
        if !self.wants_input() || self.frames_left == 0 {
            return false;
        }
        let limit = match ALLOWANCE.saturating_sub(self.input.len()) {
            _ if !self.runtime.memory.is_congested() => usize::MAX,
            0 if self.must_pause(cx) => return false,
            allowed => allowed.max(1),
        };
        if self.client.socket.poll_readable(cx).is_pending() {
            return self.found_nothing();
        }
        let socket = Pin::new(&mut *self.client.socket);
        match tokio_util::io::poll_read_buf(socket, cx, &mut self.input.widen().limit(limit)) {
            Poll::Pending => return self.found_nothing(),
            Poll::Ready(Ok(0)) => self.end_input(),
            // TLS reports a client that closes without saying so first.
            Poll::Ready(Err(error)) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                self.end_input()
            }
            Poll::Ready(Ok(count)) => {
                self.runtime.metrics.bytes_in[P::FRONT_END].inc_by(count as u64);
                self.deadlines.clear(Deadline::Idle);
                self.deadlines.clear(Deadline::Quiet);
                self.count_last_read(count);
            }
            Poll::Ready(Err(_)) => {
                self.end_input();
                self.lose_client();
            }
        }
        true
    }

    /// Whether buffers are over their limit. If so, this connection is woken once they are not.
    fn must_pause(&mut self, cx: &mut Context<'_>) -> bool {
        if self.paused.is_none() && self.runtime.memory.is_congested() {
            let mut relief = Box::pin(Arc::clone(&self.runtime.memory).uncongested());
            if relief.as_mut().poll(cx).is_pending() {
                self.paused = Some(relief);
            }
        }
        self.paused.is_some()
    }
}
