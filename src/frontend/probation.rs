//! Messages that were written to a client that may have gone.
//!
//! A client that has closed looks like one that has only finished sending, until it is written to.
//! Then the first answers with a reset. So these messages count as delivered only if none comes.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::socket::{Socket, Transport};
use crate::actors::queue::Replies;
use crate::model::Time;
use crate::session::{Session, mark_delivered};

/// Longer than a round trip between continents.
const TERM: Duration = Duration::from_millis(250);

/// A client that lets this much through is evidently reading.
const MAX_SIZE: usize = 8 << 20;

/// How often to [review](Probation::review).
pub const REVIEW_PERIOD: Duration = Duration::from_millis(5);

/// Dropping this returns the messages to their queues.
#[derive(Default)]
pub struct Probation {
    /// With the end of each one's term.
    written: VecDeque<(Replies, Time)>,
    memory_size: usize,
}

impl Probation {
    /// A write to a Unix socket that has been closed fails at once.
    pub fn applies_to(socket: &dyn Socket) -> bool {
        socket.transport() != Transport::Unix
    }

    pub fn is_empty(&self) -> bool {
        self.written.is_empty()
    }

    /// TLS writes as it shuts down, and a client that has read its answer and left would reset that.
    pub fn forbids_shutdown(&self, socket: &dyn Socket) -> bool {
        !self.is_empty() && socket.transport() == Transport::Tls
    }

    pub fn add(&mut self, replies: Replies, session: &Rc<Session>) {
        self.memory_size += replies.memory_size();
        self.written.push_back((replies, session.runtime().clock.now() + TERM));
        while self.memory_size > MAX_SIZE && self.written.len() > 1 {
            self.deliver_first(session);
        }
    }

    /// Returns the messages after a reset, and counts as delivered those that have waited long enough.
    pub fn review(&mut self, socket: &dyn Socket, session: &Rc<Session>) {
        let is_over = !socket.is_connected();
        let by = if is_over { Time::NEVER } else { session.runtime().clock.now() };
        self.settle(by, socket, session);
    }

    /// The connection is closing, so no reset can be waited for.
    pub fn end(&mut self, socket: &dyn Socket, session: &Rc<Session>) {
        self.settle(Time::NEVER, socket, session);
    }

    fn settle(&mut self, by: Time, socket: &dyn Socket, session: &Rc<Session>) {
        if !self.is_empty() && socket.was_reset() {
            self.return_all();
        }
        while self.written.front().is_some_and(|&(_, end)| end <= by) {
            self.deliver_first(session);
        }
    }

    pub fn return_all(&mut self) {
        *self = Self::default();
    }

    fn deliver_first(&mut self, session: &Rc<Session>) {
        if let Some((replies, _)) = self.written.pop_front() {
            self.memory_size -= replies.memory_size();
            let count = replies.outcomes().len();
            mark_delivered(session, replies, count);
        }
    }
}
