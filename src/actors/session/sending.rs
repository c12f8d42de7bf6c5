//! Sends that take more than one queue's say: those with hooks, routes or traces, and those that
//! must go in whole or not at all.

use std::collections::HashMap;

use futures_util::future::join_all;

use super::Session;
use crate::actors::registry::{Purpose, resolve};
use crate::actors::room::{Publication, RoomActor};
use crate::hooks::Hook;
use crate::model::access::Right;
use crate::model::{
    Destination, Digest, DropReason, Entry, Kind, Message, Name, Op, Outcome, Refusal, SendMode,
    Space,
};
use crate::telemetry::traces::{SendSpan, Subject};

/// Messages for one destination, in order.
pub type Group = (Destination, Vec<Message>);

/// Gathers neighbours with the same destination.
pub fn group(messages: impl IntoIterator<Item = (Destination, Message)>) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    for (to, message) in messages {
        match groups.last_mut() {
            Some((last, messages)) if *last == to => messages.push(message),
            _ => groups.push((to, vec![message])),
        }
    }
    groups
}

/// What `on_send` made of some messages.
pub struct Vetted {
    /// One for each message that it looked at. Whether the message goes on, or why it was refused.
    pub verdicts: Vec<Result<bool, Refusal>>,
    /// Those that go on.
    pub groups: Vec<Group>,
}

impl Session {
    /// Whether what is sent here goes to that destination and no other, with nothing to watch it.
    #[inline]
    pub(super) fn is_plain(&self, kind: Kind, name: &Name) -> bool {
        !self.is_watched() && !self.core.access.read().is_routed(kind, name)
    }

    /// Whether a script or the sampler must see each message.
    #[inline]
    pub(super) fn is_watched(&self) -> bool {
        self.core.hooks.has(Hook::Send) || self.core.sampler.is_some()
    }

    /// Sends messages that stand or fall each on its own. A patient sender's outcomes end with the
    /// first refusal, unless it is one that hears of none.
    pub(super) async fn send_each(
        &self,
        to: Destination,
        messages: Vec<Message>,
        mode: SendMode,
    ) -> Vec<Outcome> {
        let count = messages.len();
        let fatal = |refused: bool| refused && mode == SendMode::Patient && self.hears_refusals();
        let Vetted { verdicts, mut groups } = self.vet(to, messages, fatal(true)).await;
        let spans = self.start_spans(&mut groups);
        let mut results = Vec::with_capacity(count);
        for group in groups {
            results.extend(self.send_group(group, mode).await);
            if fatal(results.last().is_some_and(Result::is_err)) {
                break;
            }
        }
        for (at, span) in spans {
            if let Some(Err(refusal)) = results.get(at) {
                span.fail(refusal.into());
            }
        }

        let mut results = results.into_iter();
        let outcomes = verdicts.into_iter().map_while(|verdict| match verdict {
            Ok(true) => results.next(),
            other => Some(other.map(drop)),
        });
        let outcomes: Vec<_> = outcomes.map(Outcome::from).collect();
        self.core.metrics.discard(
            self.front_end(),
            DropReason::Disconnected,
            count - outcomes.len(),
        );
        outcomes
    }

    /// Sends all the messages that hooks let through, or none. Returns the positions of the others.
    pub async fn send_all(
        &self,
        to: Destination,
        messages: Vec<Message>,
    ) -> Result<Vec<(usize, Refusal)>, Refusal> {
        self.check_send(&to)?;
        let Vetted { verdicts, mut groups } = self.vet(to, messages, false).await;
        let spans = self.start_spans(&mut groups);
        if let Err((refusal, _)) = self.commit(groups, SendMode::Plain).await {
            spans.iter().for_each(|(_, span)| span.fail((&refusal).into()));
            return Err(refusal);
        }
        Ok(verdicts
            .into_iter()
            .enumerate()
            .filter_map(|(at, verdict)| Some((at, verdict.err()?)))
            .collect())
    }

    /// Sends messages whose sender can be neither told nor held back, and counts those that are refused.
    pub async fn send_or_drop(&self, to: Destination, messages: Vec<Message>) {
        let outcomes = match self.check(Right::Send, to.kind, &to.name) {
            Ok(()) => self.send_each(to, messages, SendMode::Plain).await,
            refused => vec![refused.into(); messages.len()],
        };
        for outcome in outcomes {
            if let Outcome::Refused(refusal) = outcome {
                self.core.metrics.refuse(self.front_end(), &refusal);
                self.core.metrics.discard(self.front_end(), DropReason::of(&refusal), 1);
            }
        }
    }

