//! Where a session calls the operator's script, and carries out what that sends.

use super::Session;
use super::sending::{Vetted, group};
use crate::actors::replies::Replies;
use crate::hooks::{Hook, Outgoing, Script, Verdict};
use crate::model::{Destination, DropReason, FrontEnd, Message, Outcome, Refusal, SendMode};

/// Where a message is to go, if it is neither dropped nor refused.
type Ruling = Result<Option<Destination>, Refusal>;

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

    /// Calls the script until `call` returns false. What it sends has gone out when this returns.
    async fn call_while(&self, mut call: impl FnMut(Option<&Script>) -> bool) {
        loop {
            let (more, outbox) = {
                let script = self.core.hooks.script();
                let mut more = call(script.as_deref());
                while more && !script.as_deref().is_some_and(Script::has_had_its_turn) {
                    more = call(script.as_deref());
                }
                (more, script.map(|script| script.take_outbox()).unwrap_or_default())
            };
            if !outbox.is_empty() {
                Box::pin(Self::internal(&self.core).post(outbox)).await;
            }
            if !more {
                return;
            }
            tokio::task::yield_now().await;
        }
    }

    async fn call_for_each<T>(
        &self,
        items: impl IntoIterator<Item = T>,
        mut call: impl FnMut(&Script, T),
    ) {
        let mut items = items.into_iter().peekable();
        self.call_while(|script| {
            script.zip(items.next()).map(|(script, item)| call(script, item)).is_some()
                && items.peek().is_some()
        })
        .await;
    }

    /// Puts messages through `on_send`, and refuses each that is too large for a queue it is bound for.
    pub(super) async fn vet(
        &self,
        to: Destination,
        mut messages: Vec<Message>,
        stop_at_refusal: bool,
    ) -> Vetted {
        let rulings = self.rule_on(&to, &mut messages, stop_at_refusal).await;
        let largest = |to: &Destination| self.core.access.read().largest_body(to);
        let usual_largest = largest(&to);
        if rulings.is_empty() && messages.iter().all(|message| message.body.len() <= usual_largest)
        {
            let verdicts = vec![Ok(true); messages.len()];
            let groups = if messages.is_empty() { Vec::new() } else { vec![(to, messages)] };
            return Vetted { verdicts, groups };
        }

        let (mut rulings, mut verdicts, mut going) =
            (rulings.into_iter().peekable(), Vec::new(), Vec::new());
        for (at, message) in messages.into_iter().enumerate() {
            let bound_for = match rulings.next_if(|&(position, _)| position == at) {
                None => Ok(Some((usual_largest, to.clone()))),
                Some((_, ruling)) => {
                    ruling.map(|other| other.map(|other| (largest(&other), other)))
                }
            };
            verdicts.push(match bound_for {
                Ok(Some((largest, _))) if message.body.len() > largest => Err(Refusal::TooLarge),
                Ok(Some((_, to))) => {
                    going.push((to, message));
                    Ok(true)
                }
                Ok(None) => {
                    self.core.metrics.discard(self.front_end(), DropReason::Hook, 1);
                    Ok(false)
                }
                Err(refusal) => Err(refusal),
            });
            if stop_at_refusal && verdicts.last().is_some_and(Result::is_err) {
                break;
            }
        }
        Vetted { verdicts, groups: group(going) }
    }

    /// Lets `on_send` change the messages where they lie. Returns, by position, those that it does not
    /// let go on to `to`.
    async fn rule_on(
        &self,
        to: &Destination,
        messages: &mut [Message],
        stop_at_refusal: bool,
    ) -> Vec<(usize, Ruling)> {
        let (mut rulings, mut next) = (Vec::new(), 0);
        if messages.is_empty() || !self.core.hooks.has(Hook::Send) {
            return rulings;
        }
        let who = self.who();
        self.call_while(|script| {
            let Some(script) = script else { return false };
            let mut bound_for = to.clone();
            let (last, verdict) =
                script.on_send(&mut bound_for, &mut messages[next..], &self.conn, &who);
            let stops = stop_at_refusal && verdict.is_err();
            if verdict != Ok(Verdict::Accept) || bound_for != *to {
                rulings.push((
                    next + last,
                    verdict.map(|verdict| (verdict == Verdict::Accept).then_some(bound_for)),
                ));
            }
            next += last + 1;
            !stops && next < messages.len()
        })
        .await;
        rulings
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
                script.on_drop(&from, message, reason);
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
            let call = |script: &Script, ()| {
                answer = script.on_command(&self.conn, &self.who(), word, rest)
            };
            self.call_for_each([()], call).await;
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
            let call =
                |script: &Script, message| script.on_deliver(&from, message, &session.conn, &who);
            session.call_for_each(&messages, call).await;
        });
    }
}
