//! Calling the operator's script, and sending what it sends.

use std::sync::Arc;

use super::Broker;
use super::send::{self, SendPolicy, group};
use crate::actors::queue::Commit;
use crate::hooks::{Hook, Outgoing, Script};
use crate::model::{DropReason, FrontEnd, Outcome};

impl Broker {
    /// Runs `call` if the script defines `hook`. What the script sends goes out in the background.
    pub fn call_hook<R>(
        self: &Arc<Self>,
        hook: Hook,
        call: impl FnOnce(&Script) -> R,
    ) -> Option<R> {
        let script = self.runtime.hooks.has(hook).then(|| self.runtime.hooks.script())??;
        let result = call(&script);
        let outbox = script.take_outbox();
        if !outbox.is_empty() {
            self.post_in_background(outbox);
        }
        Some(result)
    }

    /// Calls the script until `call` returns false, and lets other tasks run in between.
    ///
    /// What the script sends is queued when this returns, and stored once the commits are confirmed.
    pub async fn call_while(&self, mut call: impl FnMut(&Script) -> bool) -> Vec<Commit> {
        let mut commits = Vec::new();
        loop {
            let (more, is_turn_over, outbox) = {
                let Some(script) = self.runtime.hooks.script() else { return commits };
                let mut more = call(&script);
                while more && !script.has_had_its_turn() {
                    more = call(&script);
                }
                (more, script.has_had_its_turn(), script.take_outbox())
            };
            if !outbox.is_empty() {
                commits.append(&mut Box::pin(self.post(outbox)).await);
            }
            // Even after the last call, since the next command may call the script again at once.
            if is_turn_over {
                tokio::task::yield_now().await;
            }
            if !more {
                return commits;
            }
        }
    }

    /// The same, once for each item.
    pub async fn call_for_each<T>(
        &self,
        items: impl IntoIterator<Item = T>,
        mut call: impl FnMut(&Script, T),
    ) -> Vec<Commit> {
        let mut items = items.into_iter().peekable();
        self.call_while(|script| {
            items.next().into_iter().for_each(|item| call(script, item));
            items.peek().is_some()
        })
        .await
    }

    /// Sends an outbox in a task of its own, which nothing can cut short.
    pub(super) fn post_in_background(
        self: &Arc<Self>,
        outbox: Vec<Outgoing>,
    ) -> tokio::task::JoinHandle<()> {
        let memory =
            self.runtime.memory.reserve_messages(outbox.iter().map(|(_, message)| message));
        let broker = Arc::clone(self);
        let unfinished = self.runtime.unfinished.token();
        actix::spawn(async move {
            let _unfinished = unfinished;
            // From here on the queues account for the messages.
            drop(memory);
            let _ = Commit::confirm_all(broker.post(outbox).await).await;
        })
    }

    /// The script has moved on and cannot be told of a refusal, so that is a drop.
    async fn post(&self, outbox: Vec<Outgoing>) -> Vec<Commit> {
        let mut replies = send::each(self, group(outbox), SendPolicy::from(FrontEnd::Hook)).await;
        for refusal in replies.outcomes().iter().filter_map(Outcome::refusal) {
            tracing::warn!(reason = %refusal, "dropped a message that a hook sent");
            self.runtime.metrics.discard(FrontEnd::Hook, DropReason::of(refusal), 1);
        }
        replies.take_commits()
    }
}
