//! A client's sends: rights, `on_send` and traces, before the broker routes them.

use std::sync::Arc;
use std::time::Duration;

use super::hooks::Screened;
use super::{Response, Session};
use crate::actors::queue::{Commit, Replies};
use crate::broker::{Backpressure, Claim, Recalled, SendOptions};
use crate::hooks::Hook;
use crate::model::access::Right;
use crate::model::{
    Destination, DropReason, Fingerprint, FrontEnd, Group, Headers, KeyId, Kind, Message,
    MessageId, Name, Outcome, Refusal, SendMode,
};
use crate::runtime::clock::Clock;
use crate::runtime::slices::Slicer;
use crate::runtime::workspace::Turn;
use crate::telemetry::traces::{SendSpan, Subject};

/// Roughly what a record takes on its way into a queue, and on into a journal.
const TRANSIT_SIZE: usize = 96;
const STORED_TRANSIT_SIZE: usize = 256;

/// Messages that are sent all or none.
pub struct Submission<'a> {
    pub to: Destination,
    pub messages: Vec<Message>,
    /// The sender's own, which have been checked.
    pub headers: Option<Headers>,
    pub claim: Option<Claim<'a>>,
    pub turn: Turn,
    pub retry: Retry,
}

/// What a sender does about a refusal that may pass.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    /// It can send single messages again.
    Any,
    /// It can only send all again, and some senders never do. So the broker waits briefly for capacity,
    /// and a script that fails on one message refuses all.
    Whole,
}

/// How long a [`Retry::Whole`] send waits for capacity. OTLP's exporters give up after 10 s.
const BRIEF_WAIT: Duration = Duration::from_secs(2);

/// The positions of the messages that were refused on their own, with the reasons.
type Refused = Vec<(usize, Refusal)>;

impl Session {
    /// Whether no route, script or sampler has anything to do with what is sent here.
    #[inline]
    pub(super) fn is_plain(&self, kind: Kind, name: &Name) -> bool {
        !self.is_watched() && !self.runtime().access.read().is_routed(kind, name)
    }

    /// Whether each message must get its source, or be seen by a script or the sampler.
    #[inline]
    pub(super) fn is_watched(&self) -> bool {
        self.records_source
            || self.runtime().hooks.has(Hook::Send)
            || self.runtime().sampler.is_some()
    }

    /// Syslog has no way to say no, and its senders would lose more by being disconnected.
    pub(super) fn hears_refusals(&self) -> bool {
        self.front_end() != FrontEnd::Syslog
    }

    /// Whether its sends are [counted](SendMode::Counted).
    pub(super) fn counts_sends(&self) -> bool {
        self.front_end() == FrontEnd::Redis
    }

