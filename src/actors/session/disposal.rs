//! What becomes of messages that a queue has given up on.

use std::sync::Arc;
use std::time::Duration;

use super::Session;
use crate::actors::handle::Handle;
use crate::actors::queue::QueueActor;
use crate::actors::replies::{Origin, Replies};
use crate::model::{
    Custody, Delivery, Destination, DropReason, Entry, History, Message, Name, Refusal, SendMode,
};
use crate::storage;

/// How long a message stays in its own queue before a full dead-letter queue is tried again.
const RETRY: Duration = Duration::from_secs(1);

pub enum Fate {
    /// They leave their queue for good only once this one has them.
    DeadLetter(Name),
    /// They have been dropped, and `on_drop` is to see them.
    Salvage(DropReason),
}

impl Session {
    pub(in crate::actors) fn dispose(
        mut self,
        from: Handle<QueueActor>,
        entries: Vec<Entry>,
        fate: Fate,
    ) -> impl Future<Output = ()> {
        let mut charge =
            self.core.memory.charge_messages(entries.iter().map(|entry| &entry.message));
        self.counts_as_received = false;
        async move {
            let mut is_stuck = false;
            for portion in storage::portions(entries) {
                let held = portion.iter().map(|entry| entry.message.weight()).sum::<usize>();
                let weight = portion.iter().map(|entry| entry.message.loaded_weight()).sum();
                charge.set(charge.bytes() - held);
                let portion = portion
                    .into_iter()
                    .map(|entry| Delivery { entry, custody: Custody::Removed }.into())
                    .collect();
                let mut portion = Replies::carrying(
                    portion,
                    weight,
                    Origin::Queue(from.clone(), Arc::clone(&self.core)),
                );
                let retry_at = self.core.clock.now() + RETRY;
                if is_stuck || !self.load(&from, &mut portion).await {
                    portion.forget_or_delay(std::iter::empty(), retry_at);
                    continue;
                }
                match &fate {
                    Fate::Salvage(reason) => self.salvage(portion, *reason).await,
                    Fate::DeadLetter(to) => {
                        let moved = self.move_dead_letters(&portion, to).await;
                        // There is no point in loading more for a queue that takes none.
                        is_stuck = moved
                            .iter()
                            .all(|result| result.as_ref().is_err_and(Refusal::is_passing));
                        portion.forget_or_delay(moved.iter().map(Result::is_ok), retry_at);
                    }
                }
            }
        }
    }

    /// Returns whether all bodies are at hand.
    async fn load(&self, from: &Handle<QueueActor>, portion: &mut Replies) -> bool {
        let read = |journal| storage::read_paged_out(journal, from.name(), portion.outcomes());
        let Some(receipt) = from.journal().and_then(read) else { return true };
        storage::answer(receipt).await.map(|bodies| portion.fill_in(from, bodies)).is_ok()
    }

    /// Returns for each whether it was moved.
    async fn move_dead_letters(&self, letters: &Replies, to: &Name) -> Vec<Result<(), Refusal>> {
        let copies = letters.deliveries().map(|letter| fresh_copy(&letter.entry.message)).collect();
        let results =
            self.send_group((Destination::queue(to.clone()), copies), SendMode::Plain).await;
        let moved = results.iter().filter(|result| result.is_ok()).count() as u64;
        self.core.metrics.dead_lettered.inc_by(moved);
        letters.stats().inspect(|stats| stats.dead_lettered.add(moved));
        results
    }
}

/// The message without its time to live and its attempts.
fn fresh_copy(message: &Message) -> Message {
    let mut copy = message.clone();
    copy.set_ttl(None);
    *copy.history_mut() = History { salvaged: message.history().salvaged, ..History::default() };
    copy
}