    /// Spares making messages of these sizes if it is plain that they would be refused.
    pub fn check_memory(&self, sizes: impl Iterator<Item = usize>) -> Result<(), Refusal> {
        let in_memory = !self.core.is_durable() && !self.core.hooks.has(Hook::Send);
        let weight = sizes.map(|size| size_of::<Entry>() + if in_memory { size } else { 0 }).sum();
        self.core.memory.check_room(weight)
    }

    pub fn check_send(&self, to: &Destination) -> Result<(), Refusal> {
        self.check(Right::Send, to.kind, &to.name)?;
        if self.core.is_draining() && !to.is_reply_address() {
            Err(Refusal::Draining)
        } else {
            Ok(())
        }
    }

    /// Starts the traces of sampled messages. Returns their spans, by position.
    fn start_spans(&self, groups: &mut [Group]) -> Vec<(usize, SendSpan)> {
        let Some(sampler) = self.core.sampler else { return Vec::new() };
        let parent = self.parent.get();
        let messages = groups
            .iter_mut()
            .flat_map(|(to, messages)| messages.iter_mut().map(|message| (&*to, message)));
        let sampled =
            messages.enumerate().filter(|_| sampler.samples(parent)).map(|(at, (to, message))| {
                let subject =
                    Subject { kind: to.kind, name: to.name.public(), size: message.body.len() };
                let span = SendSpan::start(subject, self.front_end(), parent);
                message.set_trace(span.trace());
                (at, span)
            });
        sampled.collect()
    }

    /// Sends the messages together if there is room for that, and otherwise one by one.
    pub(super) async fn send_group(
        &self,
        (to, messages): Group,
        mode: SendMode,
    ) -> Vec<Result<(), Refusal>> {
        let count = messages.len();
        // Whether a copy is routed depends on whether the message is a duplicate, which is its own affair.
        let singly =
            mode == SendMode::Unique && self.core.access.read().is_routed(to.kind, &to.name);
        let unsent = if singly {
            messages
        } else {
            match self.commit(vec![(to.clone(), messages)], mode).await {
                Ok(()) => return vec![Ok(()); count],
                Err((refusal, mut handed_back)) => match handed_back.pop() {
                    Some((_, messages))
                        if refusal.is_full()
                            || refusal == Refusal::TooLarge
                            || mode == SendMode::Patient =>
                    {
                        messages
                    }
                    // They may be stored, or some copies may, and the sender is to decide on a retry.
                    _ => return vec![Err(refusal); count],
                },
            }
        };
        let mut results = Vec::with_capacity(count);
        for message in unsent {
            let attempt = async || {
                self.commit(vec![(to.clone(), vec![message.clone()])], mode)
                    .await
                    .map_err(|(refusal, _)| refusal)
            };
            let result = if mode == SendMode::Patient {
                self.persist(attempt).await
            } else {
                attempt().await
            };
            // A duplicate needs no room anywhere.
            if singly
                && result.as_ref().is_err_and(Refusal::is_full)
                && self.holds_same_body(&to.name, &message).await
            {
                self.core.metrics.discard(self.front_end(), DropReason::Duplicate, 1);
                results.push(Ok(()));
                continue;
            }
            results.push(result);
            if mode == SendMode::Patient
                && self.hears_refusals()
                && results.last().is_some_and(Result::is_err)
            {
                break;
            }
        }
        results
    }

    async fn holds_same_body(&self, queue: &Name, message: &Message) -> bool {
        let has = || self.execute(queue, [Op::Has(Digest::of(&message.body))].into(), None);
        !self.core.allow_duplicates && has().await.replies.outcomes() == [Outcome::Has(true)]
    }

    /// Gives the messages to their destinations and to all that routes lead to, or else gives them back.
    pub(super) async fn commit(
        &self,
        groups: Vec<Group>,
        mode: SendMode,
    ) -> Result<(), (Refusal, Vec<Group>)> {
        let count = groups.iter().map(|(_, messages)| messages.len()).sum::<usize>();
        let targets: Vec<_> = {
            let access = self.core.access.read();
            groups.iter().map(|(to, _)| access.targets(to.clone())).collect()
        };
        match (&groups[..], &targets[..]) {
            ([], _) => {}
            ([(Destination { kind: Kind::Queue, .. }, _)], [targets]) if targets.len() == 1 => {
                let result = self.commit_to_one(groups, mode).await;
                // What the queue took and could not store, it counts as dropped.
                if result.as_ref().is_err_and(|(_, handed_back)| handed_back.is_empty()) {
                    self.count_received(count);
                }
                result?
            }
            _ => {
                if let Err(refusal) = self.commit_to_many(&groups, &targets, mode).await {
                    return Err((refusal, groups));
                }
            }
        }
        self.count_received(count);
        Ok(())
    }