    pub(super) fn send_options(&self, mode: SendMode) -> SendOptions<'_> {
        let backpressure = mode.waits_for_capacity().then(|| Backpressure {
            patience: if self.hears_refusals() {
                self.runtime().limits.stall_timeout
            } else {
                Duration::MAX
            },
            cancel: if mode == SendMode::Counted { &self.hung_up } else { &self.closed },
            hears_refusals: self.hears_refusals(),
        });
        SendOptions { mode, backpressure, ..SendOptions::plain(Some(self.front_end())) }
    }

    /// Sends messages that succeed or fail one by one. The client's right has been checked.
    ///
    /// Where a refusal ends the connection, the outcomes end with it, and the rest count as dropped.
    pub(super) async fn send_each(
        &self,
        to: Destination,
        messages: Vec<Message>,
        mode: SendMode,
    ) -> Replies {
        let (count, counted) =
            (messages.len(), (mode == SendMode::Counted).then(|| to.name.clone()));
        let mut replies = if self.screens_replies(&to) {
            Box::pin(self.send_replies(to, messages, mode)).await
        } else {
            self.screen_and_send(to, messages, mode).await
        };
        if let Some(queue) = counted {
            Box::pin(self.add_lengths(&queue, &mut replies)).await;
        }
        if let Some(refusal) = replies.refusal() {
            let unsent = count - replies.outcomes().len();
            self.runtime().metrics.discard(self.front_end(), DropReason::after(refusal), unsent);
        }
        replies
    }

    fn screens_replies(&self, to: &Destination) -> bool {
        to.is_reply_address() && self.runtime().hooks.has(Hook::Send)
    }

    /// A reply address needs no right, so `on_send` sees only the replies that somebody awaits.
    /// Otherwise anybody could have the script move a message into a queue.
    async fn send_replies(
        &self,
        to: Destination,
        messages: Vec<Message>,
        mode: SendMode,
    ) -> Replies {
        let (mut replies, mut messages) = (Replies::default(), messages.into_iter());
        let stops_at_refusal = self.send_options(mode).stops_at_refusal();
        while let Some(message) = messages.next() {
            let left = 1 + messages.len();
            match self.broker.is_awaited(&to.name).await {
                Ok(true) => {
                    replies.append(self.screen_and_send(to.clone(), vec![message], mode).await)
                }
                Ok(false) => {
                    self.runtime().metrics.discard(self.front_end(), DropReason::LateReply, left);
                    replies.push(Outcome::Done, left, Vec::new());
                    break;
                }
                Err(refusal) => replies.push(Outcome::Refused(refusal), 1, Vec::new()),
            }
            if stops_at_refusal && replies.refusal().is_some() {
                break;
            }
        }
        replies
    }

    async fn screen_and_send(
        &self,
        to: Destination,
        mut messages: Vec<Message>,
        mode: SendMode,
    ) -> Replies {
        if self.records_source {
            self.stamp(&mut messages, Clock::new_id(), None).await;
        }
        let options = self.send_options(mode);
        let Screened { mut groups, mut stopped, commits } =
            self.screen(to, messages, options.stops_at_refusal()).await;
        let spans = self.start_spans(&mut groups).await;
        let mut replies = self.broker.send_each(groups, options).await;
        for (at, span) in spans {
            if let Some(Outcome::Refused(refusal)) = replies.outcomes().get(at) {
                span.fail(refusal.into());
            }
        }
        if options.stops_at_refusal() && replies.refusal().is_some() {
            // A refusal by the script that comes later is never heard.
            stopped.pop_if(|(_, outcome)| outcome.refusal().is_some());
        }
        replies.interleave(stopped);
        // What the script sent must be stored too, but its failure is not the client's.
        replies.push(Outcome::Done, 0, commits);
        replies
    }

    /// Finds out whether this client has already sent under `key`.
    pub async fn recall(
        &self,
        to: &Destination,
        key: &[u8],
        fingerprint: Fingerprint,
    ) -> Result<Recalled<'_>, Refusal> {
        self.broker.recall(&to.name, KeyId::new(&self.who(), to, key), fingerprint).await
    }

    /// Sends all the messages that `on_send` lets through, or none, and waits until they are stored.
    /// `answer` words what the sender is told, given the first message's id and those that were refused.
    pub async fn send_all(
        &self,
        Submission { to, mut messages, headers, claim, mut turn, retry }: Submission<'_>,
        answer: impl Fn(MessageId, &Refused) -> Box<str>,
    ) -> Result<(Box<str>, Refused), Refusal> {
        self.check_send(&to)?;
        let (first_id, count) =
            (claim.as_ref().map_or_else(Clock::new_id, Claim::first_id), messages.len());
        self.stamp(&mut messages, first_id, headers.as_ref()).await;
        if self.screens_replies(&to) {
            let mut replies = self.send_replies(to, messages, SendMode::Plain).await;
            replies.confirm().await;
            let refused = refusals(replies.outcomes().iter().cloned().enumerate());
            return Ok((answer(first_id, &refused), refused));
        }
        let Screened { mut groups, stopped, commits } = self.screen(to, messages, false).await;
        let (spans, refused) = (self.start_spans(&mut groups).await, refusals(stopped));
        let (mut options, answer) = (self.send_options(SendMode::Plain), |id| answer(id, &refused));
        let mut passing = None;
        if retry == Retry::Whole {
            options.backpressure = Some(Backpressure {
                patience: BRIEF_WAIT,
                cancel: &self.closed,
                hears_refusals: true,
            });
            passing = refused
                .iter()
                .find(|(_, why)| matches!(why, Refusal::HookFailed | Refusal::Draining));
        }
        // A send of which nothing is accepted does not use up its key.
        let result = match claim.filter(|_| refused.len() < count) {
            _ if let Some((_, refusal)) = passing => Err(refusal.clone()),
            Some(claim) => {
                Box::pin(self.broker.store_once(claim, groups, options, &mut turn, &answer)).await
            }
            None => {
                self.broker.store_all(groups, options, &mut turn).await.map(|()| answer(first_id))
            }
        };
        let _ = Commit::confirm_all(commits).await;
        let mut slicer = Slicer::default();
        for (_, span) in spans {
            if let Err(refusal) = &result {
                span.fail(refusal.into());
            }
            slicer.count(1).await;
        }
        Ok((result?, refused))
    }

    /// Sends messages whose sender can be neither told nor held back. They are queued when this
    /// returns. The second future waits until they are stored, and counts those that were refused.
    pub async fn send_or_drop(
        &self,
        to: Destination,
        messages: Vec<Message>,
    ) -> impl Future<Output = ()> + use<> {
        let mut replies = match self.check(Right::Send, to.kind, &to.name) {
            Ok(()) => self.send_each(to, messages, SendMode::Plain).await,
            refused => vec![refused.into(); messages.len()].into(),
        };
        let (runtime, front_end) = (Arc::clone(&self.broker.runtime), self.front_end());
        async move {
            replies.confirm().await;
            for refusal in replies.outcomes().iter().filter_map(Outcome::refusal) {
                runtime.metrics.refuse(front_end, refusal);
                runtime.metrics.discard(front_end, DropReason::of(refusal), 1);
            }
        }
    }

    /// Sends a message once there is capacity. It has already been offered to its queue on the fast path.
    pub(super) async fn hold(&self, name: Name, message: Message) -> Replies {
        let mode = if self.counts_sends() { SendMode::Counted } else { SendMode::Blocking };
        let groups = vec![(Destination::queue(name.clone()), vec![message])];
        let mut replies = self.broker.send_each(groups, self.send_options(mode)).await;
        if self.counts_sends() {
            self.add_lengths(&name, &mut replies).await;
        }
        replies
    }

    /// Sends a message with a fresh reply address, and waits for the reply.
    pub(super) async fn ask(
        &self,
        name: Name,
        mut message: Message,
        mode: SendMode,
        wait: Duration,
    ) -> Result<Response, Refusal> {
        let to = Destination::queue(name);
        self.check_send(&to)?;
        let question = self.broker.open_question()?;
        message.set_reply_to(Some(question.address()));
        message.set_headers(self.with_source(message.headers()));
        let mut sent = self.send_each(to, vec![message], mode).await;
        sent.confirm().await;
        match sent.refusal() {
            Some(refusal) => Err(refusal.clone()),
            None => Ok(question.reply(wait, &self.write_closed).await.into()),
        }
    }

    /// Checks memory before messages like `empty`, with bodies of these sizes, are allocated.
    pub fn check_memory(
        &self,
        empty: &Message,
        sizes: impl Iterator<Item = usize>,
    ) -> Result<(), Refusal> {
        let is_durable = self.broker.is_durable();
        let in_memory = !is_durable && !self.runtime().hooks.has(Hook::Send);
        let add = |(count, bytes), size: usize| (count + 1, bytes + size.next_multiple_of(16));
        let (count, bodies) = sizes.fold((0, 0), add);
        let queued = count * empty.memory_size() + if in_memory { bodies } else { 0 };
        let in_transit = count * if is_durable { STORED_TRANSIT_SIZE } else { TRANSIT_SIZE };
        // This much may lie outside the budget.
        let spare = self.runtime().limits.max_memory / 4 + (8 << 20);
        self.runtime().memory.check_available(queued + in_transit.saturating_sub(spare))
    }

    pub fn check_send(&self, to: &Destination) -> Result<(), Refusal> {
        self.check(Right::Send, to.kind, &to.name)?;
        if self.runtime().is_draining() && !to.is_reply_address() {
            Err(Refusal::Draining)
        } else {
            Ok(())
        }
    }

    /// Starts the traces of the sampled messages. Returns their spans, by position.
    pub(super) async fn start_spans(&self, groups: &mut [Group]) -> Vec<(usize, SendSpan)> {
        let Some(sampler) = self.runtime().sampler else { return Vec::new() };
        let (parent, mut spans) = (self.parent.borrow().clone(), Vec::new());
        let verdict = parent.as_ref().map(|parent| parent.is_sampled_by(sampler));
        let is_sampled = || verdict.unwrap_or_else(|| sampler.samples_root());
        let messages = groups
            .iter_mut()
            .flat_map(|(to, messages)| messages.iter_mut().map(|message| (&*to, message)));
        let sampled = messages.enumerate().filter(|_| is_sampled()).map(|(at, (to, message))| {
            let subject = Subject {
                kind: to.kind,
                name: to.name.public(),
                size: message.body.len(),
                headers: None,
            };
            let span = SendSpan::start(subject, self.front_end(), parent.clone());
            message.set_trace(span.trace());
            (at, span)
        });
        Slicer::default().extend(&mut spans, sampled).await;
        spans
    }
}

fn refusals(outcomes: impl IntoIterator<Item = (usize, Outcome)>) -> Refused {
    outcomes
        .into_iter()
        .filter_map(|(at, outcome)| Some((at, outcome.refusal()?.clone())))
        .collect()
}
