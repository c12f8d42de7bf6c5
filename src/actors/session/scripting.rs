//! Where a session calls the operator's script, and carries out what that sends.

use std::time::{Duration, Instant};

use super::Session;
use super::sending::{Vetted, group};
use crate::actors::replies::Replies;
use crate::hooks::{Hook, Outgoing, Script, Verdict};
use crate::model::{Destination, DropReason, FrontEnd, Message, Outcome, Refusal, SendMode};

/// After this long in the script, a batch lets the other actors on its thread have a turn.
const SLICE: Duration = Duration::from_millis(5);

impl Session {
    /// Runs `call` if the script defines `hook`. What it sends goes out in the background.
    pub(super) fn call_hook<R>(&self, hook: Hook, call: impl FnOnce(&Script) -> R) -> Option<R> {
        let script = self.core.hooks.has(hook).then(|| self.core.hooks.script())??;
        let result = call(&script);
        let outbox = script.take_outbox();
        if !outbox.is_empty() {
            actix::spawn(Self::internal(&self.core).post(outbox));
        }
        Some(result)
    }

    /// Calls the script for each of `items` until `call` returns false. What it sends has gone out
    /// when this returns.
    async fn call_for_each<T>(
        &self,
        items: impl IntoIterator<Item = T>,
        mut call: impl FnMut(Option<&Script>, T) -> bool,
    ) {
        let mut items = items.into_iter().peekable();
        let mut going = true;
        while going && items.peek().is_some() {
            let outbox = {
                let (script, started) = (self.core.hooks.script(), Instant::now());
                for item in items.by_ref() {
                    going = call(script.as_deref(), item);
                    if !going || started.elapsed() > SLICE {
                        break;
                    }
                }
                script.map(|script| script.take_outbox()).unwrap_or_default()
            };
            if !outbox.is_empty() {
                Box::pin(Self::internal(&self.core).post(outbox)).await;
            }
            if going && items.peek().is_some() {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Puts messages through `on_send`, and refuses each that is too large for a queue it is bound for.
    pub(super) async fn vet(
        &self,
        to: Destination,
        messages: Vec<Message>,
        stop_at_refusal: bool,
    ) -> Vetted {
        let mut largest = (to.clone(), self.core.access.read().largest_body(&to));
        if !self.core.hooks.has(Hook::Send)
            && messages.iter().all(|message| message.body.len() <= largest.1)
        {
            let verdicts = vec![Ok(true); messages.len()];
            return Vetted {
                verdicts,
                groups: if messages.is_empty() { Vec::new() } else { vec![(to, messages)] },
            };
        }
        let (mut verdicts, mut accepted) =
            (Vec::with_capacity(messages.len()), Vec::with_capacity(messages.len()));
        let who = self.who();
        self.call_for_each(messages, |script, mut message| {
            let mut to = to.clone();
            let mut verdict = script.map_or(Ok(Verdict::Accept), |script| {
                script.on_send(&mut to, &mut message, &self.conn, &who)
            });
            if to != largest.0 {
                largest = (to.clone(), self.core.access.read().largest_body(&to));
            }
            if matches!(verdict, Ok(Verdict::Accept)) && message.body.len() > largest.1 {
                verdict = Err(Refusal::TooLarge);
            }
            match verdict {
                Ok(Verdict::Accept) => accepted.push((to, message)),
                Ok(Verdict::Drop) => {
                    self.core.metrics.discard(self.front_end(), DropReason::Hook, 1)
                }
                Err(_) => {}
            }
            let going = verdict.is_ok() || !stop_at_refusal;
            verdicts.push(verdict.map(|verdict| verdict == Verdict::Accept));
            going
        })
        .await;
        Vetted { verdicts, groups: group(accepted) }
    }

    /// Sends what a script has sent. The script has moved on, so a refusal is a drop.
    pub fn post(self, outbox: Vec<Outgoing>) -> impl Future<Output = ()> {
        let charge = self.core.memory.charge_messages(outbox.iter().map(|(_, message)| message));
        async move {
            drop(charge);
            for group in group(outbox) {
                for refusal in self
                    .send_group(group, SendMode::Plain)
                    .await
                    .into_iter()
                    .filter_map(Result::err)
                {
                    tracing::warn!(reason = %refusal, "dropped a message that a hook sent");
                    self.core.metrics.discard(FrontEnd::Hook, DropReason::of(&refusal), 1);
                }
            }
        }
    }

    /// Shows `on_drop` the messages that a queue has given up.
    pub(super) async fn salvage(&self, dropped: Replies, reason: DropReason) {
        let Some(from) = dropped.address().cloned().map(Destination::queue) else { return };
        let messages = dropped.deliveries().map(|delivery| &delivery.entry.message);
        self.call_for_each(
            messages.filter(|message| !message.history().salvaged),
            |script, message| {
                script.inspect(|script| script.on_drop(&from, message, reason)).is_some()
            },
        )
        .await;
        dropped.forget();
    }

    pub(super) async fn custom_command(
        &self,
        word: &[u8],
        rest: &[u8],
        unknown: &'static str,
    ) -> Outcome {
        let mut answer = Ok(None);
        if self.core.hooks.has(Hook::Command) {
            self.call_for_each([()], |script, ()| {
                answer = script.map_or(Ok(None), |script| {
                    script.on_command(&self.conn, &self.who(), word, rest)
                });
                true
            })
            .await;
            // A pipeline of slow commands must not keep the thread to itself.
            tokio::task::yield_now().await;
        }
        match answer {
            Ok(Some(text)) => Outcome::Text(text),
            Ok(None) => Outcome::Refused(Refusal::Malformed(unknown)),
            Err(refusal) => Outcome::Refused(refusal),
        }
    }

    /// Asks `on_connect` whether the client may stay.
    pub fn open(&self) -> Result<(), Refusal> {
        let verdict = self
            .call_hook(Hook::Connect, |script| script.on_connect(&self.conn, &self.who()))
            .unwrap_or(Ok(()));
        self.admitted.set(verdict.is_ok());
        verdict
    }

    /// Shows `on_deliver` the messages that have been written to the client, in the background.
    pub fn announce_deliveries(
        self: &std::rc::Rc<Self>,
        from: Destination,
        messages: Vec<Message>,
    ) {
        let (session, charge) =
            (std::rc::Rc::clone(self), self.core.memory.charge_messages(&messages));
        actix::spawn(async move {
            let (who, _paid) = (session.who(), charge);
            let call = |script: Option<&Script>, message| {
                script
                    .inspect(|script| script.on_deliver(&from, message, &session.conn, &who))
                    .is_some()
            };
            session.call_for_each(&messages, call).await;
        });
    }
}
