//! The commands that a connection has started and not yet answered.
//!
//! A command starts once the one before it has taken effect, so it sees all earlier effects. It does
//! not wait for that one's commit, so a whole pipeline shares a sync. Replies leave in order.
//!
//! If a commit fails, its requests are refused and the queue withdraws their messages.
//!
//! A connection has one decoded batch in flight, of at most 1,024 requests. That bounds every mailbox
//! and the journal's backlog by the number of connections. A command for a queue on another replica
//! returns only after its commit, so such commands do not overlap.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, MaybeDone, maybe_done};

use crate::actors::queue::Replies;
use crate::session::{Response, Session};

/// What the connection must remember about a command until it is answered.
#[derive(Clone, Copy, Default)]
pub struct CommandFlags {
    /// It can take long, so the replies before it must not wait for it.
    pub may_block: bool,
    /// It brings messages whose sender gets no confirmation.
    pub sends_unconfirmed: bool,
    /// The client waited for its message, and so may be gone by now.
    pub waited: bool,
}

#[derive(Default)]
pub struct Pipeline {
    running: Option<(LocalBoxFuture<'static, Response>, CommandFlags)>,
    /// Commands that have taken effect, and wait for the journal or for space in the output.
    applied: VecDeque<Applied>,
    /// The memory of the messages in `applied`.
    memory_size: usize,
    /// Whether `applied` is known to hold a refusal.
    has_refusal: bool,
}

struct Applied {
    replies: MaybeDone<LocalBoxFuture<'static, Replies>>,
    flags: CommandFlags,
    memory_size: usize,
}

impl Pipeline {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.running.is_none() && self.applied.is_empty()
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Whether a command is waiting for something that can take long.
    pub fn is_blocked(&self) -> bool {
        self.running.as_ref().is_some_and(|(_, flags)| flags.may_block)
    }

    /// Whether the running command is a send that may be waiting for capacity.
    pub fn is_held_back(&self) -> bool {
        self.running.as_ref().is_some_and(|(_, flags)| flags.sends_unconfirmed)
    }

    /// Whether more replies are about to follow.
    pub fn has_replies_soon(&self) -> bool {
        match self.applied.front() {
            Some(next) => matches!(next.replies, MaybeDone::Future(_)) && !next.flags.may_block,
            None => self.is_running() && !self.is_blocked(),
        }
    }

    pub fn memory_size(&self) -> usize {
        self.memory_size
    }

    pub fn has_refusal(&self) -> bool {
        self.has_refusal
    }

    pub fn start(&mut self, command: LocalBoxFuture<'static, Response>, flags: CommandFlags) {
        self.running = Some((command, flags));
    }

    /// Returns the running command's response once it has taken effect.
    pub fn poll_running(&mut self, cx: &mut Context<'_>) -> Option<(Response, CommandFlags)> {
        let (command, flags) = self.running.as_mut()?;
        let (Poll::Ready(response), flags) = (command.as_mut().poll(cx), *flags) else {
            return None;
        };
        self.running = None;
        Some((response, flags))
    }

    pub fn push(&mut self, mut replies: Replies, flags: CommandFlags, session: &Rc<Session>) {
        let memory_size = replies.memory_size();
        self.memory_size += memory_size;
        self.has_refusal |= replies.refusal().is_some();
        let replies = if replies.is_confirmed() {
            MaybeDone::Done(replies)
        } else {
            let session = Rc::clone(session);
            let confirming = async move {
                session.confirm(&mut replies).await;
                replies
            };
            maybe_done(confirming.boxed_local())
        };
        self.applied.push_back(Applied { replies, flags, memory_size });
    }

    /// The memory of the next replies, once they are final.
    pub fn poll_front(&mut self, cx: &mut Context<'_>) -> Option<usize> {
        let next = self.applied.front_mut()?;
        next.replies.poll_unpin(cx).is_ready().then_some(next.memory_size)
    }

    /// Call this only after [`Pipeline::poll_front`] has found the replies final.
    pub fn pop(&mut self) -> Option<(Replies, CommandFlags)> {
        let Applied { mut replies, flags, memory_size } = self.applied.pop_front()?;
        self.memory_size -= memory_size;
        self.has_refusal &= !self.applied.is_empty();
        Some((std::pin::Pin::new(&mut replies).take_output()?, flags))
    }

    /// Lets every command run to its end, and shows `account` what the client was never told.
    pub async fn finish(
        mut self,
        session: &Session,
        mut account: impl FnMut(Response, CommandFlags),
    ) {
        let mut last = None;
        if let Some((command, flags)) = self.running.take() {
            last = Some((command.await, flags));
        }
        while let Some(next) = self.applied.front_mut() {
            (&mut next.replies).await;
            self.pop().into_iter().for_each(|(replies, flags)| account(replies.into(), flags));
        }
        if let Some((mut response, flags)) = last {
            session.confirm(&mut response.replies).await;
            account(response, flags);
        }
    }

    /// Frees the capacity that a long pipeline left behind.
    pub fn shrink(&mut self) {
        if self.applied.is_empty() {
            self.applied.shrink_to(1);
        }
    }
}
