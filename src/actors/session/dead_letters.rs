//! Moving messages that have run out of attempts.

use std::time::Duration;

use super::Session;
use crate::actors::replies::Replies;
use crate::model::{Destination, Message, Name, SendMode};

/// How long a message stays in its own queue before a full dead-letter queue is tried again.
const RETRY: Duration = Duration::from_secs(1);

impl Session {
    /// A message leaves its queue for good only once `to` has it.
    pub async fn move_dead_letters(mut self, letters: Replies, to: Name) {
        self.counts_as_received = false;
        let copies = letters.deliveries().map(|letter| fresh_copy(&letter.entry.message)).collect();
        let results = self.send_group((Destination::queue(to), copies), SendMode::Plain).await;
        let moved = results.iter().filter(|result| result.is_ok()).count() as u64;
        self.core.metrics.dead_lettered.inc_by(moved);
        letters.stats().inspect(|stats| stats.dead_lettered.add(moved));
        letters.forget_or_delay(results.iter().map(Result::is_ok), self.core.clock.now() + RETRY);
    }
}

/// The message without its time to live and its attempts.
fn fresh_copy(message: &Message) -> Message {
    let mut copy = message.clone();
    copy.set_ttl(None);
    *copy.history_mut() =
        crate::model::History { salvaged: message.history().salvaged, ..Default::default() };
    copy
}