    fn count_received(&self, messages: usize) {
        if self.counts_as_received {
            self.core.metrics.received[self.front_end()].inc_by(messages as u64);
        }
    }

    /// The queue decides alone, and no message is copied.
    async fn commit_to_one(
        &self,
        mut groups: Vec<Group>,
        mode: SendMode,
    ) -> Result<(), (Refusal, Vec<Group>)> {
        let Some((to, messages)) = groups.pop() else { return Ok(()) };
        let mut executed =
            self.execute(&to.name, [Op::SendAll(messages, mode, None)].into(), None).await;
        executed.result().map_err(|refusal| match executed.rest.pop_front() {
            Some(Op::SendAll(messages, ..)) => (refusal, vec![(to, messages)]),
            _ => (refusal, Vec::new()),
        })
    }

    /// Every queue sets room aside before any gets a message, and rooms come last.
    async fn commit_to_many(
        &self,
        groups: &[Group],
        targets: &[Vec<Destination>],
        mode: SendMode,
    ) -> Result<(), Refusal> {
        // A queue has its own copies. Rooms share theirs.
        let copies = |targets: &[Destination]| {
            targets.iter().filter(|to| to.kind == Kind::Queue).count().max(1)
        };
        let weights = groups
            .iter()
            .zip(targets)
            .map(|((_, messages), targets)| Space::of(messages).weight * copies(targets));
        self.core.memory.check_room(weights.sum())?;
        let mut shares: HashMap<&Name, Vec<Message>> = HashMap::new();
        for ((to, messages), targets) in groups.iter().zip(targets) {
            if to.kind == Kind::Room {
                self.member()?;
                resolve::<RoomActor>(&self.core, &to.name, Purpose::Send).await?;
            }
            for queue in targets.iter().filter(|target| target.kind == Kind::Queue) {
                shares.entry(&queue.name).or_default().extend_from_slice(messages);
            }
        }

        let ticket = rand::random();
        let run = async |queue: &Name, op| self.execute(queue, [op].into(), None).await.result();
        let reserved = join_all(
            shares.iter().map(|(queue, share)| run(queue, Op::Reserve(ticket, Space::of(share)))),
        )
        .await;
        // Whether the copies are wanted, or why they cannot be sent.
        let mut wanted = reserved.into_iter().collect::<Result<(), Refusal>>().map(|()| true);
        // The named queue has the first word on a duplicate, and the others get only what it keeps.
        // They do not wait for its write, so that one commit can hold them all.
        let mut named = None;
        if let (SendMode::Unique, Ok(true), [(to, _)]) = (mode, &wanted, groups)
            && let Some(share) = shares.remove(&to.name)
        {
            let ops = [Op::SendAll(share, mode, Some(ticket))].into();
            let executed = named.insert(self.execute_unconfirmed(&to.name, ops, None).await);
            wanted =
                executed.result().map(|()| executed.replies.outcomes() != [Outcome::Affected(0)]);
        }
        let sent = shares.into_iter().map(|(queue, share)| {
            let share = if wanted == Ok(true) { share } else { Vec::new() };
            run(queue, Op::SendAll(share, SendMode::Plain, Some(ticket)))
        });
        let sent = join_all(sent).await;
        if let Some(executed) = &mut named {
            executed.replies.confirm().await;
            executed.result()?;
        }
        if !wanted? {
            return Ok(());
        }
        sent.into_iter().collect::<Result<(), Refusal>>()?;

        for ((_, messages), targets) in groups.iter().zip(targets) {
            let rooms: Vec<_> =
                targets.iter().filter(|to| to.kind == Kind::Room).map(|to| &to.name).collect();
            if rooms.is_empty() {
                continue;
            }
            let publication = Publication::of(messages, &self.core);
            if self.fan_out(&rooms, &publication).await == 0 && rooms.len() == targets.len() {
                self.core.metrics.drop_messages(DropReason::NoSubscriber, messages.len());
            }
        }
        Ok(())
    }
}
