//! A client's sends: rights, `on_send` and traces, before the broker routes them.

use std::sync::Arc;
use std::time::Duration;

use super::submit::{self, Refused, Retry, Storing};
use super::{Response, Session, counted, source};
use crate::actors::queue::Replies;
use crate::broker::send::keyed::Recalled;
use crate::broker::send::{self, Backpressure, Exemption, SendPolicy, keyed};
use crate::hooks::Hook;
use crate::model::access::Right;
use crate::model::{
    Destination, DropReason, Feedback, Fingerprint, KeyId, Kind, Message, Name, Outcome, Refusal,
    SendMode,
};
use crate::runtime::clock::Clock;

/// Roughly what a record takes on its way into a queue, and on into a journal.
const TRANSIT_SIZE: usize = 96;
const STORED_TRANSIT_SIZE: usize = 256;

/// How long a [`Retry::Whole`] send waits for capacity. OTLP's exporters give up after 10 s.
const BRIEF_WAIT: Duration = Duration::from_secs(2);

impl Session {
    /// Whether no route, stream, script or sampler has anything to do with what is sent here.
    #[inline]
    pub(super) fn is_plain(&self, kind: Kind, name: &Name) -> bool {
        let access = self.runtime().access.read();
        let is_kept = kind == Kind::Room && access.rules().retention(name).is_some();
        !self.is_watched() && !access.is_routed(kind, name) && !is_kept
    }

    /// Whether each message must get its source, or be seen by a script or the sampler.
    #[inline]
    pub(super) fn is_watched(&self) -> bool {
        self.records_source
            || self.runtime().hooks.has(Hook::Send)
            || self.runtime().sampler.is_some()
    }

    pub(super) fn send_policy(&self, mode: SendMode) -> SendPolicy<'_> {
        let mut policy = SendPolicy::from(self.front_end());
        policy.deduplicates = mode == SendMode::Unique;
        if mode.waits_for_capacity() {
            let mut backpressure = Backpressure {
                timeout: self.runtime().limits.stall_timeout,
                cancel: &self.closed,
                sender_retries: false,
            };
            match self.feedback {
                Feedback::Verdict => policy.stops_at_refusal = true,
                Feedback::Count => {
                    backpressure.cancel = &self.hung_up;
                    backpressure.sender_retries = true;
                }
                Feedback::None => {
                    backpressure.timeout = Duration::MAX;
                    policy.exemption = Some(Exemption::Stop);
                }
            }
            policy.backpressure = Some(backpressure);
        }
        policy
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
        let count = messages.len();
        let counted = (self.feedback == Feedback::Count && mode.waits_for_capacity())
            .then(|| to.name.clone());
        let policy = self.send_policy(mode);
        let mut replies = if self.screens_replies(&to) {
            Box::pin(self.send_replies(to, messages, policy)).await
        } else {
            submit::each(self, (to, messages), policy).await
        };
        if let Some(queue) = counted {
            Box::pin(counted::add_lengths(self, &queue, &mut replies)).await;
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
        policy: SendPolicy<'_>,
    ) -> Replies {
        let mut replies = Replies::default();
        let mut messages = messages.into_iter();
        while let Some(message) = messages.next() {
            let left = 1 + messages.len();
            match self.broker.is_awaited(&to.name).await {
                Ok(true) => {
                    replies.append(submit::each(self, (to.clone(), vec![message]), policy).await)
                }
                Ok(false) => {
                    self.runtime().metrics.discard(self.front_end(), DropReason::LateReply, left);
                    replies.push(Outcome::Done, left, Vec::new());
                    break;
                }
                Err(refusal) => replies.push(Outcome::Refused(refusal), 1, Vec::new()),
            }
            if policy.stops_at_refusal && replies.refusal().is_some() {
                break;
            }
        }
        replies
    }

    /// Finds out whether this client has already sent under `key`.
    pub async fn recall(
        &self,
        to: &Destination,
        key: &[u8],
        fingerprint: Fingerprint,
    ) -> Result<Recalled<'_>, Refusal> {
        keyed::recall(&self.broker, &to.name, KeyId::new(&self.who(), to, key), fingerprint).await
    }

    /// Sends all the messages that `on_send` lets through, or none, and waits until they are stored.
    /// Returns the answer, and the messages that were refused on their own.
    pub async fn store(
        &self,
        to: Destination,
        mut messages: Vec<Message>,
        storing: Storing<'_>,
    ) -> Result<(Box<str>, Refused), Refusal> {
        self.check_send(&to)?;
        let mut policy = SendPolicy::from(self.front_end());
        if self.screens_replies(&to) {
            let first_id = Clock::new_id();
            source::stamp(self, &mut messages, first_id, storing.headers.as_ref()).await;
            let mut replies = self.send_replies(to, messages, policy).await;
            replies.confirm().await;
            let refused = submit::refusals(replies.outcomes().iter().cloned().enumerate());
            return Ok(((storing.answer)(first_id, &refused), refused));
        }
        policy.backpressure = match storing.retry {
            Retry::Any => None,
            Retry::Whole => Some(Backpressure {
                timeout: BRIEF_WAIT,
                cancel: &self.closed,
                sender_retries: false,
            }),
            Retry::OnClose => Some(Backpressure {
                timeout: Duration::MAX,
                cancel: &self.hung_up,
                sender_retries: true,
            }),
        };
        submit::stored(self, (to, messages), policy, storing).await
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
        let runtime = Arc::clone(&self.broker.runtime);
        let front_end = self.front_end();
        async move {
            replies.confirm().await;
            for refusal in replies.outcomes().iter().filter_map(Outcome::refusal) {
                runtime.metrics.refuse(front_end, refusal);
                runtime.metrics.discard(front_end, DropReason::of(refusal), 1);
            }
        }
    }

    /// The same for a sender that can be held back.
    pub(super) async fn send_or_hold(&self, to: Destination, messages: Vec<Message>) -> Replies {
        match self.check(Right::Send, to.kind, &to.name) {
            Ok(()) => self.send_each(to, messages, SendMode::Blocking).await,
            refused => vec![refused.into(); messages.len()].into(),
        }
    }

    /// Sends a message once there is capacity. It has already been offered to its queue on the fast path.
    pub(super) async fn hold(&self, name: Name, message: Message) -> Replies {
        let groups = vec![(Destination::queue(name.clone()), vec![message])];
        let mut replies =
            send::each(&self.broker, groups, self.send_policy(SendMode::Blocking)).await;
        if self.feedback == Feedback::Count {
            counted::add_lengths(self, &name, &mut replies).await;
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
        message.set_headers(source::add_to(self, message.headers()));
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
}
