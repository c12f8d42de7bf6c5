//! Where a session calls the operator's script, and carries out what that sends.

use super::Session;
use super::sending::{Group, Vetted, group};
use crate::actors::replies::Replies;
use crate::hooks::{Hook, Outgoing, Script, Verdict};
use crate::model::{Destination, DropReason, FrontEnd, Message, Outcome, Refusal, SendMode};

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
        let count = messages.len();
        let (mut verdicts, mut groups) = (Vec::with_capacity(count), Vec::<Group>::new());
        let mut record = |to: &Destination,
                          message: Message,
                          mut verdict: Result<Verdict, Refusal>| {
            if *to != largest.0 {
                largest = (to.clone(), self.core.access.read().largest_body(to));
            }
            match (&verdict, groups.last_mut()) {
                (Ok(Verdict::Accept), _) if message.body.len() > largest.1 => {
                    verdict = Err(Refusal::TooLarge)
                }
                (Ok(Verdict::Accept), Some((last, messages))) if last == to => {
                    messages.push(message)
                }
                (Ok(Verdict::Accept), last) => {
                    let mut messages = Vec::with_capacity(if last.is_none() { count } else { 1 });
                    messages.push(message);
                    groups.push((to.clone(), messages));
                }
                (Ok(Verdict::Drop), _) => {
                    self.core.metrics.discard(self.front_end(), DropReason::Hook, 1)
                }
                (Err(_), _) => {}
            }
            let going = verdict.is_ok() || !stop_at_refusal;
            verdicts.push(verdict.map(|verdict| verdict == Verdict::Accept));
            going
        };

        let (who, mut messages) = (self.who(), messages.into_iter());
        self.call_while(|script| {
            let mut bound_for = to.clone();
            let (last, verdict) = script.map_or((0, Ok(Verdict::Accept)), |script| {
                script.on_send(&mut bound_for, messages.as_mut_slice(), &self.conn, &who)
            });
            messages.by_ref().take(last).all(|message| record(&to, message, Ok(Verdict::Accept)))
                && messages.next().is_some_and(|message| record(&bound_for, message, verdict))
                && messages.len() > 0
        })
        .await;
        Vetted { verdicts, groups }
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
